"""Cycles in an outcome whose time is plain numbers, for which ``adjust="auto"`` has no term.

The checks of a fit cannot be relied on to find them: the latent process and a seasonal exposure
share the season between them, and leave none in the residuals. So the outcome itself is tested.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._common.aliases import Array
from .._frame.dates import DAY, HOUR, WEEK, YEAR
from .._frame.grid import Grid

# What a step may be: its seconds, and the cycles that would then show. The likeliest come first.
_STEPS = {
    "day": (DAY, [YEAR, WEEK]),
    "week": (WEEK, [YEAR]),
    "month": (YEAR / 12, [YEAR]),
    "hour": (HOUR, [YEAR, DAY]),
    "quarter": (YEAR / 4, [YEAR]),
}
_NAMES = {YEAR: "a season", WEEK: "the days of the week", DAY: "the hours of the day"}
_FEWEST_CYCLES = 1.75  # as for the automatic season: fewer cannot be told from a trend
# A cycle is compared with this many neighbouring frequencies. More would reach to where serial
# correlation has changed the spectrum, and fewer would estimate it poorly.
_N_NEIGHBOURS = 12
_LEVEL = 1e-4  # of each test; low, since there are several, and the spectrum is not quite flat


class Cycle(NamedTuple):
    """A cycle of ``period`` in the time's numbers, which is ``name`` if a step is one ``step``."""

    period: float
    name: str
    step: str

    def warning(self, time: str) -> str:
        return (
            f"The outcome has a cycle of {self.period:.4g} in {time!r}, like {self.name}. Plain "
            'numbers get no season or weekday from adjust="auto", so an exposure with the same '
            f'cycle is credited with it. Say what a step is, as with step="{self.step}"; or give '
            "dates, or list a Cyclic term."
        )


def cycles_in(y: Array, times: Array, series: Array, grid: Grid) -> Iterator[Cycle]:
    """Yield the cycles of the calendar that the outcome shows, whatever a step may be."""
    # 1. Put the series on one scale, average them at each step, and take out a line.
    by_series = pd.Series(y).groupby(series)
    scaled = (y - by_series.transform("mean")) / by_series.transform("std")
    means = scaled.groupby(np.rint((times - grid.origin) / grid.step)).mean().dropna()
    if len(means) <= 2 * _N_NEIGHBOURS:
        return
    steps = means.index.to_numpy(float) - means.index[0]
    values = means.to_numpy() - np.polyval(np.polyfit(steps, means.to_numpy(), 1), steps)

    # 2. Try each period. Day counts may also be given for every third day, say.
    tried = [
        Cycle(cycle / seconds * grid.step, _NAMES[cycle], step)
        for step, (seconds, cycles) in _STEPS.items()
        for cycle in cycles
    ]
    if grid.step > 1 and grid.step.is_integer():
        tried.append(Cycle(YEAR / DAY, _NAMES[YEAR], f"{grid.step:g} days"))
    for cycle in tried:
        if _peak_pvalue(values, steps, cycle.period / grid.step) < _LEVEL:
            yield cycle


def _peak_pvalue(values: Array, steps: Array, period: float) -> float:
    """Return the p-value of the periodogram at ``period``, against its neighbours' mean.

    Each ordinate is divided by the spectrum of an AR(1) process, 1 / |1 - rho exp(2πif)|². Where
    that leaves it locally flat, the ordinates are independent and exponential. The ratio r of one
    to the mean of m others is then F(2, 2m), whose upper tail is (1 + r / m) ** -m.
    """
    length = steps[-1] + 1
    n_cycles = length / period
    if n_cycles < _FEWEST_CYCLES or period <= 2:
        return 1.0
    # The neighbours make whole cycles more or fewer over the series. Harmonics are no neighbours.
    offsets = sorted(range(-2 * _N_NEIGHBOURS, 2 * _N_NEIGHBOURS + 1), key=abs)[1:]
    counts = n_cycles + np.array(offsets)
    from_harmonic = abs(counts - np.maximum(np.rint(counts / n_cycles), 1) * n_cycles)
    neighbours = counts[(counts >= 0.75) & (counts < length / 2) & (from_harmonic > 0.5)]
    frequencies = np.append(n_cycles, neighbours[:_N_NEIGHBOURS]) / length
    periodogram = np.array([abs(values @ np.exp(2j * np.pi * f * steps)) ** 2 for f in frequencies])
    rho = values[1:] @ values[:-1] / (values @ values or 1.0)
    peak, *others = periodogram * abs(1 - rho * np.exp(2j * np.pi * frequencies)) ** 2
    if not sum(others) > 0:
        return 1.0
    return float((1 + peak / sum(others)) ** -len(others))
