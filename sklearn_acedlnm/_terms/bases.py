"""Fitted bases of single columns. Each turns values into a block of the design."""

from dataclasses import dataclass

import numpy as np

from .._splines.basis import diagonalize, orthogonal_complement, roughness_matrix
from .._splines.cubic import cubic_rows
from .._state import record
from .._typing import Array
from .blocks import IndexBlock, SplineBlock, mean_spline_row

KNOT_MARGIN = 1e-3  # knots reach this share of the range beyond the data, as in mgcv


def even_knots(low: float, high: float, n_intervals: int) -> tuple[float, float]:
    """Return the first knot and the spacing of knots that cover [low, high]."""
    margin = KNOT_MARGIN * (high - low)
    return low - margin, (high - low + 2 * margin) / n_intervals


@record("spline_basis")
@dataclass
class SplineBasis:
    """A centred cubic spline; ``outside`` is "linear", "level" or "periodic"."""

    origin: float
    spacing: float
    low: float
    high: float
    outside: str
    basis: Array
    penalties: Array

    @classmethod
    def learn(
        cls, values: Array, weight: Array, n_basis: int, outside: str, period: float = 0.0
    ) -> "SplineBasis":
        low, high = float(values.min()), float(values.max())
        if outside == "periodic":
            n_intervals = n_basis - 1
            origin, spacing = low, period / n_intervals
            free = np.eye(n_intervals)[np.arange(n_intervals + 3) % n_intervals]
        else:
            origin, spacing = even_knots(low, high, n_basis - 3)
            free = np.eye(n_basis)
        spline = cls(origin, spacing, low, high, outside, free, np.zeros((0, 0)))
        block = spline.block(values)
        mean = mean_spline_row(block.first, block.values, weight, len(free))
        centred = free @ orthogonal_complement(mean @ free)
        nullity = 0 if outside == "periodic" else 1
        spline.basis, penalty = diagonalize(centred, roughness_matrix(len(free)), nullity)
        spline.penalties = penalty[None]
        return spline

    def block(self, values: Array) -> SplineBlock:
        n_intervals = len(self.basis) - 3
        if self.outside == "level":
            values = np.clip(values, self.low, self.high)
        positions = (values - self.origin) / self.spacing
        if self.outside == "periodic":
            positions %= n_intervals
        return SplineBlock(self.penalties, *cubic_rows(positions, n_intervals), self.basis)


@record("linear_basis")
@dataclass
class LinearBasis:
    """A straight line through the mean; the coefficient is per ``scale``."""

    mean: float
    scale: float

    def block(self, values: Array) -> IndexBlock:
        index = np.zeros(len(values), np.int32)
        return IndexBlock(np.zeros((0, 1)), index, (values - self.mean) / self.scale)


@record("level_basis")
@dataclass
class LevelBasis:
    """One effect for each level: shrunk to zero if ``random``, else against the first level.

    A negative code has no effect.
    """

    n_levels: int
    random: bool

    def block(self, values: Array) -> IndexBlock:
        column = values.astype(np.int32) - (0 if self.random else 1)
        penalties = np.ones((1, self.n_levels)) if self.random else np.zeros((0, self.n_levels - 1))
        return IndexBlock(penalties, np.maximum(column, 0), (column >= 0).astype(float))


Basis = SplineBasis | LinearBasis | LevelBasis
