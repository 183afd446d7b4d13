"""The priors of the states that are profiled out: an AR(1) process, or flat for strata.

Q is the prior precision of the states, so the exponent of their prior is -u'Qu / 2.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ..._common.aliases import Array
from ..._families import Family
from ..likelihood import Moments, Outcome
from .kalman import KalmanFactor

# The furthest that one Newton step moves a state, on a log or logit scale. A longer step would
# reach a distant mode sooner, but from far below the mode Newton's step overshoots wildly.
LONGEST_STATE_STEP = 3.0


@dataclass
class ProcessPrior:
    """A stationary AR(1) process at uneven times.

    After a gap of g steps,

        u[t] = link[t] u[t - 1] + noise[t],    link = rho^g,
        var noise[t] = innovation[t] = variance (1 - link^2).

    A series begins after an infinite gap, where the link is zero. ``link`` and ``innovation`` have
    the shape (n_states + 1,), with such a gap after the last state.

    The two ``parameters`` are the log precision, -log(variance), and the *memory*, -log(1 - rho).
    The memory is the log of the correlation time when that is long.
    """

    parameters: Array  # (2,)
    gaps: Array  # (n_gaps,): the distinct gaps
    kinds: Array  # (n_states + 1,): which of them lies before each state

    def __post_init__(self) -> None:
        log_precision, memory = self.parameters
        self.variance, self.rho = np.exp(-log_precision), -np.expm1(-memory)
        self._log_links = self.gaps * np.log1p(-np.exp(-memory))

    @cached_property
    def link(self) -> Array:
        return np.exp(self._log_links)[self.kinds]

    @cached_property
    def innovation(self) -> Array:
        return (-self.variance * np.expm1(2 * self._log_links))[self.kinds]

    def forget(self) -> None:
        """Free the arrays by state, until they are next asked for."""
        vars(self).pop("link", None)
        vars(self).pop("innovation", None)

    def _noise(self, states: Array) -> Array:
        """Return u[t] - link[t] u[t - 1], and a zero after the last state."""
        noise = np.append(states, 0.0)
        noise[1:] -= self.link[1:] * states
        return noise

    def times(self, states: Array) -> Array:
        """Return Q ``states``, which is the gradient of the sum of noise^2 / (2 innovation)."""
        scaled_noise = self._noise(states) / self.innovation
        return scaled_noise[:-1] - self.link[1:] * scaled_noise[1:]

    def bands(self) -> tuple[Array, Array]:
        """Return the diagonal of Q, and each state's entry with the next."""
        beside = -self.link[1:] / self.innovation[1:]
        return 1 / self.innovation[:-1] - self.link[1:] * beside, beside

    def covariance_times(self, values: Array) -> Array:
        """Return Q^-1 ``values``.

        The process is the same backwards in time. So without data the smoother's gain is the link,
        and a state's variance given the next is the next one's innovation.
        """
        factor = KalmanFactor(gain=self.link, conditional=self.innovation[1:], growth=np.zeros(0))
        return factor.solve(values)

    def factor(self, weight: Array) -> KalmanFactor:
        """Factor Q + diag(``weight``)."""
        return KalmanFactor.of(self.link, self.innovation, weight)

    def safe_step(self, step: Array, unit: float) -> Array:
        """Shorten Newton's step if it is too long; ``unit`` is the scale of eta."""
        return step * min(1.0, LONGEST_STATE_STEP * unit / np.abs(step).max())

    def _memory_derivatives(self) -> tuple[Array, Array]:
        """Return (d link) / innovation and -(d log innovation) / 2, by the memory.

        Since d rho = 1 - rho, d log link = g (1 - rho) / rho. And d innovation is
        -2 variance link (d link).
        """
        log_slopes = np.where(np.isfinite(self.gaps), self.gaps, 0.0) * (1 - self.rho) / self.rho
        link_slope = log_slopes[self.kinds] * self.link / self.innovation
        return link_slope, link_slope * self.link * self.variance

    def forces(self, states: Array) -> Array:
        """Return the derivative of the states' gradient in each parameter, as (2, n_states).

        That is -dQ ``states``. Q is proportional to the precision, so the first is -Q ``states``.
        The second applies the product rule to `times`.
        """
        link_slope, tightening = self._memory_derivatives()
        noise = self._noise(states)
        scaled_noise_slope = 2 * tightening * noise / self.innovation
        scaled_noise_slope[1:] -= link_slope[1:] * states
        through_next = (self.link * scaled_noise_slope + link_slope * noise)[1:]
        return np.array([-self.times(states), through_next - scaled_noise_slope[:-1]])

    def score(self, moments: Moments) -> Array:
        """Return the derivatives of the marginal likelihood in the two parameters.

        By Fisher's identity they are the posterior means of those of the log prior, which is
        -sum(log innovation + noise^2 / innovation) / 2.
        With shortfall = 1 - E noise^2 / innovation, they are

            by the log precision:  sum(shortfall) / 2,
            by the memory:         sum(-shortfall (d log innovation) / 2
                                       + E(noise u[t - 1]) (d link) / innovation).
        """
        shortfall, mean_product = self._noise_moments(moments)
        link_slope, tightening = self._memory_derivatives()
        by_memory = tightening[:-1] @ shortfall + link_slope[1:-1] @ mean_product
        return np.array([0.5 * shortfall.sum(), by_memory])

    def _noise_moments(self, moments: Moments) -> tuple[Array, Array]:
        """Return each state's shortfall, and E(noise u[t - 1]) from the second state on."""
        link, covariance = self.link[1:-1], moments.next_covariance[:-1]  # with the state before
        mean_noise = self._noise(moments.mean)[:-1]
        noise_with_before = covariance - link * moments.variance[:-1]
        mean_square = mean_noise**2 + moments.variance
        mean_square[1:] -= link * (covariance + noise_with_before)
        mean_product = mean_noise[1:] * moments.mean[:-1] + noise_with_before
        return 1 - mean_square / self.innovation[:-1], mean_product


@dataclass
class FlatPrior:
    """Free intercepts of strata, for which Q = 0. It has the methods of `ProcessPrior`.

    For Poisson counts, profiling them out gives the conditional likelihood but for a constant
    (Armstrong, Gasparrini and Tobias 2014). A family that has none takes Laplace's method for them,
    as for any other intercept.
    """

    totals: Array  # (n_states,): the weighted count of events in each stratum; else ones
    family: Family
    constant: float  # the log-likelihood that the family reports, less the profile one

    @classmethod
    def of(cls, strata: Array, outcome: Outcome, family: Family) -> Self:
        """Return the prior, given each row's stratum."""
        totals = np.bincount(strata, outcome.weight * outcome.y)
        if family.link_name != "identity" and totals.min() <= 0:
            raise ValueError("Strata need an event in each.")
        if family.conditional() is None:
            return cls(np.ones(len(totals)), family, 0.0)
        return cls(totals, family, family.strata_constant(totals))

    def start(self, strata: Array, outcome: Outcome, eta: Array) -> Array:
        """Guess the intercepts: the link of each stratum's mean, less its mean of ``eta``."""
        size = np.bincount(strata, outcome.weight)
        level = self.family.link(np.bincount(strata, outcome.weight * outcome.y) / size)
        return level - np.bincount(strata, outcome.weight * eta) / size

    def times(self, states: Array) -> Array:
        return np.zeros(len(states))

    def factor(self, weight: Array) -> KalmanFactor:
        """Factor diag(``weight``). As |Q| is zero, its determinant is taken over the totals'."""
        return KalmanFactor(
            gain=np.zeros(len(weight) + 1), conditional=1 / weight, growth=weight / self.totals - 1
        )

    def safe_step(self, step: Array, unit: float) -> Array:
        """Return the step to take in place of Newton's."""
        if self.family.conditional() is None:
            return np.clip(step, -LONGEST_STATE_STEP * unit, LONGEST_STATE_STEP * unit)
        return self.family.stratum_step(step)

    def forces(self, states: Array) -> Array:
        """Return no rows, since this prior has no parameters."""
        return np.zeros((0, len(states)))


Prior = ProcessPrior | FlatPrior
