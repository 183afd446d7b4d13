"""Groups that share their shocks, and sites that do not. Two parts of calibration.py.

Real deaths that are dealt out at random to bands hold no more information than their total, so
the intervals must not shrink. Independent sites do hold more, and must keep it.
"""

import warnings
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
import placebo
from joblib import Parallel, delayed
from scipy import signal

from common import show
from sklearn_acedlnm import Autoregressive, DistributedLag, Factor, LagModel, Smooth, Strata
from sklearn_acedlnm._solver.covariance import sandwich
from sklearn_acedlnm.bases import NaturalSpline

N_GROUPS, N_DAYS, YEAR = 12, 1096, 365.25
TERM = DistributedLag("x", 7, lag_basis=NaturalSpline(df=3))
TREND = Smooth("date", basis=NaturalSpline(df=21))
MODELS: dict[str, dict[str, Any]] = {
    "Default": {},
    "A process for each group": {"terms": [Autoregressive("date", "group")]},
    "Strata": {"terms": [Strata(["group", "month"])], "family": "quasipoisson"},
    "No process or strata": {"terms": [TREND, Factor("group"), Factor("dow")], "adjust": None},
}
LEAST_WIDTH = 0.9  # of the bands' interval over the total's, on average
MOST_COST = 1.05  # the independent sites' interval, over one that takes them to be independent


def log_ratio(data: pd.DataFrame, settings: dict[str, Any]) -> dict[str, float]:
    """Fit one model, and return its log rate ratio for ten degrees, which is truly zero."""
    dates = data["date"].dt
    data = data.assign(month=12 * dates.year + dates.month, dow=dates.weekday)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        model = LagModel(TERM, "date", group="group", **settings).fit(data, "y")
        estimate, lower, upper = np.log(model.rate_ratio(per=10).iloc[0, -3:].to_numpy(float))
    return {"square": estimate**2, "width": upper - lower, "false": not lower <= 0 <= upper}


def split_deaths(seed: int, n_bands: int) -> pd.DataFrame:
    """Return three years of Chicago's deaths in bands, beside the temperature of other years."""
    rng, city = np.random.default_rng(seed), placebo.series("Chicago")
    start, shift = rng.integers(len(city) - N_DAYS), round(YEAR * rng.integers(1, 14))
    days = city.assign(x=np.roll(city["temp"], shift))[start : start + N_DAYS]
    counts = rng.multinomial(days["death"], np.full(n_bands, 1 / n_bands))
    return pd.concat([days.assign(group=k, y=counts[:, k]) for k in range(n_bands)])


def independent_sites(seed: int) -> pd.DataFrame:
    """Return sites with nearly the same weather, each with lasting shocks of its own."""
    rng, dates = np.random.default_rng(seed), pd.date_range("2001", periods=N_DAYS)

    def process(rho: float, sd: float) -> np.ndarray:
        return signal.lfilter([1], [1, -rho], rng.normal(0, sd * np.sqrt(1 - rho**2), N_DAYS))

    weather, sites = process(0.7, 5), []
    for k in range(N_GROUPS):
        x, y = weather + process(0.5, 1), rng.poisson(20 * np.exp(process(0.7, 0.1)))
        sites.append(pd.DataFrame({"group": k, "date": dates, "x": x, "y": y}))
    return pd.concat(sites)


def within_sites(data: pd.DataFrame, settings: dict[str, Any]) -> dict[str, float]:
    """Do `log_ratio` with a sandwich that knows the sites to be independent."""
    with patch.object(sandwich, "shared_weight", return_value=0.0):
        return log_ratio(data, settings)


def means(
    frames: list[pd.DataFrame], settings: dict[str, Any], n_jobs: int, fit: Any = log_ratio
) -> pd.Series:
    return pd.DataFrame(Parallel(n_jobs)(delayed(fit)(each, settings) for each in frames)).mean()


def bands(n_replicates: int, n_jobs: int) -> list[str]:
    totals, split = ([split_deaths(s, k) for s in range(n_replicates)] for k in (1, N_GROUPS))
    rows = []
    for name, settings in MODELS.items():
        whole, parts = means(totals, settings, n_jobs), means(split, settings, n_jobs)
        rows.append(
            {
                "Model": name,
                "Width, bands over total": parts["width"] / whole["width"],
                "RMSE, bands over total": np.sqrt(parts["square"] / whole["square"]),
                "False findings, total": whole["false"],
                "False findings, bands": parts["false"],
            }
        )
    show(f"Chicago's deaths in {N_GROUPS} random bands, {n_replicates} placebos", rows)
    return [f"bands: {r['Model']}" for r in rows if r["Width, bands over total"] < LEAST_WIDTH]


def sites(n_replicates: int, n_jobs: int) -> list[str]:
    frames, rows = [independent_sites(seed) for seed in range(n_replicates)], []
    for name, settings in MODELS.items():
        usual = means(frames, settings, n_jobs)
        within = means(frames, settings, n_jobs, within_sites)
        rows.append(
            {
                "Model": name,
                "Width, over that within sites": usual["width"] / within["width"],
                "Width, over 3.92 RMSE": usual["width"] / (3.92 * np.sqrt(usual["square"])),
                "False findings": usual["false"],
            }
        )
    show(f"{N_GROUPS} independent sites, {n_replicates} replicates", rows)
    return [f"sites: {r['Model']}" for r in rows if r["Width, over that within sites"] > MOST_COST]
