"""Check that default fits converge: on real series, on hard cases, and with no association."""

import warnings
from collections.abc import Callable, Iterator
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.base import clone

from common import chicago_terms, pipeline, show, study_parser
from sklearn_acedlnm import AceDLNMRegressor, Linear, Smooth, datasets
from sklearn_acedlnm.simulation import SimulatedData, make_ace, synthetic_pm25

EXPOSURES, OUTCOMES = ["temp", "dptp", "rhum", "pm10", "o3"], ["death", "cvd", "resp"]
MAX_LAGS = [1, 3, 7, 14, 28, 40]
MANY_STARTS = 26  # the six deterministic starts and twenty random ones
Case = Callable[[int], tuple[SimulatedData, Any]]


def quiet_fit(pipe: Any, X: pd.DataFrame, y: Any) -> Any:
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return clone(pipe).fit(X, y)


def sound(model: Any) -> bool:
    """Say whether a fit converged, with each term's edf between zero and its size."""
    terms = model.summary().terms
    return bool(model.converged_ and terms["edf"].between(-1e-6, terms["max_df"] + 1e-6).all())


def real_fit(data: pd.DataFrame, exposure: str, outcome: str, max_lag: int) -> dict[str, Any]:
    def fit(frame: pd.DataFrame, time: str = "date", **options: Any) -> tuple[Any, np.ndarray]:
        model = AceDLNMRegressor(terms=chicago_terms(exposure), **options)
        pipe = quiet_fit(pipeline(model, exposure, time, max_lag), frame, frame[outcome])
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return pipe[-1], pipe.predict(frame)[np.argsort(frame.index)]

    model, means = fit(data)
    other = data.assign(**{exposure: 1.8 * data[exposure] + 459.67}, date=24.0 * data["time"])
    changed = fit(other.sample(frac=1, random_state=0))[1]
    return {
        "fit": f"{exposure}, {outcome}, max_lag={max_lag}",
        "sound": sound(model),
        "edf": model.edf_,
        "shortfall": fit(data, n_starts=MANY_STARTS)[0].laml_ - model.laml_,
        "change": np.abs(changed / means - 1).max(),
    }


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
    options = study_parser(__doc__, 1000).parse_args()
    parallel, chicago = Parallel(options.jobs), datasets.load_chicago()
    fits = product(EXPOSURES, OUTCOMES, MAX_LAGS)
    real = pd.DataFrame(parallel(delayed(real_fit)(chicago, *fit) for fit in fits))
    near = real["shortfall"] <= 0.5
    summary = {
        "Fits": len(real),
        "Converged": real["sound"].sum(),
        "edf": f"{real['edf'].min():.0f} to {real['edf'].max():.0f}",
        "Within 0.5 of 20 random starts": near.sum(),
        "Largest change in a mean": real["change"].max(),
    }
    show("Real series", [summary])
    show("Real fits that fall short", real[~near | ~real["sound"] | (real["change"] > 1e-3)])

    jobs = (delayed(hard_fit)(*case, seed) for case in hard_cases() for seed in range(25))
    hard = pd.DataFrame(parallel(jobs))
    columns = {"Fits": ("sound", "size"), "Converged": ("sound", "sum")}
    columns["Median RMSE of log mean"] = ("rmse", "median")
    show("Hard cases", hard.groupby("Case", sort=False).agg(**columns).reset_index())

    null = pd.DataFrame(parallel(delayed(null_fit)(seed) for seed in range(options.replicates)))
    show("No association", [{"Fits": len(null), **null.sum()}])
    checks = {
        "convergence": real["sound"].all() and hard["sound"].all(),
        "best mode": near.mean() >= 0.95,
        "invariance": real["change"].max() <= 1e-3,
        "null convergence": null["Converged"].mean() >= 0.99 and null["Finite"].all(),
        "null coverage": null["Rate ratio covers 1"].mean() >= 0.92,
    }
    if not all(checks.values()):
        raise SystemExit(f"Missed: {[name for name, holds in checks.items() if not holds]}")


if __name__ == "__main__":
    main()
