"""The regular grid on which a series lives, and the refusal of times that are off it."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from ..._state import record
from ..._typing import Array
from ..dates import DAY, HOUR, MINUTE, WEEK, Times, to_dates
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
# The hours by which daylight saving moves the time of day, also across midnight.
_DAYLIGHT_SHIFTS = (0.5, 1, 23, 23.5)


@record("grid")
@dataclass
class Grid:
    """Even steps on one `Clock`, in whose units ``origin`` and ``step`` are."""

    clock: Clock
    origin: float
    step: float

    def coordinates(self, times: Times, name: str) -> Array:
        """Return times in steps from the origin, on or off the grid."""
        if times.is_date == (self.clock == "number"):
            had, has = ("numbers", "dates") if times.is_date else ("dates", "numbers")
            raise ValueError(f"{name!r} holds {has}, but the series was given {had}. Use one kind.")
        if self.clock == "instant" and times.instants is None:
            raise ValueError(f"{name!r} has no time zone, but the series had one. Add the zone.")
        return (on_clock(times, self.clock) - self.origin) / self.step

    def positions(self, times: Times, name: str) -> Array:
        """Return each time's whole number of steps from the origin."""
        coordinates = self.coordinates(times, name)
        rounded = np.rint(coordinates)
        misses = np.abs(coordinates - rounded)
        off = misses > (OFF_52_WEEKS if self.clock == "52 weeks" else OFF_GRID)
        if off.any():
            if times.is_date and self.step >= DAY:
                _refuse_daylight_saving(times, name)
            raise ValueError(
                f"{name!r} is not on a regular grid: {times.show(times.values[off.argmax()])} and "
                f"{off.sum() - 1} more times lie between steps of {self.describe()}. Round the "
                "times (for dates, .dt.normalize()), or set step."
            )
        if self.clock == "52 weeks":
            _refuse_short_weeks(times, rounded, name)
        _check_extent(times, rounded, name)
        return rounded.astype(np.int64)

    def describe(self) -> str:
        """Return the step in words, in the largest unit that divides it, such as "2 weeks"."""
        if self.clock == "number":
            return f"{self.step:g}"
        sizes = MONTHS_IN if self.clock == "month" else {"second": 1.0, **SECONDS_IN}
        dividing = [unit for unit, size in sizes.items() if self.step % size == 0]
        unit = dividing[-1] if dividing else "second"
        count = self.step / sizes[unit]
        return f"1 {unit}" if count == 1 else f"{count:g} {unit}s"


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
