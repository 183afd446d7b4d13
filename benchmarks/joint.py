"""Joint ratios, RERI and joint burdens that are planted in real deaths, and what they cost.

The exposures are the city's own, all moved to other years together, so that they keep their seasons
and their correlations and the planted effect is the whole truth. Deaths are thinned binomially.
"""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import sklearn_acedlnm as ace
from common import DATA, show, study_parser

N_DAYS = 1826  # of each replicate
LEAST_COVERAGE = 0.92
PROMPT, DECAY = [0.6, 0.4], [0.4, 0.3, 0.2, 0.1]  # the weights of lags
POLLUTANTS = {"Los Angeles": ["no2", "o3", "co"], "Chicago": ["pm10", "o3"]}

Effect = Callable[[pd.DataFrame], pd.Series]  # takes a table to its log rate ratios


class Study(NamedTuple):
    """A planted effect, the model for it, and the versions of the data that are compared."""

    effect: Effect
    model: ace.LagModel
    high: dict[str, float]
    low: dict[str, float]
    counterfactual: Callable[[pd.DataFrame], pd.DataFrame]


def cities() -> dict[str, pd.DataFrame]:
    angeles = pd.read_csv(DATA / "los_angeles.csv.gz", parse_dates=["date"])
    chicago = pd.read_csv(DATA / "chicago.csv", parse_dates=["date"])
    both = {"Los Angeles": angeles.assign(temp=(angeles["temp_f"] - 32) / 1.8), "Chicago": chicago}
    return {
        name: data.set_index(["date", "death"])[["temp", *POLLUTANTS[name]]]
        .interpolate(limit_direction="both")
        .reset_index()
        for name, data in both.items()
    }


def lagged(values: pd.Series, weights: list[float]) -> pd.Series:
    return sum(weight * values.shift(lag).bfill() for lag, weight in enumerate(weights))


def heat_and_ozone(data: pd.DataFrame, city: str) -> Study:
    """Heat begins smoothly near the 80th percentile, and is half as strong again at high ozone."""
    temp, o3 = data["temp"].quantile, data["o3"].quantile
    high, low = {"temp": temp(0.95), "o3": o3(0.9)}, {"temp": temp(0.7), "o3": o3(0.5)}
    start, width = temp(0.8), temp(0.95) - temp(0.8)

    def effect(rows: pd.DataFrame) -> pd.Series:
        heat = np.logaddexp(0, 3 * (rows["temp"] - start) / width) / 3
        ozone = (rows["o3"] - low["o3"]) / (high["o3"] - low["o3"])
        return 0.06 * lagged(heat, DECAY) * (1 + 0.5 * ozone) + 0.02 * lagged(ozone, PROMPT)

    terms = [ace.DistributedLag("o3", 3)]
    model = ace.LagModel(ace.CrossBasis("temp", 5, modifier="o3"), "date", terms=terms)
    return Study(effect, model, high, low, lambda rows: rows[list(low)].clip(upper=low, axis=1))


def pollutants(data: pd.DataFrame, city: str, mixed: bool) -> Study:
    """Each pollutant adds 1.5% between its quartiles. All are then cut by a third."""
    names = POLLUTANTS[city]
    high, low = (data[names].quantile(q).to_dict() for q in (0.75, 0.25))

    def effect(rows: pd.DataFrame) -> pd.Series:
        parts = zip(names, [DECAY, PROMPT, DECAY], strict=False)
        return sum(0.015 * lagged(rows[n], weights) / (high[n] - low[n]) for n, weights in parts)

    first, *others = [ace.Mixture(names, 5)] if mixed else [ace.DistributedLag(n, 5) for n in names]
    model = ace.LagModel(first, "date", terms=others)
    return Study(effect, model, high, low, lambda rows: rows[names] * 2 / 3)


STUDIES = {
    "Heat and ozone": heat_and_ozone,
    "Pollutants": partial(pollutants, mixed=False),
    "Mixture": partial(pollutants, mixed=True),
}


def planted(data: pd.DataFrame, effect: Effect, seed: int) -> pd.DataFrame:
    """Return some years of deaths, with the effect of the exposures of other years."""
    rng = np.random.default_rng(seed)
    shift = round(365.25 * rng.integers(1, len(data) // 365)) + rng.integers(-21, 22)
    exposures = data.columns.difference(["date", "death"])
    moved = data.assign(**{name: np.roll(data[name], shift) for name in exposures})
    rows = moved[(first := rng.integers(len(data) - N_DAYS)) : first + N_DAYS]
    logs = effect(rows)
    return rows.assign(death=rng.binomial(rows["death"], np.exp(logs - logs.max())))


def replicate(data: pd.DataFrame, study: Study, seed: int) -> pd.DataFrame:
    """Return each result's estimate and limits, beside its truth."""
    warnings.simplefilter("ignore", UserWarning)
    effect, model, high, low, counterfactual = study
    rows = planted(data, effect, seed)
    model.fit(rows, "death")

    def ratio(*names: str) -> float:
        steady = pd.DataFrame([low | {name: high[name] for name in names}] * len(DECAY))
        return float(np.exp(effect(steady) - effect(steady.assign(**low))).iloc[-1])

    first, second = list(high)[:2]
    pair = [{name: each[name] for name in (first, second)} for each in (high, low)]
    rest = {name: low[name] for name in list(high)[2:]}
    interaction = model.interaction(*pair, modifier=rest or None)
    other = counterfactual(rows)
    prevented = rows["death"] * -np.expm1(effect(rows.assign(**other)) - effect(rows))
    found = {
        "Joint ratio": (model.contrast(high, low).iloc[0], ratio(*high)),
        "RERI": (interaction.loc["reri"], ratio(first, second) - ratio(first) - ratio(second) + 1),
        "Joint burden": (
            model.attributable(rows, "death", counterfactual=other).loc["number"],
            prevented[model.complete_rows(rows)].sum(),
        ),
    }
    return pd.DataFrame({name: {**own, "truth": truth} for name, (own, truth) in found.items()}).T


def coverage(options: Any) -> pd.DataFrame:
    found = {}
    for city, data in cities().items():
        for name in options.only:
            study = STUDIES[name](data, city)
            jobs = (delayed(replicate)(data, study, seed) for seed in range(options.replicates))
            found[name, city] = pd.concat(Parallel(options.jobs)(jobs))
    table = pd.concat(found, names=["study", "city", "result"])
    table = table.assign(
        error=table["estimate"] - table["truth"],
        width=table["upper"] - table["lower"],
        covered=table["truth"].between(table["lower"], table["upper"]),
    )
    return table.groupby(["study", "city", "result"], sort=False).agg(
        truth=("truth", "mean"),
        bias=("error", "mean"),
        sd=("error", "std"),
        width=("width", "mean"),
        coverage=("covered", "mean"),
    )


def seconds(call: Callable[[], object]) -> float:
    times = []
    for _ in range(7):
        start = time.process_time()
        call()
        times.append(time.process_time() - start)
    return min(times)


def costs() -> pd.DataFrame:
    """Time each joint result of three pollutants, and the three single ones."""
    warnings.simplefilter("ignore", UserWarning)
    data = cities()["Los Angeles"]
    _, model, high, low, _ = pollutants(data, "Los Angeles", mixed=False)
    model.fit(data, "death")
    questions: dict[str, Callable[[dict[str, float]], object]] = {
        "contrast": lambda some: model.contrast({name: high[name] for name in some}, some),
        "attributable": lambda some: model.attributable(data, "death", some),
        "project": lambda some: model.project(data, data, "death", some),
    }
    rows = [
        {
            "result": name,
            "joint, ms": 1000 * seconds(partial(ask, low)),
            "singles, ms": 1000 * sum(seconds(partial(ask, {n: low[n]})) for n in low),
        }
        for name, ask in questions.items()
    ]
    return pd.DataFrame(rows)


def main() -> None:
    parser = study_parser(__doc__, 40)
    parser.add_argument("--only", nargs="*", choices=list(STUDIES), default=list(STUDIES))
    options, missed = parser.parse_args(), []
    if options.only:
        table = coverage(options)
        show("Planted joint effects", table.reset_index())
        overall = table["coverage"].groupby("result", sort=False).mean()
        show("Coverage over all studies", overall.reset_index())
        missed += [f"coverage of {name}" for name in overall.index[overall < LEAST_COVERAGE]]
    times = costs()
    show("A joint result of three pollutants, and its single results", times)
    missed += [f"cost of {n}" for n in times["result"][times["joint, ms"] > times["singles, ms"]]]
    if missed:
        raise SystemExit(f"Missed: {', '.join(missed)}.")


if __name__ == "__main__":
    main()
