"""Times in whatever form they come, as plain numbers."""

import datetime as dt
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from .._typing import Array
from .table import Table, as_numbers

DAY = 86_400.0  # dates are seconds since 1970
_ISO = re.compile(r"\d{4}[-/]\d{1,2}([-/]\d{1,2}([T ].*)?)?$")
_OFFSET = r"(?<=\d\d:\d\d)([:.\d]*)\s?(?:Z|[+-]\d\d(?::?\d\d)?)$"
_DAY_AND_MONTH = re.compile(r"\d{1,2}([-/.])\d{1,2}\1\d{4}( \d{1,2}:\d\d(:\d\d)?)?$")


@dataclass
class Times:
    """A time column as floats, with NaN for what is missing.

    For dates, ``values`` is the wall clock; ``instants`` is UTC where a zone or offset is known.
    ``day_first`` records how text such as 25/04/2001 was read.
    """

    values: Array
    is_date: bool
    instants: Array | None = None
    zone: Any = None
    day_first: bool | None = None
    is_period: bool = False

    @property
    def layout(self) -> Any:
        """Return what a later table needs to be read the same way, as built-in types."""
        return self.day_first

    def show(self, value: float) -> str:
        return str(to_dates(np.array([value]))[0]) if self.is_date else f"{value:g}"


def to_dates(seconds: Array) -> pd.DatetimeIndex:
    """Return seconds since 1970 as dates."""
    return pd.DatetimeIndex(np.round(seconds * 1e3).astype(np.int64).astype("datetime64[ms]"))


def to_seconds(dates: pd.DatetimeIndex) -> Array:
    """Return zone-naive dates as seconds since 1970."""
    microseconds = dates.to_numpy().astype("datetime64[us]").view(np.int64)
    return np.where(dates.isna(), np.nan, microseconds / 1e6)


def holds_dates(values: pd.Series | pd.Index) -> bool:
    """Say whether a column is dates, periods or text that looks like dates."""
    if values.dtype.kind == "M" or isinstance(values.dtype, pd.PeriodDtype):
        return True
    if types.is_numeric_dtype(values.dtype) or isinstance(values, pd.MultiIndex):
        return False
    present = np.flatnonzero(~np.asarray(pd.isna(values)))
    first = values.array[present[0]] if len(present) else None
    if isinstance(first, str):
        return bool(_ISO.match(first.strip()) or _DAY_AND_MONTH.match(first.strip()))
    return isinstance(first, dt.date | np.datetime64 | pd.Period)


def read_times(table: Table, column: Any, layout: Any = None, is_date: bool | None = None) -> Times:
    """Read the time or the numbers that a term or ``time=`` names.

    After a fit, ``layout`` and ``is_date`` are what the `Times` of that fit held.
    """
    name = table.resolve(column, "A term")
    return as_times(table.column(name), name, layout)


def as_times(series: pd.Series, name: str, day_first: bool | None = None) -> Times:
    """Read numbers, dates, periods or text. ``day_first`` settles text that reads both ways."""
    if series.dtype.kind == "m":
        return Times((series / pd.Timedelta(days=1)).to_numpy(dtype=float), is_date=False)
    if not holds_dates(series):
        try:
            return Times(as_numbers(series, name), is_date=False)
        except ValueError as error:
            raise ValueError(
                f"{error} If the column holds dates, convert it with pandas.to_datetime; if it "
                f"holds categories, its term is Factor({name!r})."
            ) from None
    if isinstance(series.dtype, pd.PeriodDtype):
        return Times(to_seconds(pd.DatetimeIndex(series.dt.start_time)), True, is_period=True)
    if series.dtype.kind == "M":
        dates = pd.DatetimeIndex(series)
        if dates.tz is None:
            return Times(to_seconds(dates), is_date=True)
        wall, utc = dates.tz_localize(None), dates.tz_convert(None)
        return Times(to_seconds(wall), True, to_seconds(utc), dates.tz)

    codes, distinct = pd.factorize(series.astype(object))
    text = pd.Index(
        [str(v.start_time if isinstance(v, pd.Period) else v).strip() for v in distinct],
        dtype=object,
    )
    times = _parse_text(text, name, day_first)
    times.values = np.append(times.values, np.nan)[codes]
    if times.instants is not None:
        times.instants = np.append(times.instants, np.nan)[codes]
    return times


def _parse_text(text: pd.Index, name: str, day_first: bool | None) -> Times:
    def read(strings: pd.Index, layout: str, utc: bool = False) -> pd.DatetimeIndex:
        return pd.to_datetime(strings, format=layout, errors="coerce", utc=utc).tz_localize(None)

    def check(dates: pd.DatetimeIndex) -> Array:
        unread = dates.isna() & (text != "")
        if unread.any():
            raise ValueError(
                f"{name!r} holds dates as text, but {text[unread][0]!r} is not one in the same "
                "layout. Correct it, or convert the column with pandas.to_datetime."
            )
        return to_seconds(dates)

    match = _DAY_AND_MONTH.match(text[0])
    if match is None:
        wall = text.str.replace(_OFFSET, r"\1", regex=True)
        times = Times(check(read(wall, "ISO8601")), is_date=True)
        if (wall != text).any():
            times.instants = check(read(text, "ISO8601", utc=True))
        return times

    clock = " %H:%M:%S" if match[3] else " %H:%M" if match[2] else ""
    readings = {
        True: read(text, match[1].join(["%d", "%m", "%Y"]) + clock),
        False: read(text, match[1].join(["%m", "%d", "%Y"]) + clock),
    }
    failures = {order: dates.isna().sum() for order, dates in readings.items()}
    if failures[True] != failures[False]:
        day_first = bool(failures[True] < failures[False])
    elif day_first is None and not readings[True].equals(readings[False]):
        raise ValueError(
            f"The dates in {name!r}, such as {text[readings[True] != readings[False]][0]!r}, are "
            "ambiguous: they fit both day/month and month/day. Convert the column with "
            "pandas.to_datetime(..., format=...), or write ISO dates (2001-03-04)."
        )
    return Times(check(readings[bool(day_first)]), is_date=True, day_first=day_first)
