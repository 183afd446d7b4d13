"""Dates written as numbers, such as 20010304, or 200152 for a week.

As numbers they would jump at the end of each month or year. A column is taken for codes only
where numbers of another kind would hardly look so by chance.
"""

from typing import Any

import numpy as np
import pandas as pd

from ..._typing import Array
from . import calendars
from .calendars import FIRST_YEAR, LAST_YEAR, within
from .words import unit_in_name

# For each code: the power of ten that leaves the year, and the share of numbers that are valid.
_CODES = {
    "year.number": (0, 0.53),
    "quarter": (1, 0.4),
    "number": (2, 0.53),
    "number, year": (2, 0.05),
    "day of year": (3, 0.37),
    "day": (4, 0.04),
    "hour": (6, 0.01),
    "minute": (8, 0.01),
    "second": (10, 0.01),
}
_YEAR_LAST = "year last"  # 4032001 and 03042001
_BY_CHANCE = 1e-5


def numbered_unit(year: Array, number: Array, name: str) -> str:
    """Say whether the numbers within years count weeks, months or quarters."""
    named = unit_in_name(name)
    if named in ("week", "month", "quarter"):
        return named
    # A lone 13 among many months is a slip, and no sign of weeks.
    past_december = np.unique(number[number > 12])
    return "week" if len(past_december) > (np.nanmin(number) == 1) else "month"


def _split(values: Array, code: str) -> tuple[Array, Array]:
    """Return the year and the digits after it."""
    if code == "year.number":
        hundredths = np.rint(values * 100)
        exact = abs(values * 100 - hundredths) < 0.02  # room for single precision
        return np.divmod(np.where(exact, hundredths, np.nan), 100)
    if code == "number, year":
        return np.divmod(values, 10_000)[::-1]
    return np.divmod(values, 10.0 ** _CODES[code][0])


def _year_last(values: Array) -> dict[bool, Array]:
    rest, year = np.divmod(values, 10_000)
    year, (first, second) = (
        np.where(within(year, FIRST_YEAR, LAST_YEAR), year, 0),
        divmod(rest, 100),
    )
    return {
        True: calendars.from_month_and_day(year, second, first),
        False: calendars.from_month_and_day(year, first, second),
    }


def _to_the_day_or_finer(year: Array, rest: Array, code: str) -> Array:
    rest = rest * 10.0 ** (10 - _CODES[code][0])
    month, day, hour, minute, second = (rest // 100**k % 100 for k in range(4, -1, -1))
    valid = (hour <= 24) & (minute < 60) & (second < 60)
    clock = np.where(valid, 3600 * hour + 60 * minute + second, np.nan)
    return calendars.from_month_and_day(year, month, day) + clock


def _valid(values: Array, code: str) -> Array:
    if code == _YEAR_LAST:
        return max((~np.isnan(seconds) for seconds in _year_last(values).values()), key=np.sum)
    year, rest = _split(values, code)
    if _CODES[code][0] >= 4:
        valid = ~np.isnan(_to_the_day_or_finer(year, rest, code)) & (rest % 1 == 0)
    else:
        valid = within(rest, 1, {"quarter": 4, "day of year": 366}.get(code, 53))
    return valid & within(year, FIRST_YEAR, LAST_YEAR)


def find_code(values: Array) -> str | None:
    """Return the kind of code that a column holds, or None if it is plain numbers."""
    sample = values[:: max(len(values) // 50, 1)]
    if np.isnan(sample).all() or not FIRST_YEAR <= (middle := np.nanmedian(sample)) < 1e14:
        return None
    codes = [c for c, (power, _) in _CODES.items() if FIRST_YEAR <= middle / 10**power <= LAST_YEAR]
    for code in dict.fromkeys([*codes, "number, year", _YEAR_LAST]):
        if _valid(sample[~np.isnan(sample)], code).mean() < 0.7:
            continue
        distinct = np.unique(values[~np.isnan(values)])
        valid = _valid(distinct, code)
        if code == _YEAR_LAST:
            likely = valid.sum() >= 4
        elif code == "number, year":  # 32001; a count of days would take 10,000 to move the number
            year, rest = _split(distinct[valid], code)
            likely = len(np.unique(rest)) >= 6 and np.ptp(year) < len(year) and (year % 10).any()
        else:
            year, rest = _split(distinct[valid], code)
            steps = np.diff(rest)
            in_a_row = len(steps) > 0 and (steps == 1).mean() > 0.5
            one_year = np.ptp(year) == 0
            unlikely = _CODES[code][1] ** valid.sum() < _BY_CHANCE
            if one_year and _CODES[code][0] < 4:
                # Within a year a code makes no jump, so only a plain case is taken for one.
                likely = in_a_row and valid.all() and code in ("number", "day of year")
            else:
                likely = in_a_row or (unlikely and code != "year.number")
        if likely and valid.mean() > 0.9:  # a few bad codes are then reported as such
            return code
    return None


def read_codes(values: Array, name: str, layout: dict[str, Any]) -> Array:
    """Return codes of the kind ``layout["code"]`` as seconds, and fill in ``layout``."""
    code = layout["code"]
    rows, distinct = pd.factorize(values, use_na_sentinel=False)
    if code == _YEAR_LAST:
        written = [f"{value:08.0f}" for value in distinct]
        seconds = calendars.choose_day_order(_year_last(distinct), written, name, layout)
    else:
        year, rest = _split(distinct, code)
        year = np.where(within(year, FIRST_YEAR, LAST_YEAR), year, np.nan)
        if _CODES[code][0] >= 4:
            seconds = _to_the_day_or_finer(year, np.where(rest % 1 == 0, rest, np.nan), code)
        else:
            if "unit" not in layout:
                layout["unit"] = numbered_unit(year, rest, name) if "number" in code else code
            seconds = calendars.from_year_and_number(year, rest, layout["unit"], name, layout)
    unread = np.isnan(seconds) & ~np.isnan(distinct)
    if unread.any():
        kind = layout.get("unit", "date")
        raise ValueError(
            f"{name!r} holds a code for each {kind}, but {distinct[unread][0]:.14g} is no {kind}. "
            "Correct it, or drop its row."
        )
    return seconds[rows]


def refuse_other_codes(values: Array, name: str) -> None:
    """Refuse times such as 870131, 870201 or 152, 201, which restart at 01 as dates do."""
    if values.max() < 100 or values.max() > 1e8 or (values != np.floor(values)).any():
        return
    distinct = np.unique(values)
    short = distinct < 100_000
    years = np.where(short, distinct // 10, distinct // 100)
    if short.any() and not short.all() and within(years, FIRST_YEAR, LAST_YEAR).all():
        raise ValueError(
            f"{name!r} holds codes for weeks or months without their leading zero, such as "
            f"{distinct[0]:.0f}. Write them as 100 * year + number, or give the two columns."
        )
    written = distinct
    if np.ptp(distinct % 100) == 0:  # one year, written last
        distinct = distinct // 100
    jumps = np.flatnonzero(np.diff(distinct) > 1)
    size = 100 if within(distinct % 100, 1, 53).all() else 1000
    lasts = [12, 28, 29, 30, 31, 52, 53] if size == 100 else [365, 366]
    restarts = np.isin(distinct[jumps] % size, lasts) & (distinct[jumps + 1] % size == 1)
    if restarts.any() and within(distinct % size, 1, 366).all() and len(jumps) < len(distinct) / 4:
        before, after = written[jumps[restarts][0] :][:2]
        raise ValueError(
            f"{name!r} jumps from {before:.0f} to {after:.0f}, like a code for days, weeks or "
            "months with a two-digit year, whose century is unknown. Write the year in full, as "
            "in 20010304 or 200152, or number the steps without jumps."
        )
