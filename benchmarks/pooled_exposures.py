"""Plant two correlated pollutants in the real deaths of ten regions, and pool both.

Each region has two years of its own deaths, and two years of the carbon monoxide and nitrogen
dioxide of Los Angeles. Each effect has its own strength in each region.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from common import DATA, show
from sklearn_acedlnm import CrossBasis, DistributedLag, LagModel, TwoStageModel

NAMES, N_DAYS = ["co", "no2"], 730
WEIGHTS = np.array([0.5, 0.3, 0.15, 0.05])
SLOPE, STRENGTH_SD = 0.01, 0.3  # a log rate ratio for one standard deviation, and a factor on it
HIGH, LOW = dict.fromkeys(NAMES, 1.0), dict.fromkeys(NAMES, -1.0)
TERMS = {"DistributedLag": DistributedLag, "CrossBasis": CrossBasis}


def planted(seed: int) -> pd.DataFrame:
    rng, frames = np.random.default_rng(seed), []
    air = pd.read_csv(DATA / "los_angeles.csv.gz")[NAMES]
    air = ((air - air.mean()) / air.std()).to_numpy()
    cities = pd.read_csv(DATA / "cities.csv.gz", parse_dates=["date"])
    first_day = rng.integers(3 * 365)
    for _, rows in cities[~cities["site"].isin(["Valencia", "Greece"])].groupby("site"):
        rows = rows.iloc[first_day : first_day + N_DAYS]
        own = air[rng.integers(len(air) - N_DAYS) :][:N_DAYS]
        daily = own @ (SLOPE * rng.normal(1, STRENGTH_SD, len(NAMES)))
        effect = np.convolve(daily, WEIGHTS)[:N_DAYS]
        y = rng.binomial(rows["death"].astype(int), np.exp(effect - effect.max()))
        frames.append(rows.assign(y=y, **dict(zip(NAMES, own.T, strict=True))))
    return pd.concat(frames, ignore_index=True)


def study(seed: int, kind: str) -> pd.DataFrame:
    first, second = (TERMS[kind](name, len(WEIGHTS) - 1) for name in NAMES)
    model = TwoStageModel(LagModel(first, "date", terms=[second]), "site", progress=False)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        table = np.log(model.fit(planted(seed), "y").interaction(HIGH, LOW).iloc[:3])
    return table.assign(truth=2 * SLOPE * np.array([1, 1, 2]), kind=kind, of=table.index)


def scores(table: pd.DataFrame) -> dict[str, float]:
    error = table["estimate"] - table["truth"]
    return {
        "Truth": table["truth"].mean(),
        "Bias": error.mean(),
        "RMSE": np.sqrt(np.mean(error**2)),
        "Width": (table["upper"] - table["lower"]).mean(),
        "Covered": table["truth"].between(table["lower"], table["upper"]).mean(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=20)
    parser.add_argument("--terms", nargs="+", choices=TERMS, default=list(TERMS))
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    cases = [(seed, kind) for kind in options.terms for seed in range(options.replicates)]
    results = pd.concat(Parallel(options.jobs)(delayed(study)(*case) for case in cases))
    groups = results.groupby(["kind", "of"], sort=False)
    show("Pooled log ratios", [{"Terms": k, "Of": of, **scores(own)} for (k, of), own in groups])


if __name__ == "__main__":
    main()
