"""Quantiles of mixtures of normal distributions."""

from typing import NamedTuple

import numpy as np
from scipy import special

from .._typing import Array

_TOLERANCE = 1e-4  # of a step, in the narrowest component's SD; Newton's method squares it
_MAX_STEPS = 60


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

    def quantile(self, probability: float) -> Array:
        """Solve by Newton's method on the probit scale, where one normal would take one step."""
        target, deviations = special.ndtri(probability), np.sqrt(self.variances)
        own = self.means + target * deviations
        low, high, found = own.min(axis=0), own.max(axis=0), self.weights @ own
        deviations = np.maximum(deviations, 1e-9 * (high - low))
        tolerance = _TOLERANCE * deviations.min(axis=0)
        left = np.flatnonzero(high - low > _TOLERANCE * tolerance)
        for _ in range(_MAX_STEPS):
            if not len(left):
                break
            x, scale = found[left], deviations[:, left]
            z = (x - self.means[:, left]) / scale
            probit = special.ndtri(self.weights @ special.ndtr(z))
            with np.errstate(all="ignore"):
                slope = self.weights @ (np.exp(-0.5 * z * z) / scale) * np.exp(0.5 * probit**2)
                new = x - (probit - target) / slope
            low[left[probit < target]] = x[probit < target]
            high[left[probit > target]] = x[probit > target]
            bracketed = (low[left] <= new) & (new <= high[left])  # not so between distant modes
            found[left] = np.where(bracketed, new, (low[left] + high[left]) / 2)
            left = left[np.abs(found[left] - x) > tolerance[left]]
        return found
