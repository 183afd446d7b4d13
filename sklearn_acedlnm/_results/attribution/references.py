"""The exposure with which each row is compared: a number, or the minimum of its own curve."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._arguments import interval
from ..._terms import level_rows
from ..._typing import Array
from ..._warn import warn
from ..fitted import BATCH_ROWS, SEARCH_POINTS, Effect, Reference, Results, Within


class SharedReference(NamedTuple):
    """Some rows that are compared with one exposure."""

    effect: Effect  # if that is their own minimum: at their mean modifier
    which: Array  # their positions
    reference: float = np.nan  # NaN if they are compared with a series instead
    searched: tuple[float, float] | None = None  # if it is their minimum risk: in this range


def shared_references(
    results: Results, effect: Effect, reference: Reference, modifier: Array | None, n_rows: int
) -> list[SharedReference]:
    """Divide the rows of one level by their reference; ``modifier`` has each one's value."""
    if modifier is not None and isinstance(reference, str) and reference == "minimum":
        return list(_own_minima(effect, modifier, results.search_range(effect)))
    value = results.reference(effect, reference)
    steady = np.array([value])
    effect.check_range(steady, effect.exposure.histories(steady))
    searched = _searched(results, effect, reference, value)
    return [SharedReference(effect, np.arange(n_rows), value, searched)]


def replaced_range(within: Within | None, reference: float) -> tuple[float, float] | None:
    """Return the exposures to replace, with "minimum" read as the reference; None for all."""
    if within is None:
        return None
    if isinstance(within, list | tuple):
        within = [reference if isinstance(e, str) and e == "minimum" else e for e in within]
    return interval(within, single=True)


def _searched(
    results: Results, effect: Effect, given: Reference, value: float
) -> tuple[float, float] | None:
    """Return the range in which the reference is this fit's own minimum, or None.

    ``given`` is the reference as the user passed it, and ``value`` the number that it stands for.
    """
    searched = None
    if isinstance(given, str):
        searched = results.search_range(effect)
    elif isinstance(given, pd.DataFrame):  # from minimum_risk, perhaps of another fit
        noted = given.attrs.get("within")
        searched = noted.get(effect.label) if isinstance(noted, dict) else noted
    if searched is None or effect.least(*searched) != value:
        return None
    return searched


def _own_minima(
    effect: Effect, values: Array, searched: tuple[float, float]
) -> Iterator[SharedReference]:
    """Divide rows by the point of a grid at which their own curve is least."""
    modifier = effect.modified_by
    assert modifier is not None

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
            f"{grid[-1]:.4g}, in {n_at_end:,} of {len(values):,} rows. At their values of "
            f"{modifier.variable.name!r} the curve has no turning point."
        )
    for point, which in level_rows(least):
        at_their_mean = replace(effect, modifier=float(values[which].mean()))
        yield SharedReference(at_their_mean, which, float(grid[point]), searched)
