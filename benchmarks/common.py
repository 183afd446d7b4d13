"""Data, models and table printing that the benchmarks and the studies share."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline, make_pipeline

from sklearn_acedlnm import (
    Cyclic,
    ExposureSplineInterpolator,
    Factor,
    LagIntegralTransformer,
    Smooth,
)

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT.parent / "shared" / "data"
CHICAGO_TERMS = [Smooth("date"), Smooth("temp"), Cyclic("month", period=12), Factor("dow")]


def chicago_terms(*exposures: str, trend: int = 10) -> list[Any]:
    """Return the application model's covariates, without any that is an exposure."""
    others = [term for term in CHICAGO_TERMS[1:] if term.column not in exposures]
    return [Smooth("date", trend), *others]


def london_areas() -> pd.DataFrame:
    """Return the London areas by area and date, with the parts of the calendar."""
    data = pd.read_csv(DATA / "london_areas.csv.gz", parse_dates=["date"])
    dates = data["date"].dt
    data = data.assign(year=dates.year, month=dates.month, doy=dates.day_of_year, dow=dates.weekday)
    return data.sort_values(["area", "date"], ignore_index=True)


def pipeline(
    model: Any, exposure: Any, time: str = "date", max_lag: int = 14, **options: Any
) -> Pipeline:
    interpolator = ExposureSplineInterpolator(exposure, time, max_lag, **options)
    return make_pipeline(interpolator, LagIntegralTransformer(), model)


def study_parser(description: str | None, replicates: int) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--replicates", type=int, default=replicates)
    parser.add_argument("--jobs", type=int, default=-1)
    return parser


def show(title: str, rows: Any) -> None:
    """Print a Markdown table, ready for the docs."""
    frame = pd.DataFrame(rows)

    def text(value: Any) -> str:
        if not isinstance(value, float):
            return f"{value:,}" if isinstance(value, int) and value > 9999 else str(value)
        return "" if np.isnan(value) else f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"

    print(f"\n### {title}\n")
    for cells in (frame.columns, ["---"] * frame.shape[1], *frame.astype(object).to_numpy()):
        print("|", " | ".join(map(text, cells)), "|", flush=True)
