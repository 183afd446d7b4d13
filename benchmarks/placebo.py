"""Real outcomes beside exposures that cannot have caused them, with and without a planted effect.

A part of calibration.py. An exposure from another place or other years keeps its season and its
serial correlation, and so does the outcome, but the true rate ratio is one.
"""

import warnings
import zlib
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from joblib import Memory, Parallel, delayed
from scipy import special
from tqdm import tqdm

from common import DATA, london_areas, show
from sklearn_acedlnm import CrossBasis, Factor, LagModel, Smooth
from sklearn_acedlnm.bases import NaturalSpline, log_knots

MAX_LAG = 14
PERCENTILES = (1, 10, 90, 99)  # each against the median
FILES = {
    "Chicago": "chicago.csv",
    "Waterloo": "waterloo_pollutants.csv",
    "Singapore": "singapore_dengue.csv",
}
# Each outcome has a place, a column, and the planted log rate ratio for one SD of exposure.
HELD_OUT = {  # not looked at while the intervals were designed
    "London, two summers": ("London", "deaths", 0.04),
    "Other deaths, to 1993": ("Chicago to 1993", "other", 0.05),
    "All deaths, from 1996": ("Chicago from 1996", "death", 0.04),
    "Dengue, from 2012": ("Singapore from 2012", "dengue_cases", 0.2),
}
OUTCOMES = {
    "All deaths": ("Chicago", "death", 0.04),
    "Cardiovascular deaths": ("Chicago", "cvd", 0.05),
    "Respiratory deaths": ("Chicago", "resp", 0.08),
    "Dengue": ("Singapore", "dengue_cases", 0.2),
    **HELD_OUT,
}
EXPOSURES = {  # by the outcome's place: the exposure's place, its column, and shifts in years
    "Chicago": [
        ("Chicago", "temp", range(2, 13)),
        ("Chicago", "o3", range(2, 13, 2)),
        ("Waterloo", "o3", range(0, 18, 3)),
        ("Waterloo", "pm25", range(1, 18, 3)),
        ("Waterloo", "no2", range(2, 18, 3)),
    ],
    "Singapore": [
        ("Singapore", "maximum_temperature", range(3, 22, 2)),
        ("Singapore", "rainfall", range(4, 22, 2)),
        ("Chicago", "temp", range(0, 14, 2)),
        ("Waterloo", "o3", range(0, 18, 2)),
    ],
}
ELSEWHERE = [
    ("Chicago", "temp", range(2, 9)),
    ("Chicago", "dptp", range(2, 9)),
    ("Waterloo", "o3", range(0, 18, 3)),
    ("Waterloo", "pm25", range(1, 18, 2)),
    ("Waterloo", "no2", range(2, 18, 3)),
]
# Each shape is a sum of functions of the standardized exposure's mean under some lag weights.
_LAGS = np.arange(MAX_LAG + 1)
_FAST, _SLOW = np.exp(-_LAGS / 2), np.exp(-0.5 * ((_LAGS - 5) / 4) ** 2)
SHAPES = {
    "Line": [(_FAST, lambda z: z)],
    "Bend": [(_SLOW, lambda z: np.logaddexp(0, 3 * z) / 2)],
    "U": [(_FAST, lambda z: 1.5 * np.hypot(z - 0.3, 0.6))],
    "Fast heat, slow cold": [
        (_FAST, lambda z: np.logaddexp(0, 3 * (z - 0.7)) / 1.5),
        (_SLOW, lambda z: np.logaddexp(0, -3 * z) / 3),
    ],
}


class Pair(NamedTuple):
    outcome: str
    place: str
    column: str
    years: int
    shape: str


def pairs() -> Iterator[Pair]:
    for first, (outcome, (home, _, _)) in enumerate(OUTCOMES.items()):
        exposures = EXPOSURES.get(home, ELSEWHERE)
        each = [(place, name, n) for place, name, shifts in exposures for n in shifts]
        for number, exposure in enumerate(each, first):
            yield Pair(outcome, *exposure, list(SHAPES)[number % len(SHAPES)])


@cache
def series(name: str) -> pd.DataFrame:
    """Return a place's rows, or those "to" or "from" a year."""
    if name == "London":
        frame = london_areas().groupby("date", as_index=False)["deaths"].sum()
        return frame.assign(date=pd.to_datetime(frame["date"]))
    place, *period = name.split()
    frame = pd.read_csv(DATA / FILES[place])
    frame["date"] = pd.to_datetime(frame["date"], dayfirst=place == "Singapore")
    if place == "Chicago":
        frame["other"] = frame["death"] - frame["cvd"] - frame["resp"]
    if period:
        years, year = frame["date"].dt.year, int(period[1])
        frame = frame[years <= year if period[0] == "to" else years >= year]
    return frame.reset_index(drop=True)


def paired(pair: Pair) -> pd.DataFrame:
    """Return the outcome beside the exposure at the same time of another year, wrapping around."""
    home, column, _ = OUTCOMES[pair.outcome]
    own, other = series(home), series(pair.place)
    own_step, step = (frame["date"].diff().median().days for frame in (own, other))
    values = other[pair.column].rolling(own_step // step, min_periods=1).mean().to_numpy()
    first = own["date"][0] if own["date"][0].month == 1 else own["date"][0].replace(month=1, day=1)
    days = (own["date"] - first).dt.days + 365.25 * pair.years  # every exposure starts in January
    positions = np.rint(days / step).astype(int) % len(values)
    return pd.DataFrame({"date": own["date"], "x": values[positions], "y": own[column]})


def plant(data: pd.DataFrame, pair: Pair, values: Any) -> tuple[pd.DataFrame, Any]:
    """Thin the counts, which multiplies their mean; return the effect of sustained ``values``."""
    x, size = data["x"].to_numpy(), OUTCOMES[pair.outcome][2]
    z, steady = ((each - np.median(x)) / x.std() for each in (x, values))
    shape = SHAPES[pair.shape]
    effect = size * sum(f(np.convolve(z, w / w.sum())[: len(z)]) for w, f in shape)
    rng = np.random.default_rng(zlib.crc32(repr(tuple(pair)).encode()))
    thinned = rng.binomial(data["y"], np.exp(effect - effect.max()))
    return data.assign(y=thinned), size * sum(f(steady) - f(0.0) for _, f in shape)


def models(data: pd.DataFrame) -> dict[str, LagModel]:
    years = (data["date"].max() - data["date"].min()).days / 365.25
    terms: list[Any] = [Smooth("date", basis=NaturalSpline(df=round(7 * years)))]
    if data["date"].dt.weekday.nunique() > 1:
        terms.append(Factor("date", calendar="weekday"))
    basis = CrossBasis(
        "x",
        basis=NaturalSpline(percentiles=[10, 75, 90]),
        lag_basis=NaturalSpline(knots=log_knots(MAX_LAG, 3)),
    )
    usual = {"terms": terms, "adjust": None, "family": "quasipoisson", "covariance": "model"}
    return {
        "Default `LagModel`": LagModel("x", "date", max_lag=MAX_LAG),
        "Usual practice": LagModel(basis, "date", max_lag=MAX_LAG, **usual),
    }


def intervals(*fields: Any) -> pd.DataFrame:
    """Return each model's errors and limits on the log scale, less the truth."""
    pair = Pair(*fields)
    data, frames = paired(pair), []
    values = np.percentile(data["x"], PERCENTILES)
    for effect, (frame, truth) in {
        "none": (data, 0.0),
        "planted": plant(data, pair, values),
    }.items():
        for name, model in models(data).items():
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                ratios = model.fit(frame, "y").rate_ratio(values, data["x"].median())
            errors = np.log(ratios[["estimate", "lower", "upper"]]).sub(truth, axis=0)
            keys = {"model": name, "effect": effect, "percentile": PERCENTILES}
            keys["held out"] = pair.outcome in HELD_OUT
            frames.append(errors.assign(**keys, **pair._asdict()))
    return pd.concat(frames, ignore_index=True)


def measures(part: pd.DataFrame) -> dict[str, Any]:
    """Score some intervals. Widths are set against the errors of the same outcome."""
    covered, planted = (part["lower"] <= 0) & (part["upper"] >= 0), part["effect"] == "planted"
    rms = (part["estimate"] ** 2).groupby([part["outcome"], planted]).transform("mean") ** 0.5
    ratio = (part["upper"] - part["lower"]) / (2 * special.ndtri(0.975) * rms)
    return {
        "Intervals": int((~planted).sum()),
        "False findings": 1 - covered[~planted].mean(),
        "Width over need": ratio[~planted].mean(),
        "Planted effects covered": covered[planted].mean(),
        "Their width over need": ratio[planted].mean(),
    }


def report(results: pd.DataFrame) -> list[str]:
    """Print the tables, and return the targets that the default model misses."""
    by_model = results.groupby("model", sort=False)
    overall = [{"Model": name, **measures(part)} for name, part in by_model]
    show("Placebo exposures and planted effects", overall)
    for key in ("held out", "outcome", "percentile", "shape"):
        parts = results.groupby(["model", key], sort=False)
        rows = [{"Model": name, key.title(): at, **measures(part)} for (name, at), part in parts]
        show(f"By {key}", rows)
    ours = overall[0]
    targets = {
        "false findings": ours["False findings"] <= 0.07,
        "coverage of planted effects": ours["Planted effects covered"] >= 0.92,
        "width under a placebo": ours["Width over need"] <= 1.3,
        "width for planted effects": ours["Their width over need"] <= 1.3,
    }
    return [name for name, met in targets.items() if not met]


def study(folder: Path, n_jobs: int) -> list[str]:
    saved, every = Memory(folder / "placebo", verbose=0).cache(intervals), list(pairs())
    jobs = Parallel(n_jobs, return_as="generator")(delayed(saved)(*pair) for pair in every)
    return report(pd.concat(tqdm(jobs, "pairs", len(every), mininterval=2), ignore_index=True))
