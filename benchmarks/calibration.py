"""Measure the coverage of published quantities and the size of tests, on simulated and real series.

The long parts resume from their checkpoints, which are kept apart for each version of the code.
"""

import hashlib
import warnings
import zlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import placebo
import shared_shocks
from scipy import integrate, signal

import sklearn_acedlnm
from common import DATA, ROOT, show, study_parser
from sklearn_acedlnm import (
    AceDLNMRegressor,
    Autoregressive,
    ExtrapolationWarning,
    LagModel,
    ModelCheckWarning,
    Smooth,
)
from sklearn_acedlnm import simulation as sim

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
STRENGTHS = {"Full": 1.0, "Half": 0.5, "Quarter": 0.25}
TREND = Smooth("time", 10)
Scores = dict[str, dict[str, float]]


def covers(row: pd.Series, truth: float) -> dict[str, float]:
    return {"coverage": row["lower"] <= truth <= row["upper"]}


def effects(model: Any, X: Any, data: sim.SimulatedData, f: Any) -> Scores:
    used, total = data.y.notna(), integrate.simpson(data.weights["value"], x=data.weights["lag"])
    baseline = f(total * REFERENCE)
    ratio = np.exp(f(total * VALUE) - baseline)
    fraction = np.average(-np.expm1(baseline - data.truth["effect"][used]), weights=data.y[used])
    return {
        "Rate ratio": covers(model.rate_ratio(VALUE, REFERENCE).iloc[0], ratio),
        "Attributable fraction": covers(
            model.attributable(X, data.y, REFERENCE).loc["fraction"], fraction
        ),
    }


def score(pipe: Any, data: sim.SimulatedData, f: Any) -> Scores:
    model, features, used = pipe[-1], pipe[:-1].transform(data.X), data.y.notna()
    scores = {}
    for choice in CHOICES:
        model.set_params(smoothing_uncertainty=choice)
        result = effects(model, features, data, f) | sim.score_fit(pipe, data, ("w", "f"))
        scores |= {f"{choice}:{name}": measures for name, measures in result.items()}

    rng = np.random.default_rng(data.y[used].astype(int).to_list())
    mu = np.exp(data.truth["eta"][used][::10])
    new = rng.negative_binomial(data.theta, data.theta / (data.theta + mu))
    model.set_params(smoothing_uncertainty="auto")
    interval = model.predict_interval(features[used][::10], "observation")
    inside = (interval["lower"] <= new) & (new <= interval["upper"])
    return scores | {"auto:New observation": {"coverage": inside.mean()}}


def response(model: LagModel, data: sim.SimulatedData, f: Any) -> Scores:
    return effects(model, data.X, data, f) | sim.score_fit(model, data, ("f",))


def steep_curve(ace: Any, power: float) -> Any:
    """Return a curve with the value and slope of "Linear, strong" at a typical exposure."""
    return 3.25 + 1.25 * ((ace / 25) ** power - 1) / power


def weakened(kind: str, share: float, exposure: pd.Series) -> Callable[..., sim.SimulatedData]:
    """Return the paper's Simulation A, with w and f of these types and a share of its effect."""
    w, f = kind.split(", ")
    full = sim.make_ace(1000, w, f, exposure=exposure, random_state=0)
    (ace, effect), mean = full.response.to_numpy().T, full.truth["effect"].mean()
    curve = partial(np.interp, xp=ace, fp=mean + share * (effect - mean))
    return partial(sim.make_ace, 1000, w, curve, exposure=exposure)


def correlated_null(random_state: int, rho: float = 0.9, sd: float = 0.15) -> sim.SimulatedData:
    """Return counts that follow a latent AR(1) process and owe nothing to the exposure."""
    data = sim.make_ace(300, f=lambda _: 3.0, family="poisson", random_state=random_state)
    rng, used = np.random.default_rng([random_state, 1]), data.y.notna()
    noise = rng.normal(0, sd * np.sqrt(1 - rho**2), 2 * len(used))
    eta = data.truth["eta"] + signal.lfilter([1], [1, -rho], noise)[len(used) :]
    return replace(data, y=pd.Series(rng.poisson(np.exp(eta.fillna(0)))).where(used))


def statistics(pipe: Any, data: sim.SimulatedData) -> Scores:
    model = pipe[-1].set_params(random_state=int((data.y**2).sum()))
    pipe.fit(data.X, data.y)  # each replicate gets bootstrap draws of its own
    test = model.association_test(pipe[:-1].transform(data.X), data.y, 1, progress=False)
    return {"test": {"observed": test.statistic, "drawn": test.null_distribution[0]}}


def widths(pipe: Any, data: sim.SimulatedData) -> Scores:
    limits = np.log(pipe[-1].rate_ratio(VALUE, REFERENCE).iloc[0])
    ratio = {"width": limits["upper"] - limits["lower"]}
    return {"Rate ratio": ratio, **sim.score_fit(pipe, data, ("w", "f"))}


def quietly(scorer: Callable[..., Scores], *arguments: Any) -> Scores:
    with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
        warnings.simplefilter("ignore", ModelCheckWarning)
        return scorer(*arguments)


class Calibration:
    """Each part prints its tables, and returns the targets that it misses."""

    PARTS = (
        "coverage",
        "curves",
        "bends",
        "strength",
        "size",
        "process",
        "forecast",
        "placebo",
        "bands",
        "sites",
    )

    def __init__(self, folder: Path, n_replicates: int, n_jobs: int) -> None:
        self.folder, self.n_replicates, self.n_jobs = folder, n_replicates, n_jobs

    def run(self, *study: Any) -> pd.DataFrame:
        return sim.summarize(self.replicates(*study))

    def replicates(
        self, name: str, generator: Any, models: Any, scorer: Any, share: float = 1.0
    ) -> pd.DataFrame:
        seed = zlib.crc32(name.encode())
        results = sim.run_study(
            generator,
            models,
            max(round(share * self.n_replicates), 2),
            scorer=partial(quietly, scorer),
            random_state=seed,
            checkpoint=self.folder / str(seed),
            n_jobs=self.n_jobs,
        )
        if results["failure"].count():
            raise SystemExit(f"{name}: {results['failure'].dropna().iloc[0]}")
        return results

    def coverage(self) -> list[str]:
        rows, misses = [], []
        for name, (f, max_lag) in TRUTHS.items():
            generator = partial(sim.make_ace, f=f, max_lag=max_lag)
            table = self.run(name, generator, None, partial(score, f=f)).loc["model"]
            for choice in CHOICES:
                part = table[table.index.str.startswith(f"{choice}:")]
                part = part.rename(lambda target: target.partition(":")[2])
                row = {"Truth": name, "smoothing_uncertainty": repr(choice), **part["coverage"]}
                rows.append(row | {f"Width of {k}": part.loc[k, "width"] for k in "wf"})
            targets = {
                "Rate ratio": (0.92, 0.98),
                "Attributable fraction": (0.93, 0.98),
                "New observation": (0.92, 0.98),
                "w": (0.92, 1.0),
                "f": (0.93, 1.0),
            }
            for target, (least, most) in targets.items():
                if not least <= table.loc[f"auto:{target}", "coverage"] <= most:
                    misses.append(f"{name}: {target}")
        show(f"Coverage of the regressors' 95% intervals, {self.n_replicates} replicates", rows)
        return misses

    def curves(self) -> list[str]:
        model, rows, misses = LagModel("exposure", "time"), [], []
        for name in ("S-shaped", "Slightly curved", "Linear, strong", "Linear, weak"):
            f = TRUTHS[name][0]
            study = partial(sim.make_ace, f=f), model, partial(response, f=f)
            covered = self.run(f"{name}, LagModel", *study, 0.6).loc["model", "coverage"]
            rows.append({"Truth": name, **covered})
            least = pd.Series({"Rate ratio": 0.92, "Attributable fraction": 0.93, "f": 0.93})
            misses += [f"LagModel, {name}: {k}" for k in least.index if covered[k] < least[k]]
        show(f"Coverage in a default `LagModel`, {round(0.6 * self.n_replicates)} replicates", rows)
        return misses

    def bends(self) -> list[str]:
        """Measure what it costs to take a steep f as straight. This has no target."""
        rows, scorer = [], partial(sim.score_fit, targets=("f",))
        for power in (0.9, 0.8, 0.7, 0.6):
            generator = partial(sim.make_ace, f=partial(steep_curve, power=power))
            table = self.run(f"Power {power}", generator, None, scorer, 0.3).loc["model"]
            rows.append({"Power": power, **table.loc["f", ["n", "coverage", "rmse", "width"]]})
        show("The regressors' band for a steep f that is a power of the cumulative exposure", rows)
        return []

    def strength(self) -> list[str]:
        exposure, rows = pd.read_csv(DATA / "waterloo_pm25.csv")["pm25"], []
        scorer = partial(sim.score_fit, targets=("w", "f"))
        for kind in ("i, i", "ii, ii", "iii, iii", "i, iii"):
            for name, share in STRENGTHS.items():
                generator = weakened(kind, share, exposure)
                table = self.run(f"{kind}, {name}", generator, None, scorer, 0.2).loc["model"]
                rows.append({"w, f": kind, "Effect": name, "Replicates": table["n"].iloc[0]})
                for k in "wf":
                    rows[-1] |= {f"{k} {m}": table.loc[k, m] for m in ("coverage", "width")}
        show("The paper's Simulation A with a weaker effect", rows)
        return [f"w: {row['w, f']}, {row['Effect']}" for row in rows if row["w coverage"] < 0.92]

    def size(self) -> list[str]:
        """Pool one bootstrap draw from each replicate (Giacomini, Politis and White 2013)."""
        process = AceDLNMRegressor("poisson", [TREND, Autoregressive("time")])
        studies = {
            "Independent days": (partial(sim.make_ace, 300, f=lambda _: 3.0), None),
            "A latent process": (correlated_null, process),
        }
        rows = []
        for name, study in studies.items():
            results = self.replicates(name, *study, statistics, 1.2)
            critical = np.quantile(results["drawn"].fillna(np.inf), 0.95, method="higher")
            rejected = (results["observed"] > critical).mean()
            rows.append({"Null": name, "Replicates": len(results), "rejected": rejected})
        show("Size of the association test at 5%", rows)
        return [f"size: {row['Null']}" for row in rows if not 0.03 <= row["rejected"] <= 0.07]

    def process(self) -> list[str]:
        models = {
            "without": AceDLNMRegressor(terms=[TREND]),
            "with": AceDLNMRegressor(terms=[TREND, Autoregressive("time")]),
        }
        rows = []
        for name in ("S-shaped", "Linear, weak"):
            generator = partial(sim.make_ace, f=TRUTHS[name][0])
            width = self.run(f"{name}, process", generator, models, widths, 0.1)["width"]
            rows.append({"Truth": name, **(width["with"] / width["without"])})
        show("Widths with `Autoregressive` over those without, on independent days", rows)
        largest = pd.DataFrame(rows).set_index("Truth").max(axis=1)
        return [f"cost of the process: {name}" for name in largest.index[largest >= 1.05]]

    def forecast(self) -> list[str]:
        data, rows = placebo.series("Singapore"), []
        for exposure in ("maximum_temperature", "rainfall"):
            inside = []
            for year in range(2005, 2024):
                past, ahead = data[data["year"] < year], data[data["year"] <= year]
                with warnings.catch_warnings(action="ignore", category=UserWarning):
                    model = LagModel(exposure, "date").fit(past, "dengue_cases")
                    limits = model.predict_interval(ahead, "observation")
                held = ahead["dengue_cases"].between(limits["lower"], limits["upper"])
                inside.extend(held[ahead["year"] == year])
            rows.append({"Exposure": exposure, "Weeks": len(inside), "Held": np.mean(inside)})
        show("Dengue, 2005 to 2023: 95% intervals from the years before", rows)
        return [f"forecast: {row['Exposure']}" for row in rows if not 0.88 <= row["Held"] <= 0.99]

    def placebo(self) -> list[str]:
        return placebo.study(self.folder, self.n_jobs)

    def bands(self) -> list[str]:
        return shared_shocks.bands(max(self.n_replicates // 5, 2), self.n_jobs)

    def sites(self) -> list[str]:
        return shared_shocks.sites(max(self.n_replicates // 5, 2), self.n_jobs)


def code_digest() -> str:
    files = [*Path(sklearn_acedlnm.__file__).parent.rglob("*.py"), __file__, placebo.__file__]
    return hashlib.sha256(b"".join(sorted(Path(f).read_bytes() for f in files))).hexdigest()[:12]


def main() -> None:
    parser = study_parser(__doc__, 500)
    parser.add_argument("--only", nargs="+", choices=Calibration.PARTS, default=Calibration.PARTS)
    parser.add_argument("--output", type=Path, default=ROOT / "build" / "calibration")
    options = parser.parse_args()
    calibration = Calibration(options.output / code_digest(), options.replicates, options.jobs)
    misses = [miss for part in options.only for miss in getattr(calibration, part)()]
    if misses:
        raise SystemExit("Missed: " + "; ".join(misses))


if __name__ == "__main__":
    main()
