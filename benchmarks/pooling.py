"""Plant the effects of planted.py in the real deaths of ten regions, and pool them.

The regions of England and Wales share their weather and epidemics, so their errors are correlated.
Each has its own version of the effect, stronger or weaker, and shifted along the exposure. The
pooled truth is the mean over the population from which those are drawn. The default model is
compared with fixed bases under the same adjustment.
"""

import argparse
import warnings
import zlib

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from planted import (
    AT_LAGS,
    LAGS,
    LIMITS,
    MAX_LAG,
    REAL,
    REFERENCE,
    SHAPES,
    SINGLE_DAYS,
    SUSTAINED,
    USUAL_SHAPES,
    Case,
    Effect,
    Planter,
    exposure_of,
    fixed_basis,
    places,
)
from tqdm import tqdm

from common import show
from sklearn_acedlnm import LagModel, TwoStageModel

STRENGTH_SD = 0.3  # of a region's factor on the effect, whose mean is one
SHIFT_SD = 0.1  # of its shift along the exposure, in standard deviations of that
LEAST_COVERAGE = 0.9
MODELS = {"default": "x", "fixed bases": fixed_basis("x")}


def regions() -> dict[str, pd.DataFrame]:
    others = ("Chicago", "Valencia", "Greece", "Singapore")
    return {name: rows for name, rows in places().items() if name not in others}


def planted(shape: str, turn: int) -> tuple[pd.DataFrame, dict[str | None, Effect]]:
    """Return the rows of all regions, and the effect in each. None stands for the population."""
    exposures = {name: exposure_of(Case(name, shape, turn)) for name in regions()}
    everywhere = np.concatenate(list(exposures.values()))
    effect, least = SHAPES[shape].effect(Planter(everywhere)), everywhere.min()

    def version(strength: float, shift: float) -> Effect:
        step = SHIFT_SD * everywhere.std() * shift
        if least >= 0:  # a dose cannot be moved below zero, so it is scaled instead
            return lambda histories: strength * effect(histories * np.exp(SHIFT_SD * shift))
        return lambda histories: strength * effect(histories + step)

    shifts, shares = np.polynomial.hermite_e.hermegauss(9)
    versions = [version(*each) for each in zip(shares / shares.sum(), shifts, strict=True)]
    effects: dict[str | None, Effect] = {None: lambda h: sum(each(h) for each in versions)}
    rng, frames = np.random.default_rng(zlib.crc32(f"{shape} {turn}".encode())), []
    for name, x in exposures.items():
        effects[name] = version(rng.normal(1, STRENGTH_SD), rng.normal())
        log_ratios = effects[name](x[np.maximum(np.arange(len(x))[:, None] - LAGS, 0)])
        rows = regions()[name]
        y = rng.binomial(rows["death"].astype(int), np.exp(log_ratios - log_ratios.max()))
        frames.append(rows.assign(x=x, y=y))
    return pd.concat(frames, ignore_index=True), effects


def log_ratios(
    model: TwoStageModel, site: str | None, x: pd.Series, effect: Effect
) -> pd.DataFrame:
    """Return the pooled log rate ratios or a site's BLUPs, with their limits and the truth."""
    sustained, single = np.percentile(x, SUSTAINED), np.percentile(x, SINGLE_DAYS)
    reference = np.percentile(x, REFERENCE)
    overall = model.sustained_response(sustained, reference, site=site)[LIMITS]
    by_lag = model.exposure_lag_surface(single, reference, lags=AT_LAGS, site=site)[LIMITS]
    pulses = [np.where(lag == LAGS, value, reference) for value in single for lag in AT_LAGS]
    histories = np.vstack([np.outer([reference, *sustained], np.ones(len(LAGS))), pulses])
    baseline, *truth = effect(histories)
    table = pd.concat([overall.assign(kind="overall"), by_lag.assign(kind="by lag")])
    return table.assign(truth=np.array(truth) - baseline, of="BLUP" if site else "pooled")


def study(shape: str, turn: int, names: list[str]) -> pd.DataFrame:
    data, effects = planted(shape, turn)
    tables = []
    for name in names:
        one = LagModel(MODELS[name], "date", max_lag=MAX_LAG, terms=[fixed_basis("temp")])
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            model = TwoStageModel(one, "site", progress=False).fit(data, "y")
            for site, effect in effects.items():
                x = data["x"] if site is None else data.loc[data["site"] == site, "x"]
                tables.append(log_ratios(model, site, x, effect).assign(model=name))
    return pd.concat(tables, ignore_index=True).assign(shape=shape, turn=turn)


def scores(table: pd.DataFrame) -> dict[str, float]:
    truth, overall = table["truth"], table["kind"] == "overall"
    covered, squares = (
        truth.between(table["lower"], table["upper"]),
        (table["estimate"] - truth) ** 2,
    )
    return {
        "RMSE": np.sqrt(squares[overall].mean()),
        "Width": (table["upper"] - table["lower"])[overall].mean(),
        "Covered": covered[overall].mean(),
        "RMSE by lag": np.sqrt(squares[~overall].mean()),
        "Covered by lag": covered[~overall].mean(),
        "Real effects by lag": covered[~overall & (truth.abs() > REAL)].mean(),
    }


def misses(results: pd.DataFrame) -> list[str]:
    """Return the targets that the default model misses."""
    found = {key: scores(part) for key, part in results.groupby(["model", "of"])}
    missed = [
        f"{of}: {name}"
        for of in ("pooled", "BLUP")
        for name in ("Covered", "Covered by lag")
        if found["default", of][name] < LEAST_COVERAGE
    ]
    if found["default", "pooled"]["RMSE"] > found["fixed bases", "pooled"]["RMSE"]:
        missed.append("pooled RMSE")
    return missed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--turns", type=int, default=4, help="studies of each shape")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument(
        "--shapes", nargs="+", choices=SHAPES, default=USUAL_SHAPES, metavar="SHAPE"
    )
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--save", help="a CSV file for every interval")
    options = parser.parse_args()
    cases = [(shape, turn) for shape in options.shapes for turn in range(options.turns)]
    jobs = Parallel(options.jobs, return_as="generator")
    done = jobs(delayed(study)(*case, options.models) for case in cases)
    results = pd.concat(tqdm(done, "studies", len(cases), mininterval=10), ignore_index=True)
    if options.save:
        results.to_csv(options.save, index=False)

    parts = pd.concat([results, results.assign(shape="All")])
    for of, title in (("pooled", "Pooled effects"), ("BLUP", "BLUPs")):
        grouped = parts[parts["of"] == of].groupby(["shape", "model"], sort=False)
        show(title, [{"Shape": s, "Model": m, **scores(part)} for (s, m), part in grouped])
    is_whole = options.shapes is USUAL_SHAPES and len(options.models) == len(MODELS)
    if is_whole and (missed := misses(results)):
        raise SystemExit("Missed: " + "; ".join(missed))


if __name__ == "__main__":
    main()
