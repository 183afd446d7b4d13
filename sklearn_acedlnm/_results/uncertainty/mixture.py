"""Quantiles of mixtures of normal distributions."""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..._common.aliases import Array
from ..._common.linalg import TINY

# The search ends after a step this short, in the narrowest component's SD. Chebyshev's method
# cubes the error at each step, so what is then left is about 1e-9 of that SD.
_TOLERANCE = 1e-3
_BISECTION_TOLERANCE = 0.1  # as a share of that tolerance, since a bisection only halves the error
_LEAST_DEVIATION = 1e-9  # as a share of the bracket: it gives a point mass a density
_FREE_STEPS = 4  # a smooth mixture is solved by then; later steps must behave, or give way
_MAX_STEPS = 60  # enough for bisection alone to exhaust double precision
_MOST_CORRECTION = 0.5  # the share by which the second derivative may change Newton's step


class NormalMixture(NamedTuple):
    """One mixture for each of several values. All have the same weights."""

    weights: Array  # (n_components,)
    means: Array  # (n_components, n_values)
    variances: Array  # (n_components, n_values)

    def mixed_with(self, other: "NormalMixture", share: float) -> "NormalMixture":
        """Return the mixture of this one and another, which has this ``share`` of it."""
        return NormalMixture(
            np.concatenate([(1 - share) * self.weights, share * other.weights]),
            np.vstack([self.means, other.means]),
            np.vstack([self.variances, other.variances]),
        )

    def interval(self, level: float) -> tuple[Array, Array]:
        """Return the limits that leave equal tails.

        The upper one is the lower one of the mirror image, since a probability near zero has more
        digits than one near one.
        """
        mirrored = self._replace(means=-self.means)
        return self.quantile((1 - level) / 2), -mirrored.quantile((1 - level) / 2)

    def _cornish_fisher(self, z: float) -> Array:
        """Approximate the quantile at the normal score z by mean + SD (z + skewness (z² - 1)/6)."""
        mean = self.weights @ self.means
        centred = self.means - mean
        squares = centred * centred
        variance = self.weights @ (squares + self.variances)
        third_moment = self.weights @ (centred * (squares + 3 * self.variances))
        return mean + z * np.sqrt(variance) + (z * z - 1) / 6 * third_moment / (variance + TINY)

    def quantile(self, probability: float) -> Array:
        """Solve F(x) = probability, where F(x) = Σ weight Φ((x - mean) / SD).

        The equation is taken on the probit scale, g(x) = Φ⁻¹(F(x)), where it is linear for one
        normal distribution and nearly so for most mixtures. Chebyshev's method is Newton's with
        a correction for the second derivative:

            x <- x - s (1 + s g'' / (2 g')),   with s = (g(x) - target) / g'.
        """
        target, deviations = special.ndtri(probability), np.sqrt(self.variances)

        # 1. The quantile lies between the least and the greatest of the components' own. Start
        #    from the Cornish-Fisher approximation, within that bracket.
        of_components = self.means + target * deviations
        low, high = of_components.min(axis=0), of_components.max(axis=0)
        found = np.fmin(np.fmax(self._cornish_fisher(target), low), high)
        deviations = np.maximum(deviations, _LEAST_DEVIATION * (high - low))
        tolerance = _TOLERANCE * deviations.min(axis=0)
        unsolved = np.flatnonzero(high - low > _TOLERANCE**2 * tolerance)

        for n_steps in range(_MAX_STEPS):
            if not len(unsolved):
                break
            # 2. Take Chebyshev's step, with g' = F' / φ(g) and g'' / g' = g g' + F'' / F'. The
            #    densities' factor 1 / sqrt(2π) cancels in both.
            x, scale = found[unsolved], deviations.take(unsolved, axis=1)
            z = (x - self.means.take(unsolved, axis=1)) / scale
            probit = special.ndtri(self.weights @ special.ndtr(z))
            with np.errstate(all="ignore"):  # between distant components the density is zero
                heights = np.exp(-0.5 * z * z) / scale
                density = self.weights @ heights
                slope = density * np.exp(0.5 * probit**2)
                bend = probit * slope - self.weights @ (heights * z / scale) / density
                step = (probit - target) / slope
                correction = (0.5 * bend * step).clip(-_MOST_CORRECTION, _MOST_CORRECTION)
                new = x - step * (1 + correction)

            # 3. Narrow the bracket.
            low[unsolved[probit < target]] = x[probit < target]
            high[unsolved[probit > target]] = x[probit > target]

            # 4. Bisect where the step left the bracket. Later on, bisect too where it crossed over
            #    half of it, or the steps may leap from end to end for ever.
            accepted = (low[unsolved] <= new) & (new <= high[unsolved])
            if n_steps >= _FREE_STEPS:
                accepted &= np.abs(new - x) <= (high[unsolved] - low[unsolved]) / 2
            found[unsolved] = np.where(accepted, new, (low[unsolved] + high[unsolved]) / 2)

            # 5. Go on with the values that still moved.
            enough = np.where(accepted, 1.0, _BISECTION_TOLERANCE) * tolerance[unsolved]
            unsolved = unsolved[np.abs(found[unsolved] - x) > enough]
        return found
