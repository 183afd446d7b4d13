"""Limits from a standard error or from draws, as three rows: estimate, lower and upper."""

import numpy as np
from scipy import special

from ..._common.aliases import Array
from ..._common.arguments import check_level
from ..._common.linalg import TINY

# A curve has no error at its reference. A spread under this share of the largest is taken for
# rounding, so that such a point cannot set the width of a band.
_NEGLIGIBLE_SPREAD = 1e-9


def normal_limits(estimate: Array, error: Array, level: float) -> Array:
    """Return Wald's limits for estimates with these standard errors."""
    half_width = special.ndtri((1 + check_level(level)) / 2) * error
    return np.array([estimate, estimate - half_width, estimate + half_width])


def band_multiplier(draws: Array, centre: Array, spread: Array, level: float) -> float:
    """Return the c for which centre ± c spread holds the share ``level`` of whole draws.

    ``draws`` has the shape (n_draws, n_values).
    """
    spread = np.maximum(spread, _NEGLIGIBLE_SPREAD * spread.max() + TINY)
    largest = (np.abs(draws - centre) / spread).max(axis=1)
    return float(np.quantile(largest, level))


def sample_limits(draws: Array, level: float, simultaneous: bool = False) -> Array:
    """Return limits from the estimate, in the first row of ``draws``, and draws in the others.

    A simultaneous band is as many standard deviations wide as it takes to hold whole draws, and
    nowhere narrower than the pointwise limits.
    """
    estimate, samples = draws[0], draws[1:]
    ordered = samples.T.copy()
    ordered.sort(axis=1)  # several times faster than numpy.quantile
    # Order statistic k of n has expected level k / (n + 1), so these limits cover as stated.
    rank = max((1 - check_level(level)) / 2 * (len(samples) + 1) - 1, 0.0)
    k, share = int(rank), rank % 1
    lower = (1 - share) * ordered[:, k] + share * ordered[:, k + 1]
    upper = (1 - share) * ordered[:, -1 - k] + share * ordered[:, -2 - k]
    if simultaneous:
        centre, deviation = samples.mean(axis=0), samples.std(axis=0)
        half_width = band_multiplier(samples, centre, deviation, level) * deviation
        lower = np.minimum(lower, centre - half_width)
        upper = np.maximum(upper, centre + half_width)
    return np.array([estimate, lower, upper])


def widened_to_band(bounds: Array, draws: Array, level: float) -> Array:
    """Widen every interval about its centre by one factor, until they hold whole draws."""
    estimate, lower, upper = bounds
    centre, half_width = (upper + lower) / 2, (upper - lower) / 2
    widening = max(band_multiplier(draws, centre, half_width, level) - 1, 0.0) * half_width
    return np.array([estimate, lower - widening, upper + widening])
