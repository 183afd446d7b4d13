"""Dates written as numbers, such as 20010304, or 200152 for a week.

As numbers they would jump at the end of each month or year. A column is taken for codes only
where numbers of another kind would hardly look so by chance.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._common.aliases import Array
from . import calendars
from .calendars import FIRST_YEAR, HOUR, LAST_YEAR, MINUTE, DayOrders, is_whole_between
from .layout import TimeLayout
from .words import unit_in_name


class _Code(NamedTuple):
    """One way to write a date as a number."""

    n_digits: int  # beside the year's four, before any decimal point
    valid_share: float  # roughly the chance that arbitrary digits there make a date

    @property
    def has_month_and_day(self) -> bool:
        return self.n_digits >= 4


# The keys are saved in layouts. A "number" counts the weeks, months or quarters of a year.
_CODES = {
    "year.number": _Code(0, 0.53),  # 2001.52
    "quarter": _Code(1, 0.4),  # 20014
    "number": _Code(2, 0.53),  # 200152
    "number, year": _Code(2, 0.05),  # 522001
    "day of year": _Code(3, 0.37),  # 2001365
    "day": _Code(4, 0.04),  # 20010304
    "hour": _Code(6, 0.01),  # 2001030413
    "minute": _Code(8, 0.01),  # 200103041330
    "second": _Code(10, 0.01),  # 20010304133059
}
_YEAR_LAST = "year last"  # one more kind, with day and month in either order: 4032001, 03042001
_LONGEST_CODE = 1e14  # a code to the second has 14 digits
# By how much 100 times a code such as 2001.52 may miss a whole number, after single precision.
_ROUNDING = 0.02

# The thresholds below are judgements. Looser ones would turn a user's numbers into dates, and
# stricter ones would leave more codes as numbers, with their jumps.
_N_SCREENED = 50  # values in the quick look that rules out most columns
_VALID_IN_SCREEN = 0.7  # the share of them that must be valid; low, since they are few
_VALID_IN_COLUMN = 0.9  # that share of all distinct values; below 1, so that slips are reported
_BY_CHANCE = 1e-5  # a chance so small that it rules out other numbers
_FEWEST_YEAR_LAST = 4  # distinct dates such as 03042001
_FEWEST_NUMBERS_BEFORE_YEAR = 6  # distinct weeks or months in codes such as 32001


def numbered_unit(year: Array, number: Array, name: str) -> str:
    """Say whether the numbers within years count weeks, months or quarters."""
    named = unit_in_name(name)
    if named in ("week", "month", "quarter"):
        return named
    # In numbers that start at 1, a lone 13 among many months is a slip, and no sign of weeks.
    n_slips_allowed = 1 if np.nanmin(number) == 1 else 0
    past_december = np.unique(number[number > 12])
    return "week" if len(past_december) > n_slips_allowed else "month"


def _split(values: Array, code: str) -> tuple[Array, Array]:
    """Return the year and the other digits."""
    if code == "year.number":
        hundredths = np.rint(values * 100)
        exact = abs(values * 100 - hundredths) < _ROUNDING
        return np.divmod(np.where(exact, hundredths, np.nan), 100)
    if code == "number, year":
        number, year = np.divmod(values, 10_000)
        return year, number
    return np.divmod(values, 10.0 ** _CODES[code].n_digits)


def _year_last(values: Array) -> DayOrders:
    """Return both readings of codes such as 03042001."""
    rest, year = np.divmod(values, 10_000)
    year = np.where(is_whole_between(year, FIRST_YEAR, LAST_YEAR), year, 0)  # year 0 makes no date
    first, second = np.divmod(rest, 100)
    return DayOrders.of(year, first, second)


def _to_the_day_or_finer(year: Array, rest: Array, code: str) -> Array:
    """Return the seconds of a code whose ``rest`` is a month, a day and perhaps a time of day."""
    # Pad with zeros to the five pairs of digits of a code to the second: MMDDhhmmss.
    rest = rest * 10.0 ** (_CODES["second"].n_digits - _CODES[code].n_digits)
    month, day, hour, minute, second = (rest // 100**pair % 100 for pair in (4, 3, 2, 1, 0))
    valid = (hour <= 24) & (minute < 60) & (second < 60)
    time_of_day = np.where(valid, HOUR * hour + MINUTE * minute + second, np.nan)
    return calendars.from_month_and_day(year, month, day) + time_of_day


def _valid(values: Array, code: str) -> Array:
    """Say which values make a date, if they are read as this kind of code."""
    if code == _YEAR_LAST:  # in the order of day and month that makes more dates
        return max((~np.isnan(seconds) for seconds in _year_last(values)), key=np.sum)
    year, rest = _split(values, code)
    if _CODES[code].has_month_and_day:
        valid = ~np.isnan(_to_the_day_or_finer(year, rest, code)) & (rest % 1 == 0)
    else:
        most_in_a_year = {"quarter": 4, "day of year": 366}.get(code, 53)
        valid = is_whole_between(rest, 1, most_in_a_year)
    return valid & is_whole_between(year, FIRST_YEAR, LAST_YEAR)


def are_day_codes(values: Array) -> bool:
    """Say whether every value is a date such as 20010304."""
    return bool(_valid(values, "day").all())


def _is_no_coincidence(distinct: Array, valid: Array, code: str) -> bool:
    """Say whether other numbers would hardly look so much like this code. They come sorted."""
    if code == _YEAR_LAST:
        return bool(valid.sum() >= _FEWEST_YEAR_LAST)
    year, rest = _split(distinct[valid], code)
    if code == "number, year":
        # A count of days would take 10,000 to move the number. Scattered numbers would span more
        # years than there are values, and round ones would show only years that end in 0.
        varied = len(np.unique(rest)) >= _FEWEST_NUMBERS_BEFORE_YEAR
        return bool(varied and np.ptp(year) < len(year) and (year % 10).any())
    steps = np.diff(rest)
    mostly_consecutive = len(steps) > 0 and (steps == 1).mean() > 0.5
    if np.ptp(year) == 0 and not _CODES[code].has_month_and_day:
        # Within a year a code makes no jump, so only a plain case is taken for one.
        return bool(mostly_consecutive and valid.all() and code in ("number", "day of year"))
    if code == "year.number":  # for what may be a decimal year, only a run counts
        return bool(mostly_consecutive)
    chance = _CODES[code].valid_share ** valid.sum()
    return bool(mostly_consecutive or chance < _BY_CHANCE)


def find_code(values: Array) -> str | None:
    """Return the kind of code that a column holds, or None if it is plain numbers."""
    sample = values[:: max(len(values) // _N_SCREENED, 1)]
    sample = sample[~np.isnan(sample)]
    if not len(sample):
        return None
    typical = np.median(sample)
    if not FIRST_YEAR <= typical < _LONGEST_CODE:
        return None
    # 1. The candidates are the codes that would start with a year, then those that end with one.
    year_first = [
        code
        for code, form in _CODES.items()
        if FIRST_YEAR <= typical / 10**form.n_digits <= LAST_YEAR
    ]
    for code in dict.fromkeys([*year_first, "number, year", _YEAR_LAST]):
        # 2. Screen each on the sample, which spares sorting the column.
        if _valid(sample, code).mean() < _VALID_IN_SCREEN:
            continue
        # 3. Take the first that nearly all distinct values fit, and not by chance.
        distinct = np.unique(values[~np.isnan(values)])
        valid = _valid(distinct, code)
        if _is_no_coincidence(distinct, valid, code) and valid.mean() > _VALID_IN_COLUMN:
            return code
    return None


def read_codes(values: Array, name: str, layout: TimeLayout) -> Array:
    """Return codes of the kind ``layout["code"]`` as seconds, and fill in ``layout``."""
    code = layout["code"]
    which, distinct = pd.factorize(values, use_na_sentinel=False)
    if code == _YEAR_LAST:
        written = [f"{value:08.0f}" for value in distinct]
        seconds = calendars.choose_day_order(_year_last(distinct), written, name, layout)
    else:
        year, rest = _split(distinct, code)
        year = np.where(is_whole_between(year, FIRST_YEAR, LAST_YEAR), year, np.nan)
        if _CODES[code].has_month_and_day:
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
    return seconds[which]


def refuse_other_codes(values: Array, name: str) -> None:
    """Refuse numbers that look like codes for dates, but cannot be read as such."""
    # Such codes are whole numbers of three to eight digits.
    if values.max() < 100 or values.max() > 1e8 or (values != np.floor(values)).any():
        return
    distinct = np.unique(values)
    _refuse_codes_without_leading_zero(distinct, name)
    _refuse_codes_with_short_year(distinct, name)


def _refuse_codes_without_leading_zero(distinct: Array, name: str) -> None:
    """Refuse 20019, 200110: a year, and then one digit or two."""
    short = distinct < 100_000
    years = np.where(short, distinct // 10, distinct // 100)
    if short.any() and not short.all() and is_whole_between(years, FIRST_YEAR, LAST_YEAR).all():
        raise ValueError(
            f"{name!r} holds codes for weeks or months without their leading zero, such as "
            f"{distinct[0]:.0f}. Write them as 100 * year + number, or give the two columns."
        )


def _refuse_codes_with_short_year(written: Array, name: str) -> None:
    """Refuse 870131, 870201 or 152, 201, whose last digits restart at 1 as those of dates do."""
    distinct = written
    if np.ptp(written % 100) == 0:  # one year, written last
        distinct = written // 100
    if is_whole_between(
        distinct % 100, 1, 53
    ).all():  # two digits count months, days of a month or weeks
        modulus, last_counts = 100, [12, 28, 29, 30, 31, 52, 53]
    else:  # three may count the days of a year
        modulus, last_counts = 1000, [365, 366]
    count = distinct % modulus
    jumps = np.flatnonzero(np.diff(distinct) > 1)
    restarts = jumps[np.isin(count[jumps], last_counts) & (count[jumps + 1] == 1)]
    # Scattered numbers jump all the time, and so may seem to restart by chance.
    jumps_are_rare = len(jumps) < len(distinct) / 4
    if len(restarts) and is_whole_between(count, 1, 366).all() and jumps_are_rare:
        before, after = written[restarts[0]], written[restarts[0] + 1]
        raise ValueError(
            f"{name!r} jumps from {before:.0f} to {after:.0f}, like a code for days, weeks or "
            "months with a two-digit year, whose century is unknown. Write the year in full, as "
            "in 20010304 or 200152. Or number the steps without jumps, and say what they count, "
            'as with step="day": without that, plain numbers get no season and no weekday.'
        )
