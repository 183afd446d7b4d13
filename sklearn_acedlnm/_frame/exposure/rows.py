"""The one reader of rows, for fit and predict alike, and the variables that terms keep."""

import copy
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

from ..._state import record
from ..._typing import Array
from ..dates import Times, as_times, holds_dates, read_times, to_dates
from ..table import Labels, Table, as_numbers, listing
from .axis import row_keys
from .lag_columns import LagColumns, find_lag_columns

T = TypeVar("T")
MISSING, UNSEEN = -1, -2  # the codes of `Levels` that are no level

_WEEKDAYS = ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"]
CALENDAR_UNITS = ("hour", "weekday", "month", "year")


class Rows:
    """Some rows of a table. Each column is read once, however many subsets ask for it."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.positions: Array | None = None
        self.exposures: dict[Hashable, Any] = {}  # in a fit: by the column that a lag term names
        self._read: dict[Hashable, Any] = {}
        self._read_here: dict[Hashable, Any] = {}

    def __len__(self) -> int:
        return len(self.table if self.positions is None else self.positions)

    def __getitem__(self, which: Array) -> Self:
        subset = copy.copy(self)
        subset._read_here = {}
        which = np.flatnonzero(which) if which.dtype == bool else which
        subset.positions = which if self.positions is None else self.positions[which]
        return subset

    @property
    def everything(self) -> Self:
        """Return all rows of the table."""
        whole = copy.copy(self)
        whole.positions = None
        return whole

    def take(self, values: Array) -> Array:
        """Return these rows of an array that has all of the table's."""
        return values if self.positions is None else values[self.positions]

    def once(self, key: Hashable, read: Callable[[], T]) -> T:
        """Return what ``read`` makes of the whole table, calling it the first time only."""
        if key not in self._read:
            self._read[key] = read()
        return self._read[key]

    def once_here(self, key: Hashable, read: Callable[[], T]) -> T:
        """Do `once` for what depends on which rows these are."""
        if self.positions is None:
            return self.once(key, read)
        if key not in self._read_here:
            self._read_here[key] = read()
        return self._read_here[key]

    @property
    def lagged(self) -> list[LagColumns]:
        """Return the generated columns of each exposure."""
        table = self.table
        return self.once("lagged", lambda: [] if table.bare else find_lag_columns(table.names))

    @property
    def keys(self) -> Array:
        """Return each row's series and step in time; see `axis_keys`."""
        return self.take(self.once("keys", lambda: row_keys(self.table, self.lagged)))

    def numbers(self, name: str) -> Array:
        def read() -> Array:
            return as_numbers(self.table.column(self.table.resolve(name, "The model")), name)

        return self.take(self.once(("numbers", name), read))

    def names(self, column: Any, role: str) -> list[str]:
        """Return the names of one column or of a list of them."""
        if self.same_step(column) is not None:
            return [str(column)]
        several = isinstance(column, list | tuple) and str(column) not in self.table.names
        if not several and self.is_index(column):
            return ["index"]
        if several and not column:
            raise ValueError(f"{role} needs at least one column.")
        return [self.table.resolve(each, role) for each in (column if several else [column])]

    def same_step(self, column: Any) -> str | None:
        """Return the column of lag 0, if ``column`` is an exposure whose lags took its place."""
        if str(column) in self.table.names:
            return None
        return next((each.lags[0] for each in self.lagged if each.exposure == str(column)), None)

    def is_index(self, column: Any) -> bool:
        """Say whether ``column`` stands for an index of dates that has no name."""
        frame = self.table.frame
        return str(column) == "index" and "index" not in frame and holds_dates(frame.index)


def following(keys: Array) -> Array:
    """Return, for each row, a row one step later in its series, or -1."""
    steps = np.diff(keys)
    if (steps > 0).all():
        return np.where(np.append(steps == 1, False), np.arange(1, len(keys) + 1), -1)
    order = np.argsort(keys, kind="stable")
    later = order[np.minimum(np.searchsorted(keys[order], keys + 1), len(keys) - 1)]
    return np.where(keys[later] == keys + 1, later, -1)


@record("numbers")
@dataclass
class Numbers:
    """Numbers, or dates as seconds, which may be spread over several columns."""

    columns: list[str]
    is_date: bool
    layout: Any = None

    @classmethod
    def of(cls, rows: Rows, column: Any, role: str) -> "Numbers":
        names = rows.names(column, role)
        times = rows.once(("times", *names), lambda: _times(rows, names, None, None))
        return cls(names, times.is_date, times.layout)

    @property
    def name(self) -> str:
        return ", ".join(self.columns)

    def read(self, rows: Rows) -> Array:
        """Return the values, with NaN where they are missing."""
        names = self.columns
        times = rows.once(("times", *names), lambda: _times(rows, names, self.layout, self.is_date))
        if times.is_date != self.is_date and not np.isnan(times.values).all():
            had, has = ("dates", "numbers") if self.is_date else ("numbers", "dates")
            raise ValueError(f"{self.name!r} held {had} in fit but holds {has} now. Convert it.")
        return rows.take(times.values)

    def missing(self, rows: Rows) -> Array:
        return np.isnan(self.read(rows))


def _times(rows: Rows, names: list[str], layout: Any, is_date: bool | None) -> Times:
    table = rows.table
    if len(names) > 1:
        return read_times(table, names, layout, is_date)
    if rows.is_index(names[0]):
        return as_times(table.frame.index.to_series(), "index", layout)
    name = rows.same_step(names[0]) or table.resolve(names[0], "The fitted model")
    column = table.column(name)
    if pd.isna(column.array).all():
        return Times(np.full(len(table), np.nan), bool(is_date))
    return as_times(column, name, layout, is_date)


@record("levels")
@dataclass
class Levels:
    """Labels from one column, or a ``unit`` of the calendar from ``dates``."""

    name: str
    levels: list[Any]
    dates: Numbers | None = None
    unit: str | None = None

    @classmethod
    def of_calendar(cls, rows: Rows, column: Any, unit: str, role: str) -> "Levels":
        dates = Numbers.of(rows, column, role)
        if unit not in CALENDAR_UNITS or not dates.is_date:
            raise ValueError(
                f"{role} needs a column of dates, and calendar= one of {listing(CALENDAR_UNITS)}."
            )
        return cls(unit, [], dates, unit)._present(rows)

    def _present(self, rows: Rows) -> Self:
        labels = self._labels(rows)
        present = copy.copy(self)
        present.levels = rows.once_here(
            ("present", *self.columns, self.unit),
            lambda: Labels(rows.take(labels.codes), labels.levels).present(),
        )
        return present

    def _labels(self, rows: Rows) -> Labels:
        def read() -> Labels:
            if self.dates is None:
                return rows.table.labels(rows.table.resolve(self.name, "The fitted model"))
            seconds = self.dates.read(rows.everything)
            times, instants = pd.factorize(np.nan_to_num(seconds))
            part = "day_of_week" if self.unit == "weekday" else str(self.unit)
            present, codes = np.unique(getattr(to_dates(instants), part), return_inverse=True)
            codes = codes[times]
            names = [_WEEKDAYS[day] for day in present] if self.unit == "weekday" else None
            return Labels(np.where(np.isnan(seconds), MISSING, codes), names or present.tolist())

        return rows.once(("labels", *self.columns, self.unit), read)

    @property
    def columns(self) -> list[str]:
        return [self.name] if self.dates is None else self.dates.columns

    def __len__(self) -> int:
        return len(self.levels)

    def read(self, rows: Rows) -> Array:
        """Return codes into ``levels``, `MISSING` or `UNSEEN`."""
        labels = self._labels(rows)
        key = ("codes", *self.columns, self.unit, id(self.levels))
        # The list is kept beside its codes, so that no other list can take over its id.
        return rows.take(rows.once(key, lambda: (labels.recode(self.levels), self.levels))[0])

    def missing(self, rows: Rows) -> Array:
        return rows.take(self._labels(rows).codes) < 0


@record("combinations")
@dataclass
class Combinations:
    """Labels that several columns make together. ``present`` holds their joint codes."""

    parts: list[Levels]
    present: Array

    @property
    def columns(self) -> list[str]:
        return [part.name for part in self.parts]

    @property
    def name(self) -> str:
        return ", ".join(self.columns)

    @cached_property
    def levels(self) -> list[Any]:
        codes = np.unravel_index(self.present, [len(part) for part in self.parts])
        labels = [np.array(p.levels, object)[c] for p, c in zip(self.parts, codes, strict=True)]
        return [", ".join(map(str, each)) for each in zip(*labels, strict=True)]

    def __len__(self) -> int:
        return len(self.present)

    def _joint(self, rows: Rows) -> Array:
        codes = [part.read(rows) for part in self.parts]
        joint = np.ravel_multi_index(codes, [max(len(p), 1) for p in self.parts], mode="clip")
        return np.where(np.any([each < 0 for each in codes], axis=0), UNSEEN, joint)

    def read(self, rows: Rows) -> Array:
        """Return codes into ``levels``, `MISSING` or `UNSEEN`."""

        def read() -> tuple[Array, Combinations]:
            joint = self._joint(rows.everything)
            codes = np.minimum(np.searchsorted(self.present, joint), len(self) - 1)
            codes = np.where(self.present[codes] == joint, codes, UNSEEN)
            return np.where(self.missing(rows.everything), MISSING, codes), self

        # This object is kept beside its codes, so that no other can take over its id.
        return rows.take(rows.once(("codes", id(self)), read)[0])

    def missing(self, rows: Rows) -> Array:
        return np.any([part.missing(rows) for part in self.parts], axis=0)


Categories = Levels | Combinations


def categories_of(rows: Rows, column: Any, role: str) -> Categories:
    """Return the labels that one column, or a list of them, has in these rows."""
    names = rows.names(column, role)
    if name := next(filter(rows.same_step, names), None):
        raise ValueError(
            f"{role} names the exposure {name!r}, whose lag term already models it. Name another "
            "column; if labels of it are meant, put them in a column of their own."
        )
    parts = [Levels(name, [])._present(rows) for name in names]
    if len(parts) == 1:
        return parts[0]
    joint = Combinations(parts, np.zeros(0, int))._joint(rows)
    return Combinations(parts, np.sort(pd.unique(joint[joint >= 0])))


def refuse_unseen(variable: Categories, rows: Rows, remedy: str) -> Array:
    """Return the rows' codes, unless some are of a level that the fit never saw."""
    codes = variable.read(rows)
    if (codes == UNSEEN).any():
        new = rows[codes == UNSEEN]
        found = (
            variable._present(new)
            if isinstance(variable, Levels)
            else categories_of(new, variable.columns, "")
        )
        raise ValueError(
            f"{variable.name!r} has levels that fit never saw: {listing(found.levels)}. It knows "
            f"{listing(variable.levels)}. {remedy}"
        )
    return codes
