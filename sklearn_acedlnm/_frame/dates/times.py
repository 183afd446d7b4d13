"""Times in whatever form they come, as plain numbers: the one reader for ``time=`` and terms."""

import datetime as dt
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from pandas.api import types

from ..._common.aliases import Array, Column, TimeColumns
from ..table import Table, as_numbers, is_blank
from .calendars import DAY, HOUR, MINUTE, WEEK
from .codes import find_code, read_codes
from .layout import SavedLayout, TimeLayout
from .parts import part_as_numbers, read_parts
from .text import common_pattern, read_text, refuse_month_with_two_digits

# The kind of a column is judged by a few distinct cells, sought first among its top rows.
_N_TOP_ROWS, _N_CELLS_JUDGED = 50, 20
_PERIOD_SECONDS = {"min": MINUTE, "h": HOUR, "D": DAY, "W": WEEK}  # by pandas' code
# Daylight saving skips midnight on one day a year at most, so on under this share of many days.
_SKIPPED_MIDNIGHTS = 0.02


@dataclass
class Times:
    """A time column as floats, with NaN for what is missing.

    Attributes
    ----------
    values : ndarray of shape (n_rows,)
        The numbers, or for dates the local wall clock in seconds since 1970.
    is_date : bool
        Whether they are dates.
    instants : ndarray of shape (n_rows,) or None
        The same dates in UTC, where a zone or an offset is known.
    zone : tzinfo or None
        The column's time zone, if it has one.
    layout : TimeLayout
        What a later table needs to be read the same way.
    is_period : bool
        Whether each date is known to be the first day of a period, such as a numbered week.
    period_length : float or None
        The seconds in each of pandas' periods, if they are several hours, days or weeks long.
    """

    values: Array
    is_date: bool
    instants: Array | None = None
    zone: dt.tzinfo | None = None
    layout: TimeLayout = field(default_factory=lambda: TimeLayout())
    is_period: bool = False
    period_length: float | None = None

    def show(self, value: float) -> str:
        """Return one of the values as a message gives it."""
        return str(to_dates(np.array([value]))[0]) if self.is_date else f"{value:.12g}"


def to_dates(seconds: Array) -> pd.DatetimeIndex:
    """Return seconds since 1970 as dates."""
    return pd.DatetimeIndex(np.round(seconds * 1e3).astype(np.int64).astype("datetime64[ms]"))


def to_seconds(dates: pd.DatetimeIndex) -> Array:
    """Return zone-naive dates as seconds since 1970."""
    microseconds = dates.to_numpy().astype("datetime64[us]").view(np.int64)
    return np.where(dates.isna(), np.nan, microseconds / 1e6)


def _as_text(cell: object) -> str:
    if isinstance(cell, bytes):  # as SAS files give text
        cell = cell.decode(errors="replace")
    return str(cell.start_time if isinstance(cell, pd.Period) else cell).strip()


def _first_cells(values: pd.Series | pd.Index) -> list[object]:
    """Return the first few distinct cells that are not blank."""
    for head in (values.array[:_N_TOP_ROWS], values.array):
        distinct = head[~pd.isna(head)].unique()[:_N_CELLS_JUDGED]
        cells = [cell for cell in distinct if not is_blank(cell)]
        if cells:
            break
    return cells


def holds_dates(values: pd.Series | pd.Index) -> bool:
    """Say whether a column is dates, periods or text that looks like dates."""
    if values.dtype.kind == "M" or isinstance(values.dtype, pd.PeriodDtype):
        return True
    if types.is_numeric_dtype(values.dtype) or isinstance(values, pd.MultiIndex):
        return False
    try:
        cells = _first_cells(values)
    except TypeError:  # cells such as lists, which the reader of numbers reports
        return False
    if cells and isinstance(cells[0], dt.date | np.datetime64 | pd.Period):
        return True
    return common_pattern([_as_text(cell) for cell in cells]) is not None


def _parts_of(table: Table, column: TimeColumns) -> list[Column]:
    """Return one column or several as a list. A tuple may also be the name of one column."""
    if isinstance(column, list | np.ndarray | pd.Index):
        return list(column)
    if isinstance(column, tuple) and str(column) not in table.names:
        return list(column)
    return [column]


def time_columns(table: Table, column: TimeColumns, role: str) -> list[str]:
    """Return the names of the one or several columns that hold a time."""
    names = [table.resolve(part, role) for part in _parts_of(table, column)]
    if not names or len(set(names)) < len(names):
        raise ValueError(f"{role} must name one or more different columns; got {column!r}.")
    return names


def read_times(
    table: Table, column: TimeColumns, layout: SavedLayout = None, is_date: bool | None = None
) -> Times:
    """Read the time or the numbers that a term or ``time=`` names, in one column or several.

    After a fit, ``layout`` and ``is_date`` are what the `Times` of that fit held.
    """
    names = time_columns(table, column, "A term")
    if len(names) == 1:
        return as_times(table.column(names[0]), names[0], layout, is_date)
    return _parts_as_times(table, names, layout.copy() if isinstance(layout, dict) else {})


def _parts_as_times(table: Table, names: list[str], layout: TimeLayout) -> Times:
    """Read a time in several columns, of which one may be a whole date."""
    parts: dict[str, Array] = {}
    shown: list[str | None] = []
    for name in names:
        cells = table.column(name)
        if "date" not in shown and (holds_dates(cells) or _holds_day_codes(cells, name, layout)):
            date = as_times(cells, name, layout.get("date"))
            layout["date"], layout["date column"] = date.layout, name
            parts[name] = date.values
            shown.append("date")
        else:
            parts[name], unit = part_as_numbers(cells, name)
            shown.append(unit)
    seconds = read_parts(parts, shown, layout)
    return Times(seconds, is_date=True, layout=layout, is_period="unit" in layout)


def _holds_day_codes(cells: pd.Series, name: str, layout: TimeLayout) -> bool:
    """Say whether a part holds dates such as 20010304, or did so in the fit."""
    if "parts" in layout:
        return layout.get("date column") == name
    return types.is_numeric_dtype(cells.dtype) and find_code(as_numbers(cells, name)) == "day"


def _own_layout(saved: SavedLayout) -> TimeLayout:
    """Return a layout that the readers may write to."""
    if saved is None:
        return {}
    if isinstance(saved, dict):
        return saved.copy()
    return {"day_first": saved}


def as_times(
    series: pd.Series, name: str, layout: SavedLayout = None, is_date: bool | None = None
) -> Times:
    """Read one column of numbers, codes, dates, periods or text. Durations become days."""
    layout = _own_layout(layout)
    were_numbers = layout.pop("numbers", False) or is_date is False
    if series.dtype.kind == "m":
        days = (series / pd.Timedelta(days=1)).to_numpy(dtype=float, na_value=np.nan)
        return Times(days, is_date=False, layout={"numbers": True})
    if not holds_dates(series):
        values = _numbers(series, name)
        code = None if were_numbers else layout.get("code") or find_code(values)
        if code is None:
            return Times(values, is_date=False, layout={"numbers": True})
        layout["code"] = code
        seconds = read_codes(values, name, layout)
        return Times(seconds, is_date=True, layout=layout, is_period="unit" in layout)
    if isinstance(series.dtype, pd.PeriodDtype):
        starts = pd.DatetimeIndex(series.dt.start_time)
        length = _length_of_multiple(series.dtype.freq)
        return Times(to_seconds(starts), is_date=True, is_period=True, period_length=length)
    if series.dtype.kind == "M":
        dates = pd.DatetimeIndex(series)
        if dates.tz is None:
            return Times(to_seconds(dates), is_date=True)
        utc = to_seconds(dates.tz_convert(None))
        return Times(_wall_clock(dates), is_date=True, instants=utc, zone=dates.tz)
    return _text_as_times(series, name, layout)


def _length_of_multiple(frequency: pd.DateOffset) -> float | None:
    """Return the seconds in a period such as "2W" or "3D". Months have no fixed number."""
    unit = _PERIOD_SECONDS.get(frequency.rule_code.partition("-")[0])
    return None if unit is None or frequency.n == 1 else frequency.n * unit


def _wall_clock(dates: pd.DatetimeIndex) -> Array:
    """Return the local time in seconds. Days that are stamped at their start all get midnight.

    Where daylight saving skips midnight, as it did in Brazil, one day a year starts at 01:00.
    """
    wall = to_seconds(dates.tz_localize(None))
    late = wall % DAY > 0
    if late.any() and (wall[late] % DAY <= HOUR).all():
        just_before = to_seconds((dates[late] - pd.Timedelta(seconds=1)).tz_localize(None))
        if (just_before // DAY < wall[late] // DAY).all():
            return wall - wall % DAY
    return wall


def _numbers(series: pd.Series, name: str) -> Array:
    """Return a column as numbers, with advice that suits a time if it holds none."""
    try:
        return as_numbers(series, name)
    except ValueError as error:
        if types.is_numeric_dtype(series.dtype):
            raise
        first = str(_first_cells(series)[0])
        if any(map(str.isdigit, first)):
            refuse_month_with_two_digits(first, name)
        raise ValueError(
            f"{error} If the column holds dates, convert it with pandas.to_datetime; if it "
            f"holds categories, its term is Factor({name!r})."
        ) from None


def _text_as_times(series: pd.Series, name: str, layout: TimeLayout) -> Times:
    """Read text, or objects that print as dates. Each distinct cell is read once."""
    which, distinct = pd.factorize(series)
    cells = list(distinct)
    filled = [i for i, cell in enumerate(cells) if not is_blank(cell)]
    texts = [_as_text(cells[i]) for i in filled]
    # One more entry stays NaN, for the missing cells, whose index is -1.
    wall, offsets = np.full((2, len(cells) + 1), np.nan)
    wall[filled], offsets[filled] = read_text(texts, name, layout)
    instants = None if np.isnan(offsets).all() else (wall - np.nan_to_num(offsets))[which]
    if instants is not None:  # as in `_wall_clock`, but an offset does not tell the zone's rules
        hours = wall[filled] % DAY / HOUR
        if np.isin(hours, (0, 1)).all() and hours.mean() < _SKIPPED_MIDNIGHTS:
            wall -= wall % DAY
    times = Times(wall[which], True, instants, layout=layout, is_period="unit" in layout)
    if isinstance(first := cells[filled[0]], pd.Period):
        times.is_period, times.period_length = True, _length_of_multiple(first.freq)
    return times
