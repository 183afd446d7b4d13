"""Each row's own minimum risk, where the curve changes along a modifier."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._frame.exposure import Rows
from ..._terms import level_rows
from ..._typing import Array
from ..._warn import warn
from ..fitted import BATCH_ROWS, SEARCH_POINTS, Effect


class SharedReference(NamedTuple):
    """Some rows that are compared with one exposure."""

    effect: Effect  # if that is their own minimum: at their mean modifier
    which: Array  # their positions
    reference: float
    searched: tuple[float, float] | None  # if it is their minimum risk: in this range


def own_minima(
    effect: Effect, rows: Rows, searched: tuple[float, float]
) -> Iterator[SharedReference]:
    """Divide rows by the point of a grid at which their own curve is least."""
    modifier = next(term.modifier for term in effect.terms if term.modifier is not None)
    values = modifier.variable.read(rows)

    # 1. The curve is f + z g, so two values of z give it at all.
    grid = np.linspace(*searched, SEARCH_POINTS)
    steady = effect.exposure.histories(grid)
    at_mean = replace(effect, modifier=modifier.slope.mean).estimate(steady)
    above = replace(effect, modifier=modifier.slope.mean + modifier.slope.scale).estimate(steady)

    # 2. Find its least point at each distinct z.
    scaled, inverse = np.unique(modifier.scaled(values), return_inverse=True)
    batches = np.array_split(scaled, len(scaled) // BATCH_ROWS + 1)
    least = np.concatenate(
        [(at_mean + np.outer(z, above - at_mean)).argmin(axis=1) for z in batches]
    )[inverse]
    if n_at_end := np.isin(least, (0, len(grid) - 1)).sum():
        warn(
            f"Risk is least at an end of the range that was searched, {grid[0]:.4g} to "
            f"{grid[-1]:.4g}, in {n_at_end:,} of {len(rows):,} rows. At their values of "
            f"{modifier.variable.name!r} the curve has no turning point."
        )
    for point, which in level_rows(least):
        at_their_mean = replace(effect, modifier=float(values[which].mean()))
        yield SharedReference(at_their_mean, which, float(grid[point]), searched)
