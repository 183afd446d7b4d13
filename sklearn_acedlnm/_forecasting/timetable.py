"""From keys back to series, steps and times, which is needed for rows that do not exist yet."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from .._common.aliases import Array
from .._frame.dates import DAY, Times, to_dates, to_seconds
from .._frame.exposure import Axis
from .._frame.grid import SERIES_SPACING
from .._frame.table import Table
from .._saving.foreign import Zone, portable_zone
from .._saving.state import record

_DAYS_IN_52_WEEKS = 364
_SHORTEST_MONTH = 28


def split_keys(keys: Array) -> tuple[Array, Array]:
    """Return the series and the step of each key. A step may be negative."""
    series = (keys + SERIES_SPACING // 2) // SERIES_SPACING
    return series, keys - series * SERIES_SPACING


def on_steps(keys: Array, values: Array, steps: range, series: Array) -> Array:
    """Return values as an array (len(steps), len(series)), with NaN where there is none.

    ``series`` is increasing.
    """
    own, step = split_keys(keys)
    wanted = np.isin(own, series) & (step >= steps.start) & (step < steps.stop)
    panel = np.full((len(steps), len(series)), np.nan)
    panel[step[wanted] - steps.start, np.searchsorted(series, own[wanted])] = values[wanted]
    return panel


@record("forecast_timetable")
@dataclass(frozen=True)
class Timetable:
    """An axis that can name the time of any step.

    Attributes
    ----------
    zone : str, tzinfo or None
        That of the dates.
    into_month : float
        Where steps are months, the seconds from a month's start to its date; or, if negative, from
        its end.
    """

    axis: Axis
    zone: Zone | None
    into_month: float

    @classmethod
    def of(cls, axis: Axis, table: Table) -> Self:
        """Return the timetable of a table's rows. ``axis`` learns their series."""
        _, times = axis.timeline.learn(table)
        into_month = 0.0
        if axis.grid.clock == "month":
            dates = to_dates(np.unique(times.values))
            start = dates[-1].normalize().replace(day=1)
            if dates.day.min() >= _SHORTEST_MONTH:
                start += pd.DateOffset(months=1)
            into_month = (dates[-1] - start).total_seconds()
        zone = portable_zone(times.zone)
        return cls(
            axis, "UTC" if zone is None and axis.grid.clock == "instant" else zone, into_month
        )

    def times(self, steps: Array) -> pd.Index:
        """Return the dates of steps, or their numbers."""
        grid = self.axis.grid
        values = grid.origin + grid.step * steps
        if grid.clock == "number":
            return pd.Index(values.astype(np.int64) if (values % 1 == 0).all() else values)
        if grid.clock == "instant":
            return to_dates(values).tz_localize("UTC").tz_convert(self.zone)
        if grid.clock == "month":
            months = np.rint(values).astype(np.int64) + (self.into_month < 0)
            values = _seconds(months, "M") + self.into_month
        elif grid.clock == "52 weeks":
            years, into_year = np.divmod(values, _DAYS_IN_52_WEEKS * DAY)
            values = _seconds(years.astype(np.int64), "Y") + into_year
        in_summer = np.ones(len(values), bool)  # for an hour that the clocks repeat
        return to_dates(values).tz_localize(self.zone, in_summer, nonexistent="shift_forward")

    def as_read(self, steps: Array) -> Times:
        """Return the times of steps as terms read them."""
        times = self.times(steps)
        if isinstance(times, pd.DatetimeIndex):
            return Times(to_seconds(times.tz_localize(None)), is_date=True)
        return Times(times.to_numpy(float), is_date=False)

    def phases(self, steps: Array, period_days: float) -> Array | None:
        """Return the steps' times in cycles, or None if the length of a step is unknown."""
        days = self.axis.grid.days
        return None if days is None else steps * days / period_days


def _seconds(count: Array, unit: str) -> Array:
    """Return the start of so many months or years after 1970, in seconds."""
    return count.astype(f"datetime64[{unit}]").astype("datetime64[s]").astype(float)
