"""The step in which a time falls, and the time at which a step starts.

The rows of a series lie on their grid, which can be inferred from them. The times of people lie
anywhere, and a few of them may all be even, or all Mondays, by chance. So the step is never
inferred from their spacing.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from .._common.aliases import Array, Duration
from .._frame.dates import DAY, WEEK, Times, to_dates
from .._frame.grid import Grid, infer_grid

# The share of a step by which rounding may leave a time short of it, as in 0.3 / 0.1.
_ROUNDING = 1e-6
_A_MONDAY = 4 * DAY  # 5 January 1970, in seconds
_DAYS_IN_PERIOD = {"week": 7, "month": 30, "quarter": 91, "year": 365}
# The longest of each. The 52nd week from 1 January may have nine days.
_MOST_DAYS_IN_PERIOD = {None: 1, "week": 9, "month": 31, "quarter": 92, "year": 366}


def period_of(times: Times, cells: pd.Series) -> str | None:
    """Return "week", "month", "quarter" or "year" if each time names a whole one, else None."""
    if not times.is_period:
        return None
    first = cells.iloc[0]
    if isinstance(first, pd.Period):
        days = (first.end_time - first.start_time) / pd.Timedelta(days=1)
        # The lengths of months and quarters differ by less than a tenth.
        return next((unit for unit, n in _DAYS_IN_PERIOD.items() if abs(days / n - 1) < 0.1), None)
    unit = times.layout.get("unit")
    return unit if unit in _DAYS_IN_PERIOD else None


@dataclass
class StepGrid:
    """Even steps for the ``times`` of a column called ``name``."""

    grid: Grid
    times: Times
    name: str

    @classmethod
    def of(
        cls, times: Times, name: str, step: Duration, period: str | None, first: float | None = None
    ) -> Self:
        """Return steps that start at round times: midnight, Monday, the first of a month, zero.

        ``period`` is as from `period_of`. Steps of several days start at ``first``, if it is given.
        """
        grid = infer_grid(times, np.zeros(len(times.values), int), step)
        earliest, size = int(times.values.argmin()), grid.step
        if period is not None:
            _refuse_shorter_step(grid, period, name, step)
        if grid.clock in ("number", "month"):
            grid = replace(grid, origin=0.0)
        elif period is not None:  # weeks keep their own first day
            lowest = grid.coordinates(times, name).min()
            grid = replace(grid, origin=np.rint(grid.origin + size * lowest))
        elif size % DAY == 0:
            start = times.values[earliest] if first is None else first
            origin = _A_MONDAY if first is None and size % WEEK == 0 else start // DAY * DAY
            grid = Grid("wall", origin, size)
        elif times.instants is None:
            grid = Grid("wall", 0.0, size)
        else:  # hours are even in UTC, but start at round times of the local clock
            grid = Grid("instant", times.instants[earliest] - times.values[earliest] % size, size)
        return cls(grid, times, name)

    def containing(self, times: Times) -> Array:
        """Return the number of the step in which each time falls."""
        if times.is_date:  # whole seconds and months need no room for rounding
            return np.floor(self.grid.coordinates(times, self.name)).astype(np.int64)
        return np.floor(self.grid.coordinates(times, self.name) + _ROUNDING).astype(np.int64)

    def left_in_step(self, times: Times, period: str | None, after: bool) -> Array:
        """Return how much of its step lies ``after`` each time's day or ``period``, or before it.

        That is in days, or for numbers in their own unit. Steps no longer than that have none.
        """
        unit, positions = DAY if times.is_date else 1.0, self.containing(times)
        start, end = self._values(positions) / unit, self._values(positions + 1) / unit
        if self.grid.clock == "instant" or (end - start <= 1).all():
            return np.zeros(len(positions))
        own = np.floor(times.values / unit)
        return np.maximum(end - own - _MOST_DAYS_IN_PERIOD[period] if after else own - start, 0)

    def refuse_strays(self, positions: Array) -> None:
        """Refuse a time that is too far from the others for ``time=``, before rows are made."""
        values = self._values(np.unique(positions))
        starts = Times(values, self.times.is_date, instants=values)
        first = self.grid.origin + self.grid.step * positions.min()
        replace(self.grid, origin=first).positions(starts, self.name)

    def starts(self, positions: Array, like: pd.Series) -> Array | pd.DatetimeIndex:
        """Return the time at which each step starts, as precise as the column ``like``."""
        values = self._values(positions)
        if not self.times.is_date:
            return values.astype(np.int64) if self.grid.step % 1 == 0 else values
        dates = dates_like(values, like)
        if self.grid.clock == "instant":
            return dates.tz_localize("UTC").tz_convert(self.times.zone or "UTC")
        return dates

    def _values(self, positions: Array) -> Array:
        """Return the starts of steps as numbers, or as seconds since 1970."""
        values = self.grid.origin + self.grid.step * positions
        if self.grid.clock == "month":
            return _seconds(values, "M")
        if self.grid.clock == "52 weeks":
            years, rest = np.divmod(values, 52 * WEEK)
            return _seconds(years, "Y") + rest
        return values


def dates_like(seconds: Array, like: pd.Series) -> pd.DatetimeIndex:
    """Return seconds since 1970 as dates, with the resolution of ``like`` if that holds dates."""
    dates = to_dates(seconds)
    return dates.as_unit(pd.DatetimeIndex(like[:1]).unit) if like.dtype.kind == "M" else dates


def _seconds(counts: Array, unit: str) -> Array:
    """Return the start of each month ("M") or year ("Y"), counted from 1970."""
    dates = counts.astype(np.int64).astype(f"datetime64[{unit}]")
    return dates.astype("datetime64[s]").astype(float)


def _refuse_shorter_step(grid: Grid, period: str, name: str, step: Duration) -> None:
    """Refuse a step that is no whole number of the periods that the times name."""
    if period == "week":
        fits = grid.clock != "month" and grid.step % WEEK == 0
    else:
        months = round(_DAYS_IN_PERIOD[period] / _DAYS_IN_PERIOD["month"])
        fits = grid.clock == "month" and grid.step % months == 0
    if not fits:
        raise ValueError(
            f"{name!r} gives only the {period}, which does not say in which step of {step!r} a "
            f"time falls. Set step={period!r}."
        )
