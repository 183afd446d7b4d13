"""The priors of the states that are profiled out: an AR(1) process, or flat for strata."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._typing import Array
from ..likelihood import Moments
from . import kalman
from .kalman import KalmanFactor

LONGEST_STEP = 3.0  # of a state in one Newton step, on a log or logit scale


@dataclass
class ProcessPrior:
    """u[t] = link[t] u[t - 1] + noise of variance innovation[t], with a link of rho ** gap.

    ``parameters`` are the log of the stationary precision and -log(1 - rho), which is the log of
    the correlation time when that is long. Arrays have one more entry than there are states.
    """

    parameters: Array
    gaps: Array  # the distinct gaps; infinite where a series begins
    kinds: Array  # which gap lies before each state

    def __post_init__(self) -> None:
        self.variance, self.rho = np.exp(-self.parameters[0]), -np.expm1(-self.parameters[1])
        log_links = self.gaps * np.log1p(-np.exp(-self.parameters[1]))
        self.link = np.exp(log_links)[self.kinds]
        self.innovation = (-self.variance * np.expm1(2 * log_links))[self.kinds]

    def _innovations(self, states: Array) -> Array:
        values = np.append(states, 0.0)
        values[1:] -= self.link[1:] * states
        return values

    def times(self, states: Array) -> Array:
        """Return Q ``states``."""
        whitened = self._innovations(states) / self.innovation
        return whitened[:-1] - self.link[1:] * whitened[1:]

    def covariance_times(self, values: Array) -> Array:
        """Return Q^-1 ``values``."""
        return KalmanFactor(self.link, self.innovation[1:], np.zeros(0)).solve(values)

    def factor(self, weight: Array) -> KalmanFactor:
        factor = KalmanFactor(
            np.empty(len(weight) + 1), np.empty(len(weight)), np.empty(len(weight))
        )
        kalman.factorize(self.link, self.innovation, weight, *factor)
        return factor

    def limited(self, step: Array, unit: float) -> Array:
        """Return the step to take in place of Newton's."""
        return step * min(1.0, LONGEST_STEP * unit / np.abs(step).max())

    def _slopes(self) -> tuple[Array, Array]:
        """Return d link / innovation, and d log(innovation) / -2, by -log(1 - rho)."""
        slopes = np.where(np.isfinite(self.gaps), self.gaps, 0.0) * (1 - self.rho) / self.rho
        slope = slopes[self.kinds] * self.link / self.innovation
        return slope, slope * self.link * self.variance

    def forces(self, states: Array) -> Array:
        """Return -dQ ``states`` for each parameter: the derivative of the states' gradient."""
        (slope, relative), noise = self._slopes(), self._innovations(states)
        changed = 2 * relative * noise / self.innovation
        changed[1:] -= slope[1:] * states
        by_memory = (self.link * changed + slope * noise)[1:] - changed[:-1]
        return np.array([-self.times(states), by_memory])

    def score(self, moments: Moments) -> Array:
        """Return the derivatives of the expected log prior, which by Fisher's identity are
        those of the marginal likelihood."""
        link, (slope, relative) = self.link[:-1], self._slopes()
        before, variance, covariance = np.zeros((3, len(link)))
        before[1:], variance[1:] = moments.mean[:-1], moments.variance[:-1]
        covariance[1:] = moments.next_covariance[:-1]
        noise, with_before = moments.mean - link * before, covariance - link * variance
        square = noise**2 + moments.variance - link * (covariance + with_before)
        excess = 1 - square / self.innovation[:-1]
        by_memory = relative[:-1] @ excess + slope[:-1] @ (noise * before + with_before)
        return np.array([0.5 * excess.sum(), by_memory])


@dataclass
class FlatPrior:
    """Free intercepts of strata with these Poisson ``totals``.

    Profiling them out gives the conditional likelihood but for a constant (Armstrong, Gasparrini
    and Tobias 2014).
    """

    totals: Array

    def constant(self) -> float:
        """Return the conditional log-likelihood less the profile one."""
        totals = self.totals
        return (totals + special.gammaln(totals + 1) - special.xlogy(totals, totals)).sum()

    def times(self, states: Array) -> Array:
        return np.zeros(len(states))

    def factor(self, weight: Array) -> KalmanFactor:
        return KalmanFactor(np.zeros(len(weight) + 1), 1 / weight, weight / self.totals - 1)

    def limited(self, step: Array, unit: float) -> Array:
        """Return the exact step: Newton's is the observed over the fitted total, less one."""
        return np.log1p(np.maximum(step, 1e-12 - 1))

    def forces(self, states: Array) -> Array:
        return np.zeros((0, len(states)))


Prior = ProcessPrior | FlatPrior
