"""The family for yes-or-no outcomes and proportions."""

import numpy as np
from scipy import special, stats

from .._common.aliases import Array
from . import kernels
from .base import TINY, Family, Frozen, StrataWords
from .counts import ConditionalLogistic

_NEARLY_ONE = 1 - 1e-16  # the last float below one, so that log(1 - mu) is finite
# The furthest that a step moves a stratum's log odds. From far off, Newton's overshoots wildly.
_LONGEST_STEP = 3.0
_N_HALVINGS = 60  # of a bracket around log odds, which bring it to rounding


class Binomial(Family):
    """A proportion with weight n stands for n yes-or-no outcomes."""

    name = "binomial"
    title = "logistic"
    link_name = "logit"
    effect_name = "odds ratio"
    support = "0 or 1, or proportions with the trials as sample_weight"
    strata_words = StrataWords(
        model="{title} regression",
        sentence="An intercept for each stratum of {columns} was estimated, and profiled out.",
        fact="{name}, with the intercepts of {count:,} strata of {columns} profiled out",
    )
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

    def given_strata(self, y: Array, totals: Array) -> Family:
        """Condition on one case in each stratum. With more, profile the intercepts, as gnm does."""
        if np.isin(y, (0, 1)).all() and np.isin(totals, (0, 1)).all():
            return self.conditional()
        return self

    def strata_constant(self, totals: Array) -> float:
        return 0.0

    def stratum_step(self, step: Array) -> Array:
        return np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)

    def strata_intercepts(self, codes: Array, y: Array, weight: Array, eta: Array) -> Array:
        """Find them by bisection. Each lies within the largest |eta| of the stratum's log odds."""
        totals = np.bincount(codes, weight * y)
        with np.errstate(divide="ignore", invalid="ignore"):
            intercepts = np.log(totals / np.bincount(codes, weight * (1 - y)))
        reach = np.abs(eta).max()
        for _ in range(_N_HALVINGS):
            expected = np.bincount(codes, weight * self.mean(eta + intercepts[codes]))
            intercepts += reach * np.sign(totals - expected)
            reach /= 2
        return intercepts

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
