"""Fit one large many-site data set, and print its time and memory as JSON.

Usage: large.py MODEL SITES DAYS MAX_LAG REPEATS. Each size gets a process of its own, so that the
peak memory is that of one fit. OMP_NUM_THREADS sets the number of cores.
"""

import json
import os
import resource
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import sklearn_acedlnm as ace
from common import CHICAGO_TERMS, pipeline
from sklearn_acedlnm.simulation import synthetic_pm25


def many_sites(n_sites: int, n_days: int, max_lag: int = 14) -> pd.DataFrame:
    """Return ``n_days`` complete rows a site, with the application model's covariates."""
    rng, n = np.random.default_rng(0), n_days + max_lag
    dates, days = pd.date_range("1990-01-01", periods=n), np.arange(n)
    x = np.array([synthetic_pm25(n, site) for site in range(n_sites)])
    weights = np.exp(-np.arange(15) / 3)
    ace = np.array([np.convolve(each, weights / weights.sum())[:n] for each in x])
    season = np.cos(2 * np.pi * days / 365.25)
    temp = 10 - 12 * season + rng.normal(0, 4, x.shape)
    eta = 2.5 + 0.1 * np.sqrt(ace) + 0.1 * season + 0.1 * np.sin(6 * days / n)
    eta += 1e-4 * (temp - 18) ** 2 + 0.03 * (dates.day_of_week.to_numpy() == 0)
    eta += rng.normal(0, 0.4, (n_sites, 1))
    return pd.DataFrame(
        {
            "site": np.repeat(np.arange(n_sites), n),
            "date": np.tile(dates, n_sites),
            "time": np.tile(days, n_sites),
            "year": np.tile(dates.year, n_sites),
            "month": np.tile(dates.month, n_sites),
            "dow": np.tile(dates.day_of_week, n_sites),
            "temp": temp.ravel(),
            "x": x.ravel(),
            "y": rng.negative_binomial(30, 30 / (30 + np.exp(eta))).ravel(),
        }
    )


def peak_megabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would count the parent process's peak too
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e6


def estimator(name: str, max_lag: int) -> Any:
    if name.startswith(("two-stage", "one site")):
        spline = ace.bases.NaturalSpline(df=4)
        surface = ace.CrossBasis("x", max_lag, basis=spline, lag_basis=spline)
        site_model = ace.LagModel(ace.Ace("x", max_lag) if "Ace" in name else surface, "date")
        if name.startswith("one site"):
            return site_model
        n_jobs = int(os.environ.get("OMP_NUM_THREADS", -1))
        return ace.TwoStageModel(site_model, "site", n_jobs=n_jobs, progress=False)
    if name == "strata":
        terms = [ace.Smooth("temp"), ace.Strata(["site", "year", "month", "dow"])]
        model = ace.AceDLNMRegressor("quasipoisson", terms)
    elif name in ("shared", "own"):
        terms = [ace.Smooth("temp"), ace.Cyclic("month", period=12), ace.Factor("dow")]
        model = ace.AceDLNMRegressor(terms=terms, by="site", shared_weights=name == "shared")
    else:
        process = [ace.Autoregressive("date", "site")] if name == "process" else []
        model = ace.AceDLNMRegressor(terms=[*CHICAGO_TERMS, ace.RandomEffect("site"), *process])
    return pipeline(model, "x", max_lag=max_lag, group="site")


def last_step(model: Any) -> Any:
    return model[-1] if hasattr(model, "steps") else model


def main(name: str, n_sites: int, n_days: int, max_lag: int, repeats: int) -> None:
    warnings.simplefilter("ignore", UserWarning)
    model, small = estimator(name, max_lag), many_sites(4, 400, max_lag)
    small = small[small["site"] == 0] if name.startswith("one site") else small
    model.fit(small, small["y"])  # loads the kernels
    pooled = name.startswith("two-stage")
    before = peak_megabytes()
    data, walls = many_sites(n_sites, n_days, max_lag), []
    for _ in range(repeats):
        start = time.perf_counter()
        model.fit(data, data["y"])
        if pooled:
            model.rate_ratio(per=10)
        walls.append(time.perf_counter() - start)
    if len(model.failures_) if pooled else not last_step(model).converged_:
        raise SystemExit(f"The fit of {name!r} to {n_sites} sites failed or did not converge.")
    # The peak includes the imports, which would hide how a fit's own memory grows.
    peak = peak_megabytes()
    print(json.dumps({"seconds": np.median(walls), "peak": peak, "growth": peak - before}))


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
