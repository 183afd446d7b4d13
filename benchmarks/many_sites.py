"""What pooling adds to the sites' own fits, and how a meta-regression grows with its clusters."""

import argparse
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd

from common import DATA, show
from sklearn_acedlnm import CrossBasis, LagModel, TwoStageModel, meta_regression
from sklearn_acedlnm.bases import NaturalSpline, log_knots

BASES = {
    "Knots and bounds given": NaturalSpline(knots=[3, 15, 18], bounds=(-8, 27)),
    "Knots at percentiles": NaturalSpline(percentiles=[10, 75, 90]),
}


def seconds(work: Callable[..., object], *arguments: object) -> float:
    start = time.process_time()
    work(*arguments)
    return time.process_time() - start


def towns(n_sites: int) -> list[pd.DataFrame]:
    """Return thinned copies of the ten regions of England and Wales, each with its own weather."""
    cities, rng = (
        pd.read_csv(DATA / "cities.csv.gz", parse_dates=["date"]),
        np.random.default_rng(0),
    )
    regions = [rows for name, rows in cities.groupby("site") if name not in ("Valencia", "Greece")]
    return [
        rows.assign(
            site=site,
            temp=rows["temp"] + rng.normal(0, 0.3, len(rows)),
            death=rng.binomial(rows["death"].astype(int), 0.3),
        )
        for site in range(n_sites)
        for rows in [regions[site % len(regions)]]
    ]


def beside_single_fits(n_sites: int) -> Iterator[dict[str, object]]:
    sites = towns(n_sites)
    for name, basis in BASES.items():
        term = CrossBasis("temp", 21, basis=basis, lag_basis=NaturalSpline(knots=log_knots(21, 3)))
        one = LagModel(term, "date").fit(sites[0], "death")
        single = np.mean([seconds(one.fit, rows, "death") for rows in sites[:50]])
        pooled = seconds(TwoStageModel(one, "site", progress=False).fit, pd.concat(sites), "death")
        yield {"Basis": name, "s": pooled, "Over single fits": pooled / (n_sites * single)}


def four_clusters() -> Iterator[dict[str, object]]:
    for n_rows, size in [(400, 4), (2_000, 4), (8_000, 1), (40_000, 1)]:
        rng, cluster = np.random.default_rng(0), np.arange(n_rows) % 4
        estimates = rng.normal(0, 1.4, (n_rows, size)) + rng.normal(size=(4, size))[cluster]
        covariances, levels = np.tile(np.eye(size), (n_rows, 1, 1)), np.c_[cluster, range(n_rows)]
        work = partial(meta_regression, estimates, covariances, levels=levels)
        tracemalloc.start()
        work()
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        yield {"Rows": n_rows, "Estimates in each": size, "s": seconds(work), "MB": peak / 1e6}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, default=500)
    options = parser.parse_args()
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        show(f"{options.sites} sites of six years", beside_single_fits(options.sites))
    show("`meta_regression` of sites in four clusters", four_clusters())


if __name__ == "__main__":
    main()
