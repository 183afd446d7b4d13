"""Where each row of a table lies: in which series, and at which step."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._state import record
from .._typing import Array
from .observations import axis_keys
from .table import Table, as_labels, as_list
from .times import Times, as_times, holds_dates


@record("timeline")
@dataclass
class Timeline:
    """How to read time and series from a table.

    ``source`` is "column" (called ``time``), "index" or "order". ``levels`` lists the series
    seen so far, each as the text of its ``group`` values.
    """

    source: str
    time: str
    group: list[str]
    levels: list[list[str]]
    day_first: bool | None = None

    @classmethod
    def of(cls, table: Table, time: Any, group: Any) -> "Timeline":
        names = [table.resolve(column, "group") for column in as_list(group)]
        if time is not None:
            return cls("column", table.resolve(time, "time"), names, [])
        index = table.frame.index
        for level in index.names if isinstance(index, pd.MultiIndex) else ():
            if isinstance(level, str) and holds_dates(index.get_level_values(level)):
                return cls("column", level, names, [])
        if holds_dates(index):
            return cls("index", str(index.name or "index"), names, [])
        return cls("order", "row order", names, [])

    def groups(self, table: Table) -> tuple[Array, list[list[str]]]:
        """Return each row's series number, and ``levels`` with any new series appended."""
        combined, parts = np.zeros(len(table), np.int64), []
        if not self.group:
            return combined, [[]]
        for name in self.group:
            labels = as_labels(table.column(table.resolve(name, "group")), name)
            if (labels.codes < 0).any():
                raise ValueError(
                    f"The group column {name!r} is missing in {(labels.codes < 0).sum()} rows, "
                    "so their series is unknown. Fill it in or drop those rows."
                )
            combined = combined * len(labels.levels) + labels.codes
            parts.append(labels)
        _, examples, codes = np.unique(combined, return_index=True, return_inverse=True)
        numbers = {tuple(level): number for number, level in enumerate(self.levels)}
        own = [
            numbers.setdefault(tuple(str(p.levels[p.codes[row]]) for p in parts), len(numbers))
            for row in examples
        ]
        return np.array(own)[codes], [list(level) for level in numbers]

    def times(self, table: Table, groups: Array) -> Times:
        if self.source == "order":
            return Times(_row_numbers(table, groups), is_date=False)
        if self.source == "index" and self.time not in table.frame.columns:
            if not holds_dates(table.frame.index):
                raise ValueError(
                    "The time was read from the index, but this table's index holds no dates. "
                    "Give it a DatetimeIndex, or name a column with time=."
                )
            column = table.frame.index.to_series()
        else:
            column = table.column(table.resolve(self.time, "time"))
        times = as_times(column, self.time, self.day_first)
        missing = np.isnan(times.values)
        if missing.any():
            raise ValueError(
                f"The time {self.time!r} is missing in {missing.sum()} rows, first at position "
                f"{missing.argmax()}. Fill it in or drop those rows."
            )
        return times

    def keys(self, times: Times, groups: Array, positions: Array, where: str) -> Array:
        """Return the rows' places on the common axis, which must all differ."""
        keys = axis_keys(groups, positions)
        if not (np.diff(keys) > 0).all():
            repeated = pd.Index(keys).duplicated()
            if repeated.any():
                within = f" within a group of {self.group}" if self.group else ""
                raise ValueError(
                    f"{self.time!r} has {repeated.sum()} duplicate times in {where}{within}, such "
                    f"as {times.show(times.values[repeated.argmax()])}. If the table holds several "
                    "sites or age groups, name their columns with group=; otherwise keep one row "
                    "for each time."
                )
        return keys


def refuse_dates_as_integers(times: Times, name: str) -> None:
    """Refuse 20010304 for a date: as a number it would jump at the end of each month."""
    values = times.values
    if times.is_date or values.min() < 1800_01_01 or values.max() > 2300_12_31:
        return
    month, day = values // 100 % 100, values % 100
    if ((month >= 1) & (month <= 12) & (day >= 1) & (day <= 31) & (day % 1 == 0)).all():
        raise ValueError(
            f"{name!r} looks like dates written as numbers ({values[0]:.0f}). Convert it with "
            'pandas.to_datetime(..., format="%Y%m%d").'
        )


def _row_numbers(table: Table, groups: Array) -> Array:
    order = np.argsort(groups, kind="stable")
    starts = np.searchsorted(groups[order], groups[order])
    numbers = np.empty(len(table))
    numbers[order] = np.arange(len(table)) - starts
    index = table.frame.index
    if pd.api.types.is_integer_dtype(index.dtype):
        labels = index.to_numpy()
        by_series = np.diff(labels[order])[numbers[order][1:] > 0]
        if (np.diff(labels) != 1).any() and (by_series != 1).any():
            warnings.warn(
                "No time was given, so each row is taken as the step after the one before it, "
                "but the index skips or runs out of order: if rows were dropped or shuffled, the "
                "lags are wrong. Name the time column with time=, or reset the index.",
                UserWarning,
                stacklevel=2,
            )
    return numbers
