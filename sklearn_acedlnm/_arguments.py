"""The checks of users' arguments that several layers share."""

import numbers
from typing import Any

import numpy as np
import pandas as pd

from ._typing import Array

LIMIT_COLUMNS = ["estimate", "lower", "upper"]


def check_integer(value: Any, name: str, low: int, high: int | None = None) -> int:
    """Return ``value`` as an int, or say what is wrong with it."""
    whole = isinstance(value, numbers.Real) and float(value).is_integer()
    if isinstance(value, bool) or not whole or value < low or (high is not None and value > high):
        allowed = f"of {low} or more" if high is None else f"from {low} to {high}"
        raise ValueError(f"{name} must be a whole number {allowed}; got {value!r}.")
    return int(value)


def check_positive(value: object, name: str) -> float:
    """Return ``value`` as a positive, finite float, or say what is wrong with it."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < np.inf:
        raise ValueError(f"{name} must be a positive number; got {value!r}.")
    return float(value)


def check_level(level: Any) -> float:
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
    return float(level)


def result_frame(
    grid: dict[str, Any], bounds: Array, measure: str, index: Any = None
) -> pd.DataFrame:
    """Return a result; the name of its columns' axis says what the numbers are."""
    frame = pd.DataFrame(bounds.T, index, pd.Index(LIMIT_COLUMNS, name=measure))
    for position, (name, values) in enumerate(grid.items()):
        frame.insert(position, name, values, allow_duplicates=True)
    return frame


def finite(values: Any, name: str, most_dimensions: int = 1) -> Array:
    """Return one or more finite numbers as an array of the same shape."""
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if array.ndim > most_dimensions or array.size == 0 or not np.isfinite(array).all():
        kind = "a finite number" + " or a list of them" * most_dimensions
        raise ValueError(f"{name} must be {kind}; got {values!r}.")
    return array


def number(value: Any, name: str) -> float:
    """Return one number, which may come as a column of a one-row result."""
    single = isinstance(value, pd.Series) and len(value) == 1
    return float(finite(value.iloc[0] if single else value, name, 0))


def is_minimum(reference: Any) -> bool:
    """Say whether a reference is a word, or the output of ``minimum_risk`` or a row of it."""
    is_row = isinstance(reference, pd.Series) and "estimate" in reference.index
    return is_row or isinstance(reference, str | pd.DataFrame)


def interval(within: Any, single: bool = False) -> tuple[float, float]:
    """Read (low, high), where None is no limit. With ``single``, the ends may be one value."""
    try:
        low, high = within
        low, high = (
            (-np.inf if low is None else float(low)),
            (np.inf if high is None else float(high)),
        )
    except (TypeError, ValueError):
        low = high = np.nan
    if not (low < high or (single and low == high)):
        raise ValueError(f"within must be (low, high), with low less than high; got {within!r}.")
    return low, high
