"""Do the intervals of `TwoStageModel` cover, and do its BLUPs beat the separate fits?

Each study has 20 sites of two years, which differ in size, in climate and in the exposure's effect,
and whose counts are serially correlated. Every model is a default `LagModel` of its form. The
targets are log rate ratios of sustained exposures at four percentiles, against the median.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import signal

import sklearn_acedlnm as ace
from sklearn_acedlnm._progress import in_parallel
from sklearn_acedlnm.bases import NaturalSpline

N_SITES, N_DAYS, MAX_LAG = 20, 730, 7
LEVELS = np.array([0.025, 0.1, 0.9, 0.975])
LAGS = np.arange(MAX_LAG + 1)
FAST, SLOW = (w / w.sum() for w in (np.exp(-LAGS / 1.5), (LAGS + 0.5) * np.exp(-LAGS / 3)))


def heat(x):
    return 0.02 * np.logaddexp(0, (x - 19) / 2) * 2


def cold(x):
    return 0.008 * np.logaddexp(0, (15 - x) / 3) * 3


# Each truth takes histories and two standard normal numbers, and is linear in those numbers.
def slope(x, z):
    return (0.01 + 0.005 * z[0]) * (x @ FAST - 15)


def one_index(x, z):
    return (1 + 0.4 * z[0]) * heat(x @ FAST) + (1 + 0.4 * z[1]) * cold(x @ FAST)


def two_speeds(x, z):
    return (1 + 0.4 * z[0]) * heat(x) @ FAST + (1 + 0.4 * z[1]) * cold(x) @ SLOW


def average(x, z):
    return one_index(x[:, :3].mean(axis=1)[:, None] + 0 * LAGS, z)


def nothing(x, z):
    return np.zeros(len(x))


class Scenario(NamedTuple):
    term: object
    truth: Callable
    scale: str = "absolute"


CHOSEN = {
    "basis": NaturalSpline(percentiles=[10, 75, 90]),
    "lag_basis": NaturalSpline(knots=[1, 3]),
}
SCENARIOS = {
    "DistributedLag": Scenario(ace.DistributedLag("x"), slope),
    "MovingAverage": Scenario(ace.MovingAverage("x", (0, 2)), average),
    "Ace": Scenario(ace.Ace("x"), one_index),
    "Ace, no effect": Scenario(ace.Ace("x"), nothing),
    "CrossBasis, percentiles": Scenario(ace.CrossBasis("x"), two_speeds, "percentile"),
    "CrossBasis, chosen bases": Scenario(ace.CrossBasis("x", **CHOSEN), two_speeds),
}


def autoregressive(rng, size, rho, sd):
    noise = rng.normal(0, sd * np.sqrt(1 - rho**2), size + 200)
    return signal.lfilter([1], [1, -rho], noise)[200:]


def simulate(scenario, rng):
    """Return the rows of all sites, and each site's random numbers and shift of the curve."""
    frames, sites, days = [], [], np.arange(N_DAYS)
    for site in range(N_SITES):
        climate, z = rng.uniform(-4, 4), rng.normal(size=2)
        x = 15 + climate + 6 * np.sin(2 * np.pi * days / 365) + autoregressive(rng, N_DAYS, 0.7, 4)
        shift = climate if scenario.scale == "percentile" else 0.0  # adapted to its climate
        histories = x[np.maximum(days[:, None] - LAGS, 0)] - shift
        eta = rng.normal(np.log(40), 0.5) + 0.1 * np.cos(2 * np.pi * days / 365)
        eta += autoregressive(rng, N_DAYS, 0.9, 0.04) + scenario.truth(histories, z)
        dates = pd.date_range("2001-01-01", periods=N_DAYS)
        frames.append(
            pd.DataFrame({"site": site, "date": dates, "x": x, "y": rng.poisson(np.exp(eta))})
        )
        sites.append((z, shift))
    return pd.concat(frames, ignore_index=True), sites


def study(name, seed):
    """Return a row for each target: of the pooled curve, each BLUP, and each separate fit."""
    scenario, rows = SCENARIOS[name], []
    data, sites = simulate(scenario, np.random.default_rng([seed, list(SCENARIOS).index(name)]))
    one = ace.LagModel(scenario.term, "date", max_lag=MAX_LAG)
    model = ace.TwoStageModel(one, "site", scale=scenario.scale, progress=False)

    def score(kind, curve, values, z, shift):
        effects = scenario.truth(values[:, None] + 0 * LAGS - shift, z)
        truth = effects[:-1] - effects[-1]
        covered = (curve["lower"] <= truth) & (truth <= curve["upper"])
        error = curve["estimate"] - truth
        width = curve["upper"] - curve["lower"]
        rows.extend(
            (name, seed, kind, *each) for each in zip(LEVELS, covered, error, width, strict=True)
        )

    with warnings.catch_warnings(action="ignore", category=UserWarning):
        model.fit(data, "y")
        for site in [None, *model.sites_]:
            values = model.exposure_quantiles([*LEVELS, 0.5], site=site)
            asked = 100 * np.r_[LEVELS, 0.5] if scenario.scale == "percentile" else values
            curve = model.sustained_response(asked[:-1], asked[-1], site=site)
            if site is None:
                score("pooled", curve, values, np.zeros(2), np.mean([s for _, s in sites]))
            else:
                score("BLUP", curve, values, *sites[site])
                own = model.estimators_[site].sustained_response(values[:-1], values[-1])
                score("separate", own, values, *sites[site])
    columns = ["form", "study", "kind", "level", "covered", "error", "width"]
    return pd.DataFrame(rows, columns=columns).assign(failed=len(model.failures_))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=15, help="for each form")
    parser.add_argument("--forms", nargs="*", default=list(SCENARIOS), choices=SCENARIOS)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--save", help="a CSV file for every target")
    options = parser.parse_args()
    jobs = [(name, seed) for seed in range(options.studies) for name in options.forms]
    rows = pd.concat(in_parallel(study, jobs, options.jobs, "studies", True), ignore_index=True)
    if options.save:
        rows.to_csv(options.save, index=False)
    rows["squared"] = rows["error"] ** 2
    means = rows.groupby(["kind", "form"])[["covered", "squared", "width"]].mean()
    table = pd.DataFrame(
        {
            "pooled coverage": means.loc["pooled", "covered"],
            "BLUP coverage": means.loc["BLUP", "covered"],
            "BLUP RMSE": means.loc["BLUP", "squared"] ** 0.5,
            "separate RMSE": means.loc["separate", "squared"] ** 0.5,
            "width, BLUP to separate": means.loc["BLUP", "width"] / means.loc["separate", "width"],
            "failed sites": rows.groupby(["form", "study"])["failed"].first().groupby("form").sum(),
        }
    )
    print(table.loc[options.forms].round(3).to_string())
    overall = rows[rows["kind"] != "separate"].groupby(["kind", "level"])["covered"].mean()
    print("\nCoverage by percentile, over all forms\n" + overall.unstack().round(3).to_string())


if __name__ == "__main__":
    main()
