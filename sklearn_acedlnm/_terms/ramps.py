"""The parts of an adaptive surface along exposure: a line, and ramps on each side of the median.

Each part is a few functions with independent standard normal coefficients, and so is a Gaussian
process. All are scaled to have a standard deviation of about one, at one standard deviation of a
normal exposure. None depends on the exposure's units, origin or sign.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import optimize, special

from .._state import record
from .._typing import Array

# The knots end at this quantile of one side's distances from the median. With as many values on
# each side, that is the 0.5th or the 99.5th percentile, beyond which too few days are left.
OUTER_QUANTILE = 0.99
# Where a normal exposure has that quantile, and the middle of one side, in standard deviations.
_NORMAL_OUTER = float(special.ndtri(0.5 + OUTER_QUANTILE / 2))
_NORMAL_MIDDLE = float(special.ndtri(0.75))
# A corner is rounded over this share of the distance between knots. Much less would show as a
# kink in the curve, and much more would make neighbouring ramps alike.
ROUNDING = 0.35
_NO_COMPRESSION = 1e4  # times the outer distance; asinh is then a line to eight digits
_GRID = np.linspace(0, 1, 51)  # positions on which the ramps are made orthogonal


def weighted_quantiles(ordered: Array, weight: Array, levels: Array | float) -> Array:
    """Return quantiles of sorted values, where a weight of two counts as a repeated value.

    A level that falls between two values gets their mean, so that mirrored data have mirrored
    quantiles.
    """
    shares = np.cumsum(weight) / weight.sum()
    rounding = 1e-12  # of those sums, which must not decide on which side a level falls
    below = np.searchsorted(shares, np.subtract(levels, rounding))
    above = np.searchsorted(shares, np.add(levels, rounding))
    return (ordered[below] + ordered[np.minimum(above, len(ordered) - 1)]) / 2


@record("exposure_line")
@dataclass
class Line:
    """The exposure's distance from its median, in standard deviations."""

    median: float
    sd: float

    @property
    def variances(self) -> Array:
        """The share of the part's variance that each function holds."""
        return np.ones(1)

    def matrix(self, values: Array) -> Array:
        """Return the part's functions at these exposures, one column each."""
        return ((values - self.median) / self.sd)[:, None]


@record("exposure_ramps")
@dataclass
class Ramps:
    """Ramps that rise on one side of the median: ``side`` is 1 above it, and -1 below.

    An exposure at distance d from the median has the position

        u = asinh(d / ``softness``) / asinh(``outer`` / ``softness``),

    which is 0 at the median and 1 at the outer quantile. For a normal or a shorter tail, u is
    proportional to d. A long tail is compressed, so that low doses get as many knots as high ones.
    The ramp at knot k is h log(1 + exp((u - k) / h)): zero before k and u - k after it, with a
    corner of width h. Beyond the ``farthest`` distance in the data, all go on straight.

    ``rotation`` (n_knots, n_knots) combines the ramps into orthogonal functions, whose
    ``variances`` (n_knots,) fall.
    """

    median: float
    side: int
    softness: float
    outer: float
    farthest: float
    knots: Array
    rotation: Array
    variances: Array

    @classmethod
    def learn(cls, values: Array, weight: Array, median: float, side: int, n_knots: int) -> Self:
        """Place ramps on sorted ``values``, of which some lie on this side of the median."""
        distances, weight = (side * (values - median))[::side], weight[::side]
        distances, weight = distances[distances > 0], weight[distances > 0]
        middle, outer = weighted_quantiles(distances, weight, np.array([0.5, OUTER_QUANTILE]))
        softness = outer * _relative_softness(middle / outer)
        unknown = np.zeros(0)
        ramps = cls(median, side, softness, outer, distances[-1], unknown, unknown, unknown)

        # 1. The knots lie halfway between even in position and even in rank.
        even = np.arange(n_knots) / n_knots
        ranked = ramps._position(weighted_quantiles(distances, weight, OUTER_QUANTILE * even[1:]))
        ramps.knots = (even + np.append(0.0, ranked)) / 2

        # 2. A late ramp has little room to rise, so it is made steeper. Otherwise the prior would
        # expect a curve to bend in the bulk of the data, and would shrink the effect of extremes.
        steepness = (1 - ramps.knots) ** -0.5
        at_outer = steepness * ramps._ramps(np.ones(1))[0]
        steepness *= _NORMAL_OUTER / np.linalg.norm(at_outer)

        # 3. The singular vectors order the combinations of ramps by their prior variance.
        _, singular, axes = np.linalg.svd(steepness * ramps._ramps(_GRID), full_matrices=False)
        axes *= np.where(axes[:, :1] < 0, -1, 1)  # LAPACK's signs are arbitrary
        variances = singular**2 / (singular**2).sum()
        return replace(ramps, rotation=steepness[:, None] * axes.T, variances=variances)

    def _position(self, distances: Array) -> Array:
        return np.arcsinh(distances / self.softness) / np.arcsinh(self.outer / self.softness)

    @property
    def _widths(self) -> Array:
        return ROUNDING * np.diff(self.knots, append=1.0)

    def _ramps(self, positions: Array) -> Array:
        return self._widths * np.logaddexp(0, (positions[:, None] - self.knots) / self._widths)

    def matrix(self, values: Array) -> Array:
        """Return the part's functions at these exposures, one column each."""
        distances = self.side * (values - self.median)
        ramps = self._ramps(self._position(np.minimum(distances, self.farthest)))
        beyond = np.maximum(distances - self.farthest, 0.0)
        if beyond.any():
            ramps += np.outer(beyond, self._last_slopes())
        return ramps @ self.rotation

    def _last_slopes(self) -> Array:
        """Return each ramp's derivative in the distance, at the farthest one."""
        last = self._position(np.array(self.farthest))
        by_position = special.expit((last - self.knots) / self._widths)
        whole = np.arcsinh(self.outer / self.softness)
        return by_position / (np.hypot(self.farthest, self.softness) * whole)


def _relative_softness(middle: float) -> float:
    """Return the softness at which a side's middle value has the position that a normal one has.

    Both ``middle`` and the result are shares of the outer distance.
    """

    def excess(log_softness: float) -> float:
        softness = np.exp(log_softness)
        position = np.arcsinh(middle / softness) / np.arcsinh(1 / softness)
        return position - _NORMAL_MIDDLE / _NORMAL_OUTER

    # At the lower end asinh is a logarithm over the whole side, which compresses enough.
    least, most = 2 * np.log(middle) - 5, np.log(_NO_COMPRESSION)
    if excess(most) >= 0:
        return _NO_COMPRESSION
    return float(np.exp(optimize.brentq(excess, least, most)))


def exposure_parts(values: Array, weight: Array, n_knots: int) -> dict[str, Line | Ramps]:
    """Return the parts that these exposures can tell apart, by name."""
    values, codes = np.unique(values, return_inverse=True)
    weight = np.bincount(codes, weight)
    median = float(weighted_quantiles(values, weight, 0.5))
    mean = np.average(values, weights=weight)
    sd = float(np.sqrt(np.average((values - mean) ** 2, weights=weight)))
    parts: dict[str, Line | Ramps] = {"line": Line(median, sd)}
    if len(values) > 2:  # a line goes through any two points
        if values[-1] > median:
            parts["high"] = Ramps.learn(values, weight, median, 1, n_knots)
        if values[0] < median:
            parts["low"] = Ramps.learn(values, weight, median, -1, n_knots)
    return parts
