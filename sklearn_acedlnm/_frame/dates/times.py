"""Times in whatever form they come, as plain numbers: the one reader for ``time=`` and terms."""

import datetime as dt
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ..._typing import Array
from ..table import Table, as_numbers, is_blank
from .calendars import DAY as DAY  # dates are seconds since 1970
from .codes import find_code, read_codes
from .parts import part_as_numbers, read_parts
from .text import common_layout, read_text, refuse_month_with_two_digits


@dataclass
class Times:
    """A time column as floats, with NaN for what is missing.

    For dates, ``values`` is the wall clock; ``instants`` is UTC where a zone or offset is known.
    ``layout`` holds, as built-in types, what a later table needs to be read the same way: that
    these are plain ``numbers``, or the kind of ``code``, the ``unit`` that it counts, whether the
    day comes first, how ``weeks`` are numbered, and what the ``parts`` in several columns are.
    """

    values: Array
    is_date: bool
    instants: Array | None = None
    zone: Any = None
    layout: dict[str, Any] = field(default_factory=dict)
    is_period: bool = False

    def show(self, value: float) -> str:
        return str(to_dates(np.array([value]))[0]) if self.is_date else f"{value:.12g}"


def to_dates(seconds: Array) -> pd.DatetimeIndex:
    """Return seconds since 1970 as dates."""
    return pd.DatetimeIndex(np.round(seconds * 1e3).astype(np.int64).astype("datetime64[ms]"))


def to_seconds(dates: pd.DatetimeIndex) -> Array:
    """Return zone-naive dates as seconds since 1970."""
    microseconds = dates.to_numpy().astype("datetime64[us]").view(np.int64)
    return np.where(dates.isna(), np.nan, microseconds / 1e6)


def _as_text(cell: Any) -> str:
    if isinstance(cell, bytes):  # as SAS files give text
        cell = cell.decode(errors="replace")
    return str(cell.start_time if isinstance(cell, pd.Period) else cell).strip()


def _first_cells(values: pd.Series | pd.Index) -> list[Any]:
    """Return the first few distinct cells that are not blank."""
    for head in (values.array[:50], values.array):
        cells = [cell for cell in head[~pd.isna(head)].unique()[:20] if not is_blank(cell)]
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
    return common_layout([_as_text(cell) for cell in cells]) is not None


def time_columns(table: Table, column: Any, role: str) -> list[str]:
    """Return the names of the one or several columns that hold a time."""
    several = isinstance(column, list | np.ndarray | pd.Index) or (
        isinstance(column, tuple) and str(column) not in table.names
    )
    names = [table.resolve(part, role) for part in (column if several else [column])]
    if not names or len(set(names)) < len(names):
        raise ValueError(f"{role} must name one or more different columns; got {column!r}.")
    return names


def read_times(table: Table, column: Any, layout: Any = None, is_date: bool | None = None) -> Times:
    """Read the time or the numbers that a term or ``time=`` names, in one column or several.

    After a fit, ``layout`` and ``is_date`` are what the `Times` of that fit held.
    """
    names = time_columns(table, column, "A term")
    if len(names) == 1:
        return as_times(table.column(names[0]), names[0], layout, is_date)
    layout = dict(layout) if isinstance(layout, dict) else {}
    parts, shown, date = {}, [], None
    for name in names:
        cells = table.column(name)
        if date is None and (holds_dates(cells) or _holds_day_codes(cells, name, layout)):
            date = as_times(cells, name, layout.get("date"))
            parts[name], unit, layout["date"] = date.values, "date", date.layout
            layout["date column"] = name
        else:
            parts[name], unit = part_as_numbers(cells, name)  # type: ignore[assignment]
        shown.append(unit)
    seconds = read_parts(parts, list(shown), layout)
    return Times(seconds, True, layout=layout, is_period="unit" in layout)


def _holds_day_codes(cells: pd.Series, name: str, layout: dict[str, Any]) -> bool:
    if "parts" in layout:
        return layout.get("date column") == name
    return types.is_numeric_dtype(cells.dtype) and find_code(as_numbers(cells, name)) == "day"


def as_times(
    series: pd.Series, name: str, layout: Any = None, is_date: bool | None = None
) -> Times:
    """Read one column of numbers, codes, dates, periods or text."""
    if not isinstance(layout, dict):  # models of format 1 kept only whether the day came first
        layout = {} if layout is None else {"day_first": layout}
    numbers = layout.get("numbers") or is_date is False
    layout = {key: value for key, value in layout.items() if key != "numbers"}
    if series.dtype.kind == "m":
        days = (series / pd.Timedelta(days=1)).to_numpy(dtype=float, na_value=np.nan)
        return Times(days, False, layout={"numbers": True})
    if not holds_dates(series):
        values = _numbers(series, name)
        code = None if numbers else layout.get("code") or find_code(values)
        if code is None:
            return Times(values, False, layout={"numbers": True})
        layout["code"] = code
        seconds = read_codes(values, name, layout)
        return Times(seconds, True, layout=layout, is_period="unit" in layout)
    if isinstance(series.dtype, pd.PeriodDtype):
        return Times(to_seconds(pd.DatetimeIndex(series.dt.start_time)), True, is_period=True)
    if series.dtype.kind == "M":
        dates = pd.DatetimeIndex(series)
        if dates.tz is None:
            return Times(to_seconds(dates), is_date=True)
        wall, utc = dates.tz_localize(None), dates.tz_convert(None)
        return Times(to_seconds(wall), True, to_seconds(utc), dates.tz)
    return _text_as_times(series, name, layout)


def _numbers(series: pd.Series, name: str) -> Array:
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


def _text_as_times(series: pd.Series, name: str, layout: dict[str, Any]) -> Times:
    codes, distinct = pd.factorize(series)
    cells = list(distinct)
    filled = [i for i, cell in enumerate(cells) if not is_blank(cell)]
    periods = isinstance(cells[filled[0]], pd.Period)
    texts = [_as_text(cells[i]) for i in filled]
    wall, offsets = np.full((2, len(cells) + 1), np.nan)
    wall[filled], offsets[filled] = read_text(texts, name, layout)
    instants = None if np.isnan(offsets).all() else (wall - np.nan_to_num(offsets))[codes]
    return Times(wall[codes], True, instants, None, layout, periods or "unit" in layout)
