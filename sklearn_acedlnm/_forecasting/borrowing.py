"""For forecasts, groups borrow more strength than they may in estimating an exposure's effect.

A fit gives each group's departure from the common level or cycle a wide, fixed prior, so that the
differences between groups are not credited to the exposure. A forecast only needs each departure to
be near the truth. So they are shrunk again, by how far the groups are seen to differ.
"""

import math

import numpy as np
from scipy import optimize

from .._common.aliases import Array
from .._results.fitted import Fit

_BATCH_LEVELS = 200  # whose covariance is held at once
_FEWEST_LEVELS = 4  # with fewer, shrinking towards their mean gains nothing (Stein 1956)
_LOG_VARIANCE_RANGE = 20.0  # below the wide prior's, which is as good as zero


def shrunk_coefficients(fit: Fit) -> Array | None:
    """Return the coefficients with those of fixed random effects shrunk; None if it has none."""
    posterior, coef = fit.laplace, None
    penalties = zip(posterior.precisions, posterior.roles, posterior.estimated, strict=True)
    for (positions, precision), role, estimated in penalties:
        if role != "random effect" or estimated or len(positions) < _FEWEST_LEVELS:
            continue
        variances = []
        for batch in np.array_split(positions, math.ceil(len(positions) / _BATCH_LEVELS)):
            # What the levels have in common belongs to the common term, and is left out.
            matrix = posterior.model.of(batch)
            centred = matrix.diagonal() - 2 * matrix.mean(axis=1) + matrix.mean()
            variances.append(centred * len(batch) / (len(batch) - 1))
        coef = fit.coef.copy() if coef is None else coef
        coef[positions] = empirical_bayes(coef[positions], np.concatenate(variances), precision[0])
    return coef


def empirical_bayes(means: Array, variances: Array, precision: float) -> Array:
    """Return posterior means under the likeliest normal prior, from those under a wider one.

    Apart from that prior, a level's data have the information I = 1 / variance - precision
    and the score S = mean / variance. Under a prior of variance v, the log of their marginal
    likelihood is S² / 2(I + 1 / v) - log(1 + v I) / 2, and the posterior mean is S / (I + 1 / v).
    """
    information, score = np.maximum(1 / variances - precision, 0.0), means / variances

    def deviance(log_variance: float) -> float:
        v = np.exp(log_variance)
        return float(np.sum(np.log1p(v * information) - score**2 / (information + 1 / v)))

    widest = -np.log(precision)
    best = optimize.minimize_scalar(deviance, bounds=(widest - _LOG_VARIANCE_RANGE, widest))
    return score / (information + np.exp(-best.x))
