"""The two bases of a curve: a penalized cubic spline, or one that the user chose."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from .._frame.table import once_per_value
from .._splines import (
    cubic_matrix,
    cubic_rows,
    diagonalize,
    evaluate_curves,
    orthogonal_complement,
    roughness_matrix,
)
from .._state import record
from .._typing import Array
from .basis import Basis
from .blocks import MANY_ROWS, Block, ComputedRows, SplineBlock, mean_spline_row
from .chosen_bases import ChosenBasis

KNOT_MARGIN = 1e-3  # knots reach this share of the range beyond the data, as in mgcv
_MANY_FUNCTIONS = 30  # from here on, a sparse product is the quicker


def even_knots(low: float, high: float, n_intervals: int) -> tuple[float, float]:
    """Return the first knot and the spacing of knots that cover [low, high]."""
    margin = KNOT_MARGIN * (high - low)
    return low - margin, (high - low + 2 * margin) / n_intervals


def _cubic_values(n_intervals: int, positions: Array) -> Array:
    return cubic_rows(positions, n_intervals)[1]


@record("spline_basis")
@dataclass
class SplineBasis(Basis):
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
        mean = mean_spline_row(*spline._rows(values), weight, len(free))
        centred = free @ orthogonal_complement(mean @ free)
        nullity = 0 if outside == "periodic" else 1
        spline.basis, penalty = diagonalize(centred, roughness_matrix(len(free)), nullity)
        spline.penalties = penalty[None]
        return spline

    @property
    def period(self) -> float:
        """Return the length after which the curve repeats, which may be infinite."""
        return self.spacing * (len(self.basis) - 3) if self.outside == "periodic" else np.inf

    def _positions(self, values: Array) -> Array:
        if self.outside == "level":
            values = np.clip(values, self.low, self.high)
        positions = (values - self.origin) / self.spacing
        return positions % (len(self.basis) - 3) if self.outside == "periodic" else positions

    def _rows(self, values: Array) -> tuple[Array, Array]:
        return cubic_rows(self._positions(values), len(self.basis) - 3)

    def design(self, features: Array) -> Array:
        if len(self.basis) < _MANY_FUNCTIONS:
            return cubic_matrix(self._positions(features), len(self.basis) - 3) @ self.basis
        first, values = self._rows(features)
        columns, starts = first[:, None] + np.arange(4), 4 * np.arange(len(first) + 1)
        shape = (len(first), len(self.basis))
        return sparse.csr_array((values.ravel(), columns.ravel(), starts), shape) @ self.basis

    def blocks(self, features: Array) -> list[Block]:
        positions, n_intervals = self._positions(features), len(self.basis) - 3
        values: Any
        first, values = cubic_rows(positions, n_intervals)
        if len(first) >= MANY_ROWS:
            values = ComputedRows(partial(_cubic_values, n_intervals), positions)
        return [SplineBlock(self.penalties, first, values, self.basis)]

    def effect(self, features: Array, coef: Array) -> Array:
        return evaluate_curves(self._positions(features)[None], (self.basis @ coef)[None])[0]


@record("unpenalized_basis")
@dataclass
class UnpenalizedBasis(Basis):
    """One of ``bases``, centred. Values are first clipped to ``low`` and ``high``.

    The columns are divided by ``scale``, since the solver takes them to be near one, and those of
    a threshold are in the data's units.
    """

    chosen: Any
    mean_row: Array
    low: float = -np.inf
    high: float = np.inf
    scale: float = 1.0

    @classmethod
    def learn(cls, fitted: Any, values: Array, weight: Array | None = None) -> "UnpenalizedBasis":
        matrix = once_per_value(fitted.matrix, values)
        mean = matrix.mean(axis=0) if weight is None else weight @ matrix / weight.sum()
        return cls(fitted, mean, scale=float(np.abs(matrix).max()) or 1.0)

    @property
    def penalties(self) -> Array:  # type: ignore[override]
        return np.zeros((0, len(self.mean_row)))

    def design(self, features: Array) -> Array:
        return once_per_value(self._design, features)

    def _design(self, features: Array) -> Array:
        matrix = self.chosen.matrix(np.clip(features, self.low, self.high))
        return (matrix - self.mean_row) / self.scale

    def unit(self) -> float:
        return 1 / self.scale


def learn_chosen(basis: Any, values: Array, subject: str, intercept: bool = False) -> Any:
    """Fit one of ``bases`` to the values that are known."""
    if not isinstance(basis, ChosenBasis):
        raise ValueError(
            f"{subject} must be None or one of sklearn_acedlnm.bases, such as "
            f"NaturalSpline(df=4); got {basis!r}."
        )
    return basis._learn(values[~np.isnan(values)], intercept, subject)
