"""Years, months, weeks and days as seconds since 1970. What is no date becomes NaN."""

from typing import Any

import numpy as np

from ..._typing import Array
from ..._warn import warn

DAY = 86_400.0
FIRST_YEAR, LAST_YEAR = 1800, 2300  # outside these, a number is not taken for a year

# A numbering of weeks is the weekday on which they start (Monday is 0) and the day of January
# that week 1 holds. Without a weekday, each year has 52 weeks from 1 January, as in Stata.
ISO_WEEKS, EPIDEMIOLOGICAL_WEEKS, WEEKS_FROM_JANUARY = [0, 4], [6, 4], [None, 1]
_RARE_WEEKS = [[weekday, day] for day in (4, 1, 7) for weekday in (0, 6, 5, 4, 3, 2, 1)][2:]


def _month_start(year: Array, month: Any) -> Array:
    """Return the day number of the first of the month; month 13 is the next January."""
    months = np.nan_to_num(np.clip((year - 1970) * 12 + month - 1, -1e6, 1e6)).astype(np.int64)
    return months.astype("datetime64[M]").astype("datetime64[D]").astype(float)


def within(values: Array, low: Any, high: Any) -> Array:
    """Say which values are whole numbers from ``low`` to ``high``."""
    return (values >= low) & (values <= high) & (values == np.floor(values))


def from_month_and_day(year: Array, month: Any, day: Any = 1) -> Array:
    first = _month_start(year, month)
    valid = within(month, 1, 12) & within(day, 1, _month_start(year, month + 1) - first)
    return np.where(valid & within(year, 1, 9999), (first + day - 1) * DAY, np.nan)


def from_day_of_year(year: Array, day: Array) -> Array:
    first = _month_start(year, 1)
    valid = within(day, 1, _month_start(year, 13) - first) & within(year, 1, 9999)
    return np.where(valid, (first + day - 1) * DAY, np.nan)


def _first_week(year: Array, numbering: list[Any]) -> Array:
    weekday, held = numbering
    day = _month_start(year, 1) + held - 1
    return day if weekday is None else day - (day + 3 - weekday) % 7


def _n_weeks(year: Array, numbering: list[Any]) -> Array:
    return (_first_week(year + 1, numbering) - _first_week(year, numbering)) // 7


def _learn_numberings(year: Array, week: Array, name: str, iso: bool) -> list[list[Any]]:
    """Return the numberings that allow every week 53 present, and miss the fewest."""
    long_years = np.unique(year[week == 53])
    # A year that runs from week 52 straight into week 1 shows that it has no week 53.
    short_years = np.setdiff1d(np.intersect1d(year[week == 52], year[week == 1] - 1), long_years)

    def allows(numbering: list[Any]) -> bool:
        return bool((_n_weeks(long_years, numbering) == 53).all())

    def n_missed(numbering: list[Any]) -> int:
        return int((_n_weeks(short_years, numbering) == 53).sum())

    usual = [numbering for numbering in (ISO_WEEKS, EPIDEMIOLOGICAL_WEEKS) if allows(numbering)]
    exact = [numbering for numbering in usual if not n_missed(numbering)]
    if exact or (iso and ISO_WEEKS in usual and n_missed(ISO_WEEKS) < 2):
        return exact or [ISO_WEEKS]
    if not len(long_years):
        if min(map(n_missed, usual)) == 1:
            warn(
                f"{name!r} has no week 53, so every year is taken to have 52 weeks. If a week 53 "
                "is missing instead, add its row with missing values."
            )
        return [WEEKS_FROM_JANUARY]
    rare = [numbering for numbering in _RARE_WEEKS if allows(numbering) and not n_missed(numbering)]
    return sorted(usual, key=n_missed)[:1] or rare * (len(long_years) > 1)


def _refuse_calendar_years(year: Array, week: Array, name: str) -> None:
    """Refuse weeks that carry the year of one of their days, so that New Year's is misplaced."""
    keep = np.append(True, np.diff(100 * year + week) != 0)
    year, week = year[keep], week[keep]
    for y, w in ((year, week), (year[::-1], week[::-1])):
        wraps = (np.diff(y) == 0) & (w[:-1] >= 52) & (w[1:] == 1)
        late = wraps[:-1] & (y[2:] == y[:-2] + 1) & (w[2:] == 2)
        early = wraps[1:] & (y[:-2] == y[2:] - 1) & (w[:-2] == w[1:-1] - 1)
        if (late | early).any() and np.mean(np.diff(w) == 1) > 0.5:
            row = (late | early).argmax() + 1
            raise ValueError(
                f"In {name!r}, week {w[row]:.0f} of {y[row]:.0f} lies among the weeks of another "
                "year, so the year is the calendar's and not the week's. Take both from "
                ".dt.isocalendar(), or give the dates."
            )


def from_weeks(
    year: Array, week: Array, name: str, layout: dict[str, Any], iso: bool = False
) -> Array:
    """Return the start of each week. The numbering is learned once, and kept in ``layout``."""
    if (week == 0).any():
        raise ValueError(
            f"{name!r} has a week 0, so its weeks are cut in two at New Year. Add each week 0 to "
            "the last week of the year before, or give the date on which each week starts."
        )
    valid = within(week, 1, 53) & within(year, 1, 9999)
    if not valid.any():
        return np.full(len(week), np.nan)
    _refuse_calendar_years(year[valid], week[valid], name)
    if "weeks" not in layout:
        layout["weeks"] = _learn_numberings(year[valid], week[valid], name, iso)
        layout["year"] = int(year[valid].min())
    long_years = np.unique(year[valid & (week == 53)])
    for numbering in layout["weeks"]:
        if (_n_weeks(long_years, numbering) == 53).all():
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
    year: Array, number: Array, unit: str, name: str, layout: dict[str, Any]
) -> Array:
    """Return the start of a numbered week, month, quarter or day of the year."""
    if unit == "week":
        return from_weeks(year, number, name, layout)
    if unit == "day of year":
        return from_day_of_year(year, number)
    return from_month_and_day(year, 3 * number - 2 if unit == "quarter" else number)


def two_digit_year_error(name: str, example: Any) -> ValueError:
    return ValueError(
        f"{name!r} holds dates with two-digit years or none, such as {example!r}, so their century "
        "is unknown. Write the years in full, or convert with pandas.to_datetime(..., format=...) "
        "and check the first and last date."
    )


def choose_day_order(
    readings: dict[bool, Array], written: Any, name: str, layout: dict[str, Any]
) -> Array:
    """Return the reading that fits, of day first (True) and month first, and note it."""
    failures = {order: np.isnan(seconds).sum() for order, seconds in readings.items()}
    differ = abs(readings[True] - readings[False]) > 0
    if failures[True] != failures[False]:
        layout["day_first"] = bool(failures[True] < failures[False])
    elif layout.get("day_first") is None and differ.any():
        # The same day of each month, year after year, is no run of twelve days in one month.
        for order, seconds in readings.items():
            days = seconds[~np.isnan(seconds)].astype("datetime64[s]").astype("datetime64[D]")
            months = days.astype("datetime64[M]")
            if len(np.unique(days - months)) == 1 and np.ptp(months).astype(int) >= 12:
                layout["day_first"] = order
                return seconds
        raise ValueError(
            f"The dates in {name!r}, such as '{written[differ.argmax()]}', are ambiguous: they fit "
            "both day/month and month/day. Convert the column with "
            "pandas.to_datetime(..., format=...), or write ISO dates (2001-03-04)."
        )
    return readings[bool(layout.get("day_first"))]
