"""What the spacings between times show: the usual one, and the step that divides them."""

import numpy as np

from ..._common.aliases import Array
from .steps import OFF_GRID

_BINS_PER_LOG_UNIT = 10  # so spacings within about 10% of each other count as one
_N_PHASES_SAMPLED = 101  # times that vote on the origin, which is ample against a few strays


def spacings_within(values: Array, groups: Array) -> Array:
    """Return the spacings within groups, or between them where no group has two times."""
    spacings, changes = np.diff(values), np.diff(groups)
    if (changes < 0).any() or (spacings[changes == 0] < 0).any():
        order = np.lexsort((values, groups))
        spacings, changes = np.diff(values[order]), np.diff(groups[order])
    spacings = spacings[(spacings > 0) & (changes == 0)]
    return spacings if len(spacings) else np.diff(np.unique(values))


def usual_spacing(spacings: Array) -> float:
    """Return the commonest spacing, taking those that nearly agree as one."""
    bins = np.rint(np.log(spacings) * _BINS_PER_LOG_UNIT)
    values, counts = np.unique(bins, return_counts=True)
    return float(np.median(spacings[bins == values[counts.argmax()]]))


def mean_step(spacings: Array) -> float:
    """Return the mean of the spacings that skip no step, in which any rounding averages out."""
    return float(spacings[spacings < 1.75 * usual_spacing(spacings)].mean())


def divides(step: float, spacings: Array) -> bool:
    """Say whether all spacings are whole numbers of steps."""
    return bool((np.abs(spacings / step - np.rint(spacings / step)) <= OFF_GRID).all())


def number_step(spacings: Array) -> float:
    """Return the longest step of which the spacings of plain numbers are multiples."""
    if (spacings == np.rint(spacings)).all():
        return float(np.gcd.reduce(spacings.astype(np.int64)))
    usual = usual_spacing(spacings)
    if not divides(usual, spacings) and divides(spacings.min(), spacings):
        usual = spacings.min()
    # The mean step averages out the rounding of times such as decimal years.
    return spacings.sum() / max(np.rint(spacings / usual).sum(), 1.0)


def commonest_origin(values: Array, step: float) -> float:
    """Return a time of the commonest phase within a step, so that strays are the ones reported."""
    sample = np.sort(values[:: max(len(values) // _N_PHASES_SAMPLED, 1)])
    phases = np.rint((sample - sample[0]) / step % 1 / OFF_GRID) % round(1 / OFF_GRID)
    commonest = np.bincount(phases.astype(int)).argmax()
    return float(sample[phases == commonest][0])
