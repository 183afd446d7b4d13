"""Unpenalized bases with their knots and bounds fixed. Each turns values into columns."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial.legendre import legvander
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline

from ..._common.aliases import Array
from ..._saving.state import record


class FittedBasis(ABC):
    """Basis functions of one variable."""

    def matrix(self, values: ArrayLike) -> Array:
        """Return the functions along a new last axis. A missing value gives missing columns."""
        x = np.asarray(values, float)
        flat = x.ravel()
        columns = self._columns(flat)
        columns[np.isnan(flat)] = np.nan
        return columns.reshape(*x.shape, columns.shape[1])

    @property
    def n_columns(self) -> int:
        return self._columns(np.zeros(1)).shape[1]

    def straight_beyond(self) -> "FittedBasis":
        """Return the same functions within their bounds, and their tangents beyond."""
        return self

    @abstractmethod
    def _columns(self, x: Array) -> Array:
        """Return a new array of shape (len(x), n_columns)."""


@dataclass
class _Tangents(FittedBasis):
    """Functions that go on from their ``bounds`` with the ``slopes`` (2, n_columns) there."""

    inner: FittedBasis
    bounds: Array
    slopes: Array

    def _columns(self, x: Array) -> Array:
        inside = np.clip(x, *self.bounds)
        slopes = self.slopes[(x > inside).astype(int)]
        return self.inner.matrix(inside) + (x - inside)[:, None] * slopes


@record("spline_functions")
@dataclass
class SplineFunctions(FittedBasis):
    """B-splines on ``knots``, of which the first and the last are the bounds.

    A natural spline has no curvature at the bounds and is linear beyond them. Any other
    continues its outer polynomials. Without the intercept, all are zero at the lower bound.
    """

    knots: Array
    degree: int
    natural: bool
    intercept: bool

    @cached_property
    def _spline(self) -> BSpline:
        """Return all the functions as one spline, with a column of coefficients for each."""
        padded = np.pad(self.knots, self.degree, mode="edge")
        weights = np.eye(len(padded) - self.degree - 1)[:, 0 if self.intercept else 1 :]
        spline = BSpline(padded, weights, self.degree)
        if not self.natural:
            return spline
        # As in R's ns: keep the null space of the second derivatives at the two bounds.
        free = np.linalg.qr(spline(self.knots[[0, -1]], nu=2).T, mode="complete")[0][:, 2:]
        return BSpline(padded, weights @ free, self.degree)

    def straight_beyond(self) -> FittedBasis:
        bounds = self.knots[[0, -1]]
        return self if self.natural else _Tangents(self, bounds, self._spline(bounds, nu=1))

    def _columns(self, x: Array) -> Array:
        return self._evaluate(self._spline, x)

    def _evaluate(self, spline: BSpline, x: Array) -> Array:
        if not self.natural:
            return spline(x)
        inside = np.clip(x, *self.knots[[0, -1]])
        columns, beyond = spline(inside), np.flatnonzero(x != inside)
        # Beyond the bounds, follow the tangent.
        columns[beyond] += (x - inside)[beyond, None] * spline(inside[beyond], nu=1)
        return columns

    @property
    def coefficients(self) -> Array:
        """(n_bsplines, n_columns): each function in the B-splines, which sum to one."""
        return self._spline.c

    def active(self, x: Array) -> tuple[Array, Array]:
        """Return the first B-spline that is active at each finite x, and the active ones' values.

        Those are ``degree + 1`` in a row, so their numbers differ modulo that. One spline with so
        many columns then evaluates them all, however many knots there are.
        """
        order = self.degree + 1
        by_remainder = np.eye(order)[np.arange(len(self.coefficients)) % order]
        values = self._evaluate(BSpline(self._spline.t, by_remainder, self.degree), x)
        first = np.searchsorted(self.knots[1:-1], x, side="right")
        return first, np.take_along_axis(values, (first[:, None] + np.arange(order)) % order, 1)


@record("polynomial_functions")
@dataclass
class PolynomialFunctions(FittedBasis):
    """Legendre polynomials on [low, high]."""

    low: float
    high: float
    degree: int
    intercept: bool

    def straight_beyond(self) -> FittedBasis:
        # The Legendre polynomial of degree k has the slope k (k + 1) / 2 at 1, and is even or odd.
        k = np.arange(0 if self.intercept else 1, self.degree + 1)
        slopes = k * (k + 1) / ((self.high - self.low) or 1.0)
        return _Tangents(self, np.array([self.low, self.high]), slopes * [-((-1) ** k), k**0])

    def _columns(self, x: Array) -> Array:
        scaled = (2 * x - self.low - self.high) / ((self.high - self.low) or 1.0)
        return legvander(scaled, self.degree)[:, 0 if self.intercept else 1 :]


@record("threshold_functions")
@dataclass
class ThresholdFunctions(FittedBasis):
    """The shortfall under ``below`` and the excess over ``above``, in the variable's units."""

    below: float | None
    above: float | None
    intercept: bool

    def _columns(self, x: Array) -> Array:
        columns = [np.ones(len(x))] if self.intercept else []
        if self.below is not None:
            columns.append(np.maximum(self.below - x, 0.0))
        if self.above is not None:
            columns.append(np.maximum(x - self.above, 0.0))
        return np.column_stack(columns)


@record("step_functions")
@dataclass
class StepFunctions(FittedBasis):
    """Indicators of intervals closed on the left. Without the intercept, the first is left out."""

    breaks: Array
    intercept: bool

    def _columns(self, x: Array) -> Array:
        indicators = np.eye(len(self.breaks) + 1)[:, 0 if self.intercept else 1 :]
        return indicators[np.searchsorted(self.breaks, x, side="right")]
