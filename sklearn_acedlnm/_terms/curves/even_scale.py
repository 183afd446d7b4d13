"""A scale on which a skewed exposure is spread evenly, so that low doses get knots too."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import optimize

from ..._common.aliases import Array
from ..._saving.state import record

# Beyond this quantile too few values are left to place anything by. Of one side of the median, it
# is the 0.5th or the 99.5th percentile of all.
OUTER_QUANTILE = 0.99
# The limits of the softness, as shares of the range. At the first, asinh is a logarithm over all
# of any real exposure; at the second it is a line to eight digits.
_SHARPEST, _SOFTEST = 1e-4, 1e4
_SHARE_ROUNDING = 1e-12  # of a sum of weights; it must not decide on which side a level falls


class ExposureDistribution(NamedTuple):
    """Distinct values in rising or falling order, with the weight of each."""

    values: Array
    weight: Array

    @classmethod
    def of(cls, values: Array, weight: Array) -> "ExposureDistribution":
        """Return the distribution in which a weight of two counts as a repeated value."""
        distinct, codes = np.unique(values, return_inverse=True)
        return cls(distinct, np.bincount(codes, weight))

    def above(self, limit: float) -> "ExposureDistribution":
        """Return the values above a limit, the nearest first."""
        return ExposureDistribution(
            self.values[self.values > limit], self.weight[self.values > limit]
        )

    def below(self, limit: float) -> "ExposureDistribution":
        """Return the values below a limit, the nearest first."""
        kept = np.flatnonzero(self.values < limit)[::-1]
        return ExposureDistribution(self.values[kept], self.weight[kept])

    def quantiles(self, levels: Array) -> Array:
        """Return quantiles. One between two values is their mean, so that mirrored data agree."""
        shares = np.cumsum(self.weight) / self.weight.sum()
        before = np.searchsorted(shares, levels - _SHARE_ROUNDING)
        after = np.minimum(np.searchsorted(shares, levels + _SHARE_ROUNDING), len(shares) - 1)
        return (self.values[before] + self.values[after]) / 2

    def sd(self, numbers: Array) -> float:
        """Return the standard deviation of a number that each value has."""
        mean = np.average(numbers, weights=self.weight)
        return float(np.sqrt(np.average((numbers - mean) ** 2, weights=self.weight)))


@record("even_scale")
@dataclass
class EvenScale:
    """The scale asinh((x - ``edge``) / ``softness``), for an exposure from ``low`` to ``high``.

    ``edge`` is the end at which the values are crowded, such as a dose of zero. Within ``softness``
    of it the scale is linear, and further off it is a logarithm. The softness is chosen so that the
    median lies midway between the outer quantiles. For a symmetric exposure the scale is a line.
    """

    edge: float
    softness: float
    low: float
    high: float

    @classmethod
    def learn(cls, seen: ExposureDistribution) -> Self:
        """Return the scale of an exposure. Values at the edge, such as zeros, do not shape it."""
        low, high = float(seen.values[0]), float(seen.values[-1])
        levels = np.array([1 - OUTER_QUANTILE, 0.5, OUTER_QUANTILE])
        first, median, last = seen.quantiles(levels)
        if median - first <= last - median:
            edge, others = low, seen.above(low)
        else:
            edge, others = high, seen.below(high)
        distances = np.abs(others.quantiles(levels) - edge) / (high - low)

        def skew(log_softness: float) -> float:
            near, middle, far = np.arcsinh(distances / np.exp(log_softness))
            return (far - middle) - (middle - near)

        sharpest, softest = np.log(_SHARPEST), np.log(_SOFTEST)
        if skew(softest) <= 0:
            softness = _SOFTEST
        elif skew(sharpest) >= 0:
            softness = _SHARPEST
        else:
            softness = np.exp(optimize.brentq(skew, sharpest, softest))
        # Much under the nearest values, the scale would make a leap of the step from the edge.
        return cls(edge, float(max(softness, distances[0]) * (high - low)), low, high)

    def of(self, values: Array) -> Array:
        """Return exposures on this scale."""
        return np.arcsinh((values - self.edge) / self.softness)

    def inverse(self, positions: Array) -> Array:
        """Return the exposures that lie at these positions of the scale."""
        return self.edge + self.softness * np.sinh(positions)

    def grid(self, n_points: int) -> Array:
        """Return exposures over the whole range, evenly spaced on this scale."""
        first, last = self.of(np.array([self.low, self.high]))
        return self.inverse(np.linspace(first, last, n_points))
