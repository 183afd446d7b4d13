"""Per-row likelihood derivatives. Rows of ``out`` follow `RowDerivatives`.

The mean is never clipped: an overflow gives a log-likelihood that is not finite, and the line
search steps back.
"""

import numpy as np

from .._jit import kernel
from .._typing import Array

Sums = tuple[float, float, float]


@kernel
def negative_binomial_rows(
    y: Array, log_y: Array, weight: Array, eta: Array, psi: float, out: Array
) -> Sums:
    theta = np.exp(psi)
    total = first = second = 0.0
    for t in range(len(y)):
        mu = np.exp(eta[t])
        inverse = 1.0 / (mu + theta)
        share, rest = mu * inverse, theta * inverse
        size = y[t] + theta
        gap = (y[t] - mu) * inverse
        log_ratio = np.log1p(gap) if gap > -0.5 else np.log(size * inverse)
        w = weight[t]
        by_psi = theta * (log_ratio - gap)
        total += w * (y[t] * (eta[t] - log_y[t]) + size * log_ratio)
        first += w * by_psi
        second += w * (by_psi + theta * theta * gap * gap / size)
        out[0, t] = w * theta * gap
        out[1, t] = w * size * share * rest
        out[2, t] = rest - share
        out[3, t] = w * theta * gap * share
        out[4, t] = theta / size + share - rest
    return total, first, second


@kernel
def _scaled(out: Array, t: int, score: float, weight: float, log_weight_by_eta: float) -> None:
    out[0, t] = score
    out[1, t] = weight
    out[2, t] = log_weight_by_eta
    out[3, t] = -score
    out[4, t] = -1.0


@kernel
def poisson_rows(y: Array, log_y: Array, weight: Array, eta: Array, psi: float, out: Array) -> Sums:
    precision, total = np.exp(-psi), 0.0
    for t in range(len(y)):
        w, mu = precision * weight[t], np.exp(eta[t])
        total += w * (y[t] * (eta[t] - log_y[t]) + (y[t] - mu))
        _scaled(out, t, w * (y[t] - mu), w * mu, 1.0)
    return total, -total, total


@kernel
def gamma_rows(y: Array, log_y: Array, weight: Array, eta: Array, psi: float, out: Array) -> Sums:
    precision, total = np.exp(-psi), 0.0
    for t in range(len(y)):
        w, log_ratio = precision * weight[t], log_y[t] - eta[t]
        excess = np.expm1(log_ratio)
        total += w * (log_ratio - excess)
        _scaled(out, t, w * excess, w * (excess + 1.0), -1.0)
    return total, -total, total


@kernel
def gaussian_rows(y: Array, _: Array, weight: Array, eta: Array, psi: float, out: Array) -> Sums:
    precision, total = np.exp(-psi), 0.0
    for t in range(len(y)):
        w, residual = precision * weight[t], y[t] - eta[t]
        total -= 0.5 * w * residual * residual
        _scaled(out, t, w * residual, w, 0.0)
    return total, -total, total


@kernel
def binomial_rows(y: Array, _: Array, weight: Array, eta: Array, psi: float, out: Array) -> Sums:
    total = 0.0
    for t in range(len(y)):
        w, small = weight[t], np.exp(-abs(eta[t]))
        larger = 1.0 / (1.0 + small)
        mu = larger if eta[t] > 0.0 else small * larger
        total += w * (y[t] * eta[t] - max(eta[t], 0.0) - np.log1p(small))
        _scaled(out, t, w * (y[t] - mu), w * small * larger * larger, 1.0 - 2.0 * mu)
    return total, 0.0, 0.0
