"""Finding the grid of a series: its step, its clock and its origin."""

import numbers
import re
from contextlib import suppress
from typing import NamedTuple, TypeGuard

import numpy as np
import pandas as pd

from ..._common.aliases import Array, Duration
from ..dates import DAY, WEEK, WEEKS_FROM_JANUARY, Times, to_dates
from .spacings import commonest_origin, divides, number_step, spacings_within, usual_spacing
from .steps import (
    MONTH,
    MONTHS_IN,
    OFF_52_WEEKS,
    SECONDS_IN,
    Clock,
    Grid,
    on_clock,
    remedy_for_short_ends,
)
from .units import grid_of_numbers

_ALIASES = {"daily": "day", "h": "hour", "d": "day", "w": "week", "min": "minute", "y": "year"}

_SLACK_DAYS = 0.1  # by which a spacing may miss whole days: room for daylight saving's hour
_SHORTEST_MONTH = (28 - _SLACK_DAYS) * DAY
_MEAN_MONTH = 30.44 * DAY
_MONTH_END_SPREAD = 3  # days: a month's last day runs from the 28th to the 31st

# Rows are too sparse for their step if nine in ten spacings pass both the longest that is bridged
# and this many steps. Sampling on every third or sixth day is thus still a daily series.
_SPARSE_SPACING, _SPARSE_QUANTILE = 6, 0.1
_FEWEST_SPACINGS = 11  # to judge that by


class _Step(NamedTuple):
    """The length of a step: in months, or else in seconds for dates and as it is for numbers."""

    size: float
    in_months: bool = False


def infer_grid(times: Times, groups: Array, step: Duration | None = None) -> Grid:
    """Return the grid of ``times``, with the given step or the one that they show.

    ``groups`` holds the number of each row's series. All series share the grid.
    """
    spacings = spacings_within(times.values, groups)
    # 1. The step.
    if isinstance(step, int | float) and times.layout.get("unit") in ("week", "month", "quarter"):
        step = f"{step:g} {times.layout['unit']}"  # a number counts what the codes count
    if step is not None:
        size, in_months = _parse_step(step, times.is_date)
        if not times.is_date and not _is_number(step):
            return grid_of_numbers(times, spacings, size * MONTH if in_months else size)
    elif times.period_length and divides(times.period_length, spacings):
        size, in_months = _Step(times.period_length)
    elif not len(spacings):
        size, in_months = _Step(DAY if times.is_date else 1.0)
    elif times.is_date:
        size, in_months = _date_step(times, spacings)
    else:
        size, in_months = _Step(number_step(spacings))

    # 2. The clock on which such steps are even.
    clock: Clock
    may_be_weekly = step is None or size == WEEK
    if in_months:
        clock = "month"
    elif not times.is_date:
        clock = "number"
    elif may_be_weekly and _restarts_each_january(times, spacings):
        clock, size = "52 weeks", WEEK
    elif times.instants is None or (size >= DAY and divides(size, times.values - times.values[0])):
        clock = "wall"  # days follow the wall clock across daylight saving
    else:
        clock = "instant"  # hours, and days stamped in UTC, do not

    # 3. The origin.
    return Grid(clock, commonest_origin(on_clock(times, clock), size), size)


def refuse_sparse_rows(times: Times, groups: Array, grid: Grid, max_gap: int, name: str) -> None:
    """Refuse times that were given a short step only because no longer one fits them all."""
    is_daily = grid.clock == "wall" and grid.step == DAY
    if grid.clock != "number" and not is_daily:
        return
    spacings = spacings_within(times.values, groups) / grid.step
    if len(spacings) < _FEWEST_SPACINGS:
        return
    if not np.quantile(spacings, _SPARSE_QUANTILE) > max(max_gap + 1, _SPARSE_SPACING):
        return
    if not times.is_date:
        raise ValueError(
            f"The numbers in {name!r} are unevenly spaced, so no row follows another. If they "
            'stand for dates, say what a step is, as with step="month". Or convert them with '
            "pandas.to_datetime, using format= for codes with two-digit years, or unit= and then "
            "the local zone for seconds since 1970."
        )
    usual = np.rint(usual_spacing(spacings))
    strays = _out_of_step(times, usual)
    if not len(strays):
        remedy = f"that is no week or month. Set step='{usual:.0f} days'."
    else:
        remedy = f"{times.show(strays[0])} is out of step. " + (
            remedy_for_short_ends(times.values, strays)
            or "Correct it, or give each row the first day of its week or month."
        )
    raise ValueError(f"The rows of {name!r} are mostly {usual:.0f} days apart, but {remedy}")


def refuse_short_ends(times: Times, grid: Grid, name: str) -> None:
    """Refuse weekly rows that were taken for days only because the first or last is out of step.

    This is for rows beside a separate record, which may otherwise be as sparse as they like.
    """
    if grid.clock != "wall" or grid.step != DAY or len(np.unique(times.values)) <= _FEWEST_SPACINGS:
        return
    strays = _out_of_step(times, 7)
    if len(strays) and (remedy := remedy_for_short_ends(times.values, strays)):
        raise ValueError(
            f"The rows of {name!r} are a week apart, but {times.show(strays[0])} is out of step. "
            f'{remedy} If each row is a single day, set step="day".'
        )


def _out_of_step(times: Times, usual: float) -> Array:
    """Return the times that break a run of ``usual`` days from each to the next."""
    slack = _SLACK_DAYS
    if usual >= 28:  # months differ in length by a tenth
        slack += 0.1 * usual
    distinct = np.unique(times.values)
    days = np.diff(distinct) / DAY
    # A gap of whole steps breaks nothing. Else the later time is to blame, but for a lone start.
    n_steps = np.maximum(np.rint(days / usual), 1)
    odd = abs(days - n_steps * usual) > slack
    blamed = np.flatnonzero(odd) + 1
    if odd[0] and not odd[1:2].any():
        blamed[0] = 0
    return distinct[blamed]


def _step_in_words(text: str) -> _Step:
    """Read "day", "3 days", "weekly" or pandas' "2W". The size is NaN for any other text."""
    match = re.fullmatch(r"\s*(\d*)\s*([A-Za-z]+)\s*", text)
    if match is None:
        return _Step(np.nan)
    count, word = int(match[1] or 1), match[2]
    word = "month" if word in ("M", "MS", "ME") else word.lower()
    unit = _ALIASES.get(word, word.removesuffix("ly").removesuffix("s"))
    if unit in MONTHS_IN:
        return _Step(count * MONTHS_IN[unit], in_months=True)
    return _Step(count * SECONDS_IN.get(unit, np.nan))


def _is_number(step: object) -> TypeGuard[float]:
    return isinstance(step, numbers.Real) and not isinstance(step, np.timedelta64)


def _parse_step(step: object, is_date: bool) -> _Step:
    """Read the user's ``step``. For dates, a bare number counts days."""
    parsed = _Step(np.nan)
    if _is_number(step):
        parsed = _Step(float(step) * (DAY if is_date else 1.0))
    elif isinstance(step, str):
        parsed = _step_in_words(step)
    else:
        with suppress(TypeError, ValueError):
            parsed = _Step(pd.Timedelta(step).total_seconds())
    if not parsed.size > 0:
        raise ValueError(
            'step must be positive: "hour", "day", "week", "month", "3 days", a Timedelta or a '
            f"number; got {step!r}."
        )
    return parsed


def _date_step(times: Times, spacings: Array) -> _Step:
    """Return the step that the spacings of dates show: months, a week, a day or less."""
    # Rows that are always four or five weeks apart count weeks, and not months.
    in_whole_weeks = divides(WEEK, spacings)
    if spacings.min() >= _SHORTEST_MONTH and not (len(spacings) > 2 and in_whole_weeks):
        dates = to_dates(np.unique(times.values))
        if np.ptp(dates.day) <= _MONTH_END_SPREAD:
            months = np.rint(spacings / _MEAN_MONTH).astype(np.int64)
            return _Step(float(np.gcd.reduce(months)), in_months=True)
    usual = usual_spacing(spacings)
    if usual < (1 - _SLACK_DAYS) * DAY:
        return _Step(float(np.rint(usual)))
    # Rows three days apart are a daily series with gaps, so that a lag stays a day.
    return _Step(WEEK if in_whole_weeks else DAY)


def _restarts_each_january(times: Times, spacings: Array) -> bool:
    """Say whether weekly dates keep their day of the year, and so change their weekday."""
    if times.layout.get("weeks") == [WEEKS_FROM_JANUARY]:
        return True
    # 1. Most spacings are a week, but not all are whole weeks.
    if divides(WEEK, spacings) or (abs(spacings / DAY - 7) < _SLACK_DAYS).mean() <= 0.5:
        return False
    # 2. The dates lie on the grid of that clock.
    distinct = np.unique(times.values)
    weeks = on_clock(Times(distinct, is_date=True), "52 weeks") / WEEK
    if not (_distance_to_multiple(weeks - weeks[0], 1) <= OFF_52_WEEKS).all():
        return False
    # 3. The weekday changes only about New Year and the leap day, or no oftener than the year.
    changes_weekday = _distance_to_multiple(np.diff(distinct) / DAY, 7) > _SLACK_DAYS
    is_short = np.diff(distinct) < WEEK
    if not changes_weekday[1:-1].any() and is_short[changes_weekday].all():
        return False  # only the first or the last week is cut short
    changes = to_dates(distinct[1:][changes_weekday])
    n_new_years = (np.diff(to_dates(distinct).year) > 0).sum()
    return bool(np.isin(changes.month, (12, 1, 2, 3)).all() or len(changes) <= n_new_years)


def _distance_to_multiple(values: Array, unit: float) -> Array:
    return abs((values + unit / 2) % unit - unit / 2)
