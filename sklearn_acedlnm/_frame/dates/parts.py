"""Dates spread over several columns, such as year, month and day."""

import re
from typing import Any

import numpy as np
import pandas as pd

from ..._typing import Array
from ..table import as_numbers, listing
from . import calendars
from .calendars import DAY, FIRST_YEAR, LAST_YEAR, within
from .text import split_clock
from .words import month_number, unit_in_name

_DAYS = [
    ["date"],
    ["year", "month", "day"],
    ["year", "day of year"],
    ["year", "week", "weekday"],
]
_LONGER = [["year", "month"], ["year", "week"], ["year", "quarter"]]
_NEVER_GUESSED = {"date", "quarter", "weekday"}
_FORMS = _LONGER + [day + clock for day in _DAYS for clock in ([], ["hour"], ["hour", "minute"])]


def part_as_numbers(column: pd.Series, name: str) -> tuple[Array, str | None]:
    """Return a part's numbers, and its unit where the cells show it: month names or 13:30."""
    if column.dtype.kind == "m":
        return (column / pd.Timedelta(hours=1)).to_numpy(float), "hour"
    if pd.api.types.is_numeric_dtype(column.dtype):
        return as_numbers(column, name), None
    codes, distinct = pd.factorize(column.astype(object))
    texts = [str(value).strip() for value in distinct]
    months = np.array([month_number(text) for text in texts])
    if len(texts) and np.mean(months > 0) > 0.5:
        return np.append(np.nan_to_num(months), np.nan)[codes], "month"
    clocks = [split_clock(f"- {text}") for text in texts]
    if len(texts) and all(date == "-" and np.isnan(offset) for date, _, offset in clocks):
        return np.array([*(seconds / 3600 for _, seconds, _ in clocks), np.nan])[codes], "hour"
    for unit, prefix in (("week", r"(?i)w(eek|k)? ?(?=\d)"), ("quarter", r"(?i)q(?=\d)")):
        if len(texts) and all(re.match(prefix, text) for text in texts):
            numbers = as_numbers(pd.Series([re.sub(prefix, "", text) for text in texts]), name)
            return np.append(numbers, np.nan)[codes], unit
    return as_numbers(column, name), None


def _learn_units(parts: dict[str, Array], shown: list[str | None]) -> list[str]:
    """Return what each column counts: from its cells, else its name, else its place and range."""
    known = [unit or unit_in_name(name) for name, unit in zip(parts, shown, strict=True)]
    if "year" not in known:  # as in week_year, or under any name at all
        for i, values in enumerate(parts.values()):
            if known[i] != "date" and within(values, FIRST_YEAR, LAST_YEAR).mean() > 0.5:
                known[i] = "year"
                break
    if "day" in known and "month" not in known and None not in known:
        known[known.index("day")] = "weekday" if "week" in known else "day of year"
    if known[-1] == "year" and known[:-1] == [None, None]:
        known[0] = "unclear"  # day and month, or month and day
    most = {"month": 12, "day": 31, "week": 53, "day of year": 366, "hour": 2400, "minute": 59}
    for form in _FORMS:
        if "day of year" in form and "hour" in form and "day of year" not in known:
            continue  # year, day and month would pass for this
        free = [unit for unit in form if unit not in known]
        if len(form) != len(known) or len(free) != known.count(None) or _NEVER_GUESSED & {*free}:
            continue
        units = [unit or free.pop(0) for unit in known]
        guessed = [(u, v) for u, v, k in zip(units, parts.values(), known, strict=True) if not k]
        if all(not (v > most.get(u, 9999)).any() for u, v in guessed):
            return units
    raise ValueError(
        f"The columns {listing(list(parts))} do not make up a time. Give the year with the month "
        "and day, the day of the year, the week, the month or the quarter, or else a date; an "
        "hour and a minute may follow a day. Name the columns so, or list them in that order."
    )


def read_parts(parts: dict[str, Array], shown: list[str | None], layout: dict[str, Any]) -> Array:
    """Return the seconds that the named parts add up to, and fill in ``layout``."""
    name = ", ".join(parts)
    if "parts" not in layout:
        layout["parts"] = _learn_units(parts, shown)
    part = dict(zip(layout["parts"], parts.values(), strict=True))
    if "date" in part:
        seconds = part["date"]
    elif (part["year"] < 100).any():
        raise calendars.two_digit_year_error(name, int(np.nanmin(part["year"])))
    elif "day" in part:
        seconds = calendars.from_month_and_day(part["year"], part["month"], part["day"])
    elif "weekday" in part:
        layout.update(weeks=[calendars.ISO_WEEKS], year=1970)
        days = np.where(within(part["weekday"], 1, 7), part["weekday"] - 1, np.nan)
        seconds = calendars.from_weeks(part["year"], part["week"], name, layout) + days * DAY
    else:
        (unit,) = set(part) - {"year", "hour", "minute"}
        if "hour" not in part:
            layout["unit"] = unit
        seconds = calendars.from_year_and_number(part["year"], part[unit], unit, name, layout)
    if "hour" in part:
        hour, minute = part["hour"], part.get("minute", np.zeros(1))
        if layout.setdefault("hhmm", bool((hour >= 100).mean() > 0.5 and "minute" not in part)):
            hour, minute = np.divmod(hour, 100)
        clock = np.rint(3600 * hour + 60 * minute)
        seconds = seconds + np.where(within(clock, 0, DAY) & within(minute, 0, 59), clock, np.nan)
    unread = np.isnan(seconds) & ~np.isnan(sum(parts.values()))
    if unread.any():
        row = unread.argmax()
        cells = ", ".join(f"{u} {values[row]:g}" for u, values in part.items() if u != "date")
        raise ValueError(
            f"The columns {listing(list(parts))} make no time at position {row}: {cells}. "
            "Correct it, or drop the row."
        )
    return seconds
