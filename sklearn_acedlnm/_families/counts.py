"""Families for counts."""

import numpy as np
from scipy import special, stats

from .._common.aliases import Array
from . import kernels
from .base import Family, Frozen, stirling_remainder

# A scale within this of one is drawn as a binomial with very many trials, which is Poisson but for
# rounding. At exactly one, the parameters of both stand-ins would be infinite.
_NEARLY_POISSON = 1e-6

# Limits on the starting value of 1 / theta, whose moment estimate can be negative or wild. The
# start has at least this much more variance than Poisson counts, since at none LAML is flat in psi.
_LEAST_START_EXCESS = 0.02
_LEAST_START_THETA = 1e-3

# Limits on the estimate. At the lower, theta is 5e-5 and nearly every count is zero. At the upper,
# the variance exceeds the Poisson one by a part in 1e8.
_LEAST_LOG_THETA = -10.0
_MOST_THETA_PER_MEAN = 1e8


def _poisson_saturated(y: Array) -> Array:
    """Return y log y - y - log y!, the Poisson log-likelihood at mu = y."""
    return special.xlogy(y, y) - y - special.gammaln(y + 1)


class CountFamily(Family):
    """What the families for counts share. Fits are compared by the Poisson deviance."""

    support = "counts of zero or more"
    expects_whole_numbers = True

    def supports(self, y: Array) -> Array:
        return y >= 0

    def comparable_deviance(self, y: Array, mu: Array) -> Array:
        return 2 * special.kl_div(y, mu)


class Poisson(CountFamily):
    """Counts whose variance is their mean. There is no extra parameter, so psi stays at zero."""

    name = "poisson"
    title = "Poisson"
    fill_rows = staticmethod(kernels.poisson_rows)

    def conditional(self) -> Family:
        # Profiling out the strata's intercepts gives the conditional likelihood (Armstrong,
        # Gasparrini and Tobias 2014).
        return self

    def saturated(self, y: Array, counts: Array, psi: float) -> tuple[float, float, float]:
        return float(counts @ _poisson_saturated(y)), 0.0, 0.0

    def variance(self, mu: Array, psi: float) -> Array:
        return np.exp(psi) * mu

    def deviance(self, y: Array, mu: Array, psi: float) -> Array:
        return self.comparable_deviance(y, mu)

    def distribution(self, mu: Array, psi: float) -> Frozen:
        return Frozen(stats.poisson, mu)


class QuasiPoisson(Poisson):
    """Counts with variance scale * mu.

    Smoothing is chosen by the extended quasi-likelihood (Nelder and Pregibon 1987), which for each
    row is -deviance / (2 scale) - log(scale) / 2, up to a constant.
    """

    name = "quasipoisson"
    title = "quasi-Poisson"
    expects_whole_numbers = False
    extra = "scale"
    has_likelihood = False

    def saturated(self, y: Array, counts: Array, psi: float) -> tuple[float, float, float]:
        n = counts.sum()
        return counts @ _poisson_saturated(y) - 0.5 * n * psi, -0.5 * n, 0.0

    def distribution(self, mu: Array, psi: float) -> Frozen:
        """Return a count distribution with this mean and (nearly) this variance.

        That is a negative binomial for a scale above one, and a binomial for one below.
        """
        scale = np.exp(psi)
        if scale > 1 + _NEARLY_POISSON:
            return Frozen(stats.nbinom, mu / (scale - 1), 1 / scale)
        trials = np.ceil(mu / max(1 - scale, _NEARLY_POISSON))
        return Frozen(stats.binom, trials.astype(np.int64), mu / trials)


class ConditionalLogistic(Poisson):
    """One case in each stratum, whose conditional likelihood is that of Poisson counts."""

    name = "binomial"
    title = "logistic"
    effect_name = "odds ratio"
    support = "0 or 1, with one case in each stratum"

    def supports(self, y: Array) -> Array:
        return (y == 0) | (y == 1)

    def fits_constant(self, value: float) -> bool:
        return False

    def strata_constant(self, totals: Array) -> float:
        """A stratum of weight n is n matched sets, each with the constant 1 of a single case."""
        return float(totals.sum())

    def distribution(self, mu: Array, psi: float) -> Frozen:
        return Frozen(stats.bernoulli, np.minimum(mu, 1.0))


class NegativeBinomial(CountFamily):
    """Counts with variance mu + mu² / theta."""

    name = "negbin"
    title = "negative binomial"
    extra = "theta"
    fill_rows = staticmethod(kernels.negative_binomial_rows)

    def saturated(self, y: Array, counts: Array, psi: float) -> tuple[float, float, float]:
        """Return the Poisson value plus R(y + theta) - R(theta) - log(1 + y / theta) / 2.

        R is `stirling_remainder`. So written, the sum goes smoothly to Poisson's as theta grows.
        """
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

    def distribution(self, mu: Array, psi: float) -> Frozen:
        theta = np.exp(psi)
        return Frozen(stats.nbinom, theta, theta / (theta + mu))

    def initial_psi(self, y: Array, mu: Array, weight: Array) -> float:
        # E[(y - mu)² - mu] = mu² / theta.
        inverse_theta = weight @ ((y - mu) ** 2 - mu) / (weight @ mu**2)
        least = _LEAST_START_EXCESS / np.average(mu, weights=weight)
        return float(-np.log(np.clip(inverse_theta, least, 1 / _LEAST_START_THETA)))

    def psi_bounds(self, y: Array, weight: Array) -> tuple[float, float]:
        mean = max(np.average(y, weights=weight), 1.0)
        return _LEAST_LOG_THETA, float(np.log(_MOST_THETA_PER_MEAN * mean))
