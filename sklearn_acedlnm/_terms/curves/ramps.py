"""The parts of an adaptive surface along exposure: a line, and ramps on each side of the median.

Each part is a few functions with independent standard normal coefficients, and so is a Gaussian
process. The line, and each side's ramps together, have a standard deviation of about one at one
standard deviation of a normal exposure. None depends on the exposure's units, origin or sign.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from ..._common.aliases import Array
from ..._saving.state import record
from .even_scale import OUTER_QUANTILE, EvenScale, ExposureDistribution

_NORMAL_OUTER = float(special.ndtri(0.5 + OUTER_QUANTILE / 2))  # in standard deviations
# A corner is rounded over this share of the distance between knots. Much less would show as a
# kink in the curve, and much more would make neighbouring ramps alike.
ROUNDING = 0.35
_N_GRID = 51  # points on which a part's functions are made orthogonal
_SLOPE_STEP = 1e-6  # of a central difference, as a share of the exposure's range


@dataclass
class ExposurePart(ABC):
    """Some functions of the exposure, which go on straight beyond the range of the data.

    ``rotation`` (n_functions, n_functions) scales them and combines them into orthogonal ones.
    ``variances`` (n_functions,) is the falling share of the part's variance that each of those has.
    """

    scale: EvenScale
    rotation: Array
    variances: Array

    @abstractmethod
    def _functions(self, values: Array) -> Array:
        """Return the plain functions at these exposures, one column each."""

    def _ordered(self, sizes: Array, grid: Array) -> Self:
        """Scale the functions by ``sizes``, and order their combinations by variance on a grid."""
        _, singular, axes = np.linalg.svd(sizes * self._functions(grid), full_matrices=False)
        axes *= np.where(axes[:, :1] < 0, -1, 1)  # LAPACK's signs are arbitrary
        variances = singular**2 / (singular**2).sum()
        return replace(self, rotation=sizes[:, None] * axes.T, variances=variances)

    def matrix(self, values: Array) -> Array:
        """Return the part's orthogonal functions at these exposures, one column each."""
        low, high = self.scale.low, self.scale.high
        within = np.clip(values, low, high)
        functions = self._functions(within)
        beyond = np.flatnonzero(values != within)
        if len(beyond):
            ends, step = within[beyond], _SLOPE_STEP * (high - low)
            slopes = (self._functions(ends + step) - self._functions(ends - step)) / (2 * step)
            functions[beyond] += slopes * (values[beyond] - ends)[:, None]
        return functions @ self.rotation


@record("exposure_line")
@dataclass
class Line(ExposurePart):
    """A line in the exposure and a line on its `EvenScale`, each with half of the variance.

    For a symmetric exposure they are one. For a dose with a long tail, the second is an effect that
    levels off. ``centres`` (2,) holds the median on each scale.
    """

    centres: Array

    @classmethod
    def learn(cls, seen: ExposureDistribution, scale: EvenScale) -> Self:
        """Return the lines of an exposure, each scaled by its standard deviation."""
        median = seen.quantiles(np.array([0.5]))
        line = cls(scale, np.eye(2), np.ones(2), np.append(median, scale.of(median)))
        sds = [seen.sd(column) for column in line._functions(seen.values).T]
        return line._ordered(1 / (np.sqrt(2) * np.array(sds)), scale.grid(_N_GRID))

    def _functions(self, values: Array) -> Array:
        return np.column_stack([values, self.scale.of(values)]) - self.centres


@record("exposure_ramps")
@dataclass
class Ramps(ExposurePart):
    """Ramps that rise on one side of the median.

    On the `EvenScale`, an exposure has a position u, which is 0 at ``start``, the median, and 1 at
    ``end``, that side's outer quantile. The ramp at knot k is h log(1 + exp((u - k) / h)): zero
    before k and u - k after it, with a corner of width h.
    """

    start: float
    end: float
    knots: Array
    widths: Array

    @classmethod
    def learn(
        cls, side: ExposureDistribution, median: float, scale: EvenScale, n_knots: int
    ) -> list[Self]:
        """Place ramps on the values of one ``side``, which are ordered away from the median.

        The outermost ramp is returned as a second part. With one variance for all, the steep effect
        of a heat wave would be shrunk, and would make the curve wiggle on ordinary days.
        """
        even = np.arange(n_knots) / n_knots
        marks = scale.of(np.append(median, side.quantiles(OUTER_QUANTILE * np.append(even[1:], 1))))
        start, end = float(marks[0]), float(marks[-1])

        # 1. The knots lie halfway between even in position and even in rank.
        knots = (even + (marks[:-1] - start) / (end - start)) / 2
        widths = ROUNDING * np.diff(knots, append=1.0)
        ramps = cls(scale, np.eye(n_knots), np.ones(n_knots), start, end, knots, widths)

        # 2. A late ramp has little room to rise, so it is made steeper. Otherwise the prior would
        #    expect a curve to bend in the bulk of the data, and shrink the effect of extremes.
        grid = scale.inverse(np.linspace(start, end, _N_GRID))
        steepness = (1 - knots) ** -0.5
        steepness *= _NORMAL_OUTER / np.linalg.norm(steepness * ramps._functions(grid)[-1])

        # 3. Divide them into parts.
        runs = [slice(-1), slice(-1, None)] if n_knots > 1 else [slice(None)]
        return [
            replace(ramps, knots=knots[run], widths=widths[run])._ordered(steepness[run], grid)
            for run in runs
        ]

    def _functions(self, values: Array) -> Array:
        positions = (self.scale.of(values) - self.start) / (self.end - self.start)
        scaled = (positions[:, None] - self.knots) / self.widths
        return self.widths * (np.maximum(scaled, 0.0) + np.log1p(np.exp(-np.abs(scaled))))


def exposure_parts(values: Array, weight: Array, n_knots: int) -> dict[str, ExposurePart]:
    """Return the parts that these exposures can tell apart, by name."""
    seen = ExposureDistribution.of(values, weight)
    scale = EvenScale.learn(seen)
    parts: dict[str, ExposurePart] = {"line": Line.learn(seen, scale)}
    if len(seen.values) > 2:  # a line goes through any two points
        (median,) = seen.quantiles(np.array([0.5]))
        for name, side in (("high", seen.above(median)), ("low", seen.below(median))):
            if len(side.values):
                ramps = Ramps.learn(side, median, scale, n_knots)
                parts.update(zip([name, f"very {name}"], ramps, strict=False))
    return parts
