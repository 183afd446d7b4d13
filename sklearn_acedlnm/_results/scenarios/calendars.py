"""Times as climate models write them: in years of 360 or 365 days, and far beyond any fit.

pandas cannot hold 30 February, so dates are kept as their year, month and day. Each calendar then
gives its own count of steps, and a series takes the one in which it has the fewest gaps.
"""

from dataclasses import dataclass
from operator import attrgetter
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._common.aliases import Array
from ..._frame.dates import DAY, HOUR, MINUTE, YEAR, to_dates
from ..._frame.exposure import Axis
from ..._frame.grid import Grid
from ..._frame.table import Table

_MONTH_DAYS = np.array([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
# The days of each month in the calendars whose years are all alike, by their names in the CF
# conventions.
_EVEN_CALENDARS = {
    "noleap": _MONTH_DAYS,
    "360_day": np.full(12, 30),
    "all_leap": _MONTH_DAYS + (np.arange(12) == 1),
}
_MONTH = np.timedelta64(1, "M")
_FIELDS = ("year", "month", "day", "hour", "minute")
# Dates as text: 2050-02-30, 20500230, and 30/02/2050 or 02/30/2050. As in a fit, the time of day is
# that on the clock, whatever zone follows it.
_DAYS = (
    r"(\d{4,5})[-/.](\d\d?)[-/.](\d\d?)",
    r"(\d{4})(\d\d)(\d\d)",
    r"(\d\d?)[-/.](\d\d?)[-/.](\d{4})",
)
_TIME_OF_DAY = r"(?:[T ](\d\d?):?(\d\d)(?::?\d\d(?:\.\d+)?)? ?(?:Z|UTC|[+-]\d\d:?\d\d)?)?"
_FIRST_CODE, _LAST_CODE = 1000_01_01, 9999_12_31  # of dates as numbers
_ROUNDING = 1e-6  # of a place in the year, in steps; it must not move a time into the step before


class Dates(NamedTuple):
    """Dates of any calendar, as whole numbers."""

    year: Array
    month: Array  # from 1
    day: Array  # from 1
    second: Array  # since midnight


class Reading(NamedTuple):
    """Some times on one calendar."""

    steps: Array  # since any origin, in the model's steps; NaN where the calendar has no such date
    # The year times `Dating.n_seasons`, plus the time of year. 29 February shares the day before's.
    slots: Array
    length: float = 1.0  # of a step, in real steps: a year has the same events in any calendar


@dataclass
class Dating:
    """The times of a table's rows.

    Attributes
    ----------
    name : str
        Their column.
    ranks : ndarray of shape (n_rows,)
        The place of each row's time among the distinct ones, which are in order.
    readings : list of Reading
        The distinct times on each calendar, the standard one first.
    n_seasons : int
        The times of year that the model's step tells apart.
    dates : Dates or None
        The distinct times, unless they are plain numbers.
    """

    name: str
    ranks: Array
    readings: list[Reading]
    n_seasons: int
    dates: Dates | None

    @classmethod
    def read(cls, table: Table, axis: Axis) -> "Dating":
        """Read the column that the fit took as its time."""
        grid, name = axis.grid, axis.timeline.time
        n_seasons = 1 if grid.days is None else _n_seasons(grid.days)
        dates = None if grid.clock in ("number", "instant") else _written_dates(table, axis)
        if dates is None:
            times = axis.timeline.times(table, np.zeros(len(table), np.int64))
            steps = grid.coordinates(times, name)  # refuses dates for numbers, and the reverse
            if not times.is_date:
                return cls._of_numbers(name, times.values, steps, grid, n_seasons)
            on_utc = grid.clock == "instant" and times.instants is not None
            codes, distinct = pd.factorize(times.instants if on_utc else times.values)
            dates = codes, _split(to_dates(distinct))
        codes, each = dates

        # Daily means are often stamped at noon, so only steps under a day keep the time of day.
        assert grid.days is not None
        second = each.second if grid.days < 1 else np.zeros_like(each.second)
        order = ((each.year * 100 + each.month) * 100 + each.day) * int(DAY) + second
        _, first, ranks = np.unique(order, return_index=True, return_inverse=True)
        each = Dates(*(part[first] for part in each._replace(second=second)))
        calendars = [None, *_EVEN_CALENDARS.values()]
        readings = [_reading(each, months, grid, n_seasons) for months in calendars]
        unread = np.all([np.isnan(reading.steps) for reading in readings], axis=0)
        if unread.any():
            year, month, day, _ = (part[unread.argmax()] for part in each)
            raise ValueError(
                f"{name!r} has {year}-{month:02}-{day:02}, which is a date in no calendar. Correct "
                "it, or drop its rows."
            )
        return cls(name, ranks[codes], readings, n_seasons, each)

    @classmethod
    def _of_numbers(
        cls, name: str, values: Array, steps: Array, grid: Grid, n_seasons: int
    ) -> "Dating":
        """Return numbered times. They count from the same zero as in the fit, whatever that is."""
        distinct, first, ranks = np.unique(values, return_index=True, return_inverse=True)
        slots = np.rint(steps[first])
        if grid.duration is not None:
            slots = np.floor((grid.elapsed(distinct) + grid.duration / 2) / YEAR * n_seasons)
        return cls(name, ranks, [Reading(steps[first], slots.astype(np.int64))], n_seasons, None)

    def reading_of(self, ranks: Array) -> Reading:
        """Return the calendar in which a series with these times has the most steps in a row."""

        def n_in_a_row(reading: Reading) -> int:
            steps = reading.steps[ranks]
            return -1 if np.isnan(steps).any() else np.isclose(np.diff(steps), 1.0).sum()

        best = max(self.readings, key=n_in_a_row)
        if n_in_a_row(best) < 0:
            raise ValueError(
                f"One series of scenarios mixes calendars in {self.name!r}, with both 30 February "
                "and a 31st. Name the column that tells the climate models apart with ensemble=."
            )
        return best


def _n_seasons(days: float) -> int:
    return 365 * round(1 / days) if days < 1 else max(round(365 / days), 1)


def _split(dates: pd.DatetimeIndex) -> Dates:
    second = (dates - dates.normalize()).total_seconds()
    parts = (dates.year, dates.month, dates.day, second)
    return Dates(*(np.asarray(part, np.int64) for part in parts))


def _written_dates(table: Table, axis: Axis) -> tuple[Array, Dates] | None:
    """Return each row's code and the dates, if they are written in a way that any calendar has.

    Those are cftime's objects, text such as 2050-02-30, numbers such as 20500230, and columns of
    year, month and day. None leaves the column to the usual reader.
    """
    timeline = axis.timeline
    units = (timeline.layout or {}).get("parts", [])
    if sorted(units) == ["day", "month", "year"]:
        parts = [table.column(table.resolve(name, "time")) for name in timeline.parts]
        if any(part.dtype.kind not in "iu" or part.isna().any() for part in parts):
            return None
        year, month, day = (parts[units.index(u)].to_numpy(np.int64) for u in Dates._fields[:3])
        return _from_codes((year * 100 + month) * 100 + day)
    if timeline.parts:
        return None
    if timeline.source == "index" and timeline.time not in table.names:
        column = table.frame.index.to_series()
    else:
        column = table.column(table.resolve(timeline.time, "time"))
    if column.isna().any():
        return None
    if isinstance(column.dtype, pd.CategoricalDtype):
        found = _dates_in(column.cat.categories.to_series())
        return None if found is None else _used(found[0][column.cat.codes], found[1])
    return _dates_in(column)


def _dates_in(column: pd.Series) -> tuple[Array, Dates] | None:
    """Return `_written_dates` for one column."""
    if column.dtype.kind == "M":
        return None
    if column.dtype.kind in "iuf":
        days = column.to_numpy(float).astype(np.int64)  # CDO writes noon as 20500230.5
        is_coded = days.min() >= _FIRST_CODE and days.max() <= _LAST_CODE
        return _from_codes(days) if is_coded else None
    if column.dtype == object and all(map(_has_fields, _one_of_each_type(column))):
        # Objects of two calendars cannot be compared, so they are read one by one.
        fields = map(attrgetter(*_FIELDS), column.to_numpy())
        numbers = np.fromiter(fields, np.dtype((np.int32, 5)), len(column))
        return np.arange(len(column)), _from_fields(numbers)
    codes, distinct = pd.factorize(column)
    if not all(isinstance(cell, str) for cell in distinct):
        return None
    written = _fields_of_text(pd.Series(distinct, dtype=object).str.strip())
    return None if written is None else (codes, _from_fields(written))


def _used(codes: Array, dates: Dates) -> tuple[Array, Dates]:
    """Return the codes and the dates, without the dates that no row has."""
    codes, used = pd.factorize(codes)
    return codes, Dates(*(part[used] for part in dates))


def _fields_of_text(texts: pd.Series) -> Array | None:
    """Return rows of `_FIELDS`, or None unless each text is plainly a date."""
    fields = np.full((len(texts), len(_FIELDS)), np.nan)
    for pattern in _DAYS:  # climate models that are joined in one table may each have their own
        unread = np.isnan(fields[:, 0])
        found = texts[unread].str.extract(f"^{pattern}{_TIME_OF_DAY}$").astype(float).to_numpy()
        if pattern is _DAYS[-1] and len(found):
            is_day = (found[:, :2] > 12).any(axis=0)
            if is_day.sum() != 1:  # nothing here tells the day from the month
                return None
            found = found[:, [2, is_day.argmin(), is_day.argmax(), 3, 4]]
        fields[unread] = found
    return None if np.isnan(fields[:, 0]).any() else np.nan_to_num(fields)


def _one_of_each_type(column: pd.Series) -> list[object]:
    return list({type(cell): cell for cell in column.to_numpy()}.values())


def _has_fields(cell: object) -> bool:
    return all(hasattr(cell, field) for field in _FIELDS) and not isinstance(cell, pd.Period)


def _from_fields(fields: Array) -> Dates:
    """Return dates from rows of `_FIELDS`."""
    year, month, day, hour, minute = fields.T.astype(np.int64)
    return Dates(year, month, day, hour * int(HOUR) + minute * int(MINUTE))


def _from_codes(values: Array) -> tuple[Array, Dates]:
    codes, distinct = pd.factorize(values)
    return codes, Dates(distinct // 10_000, distinct // 100 % 100, distinct % 100, 0 * distinct)


def _reading(dates: Dates, month_days: Array | None, grid: Grid, n_seasons: int) -> Reading:
    """Return dates on the calendar with these days in each month; None is the standard one."""
    year, day = dates.year, dates.day - 1
    month = (dates.month - 1).clip(0, 11)

    # 1. Count the days since some origin.
    if month_days is None:
        first = (12 * (year - 1970) + month).astype("datetime64[M]")
        start, end = (
            each.astype("datetime64[D]").astype(np.int64) for each in (first, first + _MONTH)
        )
    else:
        start = year * month_days.sum() + (np.cumsum(month_days) - month_days)[month]
        end = start + month_days[month]
    exists = (month == dates.month - 1) & (day >= 0) & (start + day < end)
    assert grid.days is not None
    if grid.clock == "month":
        steps = (12 * year + month) / grid.step
        return Reading(np.where(exists, steps, np.nan), year * n_seasons + month * n_seasons // 12)
    steps = np.where(exists, (start + day + dates.second / DAY) / grid.days, np.nan)

    # 2. Find the same place in a year of 365 days. A shorter year is stretched to that.
    stretch = 1.0
    in_year = (np.cumsum(_MONTH_DAYS) - _MONTH_DAYS)[month] + day.clip(max=_MONTH_DAYS[month] - 1)
    if month_days is not None and month_days.sum() < 365:
        stretch = 365 / month_days.sum()
        in_year = np.floor((start + day - year * month_days.sum() + 0.5) * stretch)
    season = np.floor((in_year + dates.second / DAY) * n_seasons / 365 + _ROUNDING)
    return Reading(steps, year * n_seasons + season.astype(np.int64), stretch)
