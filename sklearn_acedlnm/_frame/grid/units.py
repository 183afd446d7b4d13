"""Plain numbers as the time, where ``step="day"`` or the like says how long a step is.

The numbers need not count steps. Weekly rows may be numbered 1, 2, 3, or carry R's day counts
11323, 11330, or the decimal years 2001.000, 2001.019. Their spacing tells which.
"""

from dataclasses import replace

import numpy as np

from ..._common.aliases import Array
from ..dates import DAY, FIRST_YEAR, HOUR, LAST_YEAR, MINUTE, WEEK, YEAR, Times
from .spacings import commonest_origin, divides, mean_step, number_step
from .steps import MONTH, Grid, largest_unit

# The seconds that a number may count, if it does not count steps. The likeliest come first.
_UNITS = (DAY, YEAR, HOUR, 1.0, WEEK, MONTH, MINUTE, 1e-3)
_SAME_LENGTH = 0.1  # the share by which a spacing may differ from a step, as February's does
_SAME_STEP = 0.02  # that for an even step, as with years of 52 weeks or of 360 days
# The share of a step by which uneven months and rounded years may miss the grid. A year with three
# decimals is up to 0.18 days off. Anything under a half still gives each time its own step.
_WIDE_SLACK = 0.3


def grid_of_numbers(times: Times, spacings: Array, duration: float) -> Grid:
    """Return the grid of numbers whose step lasts ``duration`` seconds."""
    return grid_in_unit(times, spacings, duration, _unit(times.values, spacings, duration))


def grid_in_unit(times: Times, spacings: Array, duration: float, unit: float) -> Grid:
    """Return that grid, for numbers that are known to count ``unit`` seconds each."""
    step = duration / unit
    exact = Grid("number", commonest_origin(times.values, step), step, unit, duration)
    uneven_months = exact.in_months and unit % MONTH != 0
    if not len(spacings) or not (unit == YEAR or uneven_months):
        return exact
    # Years and months differ in length, and there are several ways to write them as numbers.
    # Take the way that leaves the times closest to their grid.
    ways = [exact, replace(exact, leap_years=unit == YEAR)]
    even = number_step(spacings)
    if abs(even / step - 1) < _SAME_STEP:
        ways.append(replace(exact, step=even))
    _, best = min((_centred(way, times) for way in ways), key=lambda each: each[0])
    return best


def _centred(grid: Grid, times: Times) -> tuple[float, Grid]:
    """Move a grid to the times' circular mean phase. Return their largest miss, and that grid."""
    coordinates = grid.coordinates(times, "time")
    phase = np.angle(np.exp(2j * np.pi * coordinates).mean()) / (2 * np.pi)
    miss = np.abs(coordinates - phase - np.rint(coordinates - phase)).max()
    return miss, replace(grid, origin=float(grid.origin + phase * grid.step), slack=_WIDE_SLACK)


def _unit(values: Array, spacings: Array, duration: float) -> float:
    """Return the seconds that one of the numbers counts."""
    if not len(spacings):
        return duration
    # 1. Most rows are one step apart.
    usual = mean_step(spacings)
    for unit in (duration, *_UNITS):
        if abs(usual * unit / duration - 1) < _SAME_LENGTH:
            return unit
    # 2. Most are further apart, as when every third day is sampled.
    name, unit = largest_unit(duration)
    if divides(1.0, spacings) and spacings.min() > 0.5:
        return unit
    if values.min() >= FIRST_YEAR and values.max() <= LAST_YEAR:
        return YEAR
    raise ValueError(
        f"step is in {name}s, but the times are mostly {usual:.3g} apart, which is no such step "
        "in days, years or any usual unit. Correct step, or convert the times to dates."
    )
