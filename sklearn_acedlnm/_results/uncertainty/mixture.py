"""Quantiles of mixtures of normal distributions."""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..._typing import Array

_TOLERANCE = 1e-3  # of a step, in the narrowest component's SD; Chebyshev's method cubes it
_FREE_STEPS, _MAX_STEPS = 4, 60


class NormalMixture(NamedTuple):
    """One mixture in each column. The components, in rows, share their ``weights``."""

    weights: Array
    means: Array
    variances: Array

    def with_even_odds(self, mean: Array, variance: Array) -> "NormalMixture":
        """Return the mixture of this one and one more normal distribution, half and half."""
        return NormalMixture(
            np.append(self.weights, 1.0) / 2,
            np.vstack([self.means, mean]),
            np.vstack([self.variances, variance]),
        )

    def interval(self, level: float) -> tuple[Array, Array]:
        """Return the limits that leave equal tails."""
        mirrored = self._replace(means=-self.means)
        return self.quantile((1 - level) / 2), -mirrored.quantile((1 - level) / 2)

    def _cornish_fisher(self, z: float) -> Array:
        """Return about the quantile at a normal score, from three moments."""
        mean = self.weights @ self.means
        centred = self.means - mean
        squares = centred * centred
        variance = self.weights @ (squares + self.variances)
        third = self.weights @ (centred * (squares + 3 * self.variances))
        return mean + z * np.sqrt(variance) + (z * z - 1) / 6 * third / (variance + 1e-300)

    def quantile(self, probability: float) -> Array:
        """Solve by Chebyshev's method on the probit scale, where a normal would take one step."""
        target, deviations = special.ndtri(probability), np.sqrt(self.variances)
        own = self.means + target * deviations
        low, high = own.min(axis=0), own.max(axis=0)
        found = np.fmin(np.fmax(self._cornish_fisher(target), low), high)
        deviations = np.maximum(deviations, 1e-9 * (high - low))
        tolerance = _TOLERANCE * deviations.min(axis=0)
        left = np.flatnonzero(high - low > _TOLERANCE**2 * tolerance)
        for n_steps in range(_MAX_STEPS):
            if not len(left):
                break
            x, scale = found[left], deviations.take(left, axis=1)
            z = (x - self.means.take(left, axis=1)) / scale
            probit = special.ndtri(self.weights @ special.ndtr(z))
            with np.errstate(all="ignore"):
                heights = np.exp(-0.5 * z * z) / scale
                density = self.weights @ heights
                slope = density * np.exp(0.5 * probit**2)
                bend = probit * slope - self.weights @ (heights * z / scale) / density
                step = (probit - target) / slope
                new = x - step * (1 + (0.5 * bend * step).clip(-0.5, 0.5))
            low[left[probit < target]] = x[probit < target]
            high[left[probit > target]] = x[probit > target]
            bracketed = (low[left] <= new) & (new <= high[left])  # not so between distant modes
            if n_steps >= _FREE_STEPS:  # or the steps may leap from end to end for ever
                bracketed &= np.abs(new - x) <= (high[left] - low[left]) / 2
            found[left] = np.where(bracketed, new, (low[left] + high[left]) / 2)
            enough = np.where(bracketed, 1.0, 0.1) * tolerance[left]  # a bisection cubes nothing
            left = left[np.abs(found[left] - x) > enough]
        return found
