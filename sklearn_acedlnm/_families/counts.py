"""Families for counts."""

from typing import Any

import numpy as np
from scipy import special, stats

from .._typing import Array
from . import kernels
from .base import Family, Frozen, stirling_remainder


def _poisson_saturated(y: Array) -> Array:
    return special.xlogy(y, y) - y - special.gammaln(y + 1)


class Poisson(Family):
    name = "poisson"
    support = "counts of zero or more"
    fill_rows = staticmethod(kernels.poisson_rows)

    def supports(self, y: Array) -> Array:
        return y >= 0

    def saturated(self, y: Array, counts: Array, psi: float) -> tuple[float, float, float]:
        return float(counts @ _poisson_saturated(y)), 0.0, 0.0

    def variance(self, mu: Array, psi: float) -> Array:
        return np.exp(psi) * mu

    def deviance(self, y: Array, mu: Array, psi: float) -> Array:
        return self.comparable_deviance(y, mu)

    def comparable_deviance(self, y: Array, mu: Array) -> Array:
        return 2 * special.kl_div(y, mu)

    def distribution(self, mu: Array, psi: float) -> Any:
        return Frozen(stats.poisson, mu)


class QuasiPoisson(Poisson):
    """Smoothing is chosen by the extended quasi-likelihood."""

    name = "quasipoisson"
    extra = "scale"
    has_likelihood = False

    def saturated(self, y: Array, counts: Array, psi: float) -> tuple[float, float, float]:
        n = counts.sum()
        return counts @ _poisson_saturated(y) - 0.5 * n * psi, -0.5 * n, 0.0

    def distribution(self, mu: Array, psi: float) -> Any:
        """Return a count distribution with this mean and (nearly) this variance."""
        scale = np.exp(psi)
        if scale > 1 + 1e-6:
            return Frozen(stats.nbinom, mu / (scale - 1), 1 / scale)
        trials = np.ceil(mu / max(1 - scale, 1e-6))
        return Frozen(stats.binom, trials.astype(np.int64), mu / trials)


class ConditionalLogistic(Poisson):
    """One case in each stratum, whose conditional likelihood is that of Poisson counts."""

    name = "binomial"
    effect_name = "odds ratio"
    support = "0 or 1, with one case in each stratum"

    def supports(self, y: Array) -> Array:
        return (y == 0) | (y == 1)

    def distribution(self, mu: Array, psi: float) -> Any:
        return Frozen(stats.bernoulli, np.minimum(mu, 1.0))


class NegativeBinomial(Poisson):
    name = "negbin"
    extra = "theta"
    fill_rows = staticmethod(kernels.negative_binomial_rows)

    def saturated(self, y: Array, counts: Array, psi: float) -> tuple[float, float, float]:
        theta = np.exp(psi)
        value, first, second = (
            part[:-1] - part[-1] for part in stirling_remainder(np.append(y + theta, theta))
        )
        share = y / (y + theta)
        return (
            counts @ (_poisson_saturated(y) - 0.5 * np.log1p(y / theta) + value),
            counts @ (0.5 * share + theta * first),
            counts @ (-0.5 * share * (1 - share) + theta * (first + theta * second)),
        )

    def variance(self, mu: Array, psi: float) -> Array:
        return mu + mu**2 * np.exp(-psi)

    def deviance(self, y: Array, mu: Array, psi: float) -> Array:
        theta = np.exp(psi)
        return 2 * (special.rel_entr(y, mu) - (y + theta) * np.log1p((y - mu) / (mu + theta)))

    def distribution(self, mu: Array, psi: float) -> Any:
        theta = np.exp(psi)
        return Frozen(stats.nbinom, theta, theta / (theta + mu))

    def initial_psi(self, y: Array, mu: Array, weight: Array) -> float:
        excess = weight @ ((y - mu) ** 2 - mu) / (weight @ mu**2)
        return float(-np.log(np.clip(excess, 0.02 / np.average(mu, weights=weight), 1e3)))

    def psi_bounds(self, y: Array, weight: Array) -> tuple[float, float]:
        # At the upper limit the variance exceeds the Poisson one by a part in 1e8.
        return -10.0, float(np.log(1e8 * max(np.average(y, weights=weight), 1.0)))
