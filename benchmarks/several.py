"""Recover known w and f for three correlated pollutants, and for three groups."""

import warnings
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from common import DATA, pipeline, show, study_parser
from sklearn_acedlnm import AceDLNMRegressor, ExtrapolationWarning, Smooth
from sklearn_acedlnm import simulation as sim
from sklearn_acedlnm.simulation._scoring import against

N_DAYS, THETA = 2000, 8.0
TREND = [Smooth("time", 20)]
POLLUTANTS = {"pm25": ("i", "i"), "o3": ("ii", "ii"), "no2": ("iii", "iii")}  # the paper's w and f
GROUPS = {"young": "iii", "adult": "ii", "old": "i"}  # each group's f


def counts(eta: Any, seed: int) -> np.ndarray:
    mu = np.exp(np.nan_to_num(eta))
    y = np.random.default_rng(seed).negative_binomial(THETA, THETA / (THETA + mu))
    return np.where(np.isnan(eta), np.nan, y)


def pollutants(air: pd.DataFrame, null: str | None, random_state: int) -> SimpleNamespace:
    truths = {
        name: sim.make_ace(N_DAYS, w, np.zeros_like if name == null else f, exposure=air[name])
        for name, (w, f) in POLLUTANTS.items()
    }
    effects = sum(each.truth["effect"] - each.truth["effect"].mean() for each in truths.values())
    eta = 3 + effects + truths["pm25"].truth["trend"]
    X = air[: len(eta)].assign(time=truths["pm25"].X["time"])
    return SimpleNamespace(X=X, y=counts(eta, random_state), truths=truths, key="exposure")


def groups(air: pd.DataFrame, shared: bool, random_state: int) -> SimpleNamespace:
    truths, frames = {}, []
    for size, ((name, f), w) in enumerate(zip(GROUPS.items(), ("i", "ii", "iii"), strict=True)):
        truths[name] = data = sim.make_ace(N_DAYS, "i" if shared else w, f, exposure=air["pm25"])
        frames.append(data.X.assign(age=name, log_pop=0.5 * size, eta=data.truth["eta"]))
    X = pd.concat(frames, ignore_index=True)
    y = counts(X.pop("eta") + X["log_pop"], random_state)
    return SimpleNamespace(X=X, y=y, truths=truths, key="group")


def score(pipe: Any, data: SimpleNamespace) -> dict[str, dict[str, float]]:
    model, scores = pipe[-1], {}
    for name, truth in data.truths.items():
        which, response = {data.key: name}, truth.response["value"]
        if response.any():
            weights = model.lag_weights(truth.weights["lag"], **which)
            scores[f"w({name})"] = against(weights, truth.weights["value"])
            with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
                curve = model.response_curve(truth.response["ace"], **which)
        else:  # with no effect there is no true w, and so no true range of E
            curve = model.response_curve(**which)
            response = 0 * curve["estimate"]
        scores[f"f({name})"] = against(curve, response - response.mean())
    return scores


def main() -> None:
    options = study_parser(__doc__, 200).parse_args()
    air = pd.read_csv(DATA / "waterloo_pollutants.csv")
    three = pipeline(AceDLNMRegressor(terms=TREND), list(POLLUTANTS), "time")
    studies = {
        "Three pollutants": (partial(pollutants, air, None), three),
        "Ozone has no effect": (partial(pollutants, air, "o3"), three),
    }
    for name, shared in (("Three groups, shared w", True), ("Three groups, own w", False)):
        model = AceDLNMRegressor(terms=TREND, offset="log_pop", by="age", shared_weights=shared)
        studies[name] = (
            partial(groups, air, shared),
            pipeline(model, "exposure", "time", group="age"),
        )
    tables = {}
    for name, (generator, pipe) in studies.items():
        results = sim.run_study(
            generator, pipe, options.replicates, scorer=score, n_jobs=options.jobs
        )
        tables[name] = sim.summarize(results).loc["model"]
    table = pd.concat(tables, names=["study"]).reset_index()
    show(
        "Several exposures and groups",
        table.drop(columns=["rmse_mcse", "width", "width_mcse", "n"]),
    )
    if table["coverage"].min() < 0.92 or table["n_failed"].any():
        raise SystemExit("Missed: a coverage below 0.92, or a fit that raised.")


if __name__ == "__main__":
    main()
