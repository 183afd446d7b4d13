"""Where each row of a table lies: in which series, and at which step."""

from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..._state import record
from ..._typing import Array
from ..._warn import warn
from ..dates import (
    DAY,
    FIRST_YEAR,
    LAST_YEAR,
    Times,
    as_times,
    find_code,
    holds_dates,
    read_times,
    refuse_other_codes,
    time_columns,
    unit_in_name,
    within,
)
from ..table import Table, as_list, as_numbers
from .observations import axis_keys

_HOUR_REPEATS = (
    " If the clocks went back for daylight saving, give the zone with "
    '.dt.tz_localize(zone, ambiguous="infer").'
)


def _repeats_an_hour(times: Times, repeated: Array) -> bool:
    hours = times.values[repeated] % DAY / 3600
    return bool(times.is_date and repeated.mean() < 0.05 and ((hours >= 1) & (hours < 4)).all())


@record("timeline")
@dataclass
class Timeline:
    """How to read time and series from a table.

    ``source`` is "column" (called ``time``), "index" or "order". ``levels`` lists the series
    seen so far, each as the text of its ``group`` values. A time in several columns has them
    in ``parts``. ``layout`` is that of `Times`; format 1 had ``day_first`` in its place.
    """

    source: str
    time: str
    group: list[str]
    levels: list[list[str]]
    day_first: bool | None = None
    layout: dict[str, Any] | None = None
    parts: list[str] = field(default_factory=list)

    @property
    def columns(self) -> list[str]:
        """Return the names under which the time and the series are looked up."""
        return [*(self.parts or [self.time]), *self.group]

    @classmethod
    def of(cls, table: Table, time: Any, group: Any) -> "Timeline":
        names = [table.resolve(column, "group") for column in as_list(group)]
        if time is not None:
            parts = time_columns(table, time, "time")
            return cls("column", ", ".join(parts), names, [], parts=parts * (len(parts) > 1))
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
            labels = table.labels(table.resolve(name, "group"))
            if (labels.codes < 0).any():
                raise ValueError(
                    f"The group column {name!r} is missing in {(labels.codes < 0).sum()} rows, "
                    "so their series is unknown. Fill it in or drop those rows."
                )
            combined = combined * len(labels.levels) + labels.codes
            parts.append(labels)
        codes, distinct = pd.factorize(combined, sort=True)
        examples = np.empty(len(distinct), np.int64)
        examples[codes] = np.arange(len(codes))
        numbers = {tuple(level): number for number, level in enumerate(self.levels)}
        texts = [[str(p.levels[code]) for code in p.codes[examples].tolist()] for p in parts]
        own = [numbers.setdefault(level, len(numbers)) for level in zip(*texts, strict=True)]
        return np.array(own)[codes], [list(level) for level in numbers]

    def learn(self, table: Table) -> tuple[Array, Times]:
        """Return each row's series and time, and remember the series and the layout."""
        groups, self.levels = self.groups(table)
        times = self.times(table, groups)
        self.layout = times.layout
        if self.source == "order":
            _check_row_order(table, groups)
        elif not times.is_date:
            refuse_other_codes(times.values, self.time)
        return groups, times

    def times(self, table: Table, groups: Array) -> Times:
        if self.source == "order":
            return Times(_row_numbers(table, groups), is_date=False)
        if self.source == "index" and self.time not in table.frame.columns:
            if not holds_dates(table.frame.index):
                raise ValueError(
                    "The time was read from the index, but this table's index holds no dates. "
                    "Give it a DatetimeIndex, or name a column with time=."
                )
            times = as_times(table.frame.index.to_series(), self.time, self.layout)
        else:
            names = time_columns(table, self.parts or self.time, "time")
            times = read_times(table, names, self.layout)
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
                    "for each time." + _HOUR_REPEATS * _repeats_an_hour(times, repeated)
                )
        return keys


def _is_counter(values: Array) -> bool:
    """Say whether whole numbers occur equally often, as steps do and temperatures do not."""
    counts = np.unique(values, return_counts=True)[1]
    return bool(np.ptp(counts) == 0 and within(values, -np.inf, np.inf).all())


def _order_shown_by(column: pd.Series, name: str) -> Times | None:
    """Return a column's values if it is evidently a time: dates, codes, or named so."""
    with suppress(ValueError, TypeError):
        if holds_dates(column):
            return as_times(column, name)
        if column.dtype.kind in "iuf":
            values = as_numbers(column, name)
            years = unit_in_name(name) == "year" and within(values, FIRST_YEAR, LAST_YEAR).all()
            counter = name.lower() in ("t", "time", "date") and _is_counter(values)
            if years or counter or find_code(values):
                return as_times(column, name)
    return None


def _check_row_order(table: Table, groups: Array) -> None:
    """Object to the row order as the time, if a column of times runs otherwise."""
    order = np.argsort(groups, kind="stable")
    same_series, objections = np.diff(groups[order]) == 0, []
    for name in table.names:
        times = _order_shown_by(table.column(name), name)
        if times is None:
            continue
        steps = np.diff(times.values[order])[same_series]
        forward, backward = steps[steps > 0], steps[steps < 0]
        if len(backward):
            how = "runs out of order" if len(forward) else "runs backwards, newest first"
            objections.append((times.is_date and not len(forward), name, how))
        elif len(forward) == len(steps) > 0:
            if forward.max() < 1.5 * np.median(forward):
                return  # this column bears the row order out
            objections.append((False, name, "skips some steps"))
    if objections:
        certain, name, how = max(objections)
        message = (
            f"No time was given, so each row is taken as the step after the one before it, but "
            f"{name!r} {how}, and the lags would be wrong. Name the time with time=, such as "
            f"time={name!r}, and any separate series with group=."
        )
        if certain:
            raise ValueError(message)
        warn(message)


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
            warn(
                "No time was given, so each row is taken as the step after the one before it, "
                "but the index skips or runs out of order: if rows were dropped or shuffled, the "
                "lags are wrong. Name the time column with time=, or reset the index."
            )
    return numbers
