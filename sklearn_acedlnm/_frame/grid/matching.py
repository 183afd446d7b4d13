"""Lining rows up with a separate record of the exposure, the interpolator's ``series``.

The values of that record are its *samples*. They lie on a grid of their own, whose step is that of
the rows or a whole fraction of it, as with daily temperatures for weekly deaths.
"""

import datetime as dt
from dataclasses import replace

import numpy as np

from ..._common.aliases import Array
from ..._common.warn import warn
from ..dates import DAY, HOUR, WEEK, Times, to_dates, to_seconds
from .inference import infer_grid
from .spacings import mean_step, spacings_within
from .steps import Grid
from .units import grid_in_unit

_RATIO_ROUNDING = 1e-3  # by which the ratio of two inferred steps may miss a whole number


def record_grid(rows: Grid, times: Times, groups: Array) -> Grid:
    """Return the grid that a separate record shows. Its numbers count what those of ``rows`` do."""
    if times.is_date or rows.unit is None or rows.duration is None:
        return infer_grid(times, groups)
    spacings = spacings_within(times.values, groups)
    if not len(spacings):
        return rows
    # The record is at the rows' step or coarser, or else a whole number of its samples fill one.
    per_step = max(round(rows.step / mean_step(spacings)), 1)
    return grid_in_unit(times, spacings, rows.duration / per_step, rows.unit)


def sampling_grid(rows: Grid, own: Grid, name: str) -> tuple[Grid, int]:
    """Return the grid for a separate exposure record, and its samples per step of ``rows``."""
    if (rows.clock == "number") != (own.clock == "number"):
        raise ValueError(f"{name!r} holds dates in only one of X and series. Use one kind.")
    ratio = rows.duration / own.duration if rows.duration and own.duration else rows.step / own.step
    if (rows.clock == "month") == (own.clock == "month"):  # months hold no fixed number of days
        if ratio > 1 and abs(ratio - round(ratio)) < _RATIO_ROUNDING:
            return own, round(ratio)
        # A record that is coarser than the rows is one at their step, with gaps.
        if abs(1 / ratio - round(1 / ratio)) < _RATIO_ROUNDING and ratio < 1 + _RATIO_ROUNDING:
            return replace(own, step=rows.step, duration=rows.duration), 1
    raise ValueError(
        f"The rows have steps of {rows.describe()} and series of {own.describe()}, and neither "
        "is a whole multiple of the other. Resample series to the rows' step."
    )


def last_samples(
    times: Times, rows: Grid, samples: Grid, per_step: int, zone: dt.tzinfo | str | None, name: str
) -> Array:
    """Return the position of the last sample in each row's step, which begins at its time.

    ``zone`` is that of the samples, and serves for rows that have none of their own.
    """

    def first_sample_from(starts: Times) -> Array:
        return np.ceil(samples.coordinates(starts, name) - samples.slack).astype(np.int64)

    zone = times.zone or zone
    rows_on_wall = times.instants is None or rows.clock != "instant"
    if samples.clock == "instant" and rows_on_wall and zone is not None:
        # A day may have 23 or 25 hours, so find its end on the wall clock.
        ends = to_dates(times.values + rows.step).tz_localize(
            zone, ambiguous=np.ones(len(times.values), bool), nonexistent="shift_forward"
        )
        in_utc = to_seconds(ends.tz_convert(None))
        return first_sample_from(Times(times.values, is_date=True, instants=in_utc)) - 1
    first = first_sample_from(times)  # this also refuses times of another kind
    if per_step == 1 and samples.step == DAY and samples.clock == "wall":
        # Days are matched by their date, whatever the hour at which each table stamps them.
        return (np.floor(times.values / DAY) - np.floor(samples.origin / DAY)).astype(np.int64)
    return first + per_step - 1


def warn_if_weeks_may_end(times: Times, rows: Grid, name: str) -> None:
    """Warn of weeks dated at a weekend, as pandas and many registries date a week's last day."""
    if times.layout.get("unit") == "week" and len(times.layout["weeks"]) > 1:
        warn(
            f"The weeks of {name!r} fit several numberings, and are taken to start on "
            f"{to_dates(times.values[:1]).day_name()[0]}s, the first on "
            f"{times.show(times.values.min())[:10]}. If they do not, the exposure comes from the "
            "wrong days: give the date on which each week starts."
        )
    if rows.clock == "wall" and rows.step == WEEK and not times.is_period:
        day = to_dates(times.values[:1]).day_name()[0]
        if day in ("Saturday", "Sunday"):
            warn(
                f"{name!r} holds {day}s, and each is taken as the first day of its week. If they "
                "are the last, the exposure comes from the wrong week. Say which with periods: "
                '.dt.to_period("W-SUN") for weeks that end on Sunday, "W-SAT" on Saturday.'
            )


def warn_if_dates_may_differ(rows: Times, series: Times, samples: Grid, name: str) -> None:
    """Warn of days that are matched by date, where one side looks like midnights in UTC."""
    row_hour, series_hour = (times.values[0] % DAY / HOUR for times in (rows, series))
    hours = (row_hour, series_hour)
    # East of Greenwich, a local midnight falls after noon of the day before in UTC.
    if samples.step == DAY and samples.clock == "wall" and min(hours) == 0 and max(hours) > 12:
        late = series if series_hour > 0 else rows
        if late.instants is not None and np.array_equal(late.instants, late.values):
            warn(
                f"X and series are matched by the date of {name!r}, which one of them stamps at "
                f"{max(hours):g} h UTC. If that is the next local midnight, the lags are a day "
                "off: convert it to its zone with .dt.tz_convert."
            )
