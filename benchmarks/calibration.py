"""Measure the coverage of published quantities, and the size of the association test."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import integrate

from common import show, study_parser
from sklearn_acedlnm import ExtrapolationWarning
from sklearn_acedlnm import simulation as sim

N_BOOT = 19  # a bootstrap test's size does not depend on this; only its power does
TRUTHS = {  # f and max_lag
    "S-shaped": (lambda ace: 3 + 0.6 * np.tanh((ace - 25) / 10), 14),
    "Slightly curved": (lambda ace: 2.5 + 0.25 * np.sqrt(ace), 14),
    "Linear, strong": (lambda ace: 2 + 0.05 * ace, 14),
    "Linear, moderate": (lambda ace: 3 + 0.012 * ace, 14),
    "Linear, weak": (lambda ace: 3 + 0.004 * ace, 14),
    "Linear, `max_lag=1`": (lambda ace: 3 + 0.012 * ace, 1),
}
CHOICES = (False, "auto", True)
VALUE, REFERENCE = 11.0, 4.0  # about the quartiles of the synthetic series


def covers(row: pd.Series, truth: float) -> dict[str, float]:
    return {"coverage": row["lower"] <= truth <= row["upper"]}


def score(pipe: Any, data: sim.SimulatedData, f: Any) -> dict[str, dict[str, float]]:
    used, total = data.y.notna(), integrate.simpson(data.weights["value"], x=data.weights["lag"])
    model, features, y = pipe[-1], pipe[:-1].transform(data.X)[used], data.y[used]
    baseline = f(total * REFERENCE)
    ratio = np.exp(f(total * VALUE) - baseline)
    fraction = np.average(-np.expm1(baseline - data.truth["effect"][used]), weights=y)
    scores = {}
    for choice in CHOICES:
        model.set_params(smoothing_uncertainty=choice)
        with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
            result = {
                "Rate ratio": covers(model.rate_ratio(VALUE, REFERENCE).iloc[0], ratio),
                "Attributable fraction": covers(
                    model.attributable(features, y, REFERENCE).loc["fraction"], fraction
                ),
                **sim.score_fit(pipe, data, ("w", "f")),
            }
        scores |= {f"{choice}:{name}": measures for name, measures in result.items()}

    rng = np.random.default_rng(y.astype(int).to_list())
    mu = np.exp(data.truth["eta"][used][::10])
    new = rng.negative_binomial(data.theta, data.theta / (data.theta + mu))
    model.set_params(smoothing_uncertainty="auto")
    interval = model.predict_interval(features[::10], "observation")
    inside = (interval["lower"] <= new) & (new <= interval["upper"])
    return scores | {"auto:New observation": {"coverage": inside.mean()}}


def rejection(pipe: Any, data: sim.SimulatedData) -> dict[str, dict[str, float]]:
    model = pipe[-1].set_params(random_state=int((data.y**2).sum()))
    pipe.fit(data.X, data.y)  # each replicate gets bootstrap draws of its own
    test = model.association_test(pipe[:-1].transform(data.X), data.y, N_BOOT, progress=False)
    return {"test": {"rejected": test.pvalue <= 0.05, "failed": test.n_failed}}


def main() -> None:
    options = study_parser(__doc__, 1000).parse_args()
    run, rows = partial(sim.run_study, n_replicates=options.replicates, n_jobs=options.jobs), []
    for seed, (name, (f, max_lag)) in enumerate(TRUTHS.items()):
        generator = partial(sim.make_ace, f=f, max_lag=max_lag)
        results = run(generator, scorer=partial(score, f=f), random_state=seed)
        table = sim.summarize(results).loc["model"]
        for choice in CHOICES:
            part = table[table.index.str.startswith(f"{choice}:")]
            part = part.rename(lambda target: target.partition(":")[2])
            row = {"Truth": name, "smoothing_uncertainty": repr(choice), **part["coverage"]}
            rows.append(row | {f"Width of {k}": part.loc[k, "width"] for k in "wf"})
    show("Coverage of 95% intervals", rows)

    null = partial(sim.make_ace, 300, f=lambda _: 3.0)
    size = sim.summarize(run(null, scorer=rejection)).iloc[0]
    show("Size of the test at 5%", [size[["n", "rejected", "rejected_mcse", "failed"]]])

    default = pd.DataFrame(rows).query("smoothing_uncertainty == \"'auto'\"")
    coverage = default[["Rate ratio", "Attributable fraction", "New observation"]].stack()
    if not (coverage.between(0.92, 0.98).all() and 0.03 <= size["rejected"] <= 0.07):
        raise SystemExit("Missed: a coverage outside 92% to 98%, or a size outside 3% to 7%.")


if __name__ == "__main__":
    main()
