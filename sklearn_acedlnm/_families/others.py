"""Families for measurements and for yes-or-no outcomes."""

from typing import Any

import numpy as np
from scipy import special, stats

from .._typing import Array
from . import kernels
from .base import Family, Frozen, stirling_remainder

_LOG_2PI = np.log(2 * np.pi)


class Gaussian(Family):
    name = "gaussian"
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

    def distribution(self, mu: Array, psi: float) -> Any:
        return Frozen(stats.norm, mu, np.exp(psi / 2))


class Gamma(Family):
    name = "gamma"
    effect_name = "ratio of means"
    support = "positive numbers"
    extra = "scale"
    discrete = False
    fill_rows = staticmethod(kernels.gamma_rows)

    def supports(self, y: Array) -> Array:
        return y > 0

    def saturated(self, y: Array, counts: Array, psi: float) -> tuple[float, float, float]:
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

    def distribution(self, mu: Array, psi: float) -> Any:
        return Frozen(stats.gamma, np.exp(-psi), scale=mu * np.exp(psi))


class Binomial(Family):
    """A proportion with weight n stands for n yes-or-no outcomes."""

    name = "binomial"
    link_name = "logit"
    effect_name = "odds ratio"
    support = "0 or 1, or proportions with the trials as sample_weight"
    fill_rows = staticmethod(kernels.binomial_rows)

    def link(self, mu: Array) -> Array:
        return special.logit(mu)

    def mean(self, eta: Array) -> Array:
        return special.expit(eta)

    def supports(self, y: Array) -> Array:
        return (y >= 0) & (y <= 1)

    def saturated(self, y: Array, counts: Array, psi: float) -> tuple[float, float, float]:
        return 0.0, 0.0, 0.0  # the kernel returns the whole log-likelihood

    def variance(self, mu: Array, psi: float) -> Array:
        return mu * (1 - mu)

    def deviance(self, y: Array, mu: Array, psi: float) -> Array:
        mu = np.clip(mu, 1e-300, 1 - 1e-16)
        return 2 * (special.rel_entr(y, mu) + special.rel_entr(1 - y, 1 - mu))

    def distribution(self, mu: Array, psi: float) -> Any:
        return Frozen(stats.bernoulli, mu)

    def simulate(self, mu: Array, psi: float, weight: Array, rng: np.random.Generator) -> Array:
        trials = np.maximum(np.rint(weight), 1).astype(np.int64)
        return rng.binomial(trials, mu) / trials
