"""The order of the rows as their time, where none is named, and the signs that it is wrong."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._common.aliases import Array
from ..._common.warn import warn
from ..dates import (
    FIRST_YEAR,
    LAST_YEAR,
    Times,
    as_times,
    find_code,
    holds_dates,
    is_whole_between,
    unit_in_name,
)
from ..table import Table, as_numbers

# A spacing of this many usual ones is a skipped step. It lies midway between one step and two, so
# months of unequal length pass.
_SKIP = 1.5


class _Objection(NamedTuple):
    """A column that speaks against the row order. The greatest objection is the one reported."""

    certain: bool
    column: str
    fault: str


def row_numbers(table: Table, groups: Array) -> Array:
    """Return each row's number within its series, and warn if an integer index disagrees."""
    order = np.argsort(groups, kind="stable")
    starts = np.searchsorted(groups[order], groups[order])
    numbers = np.empty(len(table))
    numbers[order] = np.arange(len(table)) - starts
    index = table.frame.index
    if pd.api.types.is_integer_dtype(index.dtype):
        labels = index.to_numpy()
        by_series = np.diff(labels[order])[numbers[order][1:] > 0]
        if (np.diff(labels) != 1).any() and (by_series != 1).any():
            warn(
                "No time was given, so each row is taken as the step after the one before it, "
                "but the index skips or runs out of order: if rows were dropped or shuffled, the "
                "lags are wrong. Name the time column with time=, or reset the index."
            )
    return numbers


def check_row_order(table: Table, groups: Array) -> None:
    """Object to the row order as the time, if a column of times runs otherwise."""
    order = np.argsort(groups, kind="stable")
    same_series = np.diff(groups[order]) == 0
    objections = []
    for name in table.names:
        times = _order_shown_by(table.column(name), name)
        if times is None:
            continue
        steps = np.diff(times.values[order])[same_series]
        forward, backward = steps[steps > 0], steps[steps < 0]
        if len(backward) and len(forward):
            objections.append(_Objection(False, name, "runs out of order"))
        elif len(backward):
            objections.append(_Objection(times.is_date, name, "runs backwards, newest first"))
        elif len(forward) == len(steps) > 0:
            if forward.max() < _SKIP * np.median(forward):
                return  # this column bears the row order out
            objections.append(_Objection(False, name, "skips some steps"))
    if objections:
        certain, name, fault = max(objections)
        message = (
            f"No time was given, so each row is taken as the step after the one before it, but "
            f"{name!r} {fault}, and the lags would be wrong. Name the time with time=, such as "
            f"time={name!r}, and any separate series with group=."
        )
        if certain:
            raise ValueError(message)
        warn(message)


def _order_shown_by(column: pd.Series, name: str) -> Times | None:
    """Return a column's values if it is evidently a time: dates, codes, or named so."""
    with suppress(ValueError, TypeError):
        if holds_dates(column):
            return as_times(column, name)
        if column.dtype.kind in "iuf":
            values = as_numbers(column, name)
            years = (
                unit_in_name(name) == "year"
                and is_whole_between(values, FIRST_YEAR, LAST_YEAR).all()
            )
            counter = name.lower() in ("t", "time", "date") and _is_counter(values)
            if years or counter or find_code(values):
                return as_times(column, name)
    return None


def _is_counter(values: Array) -> bool:
    """Say whether whole numbers occur equally often, as steps do and temperatures do not."""
    counts = np.unique(values, return_counts=True)[1]
    return bool(np.ptp(counts) == 0 and is_whole_between(values, -np.inf, np.inf).all())
