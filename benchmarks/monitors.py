"""Real pollutants seen through noisy and sparse monitors: what calibration recovers, and its cost.

Each turn takes six years of one real series as the true exposure, and simulates deaths from it.
They are many, so that bias shows. A share is the estimated effect over the true one.

    python benchmarks/monitors.py speed
    python benchmarks/monitors.py line threshold --replicates 50
"""

import time
import warnings
from collections.abc import Callable, Iterator
from functools import cache

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import signal

import sklearn_acedlnm as ace
from common import DATA, show, study_parser
from sklearn_acedlnm.bases import Unconstrained

N_DAYS, WEIGHTS, DEATHS = 2190, [0.5, 0.3, 0.2], 300
PERSISTENCE = 0.7  # the correlation of an error with the next day's, where errors persist
SERIES = {
    "waterloo_pollutants.csv": ["pm25", "o3", "no2"],
    "chicago.csv": ["pm10", "o3"],
    "los_angeles.csv.gz": ["particles", "o3", "so2", "no2", "co"],
}


@cache
def pollutants() -> list[np.ndarray]:
    frames = [pd.read_csv(DATA / file)[columns] for file, columns in SERIES.items()]
    filled = [frame.interpolate(limit_direction="both").clip(lower=0) + 1 for frame in frames]
    return [frame[name].to_numpy() for frame in filled for name in frame]


def designs(x: np.ndarray, rng: np.random.Generator) -> Iterator[tuple[str, dict, dict]]:
    """Yield each design's name, its readings, and what the user tells the calibrator."""
    day = np.arange(len(x))

    def noisy(sd: float, rho: float, gain: float = 1.0) -> np.ndarray:
        errors = signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=len(x) + 50))
        return gain * x * np.exp(sd * errors[50:] - sd**2 / 2)

    def only(values: np.ndarray, is_read: np.ndarray) -> np.ndarray:
        return np.where(is_read, values, np.nan)

    def working() -> np.ndarray:  # outages come in runs of nine days
        return np.repeat(rng.random(len(x)) > 0.15, 9)[: len(x)]

    yield "One, perfect", {"a": x}, {}
    yield "One, with 40% of days lost", {"a": only(x, rng.random(len(x)) > 0.4)}, {}
    for rho, suffix in ((0.0, ""), (PERSISTENCE, "; errors persist")):
        three = {
            "a": only(noisy(0.5, rho, 0.8), working()),
            "b": only(noisy(0.5, rho), working()),
            "c": only(noisy(0.5, rho, 1.2), day > 700),
        }
        yield f"Three noisy, with outages{suffix}", three, {}
        sparse = {f"every {n}": only(noisy(0.1, rho), day % n == 0) for n in (3, 6)}
        yield f"One daily and two sparse{suffix}", {"a": noisy(0.5, rho), **sparse}, {}
        yield f"One, of known error{suffix}", {"a": noisy(0.35, rho)}, {"error_sd": 0.35}


def line(x: np.ndarray) -> tuple[np.ndarray, ace.LagModel, tuple[float, float], float]:
    """Return the log rates, the model, a pair of exposures, and their true log rate ratio."""
    slope, pair = 0.03 / x.std(), (x.mean() + x.std(), x.mean())
    model = ace.LagModel(ace.DistributedLag("x", 4, lag_basis=Unconstrained()), "date")
    return slope * np.convolve(x - x.mean(), WEIGHTS)[: len(x)], model, pair, 0.03


def threshold(x: np.ndarray) -> tuple[np.ndarray, ace.LagModel, tuple[float, float], float]:
    """The same for no effect below the median of the weighted exposure, and a line above it."""
    average = np.convolve(x - x.mean(), WEIGHTS)[: len(x)] + x.mean()
    low, kink, high = np.quantile(average, [0.1, 0.5, 0.975])
    slope, model = 0.05 / x.std(), ace.LagModel(ace.Ace("x", 4), "date")
    return slope * (average - kink).clip(0), model, (high, low), slope * (high - kink)


EFFECTS = {"line": line, "threshold": threshold}


def one_turn(turn: int, effects: list[str]) -> list[dict]:
    warnings.simplefilter("ignore", UserWarning)
    rng, whole = np.random.default_rng(turn), pollutants()[turn % len(pollutants())]
    x = whole[rng.integers(len(whole) - N_DAYS) :][:N_DAYS]
    truths = {name: effect(x) for name, effect in EFFECTS.items()}
    deaths = {name: rng.poisson(DEATHS * np.exp(truth[0])) for name, truth in truths.items()}
    rows = []
    for design, readings, settings in designs(x, rng):
        data = pd.DataFrame({"date": pd.date_range("2001", periods=N_DAYS), **readings})
        calibrator = ace.ExposureCalibrator(list(readings), "date", "x", scale="log", **settings)
        usual = data[list(readings)].mean(axis=1).interpolate(limit_direction="both")
        tables = {"Plain mean": data.assign(x=usual), "Calibrated": calibrator.fit_transform(data)}
        for effect in effects:
            _, model, pair, truth = truths[effect]
            for method, table in tables.items():
                ratio = model.fit(table, deaths[effect]).rate_ratio(*pair).iloc[0]
                share, lower, upper = np.log(ratio[["estimate", "lower", "upper"]]) / truth
                found = {"share": share, "covered": lower <= 1 <= upper, "width": upper - lower}
                rows.append({"effect": effect, "Monitors": design, "method": method, **found})
    return rows


def seconds(work: Callable[[], object]) -> float:
    """Return the least processor time of three runs."""
    times = []
    for _ in range(3):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def speed() -> None:
    chicago = pd.read_csv(DATA / "chicago.csv", parse_dates=["date"])
    one_fit = seconds(lambda: ace.LagModel("temp", "date").fit(chicago, "death"))
    rng, rows = np.random.default_rng(0), []
    for n_days in (len(chicago) // 4, len(chicago), 4 * len(chicago)):
        x = np.resize(pollutants()[0], (1, n_days)).T
        readings = pd.DataFrame(x * rng.lognormal(0, 0.4, (n_days, 10))).add_prefix("monitor ")
        data = readings.mask(rng.random(readings.shape) < 0.15)
        data["date"] = pd.date_range("1960", periods=n_days)
        calibrator = ace.ExposureCalibrator(list(readings), "date", "x", scale="log")
        taken = seconds(lambda: calibrator.fit_transform(data))  # noqa: B023
        rows.append({"Days": n_days, "Seconds": taken, "Default fits": taken / one_fit})
    show("Calibrating ten monitors, against a default fit of 14 years", rows)


def main() -> None:
    parser = study_parser(__doc__, replicates=50)
    parser.add_argument("parts", nargs="*", help="any of speed, line and threshold; by default all")
    options = parser.parse_args()
    parts = options.parts or ["speed", *EFFECTS]
    if "speed" in parts:
        speed()
    if effects := [name for name in EFFECTS if name in parts]:
        turns = (delayed(one_turn)(turn, effects) for turn in range(options.replicates))
        rows = pd.DataFrame([row for each in Parallel(options.jobs)(turns) for row in each])
        for effect, part in rows.groupby("effect"):
            table = part.pivot_table(
                ["share", "covered", "width"], "Monitors", "method", sort=False
            )
            table.columns = [f"{method}: {measure}" for measure, method in table.columns]
            show(f"A {effect}, over {options.replicates} turns", table.reset_index())


if __name__ == "__main__":
    main()
