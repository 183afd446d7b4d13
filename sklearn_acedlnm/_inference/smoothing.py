"""Widen a covariance for the uncertainty of the smoothing parameters.

Wood, Pya and Säfken (2016) add two terms, from how the mode and the covariance change with log
lambda. Their first-order form vanishes at lambda = infinity, which is where intervals fall
short most: a curve that was shrunk to a line gets the interval of a line. Here both changes are
taken at the two values of each lambda where LAML has fallen by a half, under the quadratic
model of the likelihood. Where LAML is quadratic, those lie one standard deviation either side.
"""

import numpy as np
from scipy import linalg

from .._typing import Array

# One difference along f lacks the averaging over a curve that makes pointwise intervals cover.
# With less than this, slightly curved truths are under-covered; with more, lines are over-covered.
COMPARISON_SHARE = 0.75
_OFFSETS = np.concatenate([np.arange(0, 4, 0.05), np.arange(4, 25, 0.25)])  # of log lambda
_LOOSE_WEIGHTS = (0.02, 0.06)  # the posterior variance of w, integrated over lags


def _added_covariance(root: Array, coef: Array, penalty: Array, share: Array) -> Array:
    """Return what one lambda adds, in the coordinates in which the covariance is the identity.

    ``penalty`` is its diagonal at the estimate, and ``share`` its part of all the penalties.
    """
    active = penalty > 0
    scale = np.sqrt(penalty[active])
    directions, singular, back = linalg.svd(root[:, active] * scale, full_matrices=False)
    shrinkage, pull = np.minimum(singular**2, 1.0), back @ (scale * coef[active])

    def at(offsets: Array) -> tuple[Array, Array, Array]:
        factor = np.exp(offsets)[:, None]
        precision = (1 - shrinkage) + factor * shrinkage
        gain = ((1 - factor) * pull**2 / precision - np.log(precision)).sum(axis=1)
        gain += np.log((1 - share[active]) + factor * share[active]).sum(axis=1)
        return -0.5 * gain, precision, (1 - factor) * singular * pull / precision

    ends = []
    for offsets in (-_OFFSETS, _OFFSETS):
        fall = np.maximum.accumulate(at(offsets)[0])
        ends.append(np.interp(0.5, fall, offsets) if fall[-1] > 0.5 or offsets[-1] > 0 else 0.0)
    _, precision, shift = at(np.array(ends))
    added = 0.5 * shift.T @ shift + np.diag(np.maximum((1 / precision).mean(axis=0) - 1, 0))
    return directions @ added @ directions.T


def curve_share(weights_root: Array) -> float:
    """Return how much of the uncertainty of f's lambda counts by default, given w's root.

    Where the data leave w loose, f was fitted to the best of many cumulative exposures, and its
    bends may be chance. Where they pin w down, f's intervals cover without being widened.
    """
    return float(np.interp((weights_root**2).sum(), _LOOSE_WEIGHTS, (0.0, 1.0)))


def widened_root(root: Array, coef: Array, penalties: Array, counts: Array, shift: Array) -> Array:
    """Return the root of the widened covariance.

    ``penalties`` has a row for each lambda, and ``counts`` says how much of its uncertainty to
    add. ``shift`` is how the coefficients move with one standard deviation of psi, in the
    coordinates of ``root``.
    """
    total, whole = np.eye(len(root)) + np.outer(shift, shift), penalties.sum(axis=0)
    for penalty, count in zip(penalties, counts, strict=True):
        if count and penalty.any():
            share = penalty / np.where(whole > 0, whole, 1)
            total += count * _added_covariance(root, coef, penalty, share)
    return linalg.cholesky(total, check_finite=False) @ root
