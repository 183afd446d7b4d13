"""Plant effects of known shape in real deaths, and measure how sharply each model finds them.

The exposure is real, but from other years or another place, so what is planted is the whole truth.
The counts keep their own seasons, epidemics and heat waves. Thinning them binomially multiplies
their mean by the planted rate ratio.
"""

import argparse
import warnings
import zlib
from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from tqdm import tqdm

from common import DATA, show
from sklearn_acedlnm import CrossBasis, DistributedLag, Factor, LagModel, Smooth
from sklearn_acedlnm.bases import NaturalSpline, log_knots

MAX_LAG = 21
LAGS = np.arange(MAX_LAG + 1)
REFERENCE = 75  # all exposures are percentiles
SUSTAINED = (1, 10, 90, 97.5, 99.5)
SINGLE_DAYS, AT_LAGS = (1, 99.5), [0, 1, 3, 7, 14]
REAL = 0.02  # a true log rate ratio beyond this is an effect that is there to be found
LIMITS = ["estimate", "lower", "upper"]

# Takes histories, one a row with lag 0 first, to their log rate ratios.
Effect = Callable[[np.ndarray], np.ndarray]


def weights(*first: float) -> np.ndarray:
    """Return lag weights that begin so, are zero after that, and sum to one."""
    padded = np.zeros(len(LAGS))
    padded[: len(first)] = first
    return padded / padded.sum()


def bump(peak: float, width: float) -> np.ndarray:
    return weights(*np.exp(-0.5 * ((LAGS - peak) / width) ** 2))


FAST, DECAY = weights(0.45, 0.3, 0.15, 0.07, 0.03), weights(*0.7**LAGS)
# Cold: a dip on the day itself, a peak after two or three days, and a long tail.
SLOW = weights(-0.35, *(LAGS**1.2 * np.exp(-LAGS / 2.2) + 0.25 * np.exp(-LAGS / 9))[1:])
# Deaths that are brought forward: four fifths of the first two days' are missing in the next week.
DISPLACED = weights(0.6, 0.4, 0, *np.full(8, -0.1))


class Planter:
    """Builds effects for one series of exposures."""

    def __init__(self, x: np.ndarray) -> None:
        self.x = x

    def at(self, percentile: float) -> float:
        return float(np.percentile(self.x, percentile))

    def beyond(self, values: np.ndarray, percentile: float, sharpness: float) -> np.ndarray:
        """Return a rounded ramp in SDs above a percentile, or below for a negative sharpness."""
        z = (values - self.at(percentile)) / self.x.std()
        return np.logaddexp(0, sharpness * z) / abs(sharpness)

    def sized(self, shape: Effect, size: float, percentile: float = 99.5) -> Effect:
        """Scale a shape to a log rate ratio of ``size``, where a percentile is sustained."""
        base, top = shape(np.outer([self.at(REFERENCE), self.at(percentile)], np.ones(len(LAGS))))
        return lambda histories: size * (shape(histories) - base) / (top - base)

    def line(self, lag_weights: np.ndarray, size: float) -> Effect:
        return self.sized(lambda h: h @ lag_weights, size)

    def heat(self) -> Effect:
        return self.sized(lambda h: self.beyond(h, 93, 5) ** 1.3 @ FAST, 0.18)

    def heat_and_cold(self) -> Effect:
        heat, cold = self.heat(), self.sized(lambda h: self.beyond(h, 70, -2) ** 1.4 @ SLOW, 0.3, 1)
        return lambda histories: heat(histories) + cold(histories)

    def u_shape(self, lag_weights: np.ndarray, size: float) -> Effect:
        centre, sd = self.at(60), self.x.std()
        return self.sized(lambda h: np.hypot((h @ lag_weights - centre) / sd, 0.5), size)


class Shape(NamedTuple):
    """An effect, and the exposures in which it is planted, taking turns."""

    exposures: tuple[str, ...]
    effect: Callable[[Planter], Effect]


TEMPERATURE, POLLUTION = ("temp",), ("o3", "pm25")
USUAL_SHAPES = {
    "Heat and cold": Shape(TEMPERATURE, Planter.heat_and_cold),
    "Heat": Shape(TEMPERATURE, Planter.heat),
    "Cumulative heat": Shape(
        TEMPERATURE, lambda p: p.sized(lambda h: p.beyond(h @ DECAY, 85, 4), 0.2)
    ),
    "A line, at once": Shape(POLLUTION, lambda p: p.line(weights(0.6, 0.4), 0.04)),
    "A line, decaying": Shape(POLLUTION, lambda p: p.line(DECAY, 0.07)),
    "A line, at lag 10": Shape(POLLUTION, lambda p: p.line(bump(10, 3), 0.08)),
    "A skewed dose": Shape(
        ("pm25 squared",), lambda p: p.sized(lambda h: np.log1p(h / p.at(30)) @ FAST, -0.1, 1)
    ),
    "None": Shape(("o3", "temp"), lambda _: lambda h: np.zeros(len(h))),
}
# What the prior of an adaptive surface does not expect. These were listed before any was fitted.
DISLIKED_SHAPES = {
    "Heat at lag 16": Shape(
        TEMPERATURE, lambda p: p.sized(lambda h: p.beyond(h, 85, 4) @ bump(16, 2), 0.18)
    ),
    "Displacement": Shape(
        TEMPERATURE, lambda p: p.sized(lambda h: p.beyond(h, 85, 4) @ DISPLACED, 0.03)
    ),
    "A step in the exposure": Shape(
        TEMPERATURE, lambda p: p.sized(lambda h: (h > p.at(93)) @ weights(1, 1, 1), 0.09)
    ),
    "A line, at lag 7 alone": Shape(POLLUTION, lambda p: p.line(1.0 * (LAGS == 7), 0.05)),
    "A line, equal at all lags": Shape(POLLUTION, lambda p: p.line(np.ones(len(LAGS)), 0.12)),
    "A cumulative U at lag 8": Shape(TEMPERATURE, lambda p: p.u_shape(bump(8, 3), 0.15)),
}
WEEKLY = "Weekly dengue, at lag 10"
WEEKLY_SHAPE = Shape(("maximum_temperature", "rainfall"), lambda p: p.line(bump(10, 3), 1.0))
SHAPES = USUAL_SHAPES | DISLIKED_SHAPES | {WEEKLY: WEEKLY_SHAPE}


class Case(NamedTuple):
    """One data set. The turn picks the exposure, and the years by which it is moved."""

    place: str
    shape: str
    turn: int


@cache
def places() -> dict[str, pd.DataFrame]:
    """Return daily deaths in thirteen places, and weekly dengue cases in Singapore."""
    found = {"Chicago": pd.read_csv(DATA / "chicago.csv", parse_dates=["date"])}
    for site, rows in pd.read_csv(DATA / "cities.csv.gz", parse_dates=["date"]).groupby("site"):
        found[site] = rows.reset_index(drop=True)
    dengue = pd.read_csv(DATA / "singapore_dengue.csv", parse_dates=["date"], dayfirst=True)
    return found | {"Singapore": dengue.rename(columns={"dengue_cases": "death"})}


@cache
def waterloo() -> pd.DataFrame:
    record = pd.read_csv(DATA / "waterloo_pollutants.csv", parse_dates=["date"])
    return record.assign(**{"pm25 squared": record["pm25"].clip(lower=0) ** 2})


def cases() -> Iterator[Case]:
    for first, place in enumerate(name for name in places() if name != "Singapore"):
        for turn, shape in enumerate(USUAL_SHAPES, first):
            yield from (Case(place, shape, turn), Case(place, shape, turn + 1))
        for turn, shape in enumerate(DISLIKED_SHAPES, first):
            yield Case(place, shape, turn)
    yield from (Case("Singapore", WEEKLY, turn) for turn in range(2, 18))


def exposure_of(case: Case) -> np.ndarray:
    """Return an exposure from the same time of another year, going round at the record's end."""
    rows, names = places()[case.place], SHAPES[case.shape].exposures
    column = names[case.turn % len(names)]
    is_own = column in rows and column not in POLLUTION
    record = rows if is_own else waterloo()
    step = record["date"].diff().median().days
    n_years = int(len(record) * step / 365.25)
    years = 1 + case.turn % (n_years - 1) if is_own else case.turn
    days = (rows["date"] - record["date"][0]).dt.days + 365.25 * years
    return record[column].to_numpy(float)[(days % (365.25 * n_years) // step).astype(int)]


def planted(case: Case) -> tuple[pd.DataFrame, Effect]:
    rows, x = places()[case.place], exposure_of(case)
    effect = SHAPES[case.shape].effect(Planter(x))
    log_ratios = effect(x[np.maximum(np.arange(len(x))[:, None] - LAGS, 0)])
    rng = np.random.default_rng(zlib.crc32(repr(tuple(case)).encode()))
    y = rng.binomial(rows["death"].astype(int), np.exp(log_ratios - log_ratios.max()))
    return rows.assign(x=x, y=y), effect


def fixed_basis(column: str) -> CrossBasis:
    """Return the cross-basis of most published analyses of temperature."""
    basis, lag_basis = (
        NaturalSpline(percentiles=[10, 75, 90]),
        NaturalSpline(knots=log_knots(21, 3)),
    )
    return CrossBasis(column, MAX_LAG, basis=basis, lag_basis=lag_basis)


def models(rows: pd.DataFrame) -> dict[str, LagModel]:
    """Return each model by name. All adjust for the place's real temperature, where it is daily."""
    daily = "temp" in rows
    real = [fixed_basis("temp")] if daily else []
    years = (rows["date"].max() - rows["date"].min()).days / 365.25
    usual = [*real, Smooth("date", basis=NaturalSpline(df=round(8 * years)))]
    if daily:
        usual.append(Factor("date", calendar="weekday"))
    plain = {"adjust": None, "family": "quasipoisson", "covariance": "model"}
    return {
        "default": LagModel("x", "date", max_lag=MAX_LAG, terms=real),
        "usual": LagModel(fixed_basis("x"), "date", terms=usual, **plain),
        "adaptive": LagModel(CrossBasis("x", MAX_LAG), "date", terms=real),
        "uniform": LagModel(CrossBasis("x", MAX_LAG, smoothness="uniform"), "date", terms=real),
        "line": LagModel(DistributedLag("x", MAX_LAG), "date", terms=real),
        "adaptive line": LagModel(
            DistributedLag("x", MAX_LAG, smoothness="adaptive"), "date", terms=real
        ),
    }


def intervals(case: Case, names: list[str]) -> pd.DataFrame:
    """Return each model's log rate ratios with their limits, beside the truth."""
    rows, effect = planted(case)
    sustained, reference = np.percentile(rows["x"], SUSTAINED), np.percentile(rows["x"], REFERENCE)
    tables = []
    for name in names:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            model = models(rows)[name].fit(rows, "y")
            overall = np.log(model.rate_ratio(sustained, reference)[LIMITS])
            truth = effect(np.outer(sustained, np.ones(len(LAGS))))
            tables.append(overall.assign(truth=truth, kind="overall", model=name))
            for value in np.percentile(rows["x"], SINGLE_DAYS):
                by_lag = np.log(model.rate_ratio(value, reference, by_lag=True)[LIMITS])
                truth = effect(np.where(np.eye(len(LAGS)), value, reference))
                tables.append(by_lag.assign(truth=truth, kind="by lag", model=name).iloc[AT_LAGS])
    return pd.concat(tables, ignore_index=True).assign(shape=case.shape)


def scores(table: pd.DataFrame) -> dict[str, float]:
    truth, overall = table["truth"], table["kind"] == "overall"
    covered, real = truth.between(table["lower"], table["upper"]), truth.abs() > REAL
    found = ((truth > 0) & (table["lower"] > 0)) | ((truth < 0) & (table["upper"] < 0))
    return {
        "RMSE": np.sqrt(np.mean((table["estimate"] - truth)[overall] ** 2)),
        "Width": (table["upper"] - table["lower"])[overall].mean(),
        "Covered": covered[overall].mean(),
        "Found": found[overall & real].mean(),
        "Covered by lag": covered[~overall & real].mean(),
    }


def misses(table: pd.DataFrame) -> list[str]:
    """Return the targets that the default model misses on the usual shapes."""
    whole = scores(table)
    worst = pd.DataFrame([scores(part) for _, part in table.groupby("shape")]).min()
    targets = {
        "RMSE": whole["RMSE"] <= 0.040,
        "width": whole["Width"] <= 0.128,
        "coverage": whole["Covered"] >= 0.92,
        "coverage of the worst shape": worst["Covered"] >= 0.85,
        "effects found": whole["Found"] >= 0.55,
        "coverage by lag": whole["Covered by lag"] >= 0.88,
        "coverage by lag of the worst shape": worst["Covered by lag"] >= 0.80,
    }
    return [name for name, met in targets.items() if not met]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", default=["default", "usual"])
    parser.add_argument("--shapes", nargs="+", choices=SHAPES, default=SHAPES, metavar="SHAPE")
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    chosen = [case for case in cases() if case.shape in options.shapes]
    jobs = Parallel(options.jobs, return_as="generator")
    done = jobs(delayed(intervals)(case, options.models) for case in chosen)
    results = pd.concat(tqdm(done, "data sets", len(chosen), mininterval=10), ignore_index=True)

    usual = results[results["shape"].isin(USUAL_SHAPES)]
    parts = pd.concat([results, usual.assign(shape="All usual shapes")])
    grouped = parts.groupby(["shape", "model"], sort=False)
    show("Planted effects", [{"Shape": s, "Model": m, **scores(part)} for (s, m), part in grouped])
    ours = usual[usual["model"] == "default"]
    if ours["shape"].nunique() == len(USUAL_SHAPES) and (missed := misses(ours)):
        raise SystemExit("Missed: " + "; ".join(missed))


if __name__ == "__main__":
    main()
