"""The family for yes-or-no outcomes and proportions."""

import numpy as np
from scipy import special, stats

from .._typing import Array
from . import kernels
from .base import TINY, Family, Frozen
from .counts import ConditionalLogistic

_NEARLY_ONE = 1 - 1e-16  # the last float below one, so that log(1 - mu) is finite


class Binomial(Family):
    """A proportion with weight n stands for n yes-or-no outcomes."""

    name = "binomial"
    title = "logistic"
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

    def fits_constant(self, value: float) -> bool:
        return False

    def conditional(self) -> Family:
        return ConditionalLogistic()

    def saturated(self, y: Array, counts: Array, psi: float) -> tuple[float, float, float]:
        return 0.0, 0.0, 0.0  # the kernel returns the whole log-likelihood

    def variance(self, mu: Array, psi: float) -> Array:
        return mu * (1 - mu)

    def deviance(self, y: Array, mu: Array, psi: float) -> Array:
        mu = np.clip(mu, TINY, _NEARLY_ONE)
        return 2 * (special.rel_entr(y, mu) + special.rel_entr(1 - y, 1 - mu))

    def distribution(self, mu: Array, psi: float) -> Frozen:
        return Frozen(stats.bernoulli, mu)

    def simulate(self, mu: Array, psi: float, weight: Array, rng: np.random.Generator) -> Array:
        trials = np.maximum(np.rint(weight), 1).astype(np.int64)
        return rng.binomial(trials, mu) / trials
