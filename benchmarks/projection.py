"""Does the interval of a difference between scenarios cover, and what does a large ensemble cost?

Coverage: deaths are simulated on Chicago's temperatures, with a fast effect of heat, a slow one of
cold, a season and serial correlation. The targets are the changes in attributable deaths under two
degrees of warming, and the deaths that a cap on temperature would have prevented. In the study of
sites, each has other years of that weather and its own effects, and the targets are totals.

Cost: 20 members, two pathways and a century of days, in a process of its own for each model.
"""

import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
from scipy import optimize, signal

import sklearn_acedlnm as ace
from common import show, study_parser
from sklearn_acedlnm._common.progress import in_parallel
from sklearn_acedlnm.bases import NaturalSpline, log_knots

MAX_LAG, WARMING, REFERENCE, CAP = 14, 2.0, 18.0, 24.0
N_SITES = 10
LAGS = np.arange(MAX_LAG + 1)
FAST, SLOW = (w / w.sum() for w in (np.exp(-LAGS / 1.5), (LAGS + 0.5) * np.exp(-LAGS / 2.5)))
MODELS = {
    "A column": "temp",
    "CrossBasis": ace.CrossBasis("temp"),
    "CrossBasis, chosen bases": ace.CrossBasis(
        "temp",
        basis=NaturalSpline(percentiles=[10, 50, 75, 90]),
        lag_basis=NaturalSpline(knots=log_knots(MAX_LAG, 3)),
    ),
    "CrossBasis, 10 sites": ace.CrossBasis("temp"),
}
TIMED = {
    "A column": "temp",
    "CrossBasis": ace.CrossBasis("temp"),
    "CrossBasis, chosen bases": ace.CrossBasis(
        "temp",
        basis=NaturalSpline(percentiles=[10, 75, 90]),
        lag_basis=NaturalSpline(knots=log_knots(21, 3)),
    ),
    "Ace": ace.Ace("temp"),
    "MovingAverage": ace.MovingAverage("temp", (0, 3)),
}
# The reference and ``within`` of each target.
TARGETS = {
    "Heat": (REFERENCE, ("minimum", None)),
    "Cold": (REFERENCE, (None, "minimum")),
    "Net": (REFERENCE, None),
    "Heat, from the minimum": ("minimum", ("minimum", None)),
}


def heat(x):
    return 0.05 * np.logaddexp(0, (x - 23) / 2)


def cold(x):
    return 0.016 * np.logaddexp(0, (14 - x) / 4)


def effect(temp, strength):
    """Return the true log rate ratio of each day; it is wrong for those without a history."""
    by_heat, by_cold = signal.lfilter(FAST, 1, heat(temp)), signal.lfilter(SLOW, 1, cold(temp))
    return strength[0] * by_heat + strength[1] * by_cold


def burden(temp, other, deaths, strength):
    change = effect(other, strength) - effect(temp, strength)
    return -(deaths * np.expm1(change))[MAX_LAG:].sum()


def simulate(weather, strength, mean, rng):
    dates, n = weather["date"].dt, len(weather)
    process = signal.lfilter([1], [1, -0.9], rng.normal(0, 0.03 * np.sqrt(1 - 0.9**2), n))
    eta = 0.06 * np.cos(2 * np.pi * (dates.day_of_year - 20) / 365.25) + process
    eta += effect(weather["temp"].to_numpy(), strength)
    return weather.assign(death=rng.poisson(mean * np.exp(eta)))


def truths(data, strength):
    """Return one site's true value of each target."""
    temp, day = data["temp"].to_numpy(), data["date"].dt.strftime("%m%d").replace("0229", "0228")
    expected = data["death"].groupby(day).transform("mean").to_numpy()
    least = optimize.minimize_scalar(
        lambda x: strength[0] * heat(x) + strength[1] * cold(x), bounds=(5, 25)
    ).x
    found = []
    for reference, within in TARGETS.values():
        at = least if reference == "minimum" else reference
        low = at if within and within[0] else -np.inf
        high = at if within and within[1] else np.inf
        now, warmer = (
            burden(x, np.where((x >= low) & (x <= high), at, x), expected, strength)
            for x in (temp, temp + WARMING)
        )
        found.append(warmer - now)
    return [*found, burden(temp, temp.clip(max=CAP), data["death"].to_numpy(), strength)]


def study(name, seed):
    """Return a row for each target of one simulated data set."""
    rng, chicago = np.random.default_rng(seed), ace.datasets.load_chicago()[["date", "temp"]]
    model = ace.LagModel(MODELS[name], "date", max_lag=MAX_LAG)
    if "sites" in name:
        model = ace.TwoStageModel(model, "site", progress=False)
        strengths = np.exp(rng.normal(0, 0.3, (N_SITES, 2)))
        parts = [chicago[365 * k : 365 * (k + 4)] for k in range(N_SITES)]
        sites = [simulate(*pair, 40, rng) for pair in zip(parts, strengths, strict=True)]
    else:
        strengths = np.ones((1, 2))
        sites = [simulate(chicago[:2922], strengths[0], 110, rng)]
    truth = np.sum([truths(*pair) for pair in zip(sites, strengths, strict=True)], axis=0)
    data = pd.concat([each.assign(site=k) for k, each in enumerate(sites)], ignore_index=True)
    scenarios = pd.concat(
        [data.assign(s="now"), data.assign(s="warm", temp=data["temp"] + WARMING)]
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        model.fit(data, "death")
        options = {"by": "s", "baseline": {"s": "now"}}
        found = [
            model.project(scenarios, data, "death", reference, within=within, **options).loc["warm"]
            for reference, within in TARGETS.values()
        ]
        capped = data["temp"].clip(upper=CAP)
        found.append(model.attributable(data, "death", counterfactual=capped).loc["number"])
    return [
        {
            "Model": name,
            "Target": target,
            "Truth": true,
            "Bias": row["estimate"] - true,
            "Half-width": (row["upper"] - row["lower"]) / 2,
            "Coverage (%)": 100.0 * (row["lower"] <= true <= row["upper"]),
        }
        for target, row, true in zip([*TARGETS, "A cap"], found, truth, strict=True)
    ]


def cost(name):
    """Return the processor time of a fit and of a projection, and the peak of memory."""
    warnings.simplefilter("ignore", UserWarning)
    data, rng = ace.datasets.load_chicago(), np.random.default_rng(0)
    dates = pd.date_range("2000", "2099-12-31")
    weather = np.resize(data["temp"].to_numpy()[: 3 * 1461], len(dates))
    future = pd.concat(
        pd.DataFrame(
            {
                "date": dates,
                "temp": weather + rng.normal(np.linspace(0, warming, len(dates))),
                "pathway": pathway,
                "member": f"model {member}",
            }
        )
        for member in range(20)
        for pathway, warming in (("low", 2), ("high", 5))
    )
    model = ace.LagModel(TIMED[name], "date", max_lag=21).fit(data, "death")  # loads the kernels
    start = time.process_time()
    model.fit(data, "death")
    fitted = time.process_time()
    options = {"by": ["pathway", "decade"], "ensemble": "member", "baseline": {"decade": "2010s"}}
    model.project(future, data, "death", "minimum", within=(None, "minimum"), **options)
    seconds = time.process_time() - fitted
    return {
        "Model": name,
        "Rows": len(future),
        "Fit (s)": fitted - start,
        "Projection (s)": seconds,
        "Fits": seconds / (fitted - start),
        "Peak of the process (MB)": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
    }


def main():
    parser = study_parser(__doc__, replicates=400)
    parser.add_argument("--only", choices=["coverage", "cost"])
    parser.add_argument("--models", nargs="+", choices=list(MODELS), default=list(MODELS))
    args = parser.parse_args()
    if args.only != "cost":
        jobs = [(name, seed) for name in args.models for seed in range(args.replicates)]
        rows = [
            row for rows in in_parallel(study, jobs, args.jobs, "Studies", True) for row in rows
        ]
        means = pd.DataFrame(rows).groupby(["Model", "Target"]).mean().reset_index()
        show(f"Differences between scenarios, in {args.replicates} data sets", means)
    if args.only != "coverage":
        with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as fresh:
            show("Deaths from cold in an ensemble", list(fresh.map(cost, TIMED)))


if __name__ == "__main__":
    main()
