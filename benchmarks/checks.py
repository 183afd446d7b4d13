"""How often the model checks fail on models that are right and that are wrong, and their cost."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import signal

import sklearn_acedlnm as ace
from common import DATA, pipeline, show, study_parser
from sklearn_acedlnm import simulation
from sklearn_acedlnm._estimators import regressor

Study = Callable[[int], tuple[Any, Any, Any]]  # a seed gives a model, X and y
TREND = [ace.Smooth("time")]


def table(name: str) -> pd.DataFrame:
    return pd.read_csv(DATA / f"{name}.csv", parse_dates=["date"])


def pm25(n_days: int) -> np.ndarray:
    return table("waterloo_pm25")["pm25"].to_numpy()[: n_days + 14]


def process(n: int, rho: float, sd: float, rng: np.random.Generator) -> np.ndarray:
    noise = rng.normal(0, sd * np.sqrt(1 - rho**2), n + 500)
    return signal.lfilter([1], [1, -rho], noise)[500:]


def paper(seed: int, w: str = "i", f: Any = "i", lag_model: bool = False, **family: Any) -> Any:
    data = simulation.make_ace(w=w, f=f, exposure=pm25(1000), random_state=seed, **family)
    return ace.LagModel("exposure", "time") if lag_model else data.pipeline(), data.X, data.y


def any_type(seed: int, **settings: Any) -> Any:
    types = ["i", "ii", "iii"]
    return paper(seed, types[seed % 3], types[seed // 3 % 3], **settings)


def family(seed: int, name: str) -> Any:
    level = -1.5 if name == "binomial" else 1.0
    scale = 0.2 if name == "gamma" else 2.0 if name == "quasipoisson" else 1.0
    return paper(seed, f=lambda e: level + 0.2 * np.sqrt(np.abs(e)), family=name, scale=scale)


def form(seed: int, model: Any) -> Any:
    data = simulation.make_fixed_average(f="iii", exposure=pm25(1000), random_state=seed)
    return data.pipeline(model), data.X, data.y


def correlated(seed: int, rho: float, sd: float, terms: list[Any], n: int = 2000) -> Any:
    rng, x = np.random.default_rng(seed), pm25(n)
    effect = 0.005 * signal.lfilter(np.full(4, 0.25), 1, x)
    y = rng.poisson(100 * np.exp(effect + process(len(x), rho, sd, rng)))
    X = pd.DataFrame({"time": np.arange(len(x)), "x": x})
    return pipeline(ace.AceDLNMRegressor(terms=terms), "x", "time"), X, y


def panel(seed: int, terms: list[Any]) -> Any:
    """Return 100 series of 30 days, each at its own level."""
    rng, site = np.random.default_rng(seed), np.repeat(np.arange(100), 30)
    X = pd.DataFrame({"site": site, "time": np.tile(np.arange(30), 100), "x": pm25(2986)})
    y = rng.poisson(np.exp(rng.normal(1.5, 0.5, 100)[site] + 0.01 * X["x"]))
    model = ace.AceDLNMRegressor("poisson", terms)
    return pipeline(model, "x", "time", 3, group="site"), X, y


def by_site(seed: int) -> Any:
    """Return 20 series of 300 days that share a curve, and a model with one for each."""
    rng, x = np.random.default_rng(seed), pm25(5986)
    X = pd.DataFrame({"site": np.repeat(np.arange(20), 300), "time": np.arange(6000), "x": x})
    y = rng.poisson(7 * (1 + signal.lfilter([0.5, 0.3, 0.2], 1, x)) ** 0.3)
    return pipeline(ace.AceDLNMRegressor(terms=[], by="site"), "x", "time", 7, group="site"), X, y


def weather(seed: int, shared: bool, mean: float, sd: float, lag_model: bool) -> Any:
    """Return seven years of Chicago's temperature, with heat and cold at the same or other lags."""
    rng, X = np.random.default_rng(seed), table("chicago")[["date", "temp"]][:2557]
    x, fast, slow = X["temp"].to_numpy(), [0.6, 0.4], np.r_[0, 0, np.linspace(1, 0.1, 20)] / 11
    if shared:
        average = signal.lfilter(np.linspace(1, 0, 8) / 4, 1, x)
        effect = 0.0003 * (average - 18) ** 2
    else:
        effect = signal.lfilter(slow, 1, 0.008 * np.maximum(15 - x, 0))
        effect += signal.lfilter(fast, 1, 0.025 * np.maximum(x - 22, 0))
    season = 0.08 * np.cos(2 * np.pi * np.arange(len(x)) / 365.25)
    y = rng.poisson(mean * np.exp(effect + season + process(len(x), 0.95, sd, rng)))
    if lag_model:
        return ace.LagModel("temp", "date", max_lag=21), X, y
    terms = [ace.Smooth("date"), ace.Cyclic("date", "year", harmonics=2)]
    return pipeline(ace.AceDLNMRegressor(terms=terms), "temp", max_lag=21), X, y


def shrunk_season(seed: int, slope: float, amplitude: float) -> Any:
    rng, n = np.random.default_rng(seed), 4748
    season = np.cos(2 * np.pi * np.arange(n) / 365.25)
    X = pd.DataFrame({"time": np.arange(n), "temp": 18 - 7 * season + process(n, 0.7, 2, rng)})
    y = rng.poisson(6 * np.exp(amplitude * season + slope * (X["temp"] - 18)))
    return pipeline(ace.DLMRegressor(terms=[ace.Smooth("time", 104)]), "temp", "time", 21), X, y


def placebo(seed: int, lag_model: bool = True) -> Any:
    """Return Chicago's deaths beside Waterloo's air, or its own weather of other years."""
    X, waterloo = table("chicago"), table("waterloo_pollutants")
    outcome, column = ["death", "cvd", "resp"][seed % 3], ["temp", "o3", "pm25", "no2"][seed % 4]
    shift = round(365.25 * (1 + seed // 12 % 13))
    source = X[column] if column == "temp" else waterloo[column].interpolate()[:6209]
    X = X.assign(x=np.roll(source.to_numpy(), shift)[: len(X)])
    max_lag = 21 if column == "temp" else 14
    if lag_model:
        return ace.LagModel("x", "date", max_lag=max_lag), X, X[outcome]
    terms = [ace.Smooth("date"), ace.Cyclic("date", "year", harmonics=2), ace.Factor("dow")]
    return pipeline(ace.AceDLNMRegressor(terms=terms), "x", max_lag=max_lag), X, X[outcome]


AR = [*TREND, ace.Autoregressive("time")]
# By title: the study, and its share of the replicates.
RIGHT: dict[str, tuple[Study, float]] = {
    "Simulation A, all nine types": (any_type, 4.5),
    "Simulation A, LagModel": (partial(any_type, lag_model=True), 1.8),
    "No effect": (partial(paper, f=lambda e: 3.0), 1),
    **{
        name: (partial(family, name=name), 0.6)
        for name in ("poisson", "quasipoisson", "gamma", "gaussian", "binomial")
    },
    "Distributed lag": (partial(form, model=ace.DLMRegressor(terms=TREND)), 1),
    "Cross-basis": (partial(form, model=ace.DRFDLNMRegressor(terms=TREND)), 0.6),
    "Moving average": (partial(form, model=ace.GAMRegressor(lags=(0, 7), terms=TREND)), 1),
    "Latent process": (partial(correlated, rho=0.95, sd=0.05, terms=AR), 0.6),
    "Short series, factor": (partial(panel, terms=[ace.Factor("site")]), 0.6),
    "Short series, strata": (partial(panel, terms=[ace.Strata("site")]), 0.6),
    "Temperature, LagModel": (
        partial(weather, shared=True, mean=100, sd=0.04, lag_model=True),
        0.5,
    ),
    "Curves by site": (by_site, 0.2),
    "Seasonal exposure, no effect": (partial(shrunk_season, slope=0, amplitude=0), 0.5),
}
APART = partial(weather, shared=False)
WRONG: dict[str, tuple[Study, float]] = {
    "Heat and cold, 100 a day": (partial(APART, mean=100, sd=0.0, lag_model=False), 0.3),
    "Heat and cold, 30 a day": (partial(APART, mean=30, sd=0.0, lag_model=False), 0.3),
    "The same, 100, process, LagModel": (partial(APART, mean=100, sd=0.04, lag_model=True), 0.2),
    "Slow correlation of 0.04": (partial(correlated, rho=0.97, sd=0.02, terms=TREND, n=5000), 0.3),
    "Strong correlation": (partial(correlated, rho=0.9, sd=0.1, terms=TREND), 0.5),
    "Weak seasonal effect, no season": (partial(shrunk_season, slope=0.01, amplitude=0), 0.3),
    "Season, shrunken trend": (partial(shrunk_season, slope=0, amplitude=0.12), 0.5),
    "Placebos, LagModel": (placebo, 1.2),
    "Placebos, no process": (partial(placebo, lag_model=False), 0.72),
}


def replicate(study: Study, seed: int) -> dict[str, float]:
    """Return which checks failed, whether the form was changed, and the seconds spent."""
    model, X, y = study(seed)
    seconds, run_checks = [], regressor.run_checks

    def timed(*arguments: Any) -> Any:
        start = time.process_time()
        checks = run_checks(*arguments)
        seconds.append(time.process_time() - start)
        return checks

    with warnings.catch_warnings(), mock.patch.object(regressor, "run_checks", timed):
        warnings.simplefilter("ignore")
        start = time.process_time()
        model.fit(X, y)
        total = time.process_time() - start
    chooses = isinstance(model, ace.LagModel)
    failed = ~(model if chooses else model[-1]).check().set_index("check")["passed"]
    switched = isinstance(model.form_, ace.CrossBasis) if chooses else np.nan
    return {
        "any": failed.any(),
        **failed,
        "CrossBasis": switched,
        "cost": sum(seconds),
        "fit": total,
    }


def rates(studies: dict[str, tuple[Study, float]], replicates: int, jobs: int) -> pd.DataFrame:
    rows = []
    for title, (study, share) in studies.items():
        seeds = range(max(round(share * replicates), 1))
        found = pd.DataFrame(Parallel(jobs)(delayed(replicate)(study, s) for s in seeds))
        cost = (found.pop("cost") / found.pop("fit")).median()
        shares = found.astype(float).mean()
        rows.append(
            {"Data": title, "Fits": len(seeds), **100 * shares, "Share of time": 100 * cost}
        )
    return pd.DataFrame(rows).set_index("Data")


def main() -> None:
    options = study_parser(__doc__, 100).parse_args()
    right, wrong = (rates(each, options.replicates, options.jobs) for each in (RIGHT, WRONG))
    show("Right models: percent of fits that fail", right.reset_index())
    show("Wrong or doubtful models: percent of fits that fail", wrong.reset_index())
    overall = np.average(right["any"], weights=right["Fits"])
    print(f"\nOf {right['Fits'].sum():,} fits of right models, {overall:.1f}% warn.")
    targets = {
        "under 5% of right models warn": overall < 5,
        "Simulation A keeps Ace": right.loc["Simulation A, LagModel", "CrossBasis"] <= 5,
        "placebos keep Ace": wrong.loc["Placebos, LagModel", "CrossBasis"] <= 5,
    }
    if not all(targets.values()):
        raise SystemExit(f"Missed: {[name for name, met in targets.items() if not met]}")


if __name__ == "__main__":
    main()
