"""Years, months, weeks and days as seconds since 1970. What is no date becomes NaN.

The ``from_`` functions take one number for each row, and return the seconds at which that day or
period starts. The private ones work in day numbers: days since 1 January 1970.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._common.aliases import Array
from ..._common.warn import warn
from .layout import TimeLayout, WeekNumbering

MINUTE, HOUR, DAY = 60.0, 3600.0, 86_400.0  # in seconds
WEEK = 7 * DAY
YEAR = 31_556_952.0  # the Gregorian mean, of 365.2425 days
FIRST_YEAR, LAST_YEAR = 1800, 2300  # outside these, a number is not taken for a year
LAST_FOUR_DIGIT_YEAR = 9999  # the limit for what is known to be a year
_EPOCH_YEAR = 1970
_EPOCH_WEEKDAY = 3  # 1 January 1970 was a Thursday
# Nonsense is clipped to this many months from 1970: far past any valid year, and no overflow.
_MOST_MONTHS = 1e6

ISO_WEEKS: WeekNumbering = [0, 4]
EPIDEMIOLOGICAL_WEEKS: WeekNumbering = [6, 4]
WEEKS_FROM_JANUARY: WeekNumbering = [None, 1]
_USUAL_WEEKS = (ISO_WEEKS, EPIDEMIOLOGICAL_WEEKS)
# Week 1 may be the first with four days in the year, with any, or with all seven.
_RARE_WEEKS: list[WeekNumbering] = [
    [weekday, january_day]
    for january_day in (4, 1, 7)
    for weekday in (0, 6, 5, 4, 3, 2, 1)
    if [weekday, january_day] not in _USUAL_WEEKS
]


def _month_start(year: Array, month: Array | int) -> Array:
    """Return the day number of the first of the month; month 13 is the next January."""
    months = np.clip((year - _EPOCH_YEAR) * 12 + month - 1, -_MOST_MONTHS, _MOST_MONTHS)
    starts = np.nan_to_num(months).astype(np.int64).astype("datetime64[M]")
    return starts.astype("datetime64[D]").astype(float)


def is_whole_between(values: Array, low: float, high: Array | float) -> Array:
    """Say which values are whole numbers from ``low`` to ``high``."""
    return (values >= low) & (values <= high) & (values == np.floor(values))


def from_month_and_day(year: Array, month: Array, day: Array | int = 1) -> Array:
    """Return the start of a day of a month, by default its first."""
    first = _month_start(year, month)
    n_days = _month_start(year, month + 1) - first
    valid = is_whole_between(month, 1, 12) & is_whole_between(np.asarray(day), 1, n_days)
    return np.where(
        valid & is_whole_between(year, 1, LAST_FOUR_DIGIT_YEAR), (first + day - 1) * DAY, np.nan
    )


def from_day_of_year(year: Array, day: Array) -> Array:
    """Return the start of a day of the year, where 1 January is day 1."""
    first = _month_start(year, 1)
    valid = is_whole_between(day, 1, _month_start(year, 13) - first) & is_whole_between(
        year, 1, LAST_FOUR_DIGIT_YEAR
    )
    return np.where(valid, (first + day - 1) * DAY, np.nan)


def in_mean_years(decimal_years: Array) -> Array:
    """Return decimal years, whose days are a 365th or a 366th, in years of one mean length."""
    year, fraction = np.divmod(decimal_years, 1)
    first = _month_start(year, 1)
    days = first + fraction * (_month_start(year, 13) - first)
    return _EPOCH_YEAR + days * DAY / YEAR


def _first_week(year: Array, numbering: WeekNumbering) -> Array:
    """Return the day number on which week 1 starts."""
    weekday, january_day = numbering
    assert january_day is not None
    day = _month_start(year, 1) + january_day - 1
    if weekday is None:
        return day
    days_into_week = (day + _EPOCH_WEEKDAY - weekday) % 7
    return day - days_into_week


def _n_weeks(year: Array, numbering: WeekNumbering) -> Array:
    """Return how many weeks each year has: 52 or 53."""
    return (_first_week(year + 1, numbering) - _first_week(year, numbering)) // 7


def _long_and_short_years(year: Array, week: Array) -> tuple[Array, Array]:
    """Return the years that show a week 53, and those that show that they have none."""
    long_years = np.unique(year[week == 53])
    # A year that runs from week 52 straight into week 1 shows that it has no week 53.
    short_years = np.setdiff1d(np.intersect1d(year[week == 52], year[week == 1] - 1), long_years)
    return long_years, short_years


def _learn_numberings(year: Array, week: Array, name: str, iso: bool) -> list[WeekNumbering]:
    """Return the numberings that allow every week 53 present, and miss the fewest.

    Numberings differ in which years have 53 weeks, so those years tell them apart. ``iso`` says
    that the weeks are written as ISO's are, with a W. The result is empty if no numbering fits.
    """
    long_years, short_years = _long_and_short_years(year, week)

    def allows(numbering: WeekNumbering) -> bool:
        return bool((_n_weeks(long_years, numbering) == 53).all())

    def n_missed(numbering: WeekNumbering) -> int:
        return int((_n_weeks(short_years, numbering) == 53).sum())

    # 1. The usual numberings that fit exactly.
    usual = [numbering for numbering in _USUAL_WEEKS if allows(numbering)]
    exact = [numbering for numbering in usual if not n_missed(numbering)]
    if exact:
        return exact
    # 2. Weeks that are written as ISO's may lack the row of one week 53.
    if iso and ISO_WEEKS in usual and n_missed(ISO_WEEKS) <= 1:
        return [ISO_WEEKS]
    # 3. With no week 53 even where one is due, every year has 52.
    if not len(long_years):
        if min(map(n_missed, usual)) == 1:
            warn(
                f"{name!r} has no week 53, so every year is taken to have 52 weeks. If a week 53 "
                "is missing instead, add its row with missing values."
            )
        return [WEEKS_FROM_JANUARY]
    # 4. The usual numbering that needs the fewest rows to be missing.
    if usual:
        return [min(usual, key=n_missed)]
    # 5. Rare numberings. One long year is no evidence for them: some would fit it by chance.
    if len(long_years) == 1:
        return []
    return [numbering for numbering in _RARE_WEEKS if allows(numbering) and not n_missed(numbering)]


def _refuse_calendar_years(year: Array, week: Array, name: str) -> None:
    """Refuse weeks that carry the year of one of their days, so that New Year's is misplaced.

    This shows in three rows in a row, if the table is in order of time, forwards or backwards.
    """
    is_new_week = np.append(True, np.diff(100 * year + week) != 0)
    year, week = year[is_new_week], week[is_new_week]
    for years, weeks in ((year, week), (year[::-1], week[::-1])):
        # The week goes back to 1, but the year stays.
        restarts = (np.diff(years) == 0) & (weeks[:-1] >= 52) & (weeks[1:] == 1)
        year_turns = years[2:] == years[:-2] + 1
        turns_late = restarts[:-1] & year_turns & (weeks[2:] == 2)  # 2001-52, 2001-01, 2002-02
        # 2004-52, 2005-53, 2005-01
        turns_early = restarts[1:] & year_turns & (weeks[:-2] == weeks[1:-1] - 1)
        misplaced = turns_late | turns_early
        if misplaced.any() and np.mean(np.diff(weeks) == 1) > 0.5:  # mostly in order
            row = misplaced.argmax() + 1
            raise ValueError(
                f"In {name!r}, week {weeks[row]:.0f} of {years[row]:.0f} lies among the weeks of "
                "another year, so the year is the calendar's and not the week's. Take both from "
                ".dt.isocalendar(), or give the dates."
            )


def assume_iso_weeks(layout: TimeLayout) -> None:
    """Note that weeks are ISO's, as in text such as 2001-W09-7."""
    layout["weeks"] = [ISO_WEEKS]
    layout["year"] = _EPOCH_YEAR  # any year serves, with only one numbering to line up


def learn_weeks_with_weekday(year: Array, week: Array, name: str, layout: TimeLayout) -> None:
    """Note whether weeks that come with a weekday are ISO's or epidemiological.

    The years with a week 53 decide. Where they cannot, the columns' names do, or else it is ISO's.
    """
    long_years, short_years = _long_and_short_years(year, week)
    usual = list(_USUAL_WEEKS)
    if re.search(r"epi|mmwr|cdc", name, re.IGNORECASE):
        usual.reverse()

    def misfit(numbering: WeekNumbering) -> tuple[int, int]:
        impossible = _n_weeks(long_years, numbering) != 53
        return impossible.sum(), (_n_weeks(short_years, numbering) == 53).sum()

    least = min(map(misfit, usual))
    layout["weeks"] = [numbering for numbering in usual if misfit(numbering) == least]
    layout["year"] = int(np.nanmin(year))


def from_weeks(year: Array, week: Array, name: str, layout: TimeLayout, iso: bool = False) -> Array:
    """Return the start of each week. The numbering is learned once, and kept in ``layout``."""
    if (week == 0).any():
        raise ValueError(
            f"{name!r} has a week 0, so its weeks are cut in two at New Year. Add each week 0 to "
            "the last week of the year before, or give the date on which each week starts."
        )
    valid = is_whole_between(week, 1, 53) & is_whole_between(year, 1, LAST_FOUR_DIGIT_YEAR)
    if not valid.any():
        return np.full(len(week), np.nan)
    _refuse_calendar_years(year[valid], week[valid], name)
    if "weeks" not in layout:
        layout["weeks"] = _learn_numberings(year[valid], week[valid], name, iso)
        layout["year"] = int(year[valid].min())
    long_years = np.unique(year[valid & (week == 53)])
    for numbering in layout["weeks"]:
        if (_n_weeks(long_years, numbering) == 53).all():
            if numbering != layout["weeks"][0]:
                long_years = long_years[_n_weeks(long_years, layout["weeks"][0]) != 53]
                warn(
                    f"{name!r} has a week 53 in {long_years[-1]:.0f}, so its numbering of weeks "
                    "differs from the one that the fit took. Rows after that week are read a week "
                    "apart in tables with and without it. Fit again with that week's row, whose "
                    "outcome may be NaN, or give the date on which each week starts."
                )
            # Numberings that the first table could not tell apart are lined up on its years.
            known = np.array([float(layout["year"])])
            shift = _first_week(known, layout["weeks"][0]) - _first_week(known, numbering)
            days = _first_week(year, numbering) + shift + 7 * (week - 1)
            return np.where(valid, days * DAY, np.nan)
    raise ValueError(
        f"{name!r} has a week 53 in {', '.join(f'{y:.0f}' for y in long_years[:6])}, which does "
        "not fit the numbering of its other weeks (ISO, epidemiological or 52 a year). If week 53 "
        "is the day or two left at a year's end, merge it into week 52; otherwise give the date "
        "on which each week starts."
    )


def from_year_and_number(
    year: Array, number: Array, unit: str, name: str, layout: TimeLayout
) -> Array:
    """Return the start of a numbered week, month, quarter or day of the year."""
    if unit == "week":
        return from_weeks(year, number, name, layout)
    if unit == "day of year":
        return from_day_of_year(year, number)
    if unit == "quarter":
        return from_month_and_day(year, 3 * number - 2)
    return from_month_and_day(year, number)


def two_digit_year_error(name: str, example: str | int) -> ValueError:
    """Return the error for dates whose century is unknown."""
    return ValueError(
        f"{name!r} holds dates with two-digit years or none, such as {example!r}, so their century "
        "is unknown. Write the years in full, or convert with pandas.to_datetime(..., format=...) "
        "and check the first and last date."
    )


class DayOrders(NamedTuple):
    """The two readings of dates such as 03/04/2001, in seconds, with NaN for what is no date."""

    day_first: Array
    month_first: Array

    @classmethod
    def of(cls, year: Array, first: Array, second: Array) -> "DayOrders":
        """Read the two numbers before the year in both orders."""
        return cls(from_month_and_day(year, second, first), from_month_and_day(year, first, second))


def _is_monthly(seconds: Array) -> bool:
    """Say whether dates fall on one day of the month, and span a year or more."""
    days = seconds[~np.isnan(seconds)].astype("datetime64[s]").astype("datetime64[D]")
    months = days.astype("datetime64[M]")
    return bool(len(np.unique(days - months)) == 1 and np.ptp(months).astype(int) >= 12)


def choose_day_order(
    readings: DayOrders, written: Sequence[str], name: str, layout: TimeLayout
) -> Array:
    """Return the reading that makes more valid dates, and note it in ``layout``.

    In a tie, an earlier note decides. ``written`` gives the dates as text, for the message.
    """
    failures_day_first = np.isnan(readings.day_first).sum()
    failures_month_first = np.isnan(readings.month_first).sum()
    differ = abs(readings.day_first - readings.month_first) > 0
    if failures_day_first != failures_month_first:
        layout["day_first"] = bool(failures_day_first < failures_month_first)
    elif layout.get("day_first") is None and differ.any():
        # The same day of each month, year after year, is no run of twelve days in one month.
        for day_first, seconds in ((True, readings.day_first), (False, readings.month_first)):
            if _is_monthly(seconds):
                layout["day_first"] = day_first
                return seconds
        example = written[int(differ.argmax())]
        raise ValueError(
            f"The dates in {name!r}, such as '{example}', are ambiguous: they fit "
            "both day/month and month/day. Convert the column with "
            "pandas.to_datetime(..., format=...), or write ISO dates (2001-03-04)."
        )
    return readings.day_first if layout.get("day_first") else readings.month_first
