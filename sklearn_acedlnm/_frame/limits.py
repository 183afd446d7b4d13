"""Limits that are checked before anything is allocated. All lie well above real use."""

import numbers
from typing import Any

MAX_LAG = 2_000
MAX_WINDOW_SAMPLES = 20_000  # (max_lag + 1) times the samples per step
MAX_BASIS = 1_000
MAX_LAG_BASIS = 200
MAX_COEFFICIENTS = 5_000  # in one dense matrix, so without a large factor or other levels
MAX_GRID_STEPS = 100_000_000
MAX_GAP_YEARS = 100
MAX_CELLS = 2_000_000_000  # numbers in one generated table: 16 GB


def check_integer(value: Any, name: str, low: int, high: int | None = None) -> int:
    """Return ``value`` as an int, or say what is wrong with it."""
    whole = isinstance(value, numbers.Real) and float(value).is_integer()
    if isinstance(value, bool) or not whole or value < low or (high is not None and value > high):
        allowed = f"of {low} or more" if high is None else f"from {low} to {high}"
        raise ValueError(f"{name} must be a whole number {allowed}; got {value!r}.")
    return int(value)


def check_cells(n_rows: int, n_columns: int, remedy: str) -> None:
    """Refuse a table that would not fit in memory."""
    if n_rows * n_columns > MAX_CELLS:
        raise ValueError(
            f"{n_rows:,} rows of {n_columns:,} features pass the limit of {MAX_CELLS:,} "
            f"numbers. {remedy}"
        )
