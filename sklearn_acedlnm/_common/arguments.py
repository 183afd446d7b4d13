"""The checks of users' arguments that several layers share, and the frame of a result."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .aliases import Array

LIMIT_COLUMNS = ["estimate", "lower", "upper"]


def check_integer(value: Any, name: str, low: int, high: int | None = None) -> int:
    """Return ``value`` as an int from ``low`` to ``high``, or say what is wrong with it."""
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


def check_level(level: object) -> float:
    """Return the coverage of an interval as a float, or say what is wrong with it."""
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
    return float(level)


def result_frame(
    grid: Mapping[str, ArrayLike],
    bounds: Array,
    measure: str,
    index: pd.Index | Sequence[str] | None = None,
) -> pd.DataFrame:
    """Return a result: the columns of ``grid``, and then the estimate and its limits.

    ``bounds`` has the shape (3, n_values). ``measure`` says what the numbers are, such as
    "rate ratio", and becomes the name of the columns' axis.
    """
    frame = pd.DataFrame(bounds.T, index, pd.Index(LIMIT_COLUMNS, name=measure))
    for position, (name, values) in enumerate(grid.items()):
        frame.insert(position, name, values, allow_duplicates=True)
    return frame


def finite(values: object, name: str, most_dimensions: int = 1) -> Array:
    """Return one or more finite numbers as an array of the same shape."""
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)  # refused below
    if array.ndim > most_dimensions or array.size == 0 or not np.isfinite(array).all():
        kind = "a finite number or a list of them" if most_dimensions else "a finite number"
        raise ValueError(f"{name} must be {kind}; got {values!r}.")
    return array


def number(value: object, name: str) -> float:
    """Return one number, which may come as a column of a one-row result."""
    if isinstance(value, pd.Series) and len(value) == 1:
        value = value.iloc[0]
    return float(finite(value, name, most_dimensions=0))


def is_minimum(reference: object) -> bool:
    """Say whether a reference is a word, or the output of ``minimum_risk`` or a row of it."""
    is_row = isinstance(reference, pd.Series) and "estimate" in reference.index
    return is_row or isinstance(reference, str | pd.DataFrame)


def interval(within: Any, single: bool = False) -> tuple[float, float]:
    """Read (low, high), where None is no limit. With ``single``, the ends may be one value."""
    try:
        low, high = within
        low = -np.inf if low is None else float(low)
        high = np.inf if high is None else float(high)
    except (TypeError, ValueError):
        low = high = np.nan  # refused below
    if not (low < high or (single and low == high)):
        raise ValueError(f"within must be (low, high), with low less than high; got {within!r}.")
    return low, high
