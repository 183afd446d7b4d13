"""Fit one large many-site data set, and print its time and memory as JSON.

Each size gets a process of its own, so that the peak memory is that of one fit.
"""

import json
import resource
import sys
import time
import tracemalloc

import numpy as np
import pandas as pd

from common import CHICAGO_TERMS, pipeline
from sklearn_acedlnm import AceDLNMRegressor, RandomEffect
from sklearn_acedlnm.simulation import synthetic_pm25


def many_sites(n_sites: int, n_days: int, max_lag: int) -> pd.DataFrame:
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
            "month": np.tile(dates.month, n_sites),
            "dow": np.tile(dates.day_of_week, n_sites),
            "temp": temp.ravel(),
            "x": x.ravel(),
            "y": rng.negative_binomial(30, 30 / (30 + np.exp(eta))).ravel(),
        }
    )


def peak_megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e6


def main(n_sites: int, n_days: int, max_lag: int, repeats: int) -> None:
    model = AceDLNMRegressor(terms=[*CHICAGO_TERMS, RandomEffect("site")])
    pipe = pipeline(model, "x", max_lag=max_lag, group="site")
    small = many_sites(2, 400, max_lag)
    pipe.fit(small, small["y"])
    data, walls = many_sites(n_sites, n_days, max_lag), []
    cpu = time.process_time()
    for _ in range(repeats):
        start = time.perf_counter()
        pipe.fit(data, data["y"])
        walls.append(time.perf_counter() - start)
    assert model.converged_
    result = {
        "seconds": float(np.median(walls)),
        "cores": (time.process_time() - cpu) / sum(walls),
        "peak": peak_megabytes(),
        "hessians": model._report.n_hessians,
    }
    # The process's peak includes the imports, which would hide how a fit's own memory grows.
    tracemalloc.start()
    pipe.fit(data, data["y"])
    print(json.dumps(result | {"allocated": tracemalloc.get_traced_memory()[1]}))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
