"""Dates spread over several columns, such as year, month and day."""

import re

import numpy as np
import pandas as pd

from ..._common.aliases import Array
from ..table import as_numbers, listing
from . import calendars
from .calendars import (
    DAY,
    FIRST_YEAR,
    HOUR,
    LAST_FOUR_DIGIT_YEAR,
    LAST_YEAR,
    MINUTE,
    is_whole_between,
)
from .layout import TimeLayout
from .text import split_stamp
from .words import month_number, unit_in_name

# The sets of units that make up a time, in the order in which they are tried.
_PERIODS = [["year", "month"], ["year", "week"], ["year", "quarter"]]
_DAYS = [
    ["date"],
    ["year", "month", "day"],
    ["year", "day of year"],
    ["year", "week", "weekday"],
]
_TIMES_OF_DAY: list[list[str]] = [[], ["hour"], ["hour", "minute"]]
_COMBINATIONS = _PERIODS + [day + time for day in _DAYS for time in _TIMES_OF_DAY]
# A column is taken for one of these only if its cells or its name say so.
_NEVER_GUESSED = {"date", "quarter", "weekday"}
# The largest number that a column may hold, if it is to be guessed to count each unit.
_LARGEST = {
    "year": LAST_FOUR_DIGIT_YEAR,
    "month": 12,
    "day": 31,
    "week": 53,
    "day of year": 366,
    "hour": 2400,  # 13:30 may be written 1330
    "minute": 59,
}
_PREFIXES = {"week": r"(?i)w(eek|k)? ?(?=\d)", "quarter": r"(?i)q(?=\d)"}  # as in W09 and Q3


def part_as_numbers(column: pd.Series, name: str) -> tuple[Array, str | None]:
    """Return a part's numbers, and its unit where the cells show it: month names or 13:30."""
    if column.dtype.kind == "m":
        return (column / pd.Timedelta(hours=1)).to_numpy(float), "hour"
    if pd.api.types.is_numeric_dtype(column.dtype):
        return as_numbers(column, name), None
    which, distinct = pd.factorize(column.astype(object))
    texts = [str(value).strip() for value in distinct]
    if not texts:
        return as_numbers(column, name), None

    def by_row(numbers: Array) -> Array:
        return np.append(numbers, np.nan)[which]  # a missing cell has -1, and so gets the NaN

    months = np.array([month_number(text) for text in texts])
    if np.mean(months > 0) > 0.5:
        return by_row(np.nan_to_num(months)), "month"  # other words become month 0, and are refused
    # A time of day is recognized only behind a date, so a dash stands in for one.
    stamps = [split_stamp(f"- {text}") for text in texts]
    if all(stamp.date == "-" and np.isnan(stamp.utc_offset) for stamp in stamps):
        return by_row(np.array([stamp.time_of_day / HOUR for stamp in stamps])), "hour"
    for unit, prefix in _PREFIXES.items():
        if all(re.match(prefix, text) for text in texts):
            digits = pd.Series([re.sub(prefix, "", text) for text in texts])
            return by_row(as_numbers(digits, name)), unit
    return as_numbers(column, name), None


def _evident_units(parts: dict[str, Array], shown: list[str | None]) -> list[str | None]:
    """Return what each column counts by its cells or its name, or None where neither tells."""
    known = [unit or unit_in_name(name) for name, unit in zip(parts, shown, strict=True)]
    if "year" not in known:  # as in week_year, or under any name at all
        for i, values in enumerate(parts.values()):
            if known[i] != "date" and is_whole_between(values, FIRST_YEAR, LAST_YEAR).mean() > 0.5:
                known[i] = "year"
                break
    if "day" in known and "month" not in known and None not in known:
        known[known.index("day")] = "weekday" if "week" in known else "day of year"
    if known == [None, None, "year"]:
        known[0] = "unclear"  # day and month, or month and day: no combination has this unit
    return known


def _learn_units(parts: dict[str, Array], shown: list[str | None]) -> list[str]:
    """Return what each column counts: from its cells, else its name, else its place and range."""
    known = _evident_units(parts, shown)
    for combination in _COMBINATIONS:
        if "day of year" in combination and "hour" in combination and "day of year" not in known:
            continue  # year, day and month would pass for this
        # The units that no column is known to count go, in order, to the unknown columns.
        guesses = [unit for unit in combination if unit not in known]
        unknown = [values for values, unit in zip(parts.values(), known, strict=True) if not unit]
        if len(combination) != len(known) or len(guesses) != len(unknown):
            continue
        if _NEVER_GUESSED.intersection(guesses):
            continue
        guessed = zip(guesses, unknown, strict=True)
        if not any((values > _LARGEST[unit]).any() for unit, values in guessed):
            remaining = iter(guesses)
            return [unit or next(remaining) for unit in known]
    raise ValueError(
        f"The columns {listing(list(parts))} do not make up a time. Give the year with the month "
        "and day, the day of the year, the week, the month or the quarter, or else a date; an "
        "hour and a minute may follow a day. Name the columns so, or list them in that order."
    )


def _start_of_day(by_unit: dict[str, Array], name: str, layout: TimeLayout) -> Array:
    """Return the seconds at which the day, or the longer period, starts."""
    if "date" in by_unit:
        return by_unit["date"]
    year = by_unit["year"]
    if (year < 100).any():
        raise calendars.two_digit_year_error(name, int(np.nanmin(year)))
    if "day" in by_unit:
        return calendars.from_month_and_day(year, by_unit["month"], by_unit["day"])
    if "weekday" in by_unit:
        if "weeks" not in layout:
            calendars.learn_weeks_with_weekday(year, by_unit["week"], name, layout)
        days = np.where(is_whole_between(by_unit["weekday"], 1, 7), by_unit["weekday"] - 1, np.nan)
        return calendars.from_weeks(year, by_unit["week"], name, layout) + days * DAY
    (unit,) = set(by_unit) - {"year", "hour", "minute"}
    if "hour" not in by_unit:
        layout["unit"] = unit
    return calendars.from_year_and_number(year, by_unit[unit], unit, name, layout)


def _time_of_day(by_unit: dict[str, Array], layout: TimeLayout) -> Array:
    """Return the seconds since midnight, or NaN for what is no time of day."""
    hour, minute = by_unit["hour"], by_unit.get("minute", np.zeros(1))
    if "hhmm" not in layout:
        layout["hhmm"] = bool((hour >= 100).mean() > 0.5 and "minute" not in by_unit)
    if layout["hhmm"]:
        hour, minute = np.divmod(hour, 100)
    seconds = np.rint(HOUR * hour + MINUTE * minute)
    return np.where(
        is_whole_between(seconds, 0, DAY) & is_whole_between(minute, 0, 59), seconds, np.nan
    )


def read_parts(parts: dict[str, Array], shown: list[str | None], layout: TimeLayout) -> Array:
    """Return the seconds that the parts add up to, and fill in ``layout``.

    ``parts`` holds each column's numbers under its name. ``shown`` holds, in the same order, the
    unit that its cells show, if any.
    """
    if "parts" not in layout:
        layout["parts"] = _learn_units(parts, shown)
    by_unit = dict(zip(layout["parts"], parts.values(), strict=True))
    seconds = _start_of_day(by_unit, ", ".join(parts), layout)
    if "hour" in by_unit:
        seconds = seconds + _time_of_day(by_unit, layout)
    unread = np.isnan(seconds) & ~np.isnan(sum(parts.values()))
    if unread.any():
        row = unread.argmax()
        cells = ", ".join(
            f"{unit} {values[row]:g}" for unit, values in by_unit.items() if unit != "date"
        )
        raise ValueError(
            f"The columns {listing(list(parts))} make no time at position {row}: {cells}. "
            "Correct it, or drop the row."
        )
    return seconds
