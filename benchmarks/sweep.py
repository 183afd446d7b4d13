"""Check that default fits converge, and find the best mode: on real series and on hard cases."""

import warnings
from collections.abc import Callable, Iterator
from itertools import permutations, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.base import clone

from common import DATA, chicago_terms, london_areas, pipeline, show, study_parser
from sklearn_acedlnm import (
    Ace,
    AceDLNMRegressor,
    Autoregressive,
    Cyclic,
    Factor,
    Linear,
    Smooth,
    datasets,
)
from sklearn_acedlnm.simulation import SimulatedData, make_ace, synthetic_pm25

EXPOSURES, OUTCOMES = ["temp", "dptp", "rhum", "pm10", "o3"], ["death", "cvd", "resp"]
MAX_LAGS = [1, 3, 7, 14, 28, 40]
MANY_STARTS = 36  # the six deterministic starts and thirty random ones
Case = Callable[[int], tuple[SimulatedData, Any]]


def quiet_fit(pipe: Any, X: pd.DataFrame, y: Any) -> Any:
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return clone(pipe).fit(X, y)


def sound(model: Any) -> bool:
    """Say whether a fit converged, with each term's edf between zero and its size."""
    terms = model.summary().terms
    return bool(model.converged_ and terms["edf"].between(-1e-6, terms["max_df"] + 1e-6).all())


class RealFit(NamedTuple):
    """A model of real data. ``exposure`` names the column whose units are to be changed."""

    kind: str
    name: str
    model: Any
    data: pd.DataFrame
    outcome: str
    exposure: str | None = None


def chicago_fits() -> Iterator[RealFit]:
    data = datasets.load_chicago()

    def fit(kind: str, outcome: str, *aces: Ace, trend: int = 10, process: bool = False) -> RealFit:
        max_lags = {term.column: term.max_lag for term in aces}  # the longest comes last
        terms = [*aces, *chicago_terms(*max_lags, trend=trend), *[Autoregressive("date")] * process]
        model = pipeline(AceDLNMRegressor(terms=terms), list(max_lags), "date", max_lags)
        name = ", ".join([*(f"{term.column} to lag {term.max_lag}" for term in aces), outcome])
        changed = aces[0].column if kind == "Chicago, one exposure" else None
        return RealFit(kind, name, model, data, outcome, changed)

    for exposure, outcome, max_lag in product(EXPOSURES, OUTCOMES, MAX_LAGS):
        yield fit("Chicago, one exposure", outcome, Ace(exposure, max_lag))
    for exposure, outcome in product(["temp", "o3"], OUTCOMES):
        yield fit("Chicago, trend of 100", outcome, Ace(exposure, 14), trend=100)
        yield fit("Chicago, latent process", outcome, Ace(exposure, 21), process=True)
    for exposures, outcome in product([("o3", "pm10", "temp"), ("dptp", "o3")], OUTCOMES):
        yield fit("Chicago, several exposures", outcome, *(Ace(name, 14) for name in exposures))
    for outcome in OUTCOMES:
        yield fit("Chicago, fast and slow", outcome, Ace("temp", 3), Ace("temp", 21))


def other_fits() -> Iterator[RealFit]:
    """Yield fits of the series other than Chicago's."""
    areas = london_areas().query("borough != 'City of London'")
    columns = {"tmean": ("tmean", "mean"), "deaths": ("deaths", "sum")}
    for name, data in areas.groupby("borough"):
        data = data.groupby(["date", "year", "dow"], as_index=False).agg(**columns)
        model = AceDLNMRegressor(terms=[Factor("year"), Factor("dow")])
        yield RealFit("London boroughs", name, pipeline(model, "tmean", max_lag=7), data, "deaths")

    data = pd.read_csv(DATA / "singapore_dengue.csv")
    data = data.assign(time=np.arange(len(data)), log_population=np.log(data["total_population"]))
    weather = ["maximum_temperature", "rainfall"]
    for exposure, max_lag, process in product([*weather, "nino34", weather], [8, 26], [0, 1]):
        terms = [Smooth("time"), Cyclic("eweek", period=53), *[Autoregressive("time")] * process]
        model = pipeline(
            AceDLNMRegressor(terms=terms, offset="log_population"), exposure, "time", max_lag
        )
        name = f"{exposure} to lag {max_lag}" + ", latent process" * process
        yield RealFit("Singapore dengue", name, model, data, "dengue_cases")

    data = pd.read_csv(DATA / "waterloo_pollutants.csv", parse_dates=["date"])
    terms = [Smooth("date"), Cyclic("date", "year"), Factor("date", calendar="weekday")]
    for exposure, outcome in permutations(["pm25", "o3", "no2"], 2):
        model = pipeline(AceDLNMRegressor("gaussian", terms), exposure)
        yield RealFit("Waterloo pollutants", f"{exposure}, {outcome}", model, data, outcome)


def real_fit(case: RealFit) -> dict[str, Any]:
    data, change = case.data, np.nan
    pipe = quiet_fit(case.model, data, data[case.outcome])
    thorough = clone(case.model)
    thorough[-1].set_params(n_starts=MANY_STARTS, tol=0.01)
    best = quiet_fit(thorough, data, data[case.outcome])[-1].laml_
    if case.exposure:
        units = {case.exposure: 1.8 * data[case.exposure] + 459.67, "date": 24.0 * data["time"]}
        other = data.assign(**units).sample(frac=1, random_state=0)
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            means = quiet_fit(case.model, other, other[case.outcome]).predict(other)
            change = np.abs(means[np.argsort(other.index)] / pipe.predict(data) - 1).max()
    return {
        "Series": case.kind,
        "Fit": case.name,
        "Converged": sound(pipe[-1]),
        "Shortfall": best - pipe[-1].laml_,
        "Rival reported": "has a rival mode" in str(pipe[-1].summary()),
        "Change in a mean": change,
    }


def show_real_fits(real: pd.DataFrame) -> pd.Series:
    """Print the tables, and return which fits have the best mode or report a rival."""
    near = real["Shortfall"] <= 1
    answered = near | real["Rival reported"]
    counts = {"Fits": 1, "Converged": real["Converged"], "Within 1 of the best": near}
    table = pd.DataFrame(counts | {"Within 1, or rival reported": answered})
    table = table.groupby(real["Series"], sort=False).sum()
    table.loc["All"] = table.sum()
    show("Real series, against 30 random starts", table.reset_index())
    change = real["Change in a mean"]
    show("Real fits that fall short", real[~near | ~real["Converged"] | (change > 1e-3)])
    show(
        "Other units and order of rows",
        [{"Fits": change.count(), "Largest change in a mean": change.max()}],
    )
    return answered


def hard_cases() -> Iterator[tuple[str, Case]]:
    def case(n: int = 1000, level: float = 3.0, change: Any = None, **options: Any) -> Case:
        def make(seed: int) -> tuple[SimulatedData, Any]:
            x = synthetic_pm25(n + 14, seed)
            x = change(x, np.random.default_rng(seed)) if change else x

            def f(ace: np.ndarray) -> np.ndarray:
                return level + 0.5 * np.tanh((ace - np.nanmedian(ace)) / 15)

            data = make_ace(w=options.get("w", "i"), f=f, exposure=x, random_state=seed)
            z = np.random.default_rng([seed, 1]).normal(size=(2, n + 14))
            data.X = data.X.assign(a=z[0], b=z[0] + 1e-6 * z[1], c=2 * z[0])
            return data, options.get("terms", [Smooth("time")])

        return make

    def wildfire(x: np.ndarray, _: Any) -> np.ndarray:
        return np.where(np.isin(np.arange(len(x)), [500, 501, 502]), 50 * x.mean(), x)

    def rainfall(x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.gamma(0.7, 15, len(x)) * (rng.uniform(size=len(x)) < 0.15)

    yield "mean count 0.1", case(level=np.log(0.1))
    yield "mean count 10,000", case(level=np.log(1e4))
    yield "weights that integrate to zero", case(w=lambda lag: np.cos(np.pi * lag / 15))
    yield "50-fold spike", case(change=wildfire)
    yield "rainfall, 85% zeros", case(change=rainfall)
    yield "150 rows", case(n=136)
    yield (
        "collinear covariates",
        case(terms=[Smooth("time"), Smooth("a"), Smooth("b"), Linear("c")]),
    )
    yield "trend with 100 basis functions", case(terms=[Smooth("time", 100)])


def hard_fit(name: str, make: Case, seed: int) -> dict[str, Any]:
    data, terms = make(seed)
    pipe = quiet_fit(data.pipeline(AceDLNMRegressor(terms=terms)), data.X, data.y)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        errors = (np.log(pipe.predict(data.X)) - data.truth["eta"]).dropna()
    return {"Case": name, "sound": sound(pipe[-1]), "rmse": np.sqrt(np.mean(errors**2))}


def null_fit(seed: int) -> dict[str, Any]:
    family = ["negbin", "poisson"][seed % 2]
    x = synthetic_pm25(1014, seed)
    data = make_ace(f=lambda _: 3.0, exposure=x, family=family, random_state=seed)
    model = quiet_fit(data.pipeline(AceDLNMRegressor(terms=[Smooth("time")])), data.X, data.y)[-1]
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        ratio = model.rate_ratio(*np.quantile(x, [0.75, 0.25])).iloc[0]
    return {
        "Converged": sound(model),
        "Finite": np.isfinite([*ratio, model.aic_, *model.lag_weights()["upper"]]).all(),
        "Rate ratio covers 1": ratio["lower"] <= 1 <= ratio["upper"],
        "w called uninformative": "uninformative" in str(model.summary()),
    }


def main() -> None:
    options = study_parser(__doc__, 500).parse_args()
    parallel, fits = Parallel(options.jobs), list(chicago_fits())
    if DATA.is_dir():
        fits += other_fits()
    else:
        print("Only Chicago is fitted: ../shared/data is absent.")
    real = pd.DataFrame(parallel(delayed(real_fit)(fit) for fit in fits))
    answered = show_real_fits(real)

    jobs = (delayed(hard_fit)(*case, seed) for case in hard_cases() for seed in range(25))
    hard = pd.DataFrame(parallel(jobs))
    columns = {"Fits": ("sound", "size"), "Converged": ("sound", "sum")}
    columns["Median RMSE of log mean"] = ("rmse", "median")
    show("Hard cases", hard.groupby("Case", sort=False).agg(**columns).reset_index())

    null = pd.DataFrame(parallel(delayed(null_fit)(seed) for seed in range(options.replicates)))
    show("No association", [{"Fits": len(null), **null.sum()}])
    checks = {
        "convergence": real["Converged"].all() and hard["sound"].all(),
        "best mode": answered.mean() >= 0.98,
        "invariance": real["Change in a mean"].max() <= 1e-3,
        "null convergence": null["Converged"].mean() >= 0.99 and null["Finite"].all(),
        "null coverage": null["Rate ratio covers 1"].mean() >= 0.92,
    }
    if not all(checks.values()):
        raise SystemExit(f"Missed: {[name for name, holds in checks.items() if not holds]}")


if __name__ == "__main__":
    main()
