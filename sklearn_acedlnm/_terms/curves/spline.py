"""The two bases of a curve: a penalized cubic spline, or one that the user chose."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, Self, TypeGuard

import numpy as np
from scipy import sparse

from ..._common.aliases import Array
from ..._frame.exposure import Numbers
from ..._frame.table import once_per_value
from ..._saving.state import record
from ..._splines import (
    cubic_matrix,
    cubic_rows,
    diagonalize,
    evaluate_curves,
    orthogonal_complement,
    roughness_matrix,
)
from ..core.basis import Basis
from ..core.blocks import MANY_ROWS, Block, ComputedRows, SplineBlock, mean_spline_row
from .basis_functions import FittedBasis, PolynomialFunctions, SplineFunctions
from .chosen_bases import ChosenBasis

KNOT_MARGIN = 1e-3  # knots reach this share of the range beyond the data, as in mgcv
FEWEST_FUNCTIONS = 4  # a cubic spline on k intervals has k + 3 B-splines, and needs one interval
# The most functions along one margin of a surface. Its design is dense, and has the product of
# the margins' sizes as columns: 3,600 at this limit.
MAX_MARGIN = 60
_MANY_FUNCTIONS = 30  # from this many B-splines on, a sparse product is quicker than a dense one

# What a curve does beyond its training range: go on straight, stay level, or repeat.
Outside = Literal["linear", "level", "periodic"]


def even_knots(low: float, high: float, n_intervals: int) -> tuple[float, float]:
    """Return the first knot and the spacing of knots that cover [low, high]."""
    margin = KNOT_MARGIN * (high - low)
    return low - margin, (high - low + 2 * margin) / n_intervals


def periodic_coefficients(n_intervals: int) -> Array:
    """Return the matrix that gives the last three B-splines the coefficients of the first three.

    Its shape is (n_intervals + 3, n_intervals). A spline so tied joins itself smoothly.
    """
    return np.eye(n_intervals)[np.arange(n_intervals + 3) % n_intervals]


def _cubic_values(n_intervals: int, positions: Array) -> Array:
    return cubic_rows(positions, n_intervals)[1]


@record("spline_basis")
@dataclass
class SplineBasis(Basis):
    """A centred cubic spline on even knots, ``spacing`` apart from ``origin`` on.

    ``low`` and ``high`` are the ends of the training range.
    """

    origin: float
    spacing: float
    low: float
    high: float
    outside: Outside
    basis: Array  # (n_bsplines, n_coef): takes the coefficients to those of the B-splines
    penalties: Array  # (1, n_coef), or no row for an unpenalized spline

    @classmethod
    def learn(
        cls, values: Array, weight: Array, n_basis: int, outside: Outside, period: float = 0.0
    ) -> "SplineBasis":
        """Return the spline for these values, penalized by its integrated squared curvature."""
        # 1. Place the knots. The columns of ``free`` span the B-spline coefficients allowed.
        low, high = float(values.min()), float(values.max())
        if outside == "periodic":
            n_intervals = n_basis - 1
            origin, spacing = low, period / n_intervals
            free = periodic_coefficients(n_intervals)
        else:
            origin, spacing = even_knots(low, high, n_basis - 3)
            free = np.eye(n_basis)
        spline = cls(origin, spacing, low, high, outside, free, np.zeros((0, 0)))

        # 2. Keep the curves whose weighted mean is zero, since the intercept has the constant.
        mean = mean_spline_row(*spline._rows(values), weight, len(free))
        centred = free @ orthogonal_complement(mean @ free)

        # 3. Rotate so that the penalty is diagonal. It spares a line, but no line is periodic.
        n_unpenalized = 0 if outside == "periodic" else 1
        spline.basis, penalty = diagonalize(centred, roughness_matrix(len(free)), n_unpenalized)
        spline.penalties = penalty[None]
        return spline

    def uncentred(self) -> Self:
        """Return the basis of curves that are zero at the low end, and not on average."""
        # B-splines sum to one, so a constant taken from their coefficients is taken from the curve.
        return replace(self, basis=self.basis - self.design(np.array([self.low])))

    @property
    def n_intervals(self) -> int:
        return len(self.basis) - 3

    @property
    def period(self) -> float:
        """Return the length after which the curve repeats, which may be infinite."""
        return self.spacing * self.n_intervals if self.outside == "periodic" else np.inf

    def _positions(self, values: Array) -> Array:
        """Return values as numbers of knot intervals from the first knot."""
        if self.outside == "level":
            values = np.clip(values, self.low, self.high)
        positions = (values - self.origin) / self.spacing
        return positions % self.n_intervals if self.outside == "periodic" else positions

    def _rows(self, values: Array) -> tuple[Array, Array]:
        """Return ``first`` and ``values``, as a `SplineBlock` holds them."""
        return cubic_rows(self._positions(values), self.n_intervals)

    def design(self, features: Array) -> Array:
        if len(self.basis) < _MANY_FUNCTIONS:
            return cubic_matrix(self._positions(features), self.n_intervals) @ self.basis
        first, values = self._rows(features)
        columns, starts = first[:, None] + np.arange(4), 4 * np.arange(len(first) + 1)
        shape = (len(first), len(self.basis))
        return sparse.csr_array((values.ravel(), columns.ravel(), starts), shape) @ self.basis

    def blocks(self, features: Array) -> list[Block]:
        positions, n_intervals = self._positions(features), self.n_intervals
        values: Array | ComputedRows
        first, values = cubic_rows(positions, n_intervals)
        if len(first) >= MANY_ROWS:
            values = ComputedRows(partial(_cubic_values, n_intervals), positions)
        return [SplineBlock(self.penalties, first, values, self.basis)]

    def effect(self, features: Array, coef: Array) -> Array:
        return evaluate_curves(self._positions(features)[None], (self.basis @ coef)[None])[0]


def _is_long_cubic(basis: FittedBasis) -> TypeGuard[SplineFunctions]:
    """Say whether a basis is quicker as the four B-splines of each row, as a trend's is."""
    is_cubic = isinstance(basis, SplineFunctions) and basis.degree == 3
    return is_cubic and basis.n_columns >= _MANY_FUNCTIONS


@record("unpenalized_basis")
@dataclass
class UnpenalizedBasis(Basis):
    """One of ``bases``, centred. Values are first clipped to ``low`` and ``high``.

    The columns are divided by ``scale``, since the solver takes them to be near one, and those of
    a threshold are in the data's units.
    """

    chosen: FittedBasis
    mean_row: Array  # (n_coef,): the mean of each column in training
    low: float = -np.inf
    high: float = np.inf
    scale: float = 1.0

    @classmethod
    def learn(
        cls, fitted: FittedBasis, values: Array, weight: Array | None = None
    ) -> "UnpenalizedBasis":
        if _is_long_cubic(fitted):
            weight = np.ones(len(values)) if weight is None else weight
            mean = mean_spline_row(*fitted.active(values), weight, len(fitted.coefficients))
            return cls(fitted, mean @ fitted.coefficients)
        matrix = once_per_value(fitted.matrix, values)
        mean = matrix.mean(axis=0) if weight is None else weight @ matrix / weight.sum()
        return cls(fitted, mean, scale=float(np.abs(matrix).max()) or 1.0)

    def uncentred(self) -> Self:
        """Return the columns as R has them: only those of ``poly`` are centred."""
        if isinstance(self.chosen, PolynomialFunctions):
            return self
        return replace(self, mean_row=np.zeros_like(self.mean_row))

    @property
    def penalties(self) -> Array:  # type: ignore[override]
        return np.zeros((0, len(self.mean_row)))

    def design(self, features: Array) -> Array:
        return once_per_value(self._design, features)

    def _design(self, features: Array) -> Array:
        matrix = self.chosen.matrix(np.clip(features, self.low, self.high))
        return (matrix - self.mean_row) / self.scale

    def blocks(self, features: Array) -> list[Block]:
        if not _is_long_cubic(self.chosen):
            return super().blocks(features)
        first, values = self.chosen.active(np.clip(features, self.low, self.high))
        # The B-splines sum to one, so a constant comes off each of their coefficients.
        basis = (self.chosen.coefficients - self.mean_row) / self.scale
        return [SplineBlock(self.penalties, first, values, basis)]

    def unit(self) -> float:
        return 1 / self.scale

    def straight_beyond(self) -> Self:
        return replace(self, chosen=self.chosen.straight_beyond())


def checked_basis(basis: object, subject: str) -> ChosenBasis:
    """Return the setting ``subject``, which must be one of ``bases``."""
    if not isinstance(basis, ChosenBasis):
        raise ValueError(
            f"{subject} must be None or one of sklearn_acedlnm.bases, such as "
            f"NaturalSpline(df=4); got {basis!r}."
        )
    return basis


def refuse_knots_on_dates(term: object, basis: ChosenBasis, variable: Numbers) -> None:
    """Refuse a basis that is placed by numbers, if its column holds dates."""
    placed = [getattr(basis, name, None) for name in ("knots", "bounds", "breaks")]
    if variable.is_date and any(each is not None for each in placed):
        raise ValueError(
            f"{term!r} places knots by number on a column of dates. Use df= or percentiles=, "
            "or for this term a column of day numbers, keeping the dates as time=."
        )


def learn_chosen(basis: object, values: Array, subject: str) -> FittedBasis:
    """Fit one of ``bases`` to the values that are known."""
    return checked_basis(basis, subject)._learn(values[~np.isnan(values)], False, subject)
