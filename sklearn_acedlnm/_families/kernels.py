"""Each family's `Family.fill_rows`: a compiled loop over the rows.

``y``, its logarithm, ``weight`` and ``eta`` have the shape (n_rows,), and ``out`` has the shape
(5, n_rows), with a row for each field of `RowDerivatives`. A kernel returns the weighted sum of
l, the log-likelihood less its saturated value, and that sum's first two derivatives in psi. Where
y is zero its logarithm is given as zero, since it is only multiplied by y.

With a scale, l is exp(-psi) times a function of eta. Its derivatives in psi are then -l and l.

The mean is never clipped: an overflow gives a log-likelihood that is not finite, and the line
search steps back.
"""

import numpy as np

from .._common.aliases import Array
from .._jit import kernel, subroutine

Sums = tuple[float, float, float]

# The rows of ``out``, in the order of `RowDerivatives`.
SCORE, WEIGHT, LOG_WEIGHT_BY_ETA, SCORE_BY_PSI, LOG_WEIGHT_BY_PSI = range(5)


@kernel
def negative_binomial_rows(
    y: Array, log_y: Array, weight: Array, eta: Array, psi: float, out: Array
) -> Sums:
    """l = y log(mu / y) + (y + theta) log((y + theta) / (mu + theta)), with mu = exp(eta).

    dl/deta = theta (y - mu) / (mu + theta), and W = (y + theta) mu theta / (mu + theta)².
    """
    theta = np.exp(psi)
    total = first = second = 0.0
    for t in range(len(y)):
        mu = np.exp(eta[t])
        inverse = 1.0 / (mu + theta)
        share, rest = mu * inverse, theta * inverse
        size = y[t] + theta
        gap = (y[t] - mu) * inverse
        # log((y + theta) / (mu + theta)). log1p keeps the digits near zero, but loses them near -1.
        log_ratio = np.log1p(gap) if gap > -0.5 else np.log(size * inverse)
        w = weight[t]
        by_psi = theta * (log_ratio - gap)
        total += w * (y[t] * (eta[t] - log_y[t]) + size * log_ratio)
        first += w * by_psi
        second += w * (by_psi + theta * theta * gap * gap / size)
        out[SCORE, t] = w * theta * gap
        out[WEIGHT, t] = w * size * share * rest
        out[LOG_WEIGHT_BY_ETA, t] = rest - share
        out[SCORE_BY_PSI, t] = w * theta * gap * share
        out[LOG_WEIGHT_BY_PSI, t] = theta / size + share - rest
    return total, first, second


@subroutine
def _write_scaled_row(
    out: Array, t: int, score: float, weight: float, log_weight_by_eta: float
) -> None:
    """Write row t for a family whose score and W are both proportional to exp(-psi)."""
    out[SCORE, t] = score
    out[WEIGHT, t] = weight
    out[LOG_WEIGHT_BY_ETA, t] = log_weight_by_eta
    out[SCORE_BY_PSI, t] = -score
    out[LOG_WEIGHT_BY_PSI, t] = -1.0


@kernel
def poisson_rows(y: Array, log_y: Array, weight: Array, eta: Array, psi: float, out: Array) -> Sums:
    """l = (y log(mu / y) + y - mu) / scale, with mu = exp(eta). For Poisson counts psi is zero."""
    precision, total = np.exp(-psi), 0.0
    for t in range(len(y)):
        w, mu = precision * weight[t], np.exp(eta[t])
        total += w * (y[t] * (eta[t] - log_y[t]) + (y[t] - mu))
        _write_scaled_row(out, t, w * (y[t] - mu), w * mu, 1.0)
    return total, -total, total


@kernel
def gamma_rows(y: Array, log_y: Array, weight: Array, eta: Array, psi: float, out: Array) -> Sums:
    """l = (log(y / mu) - (y / mu - 1)) / scale, with mu = exp(eta)."""
    precision, total = np.exp(-psi), 0.0
    for t in range(len(y)):
        w, log_ratio = precision * weight[t], log_y[t] - eta[t]
        excess = np.expm1(log_ratio)
        total += w * (log_ratio - excess)
        _write_scaled_row(out, t, w * excess, w * (excess + 1.0), -1.0)
    return total, -total, total


@kernel
def gaussian_rows(y: Array, _: Array, weight: Array, eta: Array, psi: float, out: Array) -> Sums:
    """l = -(y - eta)² / (2 scale)."""
    precision, total = np.exp(-psi), 0.0
    for t in range(len(y)):
        w, residual = precision * weight[t], y[t] - eta[t]
        total -= 0.5 * w * residual * residual
        _write_scaled_row(out, t, w * residual, w, 0.0)
    return total, -total, total


@kernel
def binomial_rows(y: Array, _: Array, weight: Array, eta: Array, psi: float, out: Array) -> Sums:
    """l = y eta - log(1 + exp(eta)): here the whole log-likelihood, which has no psi.

    All is computed from exp(-|eta|), which cannot overflow.
    """
    total = 0.0
    for t in range(len(y)):
        w, small = weight[t], np.exp(-abs(eta[t]))
        larger = 1.0 / (1.0 + small)  # the larger of mu and 1 - mu
        mu = larger if eta[t] > 0.0 else small * larger
        total += w * (y[t] * eta[t] - max(eta[t], 0.0) - np.log1p(small))
        _write_scaled_row(out, t, w * (y[t] - mu), w * small * larger * larger, 1.0 - 2.0 * mu)
    return total, 0.0, 0.0
