"""What a lag model makes of a calibrated exposure, found without any outcome.

Such a model learns from swings that last some days: it adds up the lags, and its season and trend
take what is slow. Let K be the filter that keeps those swings. If the true exposure is x, a model
of the series w finds about the share

    x'K w / w'K w

of a linear effect. That is one if w is the expected value of x.
"""

import numpy as np
import pandas as pd
from scipy import ndimage

from ..._common.aliases import Array

REACH = 28  # steps; K is a triangular mean that reaches over five, less one that reaches this far
_LAGS = np.arange(1 - REACH, REACH)
_KERNEL = (1 - abs(_LAGS) / 5).clip(0) / 5 - (1 - abs(_LAGS) / REACH) / REACH

# The prior standard deviation of b in `stretch`: twice its spread over eight real pollutants.
_STRETCH_SPREAD = 0.6


def _swings(series: Array) -> Array:
    return ndimage.convolve1d(series, _KERNEL, mode="nearest")


def usual_share(mean: Array, readings: Array, has_row: Array) -> float:
    """Return the share of an effect that the monitors' plain mean finds, its gaps interpolated."""
    usual = pd.DataFrame(readings).mean(axis=1).interpolate(limit_direction="both").to_numpy()
    swings = has_row * _swings(usual)
    return float(mean @ swings / (usual @ swings))


def effect_error(mean: Array, shifts: Array, has_row: Array, is_log: bool) -> float:
    """Return the relative standard error that the parameters' ``shifts`` give to an effect.

    They do not move the average of the calibrated series, which is that of the readings.
    """
    if is_log:
        shifts = mean[:, None] * (shifts - np.average(shifts, axis=0, weights=has_row * mean))
    swings = has_row * _swings(mean)
    return float(np.linalg.norm(swings @ shifts) / (mean @ swings))


def stretch(mean: Array, covariances: Array, read: Array, direction: Array) -> tuple[float, float]:
    """Return the b with which ``mean`` exp(b ``direction``) finds the whole effect, and its error.

    No pollutant is quite lognormal. Ozone's peaks are lower, so its highest readings hold more
    error than the model thinks. The readings themselves can tell. ``read`` is their average, with
    the expectation x. Its log error at step t has the covariance c with log w at step t + k, which
    is entry (k, t) of the smoother's ``covariances``. For normal errors and any x, it follows that

        E read[t] w[t + k] exp(-c) = E x[t] w[t + k].

    So x'K w has an unbiased estimate, and b makes w'K w equal to that, to first order.
    """
    steps = np.arange(len(mean))[:, None]
    others = (steps + _LAGS).clip(0, len(mean) - 1)
    shared = covariances[abs(others - steps), np.minimum(others, steps)]
    swings = _swings(mean)
    excess = np.nan_to_num(read * ((mean[others] * np.exp(-shared)) @ _KERNEL) - mean * swings)
    slope = (mean * direction) @ swings

    # Sums over stretches longer than the kernel are all but independent, and give the variance.
    variance = (np.bincount(steps[:, 0] // len(_KERNEL), excess) ** 2).sum()
    precision = slope**2 + variance / _STRETCH_SPREAD**2
    b = slope * excess.sum() / precision
    return float(b), float(abs(slope) ** 2 * np.sqrt(variance) / precision / (mean @ swings))
