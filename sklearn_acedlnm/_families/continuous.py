"""Families for measurements."""

import numpy as np
from scipy import stats

from .._common.aliases import Array
from . import kernels
from .base import Family, Frozen, stirling_remainder

_LOG_2PI = np.log(2 * np.pi)


class Gaussian(Family):
    """Measurements whose variance is the scale."""

    name = "gaussian"
    title = "Gaussian"
    link_name = "identity"
    effect_name = "difference"
    support = "finite numbers"
    extra = "scale"
    discrete = False
    fill_rows = staticmethod(kernels.gaussian_rows)

    def link(self, mu: Array) -> Array:
        return mu

    def mean(self, eta: Array) -> Array:
        return eta

    def effect(self, difference: Array) -> Array:
        return difference

    def supports(self, y: Array) -> Array:
        return np.isfinite(y)

    def saturated(self, y: Array, counts: Array, psi: float) -> tuple[float, float, float]:
        n = counts.sum()
        return -0.5 * n * (_LOG_2PI + psi), -0.5 * n, 0.0

    def variance(self, mu: Array, psi: float) -> Array:
        return np.full_like(mu, np.exp(psi))

    def deviance(self, y: Array, mu: Array, psi: float) -> Array:
        return (y - mu) ** 2

    def distribution(self, mu: Array, psi: float) -> Frozen:
        return Frozen(stats.norm, mu, np.exp(psi / 2))


class Gamma(Family):
    """Positive measurements with variance scale * mu². The shape is 1 / scale."""

    name = "gamma"
    effect_name = "ratio of means"
    support = "positive numbers"
    extra = "scale"
    discrete = False
    fill_rows = staticmethod(kernels.gamma_rows)

    def supports(self, y: Array) -> Array:
        return y > 0

    def saturated(self, y: Array, counts: Array, psi: float) -> tuple[float, float, float]:
        """Each row gives -log y - log(2 pi scale) / 2 - R(shape); R is `stirling_remainder`."""
        n, shape = counts.sum(), np.exp(-psi)
        value, first, second = (part[0] for part in stirling_remainder(np.array([shape])))
        return (
            -counts @ np.log(y) - n * (0.5 * (_LOG_2PI + psi) + value),
            n * (shape * first - 0.5),
            -n * shape * (first + shape * second),
        )

    def variance(self, mu: Array, psi: float) -> Array:
        return np.exp(psi) * mu**2

    def deviance(self, y: Array, mu: Array, psi: float) -> Array:
        return 2 * (y / mu - 1 - np.log(y / mu))

    def distribution(self, mu: Array, psi: float) -> Frozen:
        return Frozen(stats.gamma, np.exp(-psi), scale=mu * np.exp(psi))
