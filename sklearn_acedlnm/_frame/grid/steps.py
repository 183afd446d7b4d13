"""The regular grid on which a series lives, and how it is inferred."""

import numbers
import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._state import record
from ..._typing import Array
from ..._warn import warn
from ..dates import DAY, WEEKS_FROM_JANUARY, Times, to_dates, to_seconds
from ..table import MAX_GAP_YEARS, MAX_GRID_STEPS

_OFF_GRID = 0.02  # share of a step by which a time may miss the grid, for rounded decimal years
_LEAP_SHIFT = 2.01 / 7  # the 52nd week may end two days late
_SECONDS = {"minute": 60.0, "hour": 3600.0, "day": DAY, "week": 7 * DAY}
_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_ALIASES = {"daily": "day", "h": "hour", "d": "day", "w": "week", "min": "minute", "y": "year"}


@record("grid")
@dataclass
class Grid:
    """Even steps on one clock: "number", "wall" time, "instant" (UTC) or calendar "month".

    The clock "52 weeks" is wall time without the last day or two of each year, for weeks that
    restart each January.
    """

    clock: str
    origin: float
    step: float

    def coordinates(self, times: Times, name: str) -> Array:
        """Return times in steps from the origin, on or off the grid."""
        if times.is_date == (self.clock == "number"):
            had, has = ("numbers", "dates") if times.is_date else ("dates", "numbers")
            raise ValueError(f"{name!r} holds {has}, but the series was given {had}. Use one kind.")
        if self.clock == "instant" and times.instants is None:
            raise ValueError(f"{name!r} has no time zone, but the series had one. Add the zone.")
        return (_read(times, self.clock) - self.origin) / self.step

    def positions(self, times: Times, name: str) -> Array:
        """Return each time's whole number of steps from the origin."""
        coordinates = self.coordinates(times, name)
        rounded = np.rint(coordinates)
        misses = np.abs(coordinates - rounded)
        off = misses > (_LEAP_SHIFT if self.clock == "52 weeks" else _OFF_GRID)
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
        if self.clock == "number":
            return f"{self.step:g}"
        units = _MONTHS if self.clock == "month" else {"second": 1.0, **_SECONDS}
        unit = max((u for u in units if self.step % units[u] == 0), key=units.get, default="second")  # type: ignore[arg-type]
        count = self.step / units[unit]
        return f"{count:g} {unit}{'s' * (count != 1)}"


def _read(times: Times, clock: str) -> Array:
    if clock == "month":
        return to_dates(times.values).to_numpy().astype("datetime64[M]").astype(float)
    if clock == "52 weeks":
        years = to_dates(times.values).to_numpy().astype("datetime64[Y]")
        new_year = years.astype("datetime64[s]").astype(float)
        return years.astype(float) * 364 * DAY + times.values - new_year
    return times.instants if clock == "instant" and times.instants is not None else times.values


def _refuse_daylight_saving(times: Times, name: str) -> None:
    """Refuse days stamped at two times an hour apart, since their local dates are unknown."""
    hours, counts = np.unique(times.values % DAY / 3600, return_counts=True)
    if len(hours) == 2 and hours[1] - hours[0] in (0.5, 1, 23, 23.5) and counts.min() > 1:
        localize = '.dt.tz_localize("UTC")' * (times.instants is None)
        raise ValueError(
            f"The time of day in {name!r} moves with daylight saving, as local midnights do when "
            "stored in UTC, so some may fall on the day before. Convert the column to its local "
            f'zone, as in {localize}.dt.tz_convert("Europe/London").'
        )


def _refuse_short_weeks(times: Times, positions: Array, name: str) -> None:
    distinct, first = np.unique(times.values, return_index=True)
    shared = np.flatnonzero(np.diff(positions[first]) == 0)
    if len(shared):
        raise ValueError(
            f"The weeks of {name!r} restart each January, and {times.show(distinct[shared[0]])} "
            "is a 53rd of only a day or two. Merge each such row into the week before, or drop it."
        )


def _restarts_each_january(times: Times, differences: Array) -> bool:
    """Say whether weekly dates keep their day of the year, and so change their weekday."""
    if _divides(7 * DAY, differences) or not (abs(differences / DAY - 7) < 0.1).mean() > 0.5:
        return False
    distinct = np.unique(times.values)
    weeks = _read(Times(distinct, True), "52 weeks") / (7 * DAY)
    misses = abs((weeks - weeks[0] + 0.5) % 1 - 0.5)
    breaks = to_dates(distinct[1:][abs((np.diff(distinct) / DAY + 3.5) % 7 - 3.5) > 0.1])
    at_year_end_or_leap_day = np.isin(breaks.month, (12, 1, 2, 3)).all()
    new_years = np.diff(to_dates(distinct).year) > 0
    on_year_only = len(breaks) <= new_years.sum()
    return bool((misses <= _LEAP_SHIFT).all() and (at_year_end_or_leap_day or on_year_only))


def _check_extent(times: Times, positions: Array, name: str) -> None:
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


def _parse_step(step: Any, is_date: bool) -> tuple[bool, float]:
    """Return whether ``step`` is in months, and its size."""
    size, months = np.nan, False
    if isinstance(step, numbers.Real) and not isinstance(step, np.timedelta64):
        size = float(step) * (DAY if is_date else 1.0)
    elif is_date and isinstance(step, str):
        match = re.fullmatch(r"\s*(\d*)\s*([A-Za-z]+)\s*", step)
        count, word = (int(match[1] or 1), match[2]) if match else (1, "")
        word = "month" if word in ("M", "MS", "ME") else word.lower()
        word = _ALIASES.get(word, word.removesuffix("ly").removesuffix("s"))
        months = word in _MONTHS
        size = count * {**_SECONDS, **_MONTHS}.get(word, np.nan)
    elif is_date:
        with suppress(TypeError, ValueError):
            size = pd.Timedelta(step).total_seconds()
    if not size > 0:
        allowed = (
            '"hour", "day", "week", "month", "3 days" or a Timedelta' if is_date else "a number"
        )
        raise ValueError(f"step must be positive, and for these times {allowed}; got {step!r}.")
    return months, size


def _usual(differences: Array) -> float:
    """Return the commonest difference, telling apart only those that differ by a few percent."""
    bins = np.rint(np.log(differences) * 10)
    values, counts = np.unique(bins, return_counts=True)
    return float(np.median(differences[bins == values[counts.argmax()]]))


def _differences(values: Array, groups: Array) -> Array:
    """Return the spacings within groups, or between them where no group has two times."""
    differences, changes = np.diff(values), np.diff(groups)
    if (changes < 0).any() or (differences[changes == 0] < 0).any():
        order = np.lexsort((values, groups))
        differences, changes = np.diff(values[order]), np.diff(groups[order])
    differences = differences[(differences > 0) & (changes == 0)]
    return differences if len(differences) else np.diff(np.unique(values))


def _divides(step: float, differences: Array) -> bool:
    return bool((np.abs(differences / step - np.rint(differences / step)) <= _OFF_GRID).all())


def _number_step(differences: Array) -> float:
    if (differences == np.rint(differences)).all():
        return float(np.gcd.reduce(differences.astype(np.int64)))
    usual = _usual(differences)
    if not _divides(usual, differences) and _divides(differences.min(), differences):
        usual = differences.min()
    return differences.sum() / max(np.rint(differences / usual).sum(), 1.0)


def _date_step(times: Times, differences: Array) -> tuple[bool, float]:
    usual = _usual(differences)
    if differences.min() >= 27.9 * DAY and not (
        len(differences) > 2 and _divides(7 * DAY, differences)
    ):
        dates = to_dates(np.unique(times.values))
        if np.ptp(dates.day) <= 3:
            months = np.rint(differences / (30.44 * DAY)).astype(np.int64)
            return True, float(np.gcd.reduce(months))
    if usual < 0.9 * DAY:
        return False, float(np.rint(usual))
    # Rows three days apart are a daily series with gaps, so that a lag stays a day.
    return False, 7 * DAY if _divides(7 * DAY, differences) else DAY


def infer_grid(times: Times, groups: Array, step: Any = None) -> Grid:
    """Return the grid of ``times``, with the given step or the one that they show."""
    months, size = False, DAY if times.is_date else 1.0
    differences = _differences(times.values, groups)
    if isinstance(step, int | float) and times.layout.get("unit") in ("week", "month", "quarter"):
        step = f"{step:g} {times.layout['unit']}"  # a number counts what the codes count
    if step is not None:
        months, size = _parse_step(step, times.is_date)
    elif len(differences):
        months, size = (
            _date_step(times, differences) if times.is_date else (False, _number_step(differences))
        )
    clock = "month" if months else "wall" if times.is_date else "number"
    if clock == "wall" and (step is None or size == 7 * DAY):
        from_january = times.layout.get("weeks") == [WEEKS_FROM_JANUARY]
        if from_january or (len(differences) and _restarts_each_january(times, differences)):
            clock, size = "52 weeks", 7 * DAY
    if clock == "wall" and times.instants is not None:
        # Days follow the wall clock across daylight saving; hours, and days stamped in UTC, do not.
        on_wall = size >= DAY and _divides(size, times.values - times.values[0])
        clock = "wall" if on_wall else "instant"
    values = _read(times, clock)
    sample = np.sort(values[:: max(len(values) // 101, 1)])
    phases = np.rint((sample - sample[0]) / size % 1 / _OFF_GRID) % round(1 / _OFF_GRID)
    # Anchored on a time of the commonest phase, so that a stray time is the one reported.
    return Grid(clock, float(sample[phases == np.bincount(phases.astype(int)).argmax()][0]), size)


def refuse_sparse_rows(times: Times, groups: Array, grid: Grid, max_gap: int, name: str) -> None:
    """Refuse times that were given a short step only because no longer one fits them all."""
    if grid.clock != "number" and (grid.clock != "wall" or grid.step != DAY):
        return
    differences = _differences(times.values, groups) / grid.step
    if len(differences) > 10 and np.quantile(differences, 0.1) > max(max_gap + 1, 6):
        if not times.is_date:
            raise ValueError(
                f"The numbers in {name!r} are unevenly spaced, so no row follows another. If they "
                "stand for dates, convert them with pandas.to_datetime, using format= for codes "
                "with two-digit years, or unit= and then the local zone for seconds since 1970."
            )
        usual = np.rint(_usual(differences))
        distinct = np.unique(times.values)
        odd = distinct[1:][abs(np.diff(distinct) / DAY - usual) > 0.1 * usual * (usual > 27) + 0.1]
        remedy = (
            f"{times.show(odd[0])} is out of step. Correct it, or number the steps 1, 2, 3, ..."
            if len(odd)
            else f"that is no week or month. Set step='{usual:.0f} days', or number the steps."
        )
        raise ValueError(f"The rows of {name!r} are mostly {usual:.0f} days apart, but {remedy}")


def sampling_grid(rows: Grid, own: Grid, name: str) -> tuple[Grid, int]:
    """Return the grid for a separate exposure record, and its samples per step of ``rows``."""
    if (rows.clock == "number") != (own.clock == "number"):
        raise ValueError(f"{name!r} holds dates in only one of X and series. Use one kind.")
    ratio = rows.step / own.step
    if (rows.clock == "month") == (own.clock == "month"):
        if ratio > 1 and abs(ratio - round(ratio)) < 1e-3:
            return own, round(ratio)
        if abs(1 / ratio - round(1 / ratio)) < 1e-3 and ratio < 1.001:
            return Grid(own.clock, own.origin, rows.step), 1
    raise ValueError(
        f"The rows have steps of {rows.describe()} and series of {own.describe()}, and neither "
        "is a whole multiple of the other. Resample series to the rows' step."
    )


def warn_if_weeks_may_end(times: Times, rows: Grid, name: str) -> None:
    """Warn of weeks dated at a weekend, as pandas and many registries date a week's last day."""
    if times.layout.get("unit") == "week" and len(times.layout["weeks"]) > 1:
        warn(
            f"The weeks of {name!r} fit several numberings, and are taken to start on "
            f"{to_dates(times.values[:1]).day_name()[0]}s, the first on "
            f"{times.show(times.values.min())[:10]}. If they do not, the exposure comes from the "
            "wrong days: give the date on which each week starts."
        )
    if rows.clock == "wall" and rows.step == 7 * DAY and not times.is_period:
        day = to_dates(times.values[:1]).day_name()[0]
        if day in ("Saturday", "Sunday"):
            warn(
                f"{name!r} holds {day}s, and each is taken as the first day of its week. If they "
                "are the last, the exposure comes from the wrong week. Say which with periods: "
                '.dt.to_period("W-SUN") for weeks that end on Sunday, "W-SAT" on Saturday.'
            )


def warn_if_dates_may_differ(rows: Times, series: Times, samples: Grid, name: str) -> None:
    """Warn of days that are matched by date, where one side looks like midnights in UTC."""
    hours = [times.values[0] % DAY / 3600 for times in (rows, series)]
    if samples.step == DAY and samples.clock == "wall" and min(hours) == 0 and max(hours) > 12:
        late = series if hours[1] > 0 else rows
        if late.instants is not None and np.array_equal(late.instants, late.values):
            warn(
                f"X and series are matched by the date of {name!r}, which one of them stamps at "
                f"{max(hours):g} h UTC. If that is the next local midnight, the lags are a day "
                "off: convert it to its zone with .dt.tz_convert."
            )


def last_samples(
    times: Times, rows: Grid, samples: Grid, per_step: int, zone: Any, name: str
) -> Array:
    """Return the position of the last sample in each row's step, which begins at its time."""
    if samples.clock == "instant" and (times.instants is None or rows.clock != "instant"):
        zone = times.zone or zone
        if zone is not None:  # a day may have 23 or 25 hours, so find its end on the wall clock
            ends = to_dates(times.values + rows.step).tz_localize(
                zone, ambiguous=np.ones(len(times.values), bool), nonexistent="shift_forward"
            )
            times = Times(times.values, True, to_seconds(ends.tz_convert(None)))
            per_step = 0
    coordinates = samples.coordinates(times, name)
    first = np.ceil(coordinates - _OFF_GRID)
    if per_step == 1 and samples.step == DAY and samples.clock == "wall":
        first = np.floor(times.values / DAY) - np.floor(samples.origin / DAY)  # match by date
    return first.astype(np.int64) + per_step - 1
