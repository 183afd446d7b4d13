"""The regular grid on which a series lives, and the refusal of times that are off it."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from ..._common.aliases import Array
from ..._saving.state import record
from ..dates import DAY, HOUR, MINUTE, WEEK, YEAR, Times, in_mean_years, to_dates
from ..table import MAX_GAP_YEARS, MAX_GRID_STEPS

# The scale on which the steps of a grid are even:
# - "number": the times themselves, where they are no dates;
# - "wall": local time in seconds, in which each day has 24 hours;
# - "instant": UTC in seconds, in which hours stay even across daylight saving;
# - "month": calendar months since 1970;
# - "52 weeks": wall time without the last day or two of each year, for weeks that restart each
#   January.
Clock: TypeAlias = Literal["number", "wall", "instant", "month", "52 weeks"]

OFF_GRID = 0.02  # share of a step by which a time may miss the grid, for rounded decimal years
OFF_52_WEEKS = 2.01 / 7  # the same on the clock "52 weeks", whose last week may end two days late
SECONDS_IN = {"minute": MINUTE, "hour": HOUR, "day": DAY, "week": WEEK}
MONTHS_IN: dict[str, float] = {"month": 1, "quarter": 3, "year": 12}
MONTH = YEAR / 12  # the mean one, in seconds
# The hours by which daylight saving moves the time of day, also across midnight.
_DAYLIGHT_SHIFTS = (0.5, 1, 23, 23.5)


@record("grid")
@dataclass
class Grid:
    """Even steps on one `Clock`, in whose units ``origin`` and ``step`` are.

    The other attributes are for plain numbers of which ``step="day"`` or the like has told the
    meaning. Their origin stays unknown, so they have cycles but no dates.

    Attributes
    ----------
    unit, duration : float or None
        The seconds that one of the numbers counts, and those in a step.
    slack : float
        The share of a step by which a time may miss the grid.
    leap_years : bool
        Whether the numbers are decimal years in which a day is a 365th or a 366th.
    """

    clock: Clock
    origin: float
    step: float
    unit: float | None = None
    duration: float | None = None
    slack: float = OFF_GRID
    leap_years: bool = False

    @property
    def days(self) -> float | None:
        """The days in a step, or None for numbers of unknown meaning."""
        if self.clock == "number":
            return None if self.duration is None else self.duration / DAY
        return self.step * (MONTH if self.clock == "month" else 1.0) / DAY

    @property
    def in_months(self) -> bool:
        """Whether a step is a whole number of months."""
        return self.clock == "month" or (self.duration is not None and self.duration % MONTH == 0)

    def elapsed(self, numbers: Array) -> Array:
        """Return numbers of a known ``unit`` as seconds since their zero, in whole steps."""
        assert self.duration is not None
        steps = np.rint(self.coordinates(Times(numbers, is_date=False), "time"))
        return (steps + np.floor(self.origin / self.step + self.slack)) * self.duration

    def coordinates(self, times: Times, name: str) -> Array:
        """Return times in steps from the origin, on or off the grid."""
        if times.is_date == (self.clock == "number"):
            had, has = ("numbers", "dates") if times.is_date else ("dates", "numbers")
            raise ValueError(f"{name!r} holds {has}, but the series was given {had}. Use one kind.")
        if self.clock == "instant" and times.instants is None:
            raise ValueError(f"{name!r} has no time zone, but the series had one. Add the zone.")
        values = in_mean_years(times.values) if self.leap_years else on_clock(times, self.clock)
        return (values - self.origin) / self.step

    def positions(self, times: Times, name: str) -> Array:
        """Return each time's whole number of steps from the origin."""
        coordinates = self.coordinates(times, name)
        rounded = np.rint(coordinates)
        misses = np.abs(coordinates - rounded)
        off = misses > (OFF_52_WEEKS if self.clock == "52 weeks" else self.slack)
        if off.any():
            if times.is_date and self.step >= DAY:
                _refuse_daylight_saving(times, name)
            raise ValueError(
                f"{name!r} is not on a regular grid: {times.show(times.values[off.argmax()])} and "
                f"{off.sum() - 1} more times lie between steps of {self.describe()}. "
                + self._remedy_for_strays(times, times.values[off])
            )
        if self.clock == "52 weeks":
            _refuse_short_weeks(times, rounded, name)
        _check_extent(times, rounded, name)
        return rounded.astype(np.int64)

    def _remedy_for_strays(self, times: Times, strays: Array) -> str:
        """Return what to do about these times, which lie off the grid."""
        remedy = remedy_for_short_ends(times.values, strays)
        if remedy and (self.days or 0) > 1:
            return remedy
        if times.is_date:
            return "Round the times, as with .dt.normalize(), or set step."
        if self.duration is None:
            return 'Round the times, or say what a step is, as with step="day".'
        return "Correct them or step, or convert the column to dates."

    def describe(self) -> str:
        """Return the step in words, in the largest unit that divides it, such as "2 weeks"."""
        if self.clock == "number" and self.duration is None:
            return f"{self.step:g}"
        seconds = self.duration or self.step * (MONTH if self.clock == "month" else 1.0)
        unit, size = largest_unit(seconds)
        count = seconds / size
        return f"1 {unit}" if count == 1 else f"{count:g} {unit}s"


def largest_unit(seconds: float) -> tuple[str, float]:
    """Return the name and the length of the largest unit that divides a duration."""
    sizes = SECONDS_IN | {unit: months * MONTH for unit, months in MONTHS_IN.items()}
    dividing = [(unit, size) for unit, size in sizes.items() if seconds % size == 0]
    return dividing[-1] if dividing else ("second", 1.0)


def remedy_for_short_ends(values: Array, strays: Array) -> str:
    """Return advice if only the first or the last time is astray, as a partial week's is."""
    ends = {"first": values.min(), "last": values.max()}
    if not np.isin(strays, list(ends.values())).all():
        return ""
    which = " and the ".join(end for end, value in ends.items() if value in strays)
    return f"If a period is cut short there, its count is too low as well: drop the {which} row."


def on_clock(times: Times, clock: Clock) -> Array:
    """Return the times as a clock reads them."""
    if clock == "month":
        return to_dates(times.values).to_numpy().astype("datetime64[M]").astype(float)
    if clock == "52 weeks":
        years = to_dates(times.values).to_numpy().astype("datetime64[Y]")
        new_year = years.astype("datetime64[s]").astype(float)
        return years.astype(float) * 364 * DAY + times.values - new_year
    return times.instants if clock == "instant" and times.instants is not None else times.values


def _refuse_daylight_saving(times: Times, name: str) -> None:
    """Refuse days stamped at two times an hour apart, since their local dates are unknown."""
    hours, counts = np.unique(times.values % DAY / HOUR, return_counts=True)
    if len(hours) == 2 and hours[1] - hours[0] in _DAYLIGHT_SHIFTS and counts.min() > 1:
        localize = '.dt.tz_localize("UTC")' if times.instants is None else ""
        raise ValueError(
            f"The time of day in {name!r} moves with daylight saving, as local midnights do when "
            "stored in UTC, so some may fall on the day before. Convert the column to its local "
            f'zone, as in {localize}.dt.tz_convert("Europe/London").'
        )


def _refuse_short_weeks(times: Times, positions: Array, name: str) -> None:
    """Refuse two times that share a position on the clock "52 weeks"."""
    distinct, first = np.unique(times.values, return_index=True)
    shared = np.flatnonzero(np.diff(positions[first]) == 0)
    if len(shared):
        raise ValueError(
            f"The weeks of {name!r} restart each January, and {times.show(distinct[shared[0]])} "
            "is a 53rd of only a day or two. Merge each such row into the week before, or drop it."
        )


def _check_extent(times: Times, positions: Array, name: str) -> None:
    """Refuse a time so far from the others that it is surely a slip."""
    low, high = times.values.min(), times.values.max()
    stray = np.abs(positions).max() > MAX_GRID_STEPS
    limit = f"more than the limit of {MAX_GRID_STEPS:,} steps"
    if times.is_date and high - low > MAX_GAP_YEARS * 365.25 * DAY and not stray:
        stray = np.diff(np.unique(times.values)).max() > MAX_GAP_YEARS * 365.25 * DAY
        limit = f"with a gap past the limit of {MAX_GAP_YEARS} years"
    if stray:
        raise ValueError(
            f"{name!r} runs from {times.show(low)} to {times.show(high)}: a grid of "
            f"{np.ptp(positions):,.0f} steps, {limit}. Correct or drop the stray time."
        )
