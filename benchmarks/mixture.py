"""Mixtures and modifiers planted in real deaths, and the time that a Mixture takes.

The exposures are real, but from other years or another city, so the planted effect is the whole
truth. The deaths keep their own seasons and epidemics, and are thinned binomially.
"""

import time
import warnings
from collections.abc import Callable
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from common import DATA, show, study_parser
from sklearn_acedlnm import Ace, CrossBasis, LagModel, Mixture, MovingAverage

MAX_LAG = 7
LAGS = np.arange(MAX_LAG + 1)
FAST, DECAY, LATE = np.exp(-LAGS / 1.2), 0.7**LAGS, np.exp(-0.5 * ((LAGS - 4) / 1.5) ** 2)
POLLUTANTS = {"los_angeles": ["o3", "no2", "particles"], "waterloo": ["pm25", "o3", "no2"]}
# By name: each pollutant's weight and lags, and the curve of their index in its own SDs.
INDICES = {
    "one lag curve, a line": ([0.8, 0.5, 0.33], [DECAY] * 3, lambda index: index),
    "own lags, a curve": ([0.6, 0.8, 0.0], [FAST, LATE, DECAY], lambda z: z + 0.2 * z**2),
}
HEAT = 0.18  # the log ratio of a sustained 99.5th percentile, at the mean of ozone
# By name: the factor on the heat effect, of ozone in its SDs.
FACTORS = {
    "none": lambda z: 1 + 0 * z,
    "a line": lambda z: 1 + 0.25 * z,
    "a peak": lambda z: 2 * np.exp(-((z - 1) ** 2)),
}


@cache
def city(name: str) -> pd.DataFrame:
    file = {"los_angeles": "los_angeles.csv.gz", "waterloo": "waterloo_pollutants.csv"}
    data = pd.read_csv(DATA / file.get(name, "chicago.csv"), parse_dates=["date"])
    return data.rename(columns={"temp_f": "temp"})


def borrowed(deaths: str, source: str, columns: list[str], years: int) -> pd.DataFrame:
    """Return a city's deaths beside columns of the same days of the year, some years later."""
    data, other = city(deaths), city(source)
    days = (data["date"] - other["date"][0]).dt.days + years * 365.25
    moved = other[columns].iloc[(days % (len(other) // 365 * 365.25)).astype(int) % len(other)]
    return moved.reset_index(drop=True).assign(
        date=data["date"], death=data["death"], own_temp=data["temp"]
    )


def pairings(sources: list[str], count: int) -> list[tuple[str, str, int]]:
    """Return the deaths, the source of exposures and the shift of each replicate."""
    cases = product(range(1, 10), ["chicago", "los_angeles"], sources)
    return [(deaths, source, years) for years, deaths, source in cases][:count]


def lagged(values: pd.Series, weights: np.ndarray) -> np.ndarray:
    return np.convolve(values, weights / weights.sum())[: len(values)]


def standardized(values: pd.Series) -> pd.Series:
    return (values - values.mean()) / values.std()


def fitted(term: object, data: pd.DataFrame, eta: np.ndarray, seed: int) -> LagModel:
    deaths = np.random.default_rng(seed).binomial(data["death"], np.exp(eta - eta.max()))
    confounder = MovingAverage("own_temp", (0, 2))
    return LagModel(term, "date", terms=[confounder], form_uncertainty=False).fit(data, deaths)


def mixture_errors(pairing: tuple[str, str, int], index: str, size: float) -> pd.DataFrame:
    columns, (weights, lags, curve) = POLLUTANTS[pairing[1]], INDICES[index]
    data = borrowed(*pairing[:2], columns, pairing[2])
    parts = [lagged(standardized(data[name]), own) for name, own in zip(columns, lags, strict=True)]
    eta = size * curve(standardized(pd.Series(np.dot(weights, parts))).to_numpy())
    eta = np.minimum(eta, np.quantile(eta, 0.999))  # or one extreme day would thin out all others
    found = fitted(Mixture(columns, MAX_LAG), data, eta, pairing[2]).mixture_weights()
    return found.sub(np.array(weights) / np.linalg.norm(weights), axis=0)


def heat_model(pairing: tuple[str, str, int], factor: str) -> LagModel:
    data = borrowed(*pairing[:2], ["temp", "o3"], pairing[2])
    start, top = np.percentile(data["temp"], [75, 99.5])
    heat = HEAT * lagged(((data["temp"] - start) / (top - start)).clip(lower=0) ** 1.5, FAST)
    eta = heat * FACTORS[factor](standardized(data["o3"]).to_numpy())
    return fitted(CrossBasis("temp", MAX_LAG, modifier="o3"), data, eta, pairing[2])


def modification_findings(pairing: tuple[str, str, int], factor: str) -> dict[str, bool]:
    model = heat_model(pairing, factor)
    test, checks = model.modification_test(), model.check().set_index("check")["passed"]
    return {
        "found": test.pvalue < 0.05,
        "in strength": test.strength_pvalue < 0.05,
        "in shape": test.shape_pvalue < 0.05,
        "line fails its check": not checks["modifier form"],
    }


def quietly(function: Callable[..., object], *arguments: object) -> object:
    with warnings.catch_warnings(action="ignore"):
        return function(*arguments)


def seconds(term: object, data: pd.DataFrame) -> float:
    model, times = LagModel(term, "date", form_uncertainty=False), []
    for _ in range(4):  # the first may compile
        start = time.process_time()
        quietly(model.fit, data, "death")
        times.append(time.process_time() - start)
    return min(times)


def timings() -> list[dict[str, object]]:
    rows, data, columns = [], city("los_angeles"), POLLUTANTS["los_angeles"]
    for max_lag in (7, 21):
        one = np.mean([seconds(Ace(column, max_lag), data) for column in columns])
        three = seconds(Mixture(columns, max_lag), data)
        rows.append({"max_lag": max_lag, "Ace, s": one, "Mixture, s": three, "ratio": three / one})
    return rows


def main() -> None:
    parser = study_parser(__doc__, replicates=36)
    parser.add_argument("parts", nargs="*", default=["speed", "weights", "modifiers"])
    options = parser.parse_args()
    run = Parallel(options.jobs)

    if "speed" in options.parts:
        show("A Mixture of three pollutants beside one Ace, on Los Angeles", timings())
    if "weights" in options.parts:
        rows, cases = [], pairings(list(POLLUTANTS), options.replicates)
        for index, size in product(INDICES, (0.05, 0.1, 0.15)):
            errors = pd.concat(run(delayed(quietly)(mixture_errors, c, index, size) for c in cases))
            rmse = np.sqrt(np.mean(errors["estimate"] ** 2))
            covered = np.mean((errors["lower"] <= 0) & (errors["upper"] >= 0))
            rows.append({"index": index, "log ratio an SD": size, "RMSE": rmse, "covered": covered})
        show(f"A mixture's weights, in {len(cases)} series", rows)
    if "modifiers" in options.parts:
        rows, cases = [], pairings(["chicago", "los_angeles"], options.replicates)
        for factor in FACTORS:
            found = run(delayed(quietly)(modification_findings, case, factor) for case in cases)
            rows.append({"ozone's factor on heat": factor, **pd.DataFrame(found).mean()})
        show(f"Tests of a linear modifier, in {len(cases)} series", rows)


if __name__ == "__main__":
    main()
