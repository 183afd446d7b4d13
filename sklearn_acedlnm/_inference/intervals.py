"""From draws to intervals. The first row of ``draws`` is the estimate."""

import numbers
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from .._typing import Array

_BATCH_CELLS = 200_000  # rows times draws at a time, to stay in the processor's cache


def check_level(level: Any) -> float:
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
    return float(level)


def batches(n_rows: int, n_draws: int) -> Iterator[slice]:
    size = max(_BATCH_CELLS // n_draws, 1)
    return (slice(start, start + size) for start in range(0, n_rows, size))


def sample_limits(samples: Array, level: float) -> tuple[Array, Array]:
    """Return the central quantiles of each column."""
    ordered = samples.T.copy()
    ordered.sort(axis=1)  # several times faster than numpy.quantile
    # Order statistic k of n has expected level k / (n + 1), so these limits cover as stated.
    rank = max((1 - level) / 2 * (len(samples) + 1) - 1, 0.0)
    k, share = int(rank), rank % 1
    return (
        (1 - share) * ordered[:, k] + share * ordered[:, k + 1],
        (1 - share) * ordered[:, -1 - k] + share * ordered[:, -2 - k],
    )


def limits(draws: Array, level: float, simultaneous: bool = False) -> Array:
    """Return the estimate, the lower and the upper limit, as three rows.

    A simultaneous band is as many standard deviations wide as it takes to hold whole draws.
    """
    estimate, samples = draws[0], draws[1:]
    lower, upper = sample_limits(samples, check_level(level))
    if simultaneous:
        centre, deviation = samples.mean(axis=0), samples.std(axis=0)
        floor = 1e-9 * deviation.max() + 1e-300
        largest = (np.abs(samples - centre) / np.maximum(deviation, floor)).max(axis=1)
        half = np.quantile(largest, level) * deviation
        lower, upper = np.minimum(lower, centre - half), np.maximum(upper, centre + half)
    return np.array([estimate, lower, upper])


def normal_limits(estimate: Array, error: Array, level: float) -> Array:
    """Return `limits` from standard errors."""
    half = special.ndtri((1 + check_level(level)) / 2) * error
    return np.array([estimate, estimate - half, estimate + half])
