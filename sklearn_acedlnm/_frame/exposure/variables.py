"""The variables that a fitted term keeps: which columns it reads, and as what.

Each has ``read``, which returns one number or code for each of some `Rows`, and ``missing``.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from ..._common.aliases import Array, Label
from ..._saving.state import record
from ..dates import DAY, HOUR, SavedLayout, Times, as_times, read_times, to_dates
from ..grid import Grid
from ..table import MISSING, UNSEEN, Columns, Labels, listing
from .axis import settled_reading
from .rows import Rows

CALENDAR_UNITS = ("hour", "weekday", "month", "year")
# The units that need no origin: their seconds, and how many make a cycle.
_COUNTED_UNITS = {"hour": (HOUR, 24), "weekday": (DAY, 7)}
_WEEKDAYS = ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"]


@record("numbers")
@dataclass
class Numbers:
    """Numbers, or dates as seconds, which may be spread over several columns.

    A time in plain numbers has a ``grid`` if ``step="day"`` or the like has said what they count.
    """

    columns: list[str]
    is_date: bool
    layout: SavedLayout = None
    grid: Grid | None = None

    @classmethod
    def of(cls, rows: Rows, column: Columns, role: str) -> "Numbers":
        """Return the variable that a term's ``column`` names. ``role`` is for messages."""
        names = rows.names(column, role)
        layout, grid = settled_reading(rows.table, ", ".join(names))
        times = rows.once(("times", *names), lambda: _times(rows, names, layout, None))
        return cls(names, times.is_date, times.layout, grid)

    @property
    def unit(self) -> float | None:
        """The seconds that one of the values counts, if that is known."""
        if self.is_date:
            return 1.0
        return None if self.grid is None else self.grid.unit

    def seconds(self, rows: Rows) -> Array:
        """Return values of a known `unit` in seconds: since 1970, or since the numbers' zero."""
        values = self.read(rows)
        return values if self.grid is None else self.grid.elapsed(values)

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


def _times(rows: Rows, names: list[str], layout: SavedLayout, is_date: bool | None) -> Times:
    """Read the whole table's values, from columns, from the index or from an exposure's lag 0."""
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


def _calendar_labels(seconds: Array, unit: str) -> Labels:
    """Return one of `CALENDAR_UNITS` for each date, working on the distinct dates."""
    which, distinct = pd.factorize(np.nan_to_num(seconds))
    numbers = getattr(to_dates(distinct), "day_of_week" if unit == "weekday" else unit)
    present, codes = np.unique(numbers, return_inverse=True)
    levels = present.tolist()
    if unit == "weekday":
        levels = [_WEEKDAYS[day] for day in levels]
    return Labels(np.where(np.isnan(seconds), MISSING, codes[which]), levels)


def _counted_labels(seconds: Array, unit: str) -> Labels:
    """Return the hour or the weekday of times whose zero is unknown, and so the weekdays' names."""
    length, count = _COUNTED_UNITS[unit]
    present, codes = np.unique(np.nan_to_num(seconds) // length % count, return_inverse=True)
    levels: list[Label] = [int(number) for number in present]
    if unit == "weekday":
        levels = [f"day {number} of 7" for number in levels]
    return Labels(np.where(np.isnan(seconds), MISSING, codes), levels)


@record("levels")
@dataclass
class Levels:
    """Labels from one column, or a ``unit`` of the calendar from ``dates``."""

    name: str
    levels: list[Label]
    dates: Numbers | None = None
    unit: str | None = None

    @classmethod
    def of_calendar(cls, rows: Rows, column: Columns, unit: str, role: str) -> "Levels":
        """Return the hours, weekdays, months or years that these rows' dates have."""
        dates = Numbers.of(rows, column, role)
        is_counted = dates.grid is not None and unit in _COUNTED_UNITS
        if unit not in CALENDAR_UNITS or not (dates.is_date or is_counted):
            raise ValueError(
                f"{role} needs a column of dates, and calendar= one of {listing(CALENDAR_UNITS)}. "
                'Numbers have hours and weekdays if they are the time, with step="day" or the like.'
            )
        return cls(unit, [], dates, unit)._present(rows)

    def _present(self, rows: Rows) -> Self:
        """Return this variable with just the levels that occur in these rows."""
        labels = self._labels(rows)
        levels = rows.once_here(
            ("present", *self.columns, self.unit),
            lambda: Labels(rows.take(labels.codes), labels.levels).present(),
        )
        return replace(self, levels=levels)

    def _labels(self, rows: Rows) -> Labels:
        """Return the labels of the whole table."""

        def read() -> Labels:
            if self.dates is None:
                return rows.table.labels(rows.table.resolve(self.name, "The fitted model"))
            labels_of = _calendar_labels if self.dates.is_date else _counted_labels
            return labels_of(self.dates.seconds(rows.everything), str(self.unit))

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
        codes, _ = rows.once(key, lambda: (labels.recode(self.levels), self.levels))
        return rows.take(codes)

    def missing(self, rows: Rows) -> Array:
        return rows.take(self._labels(rows).codes) < 0


@record("combinations")
@dataclass
class Combinations:
    """Labels that several columns make together. ``present`` holds their joint codes."""

    parts: list[Levels]
    present: Array  # (n_levels,), increasing

    @property
    def columns(self) -> list[str]:
        return [part.name for part in self.parts]

    @property
    def name(self) -> str:
        return ", ".join(self.columns)

    @cached_property
    def levels(self) -> list[Label]:
        codes = np.unravel_index(self.present, [len(part) for part in self.parts])
        labels = [
            np.array(part.levels, object)[own] for part, own in zip(self.parts, codes, strict=True)
        ]
        return [", ".join(map(str, each)) for each in zip(*labels, strict=True)]

    def __len__(self) -> int:
        return len(self.present)

    def _joint(self, rows: Rows) -> Array:
        """Return each row's cell in the table of all combinations, or `UNSEEN` if it has none."""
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
        codes, _ = rows.once(("codes", id(self)), read)
        return rows.take(codes)

    def missing(self, rows: Rows) -> Array:
        return np.any([part.missing(rows) for part in self.parts], axis=0)


Categories = Levels | Combinations


def categories_of(rows: Rows, column: Columns, role: str) -> Categories:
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
        found: Categories
        if isinstance(variable, Levels):
            found = variable._present(new)
        else:
            found = categories_of(new, variable.columns, "")
        raise ValueError(
            f"{variable.name!r} has levels that fit never saw: {listing(found.levels)}. It knows "
            f"{listing(variable.levels)}. {remedy}"
        )
    return codes
