"""Lag terms as all sites estimate them: linear in their coefficients, and with no penalty."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy import linalg
from scipy.interpolate import CubicSpline

from ..._state import record
from ..._terms import FittedBasis, Form, Linearization, SingleIndexForm, SplineFunctions
from ..._typing import Array

_BATCH_CELLS = 50_000
_NEGLIGIBLE = 1e-3  # the root mean square effect, on a site, of a unit change in the curve


@record("cardinal_spline")
@dataclass
class CardinalSpline(FittedBasis):
    """A natural spline whose coefficients are its values at the knots, less that at the first.

    They keep their meaning when each site puts the knots at its own percentiles.
    """

    knots: Array

    def _columns(self, x: Array) -> Array:
        spline = SplineFunctions(self.knots, 3, natural=True, intercept=False)
        return spline.matrix(x) @ np.linalg.inv(spline.matrix(self.knots[1:]))


@dataclass
class CommonForm(Form):
    """``basis`` is that of the curve along exposure. Features are lags ``first`` to ``last``."""

    basis: FittedBasis

    symbols: ClassVar[tuple[str, ...]] = ("pooled",)
    title: ClassVar[str] = "Pooled effect"

    @abstractmethod
    def arguments(self, features: Array) -> Array:
        """Return the values at which these histories evaluate the curve."""

    @abstractmethod
    def to_curve(self) -> Array:
        """Return the map from the coefficients to those of the cumulative curve."""

    @abstractmethod
    def from_curve(self, coef: Array) -> Array:
        """Return the map from a change in that curve, spread over the lags as in ``coef``."""

    @abstractmethod
    def _expanded(self, matrix: Array) -> Array:
        """Return directions of the curve's coefficients as directions of all."""

    @property
    def size(self) -> int:
        return self.to_curve().shape[1]

    def of(self, histories: Array) -> Array:
        """Return the features of histories that start at lag 0."""
        return histories[:, self.first : self.last + 1]

    def curve_matrix(self, values: Array) -> Array:
        return self.basis.matrix(values)

    def reached(self, features: Array) -> Array:
        """Return the directions of the coefficients in which these rows' exposures reach."""
        columns = self.basis.matrix(self.arguments(features))
        values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(columns.T)))
        floor = _NEGLIGIBLE**2 if isinstance(self.basis, CardinalSpline) else 1e-12 * values[-1]
        return self._expanded(vectors[:, values > floor])


@record("common_surface")
@dataclass
class Surface(CommonForm):
    """A cross-basis. ``lag_basis`` has a row for each lag."""

    lag_basis: Array

    def design(self, features: Array) -> Array:
        batches = np.array_split(features, features.size // _BATCH_CELLS + 1)
        rows = [self.basis.matrix(batch).swapaxes(1, 2) @ self.lag_basis for batch in batches]
        return np.concatenate(rows).reshape(len(features), -1)

    def arguments(self, features: Array) -> Array:
        return np.unique(features)

    def to_curve(self) -> Array:
        return np.kron(np.eye(self.basis.n_columns), self.lag_basis.sum(axis=0))

    def from_curve(self, coef: Array) -> Array:
        shape = np.linalg.svd(coef.reshape(self.basis.n_columns, -1))[2][0]
        return np.kron(np.eye(self.basis.n_columns), shape[:, None])

    def _expanded(self, matrix: Array) -> Array:
        return np.kron(matrix, np.eye(self.lag_basis.shape[1]))


@dataclass
class WeightedForm(CommonForm, SingleIndexForm):
    """A form with lag weights. Between whole lags they are ``smooth``, or else steps."""

    smooth: bool

    def curve(self, cumulative: Array, coef: Array, anchor: Array) -> Linearization:
        return Linearization.linear(self.basis.matrix(cumulative) @ self.to_curve(), coef)

    def _between_lags(self, lags: Array) -> Array:
        """Return the map from the weights of whole lags to those at continuous ones."""
        n_lags, since = self.last + 1 - self.first, lags - self.first
        if self.smooth and n_lags > 1:
            matrix = CubicSpline(np.arange(n_lags) + 0.5, np.eye(n_lags), bc_type="natural")(since)
        else:
            matrix = np.eye(n_lags)[np.clip(since.astype(int), 0, n_lags - 1)]
        return matrix * ((since >= 0) & (since <= n_lags))[:, None]


@record("common_slopes")
@dataclass
class Slopes(WeightedForm, Surface):
    """A distributed lag model: a `Surface` whose curve is a straight line."""

    def cumulative(self, features: Array, coef: Array) -> Array:
        return features.mean(axis=1)

    def weights(self, lags: Array, coef: Array, anchor: Array) -> Linearization:
        per_unit = np.diff(self.basis.matrix([0.0, 1.0])[:, 0])
        return Linearization.linear(per_unit * self._between_lags(lags) @ self.lag_basis, coef)


@record("common_index")
@dataclass
class Index(WeightedForm):
    """A curve f of a weighted mean of the lags, to first order in the site's own weights.

    The columns of ``turns`` are the changes in ``lag_weights`` that a site may make. They sum to
    zero, so that a sustained exposure x has the effect f(x). Each enters through the slope of a
    guess at f, with coefficients ``guess`` (Lindstrom and Bates 1990, Biometrics 46:673).
    ``strength`` turns a site's coefficients of f into a multiple of that guess.
    """

    lag_weights: Array
    turns: Array
    guess: Array
    strength: Array

    def arguments(self, features: Array) -> Array:
        return features @ self.lag_weights

    def cumulative(self, features: Array, coef: Array) -> Array:
        return self.arguments(features)

    def design(self, features: Array) -> Array:
        index = self.arguments(features)
        if not self.turns.size:
            return self.basis.matrix(index)
        by_turn = (self._slopes(index) @ self.guess)[:, None] * (features @ self.turns)
        return np.hstack([self.basis.matrix(index), by_turn])

    def _slopes(self, index: Array) -> Array:
        assert isinstance(self.basis, CardinalSpline)
        step = 1e-5 * np.ptp(self.basis.knots)
        return (self.basis.matrix(index + step) - self.basis.matrix(index - step)) / (2 * step)

    def linearized_at(self, coef: Array, features: Array) -> Self:
        """Return a copy whose guess at f has these coefficients, scaled to unit size."""
        index = self.arguments(features)
        slopes = self._slopes(index)
        metric = slopes.T @ slopes / len(index)
        guess = coef / (np.sqrt(coef @ metric @ coef) * index.std())
        return replace(self, guess=guess, strength=metric @ guess / (guess @ metric @ guess))

    def to_curve(self) -> Array:
        return np.eye(self.basis.n_columns, self.basis.n_columns + self.turns.shape[1])

    def from_curve(self, coef: Array) -> Array:
        return self.to_curve().T

    def _expanded(self, matrix: Array) -> Array:
        return linalg.block_diag(matrix, np.eye(self.turns.shape[1]))

    def to_weights(self) -> Array:
        """Return the map from the coefficients to a multiple of the site's own weights."""
        return np.hstack([np.outer(self.lag_weights, self.strength), self.turns])

    def weights(self, lags: Array, coef: Array, anchor: Array) -> Linearization:
        if not self.turns.size:
            unit = self.lag_weights / np.linalg.norm(self.lag_weights)
            return Linearization.of(self._between_lags(lags) @ unit)
        raw = self.to_weights() @ coef
        norm = np.copysign(np.linalg.norm(raw), raw.sum())
        tangent = np.eye(len(raw)) - np.outer(raw, raw) / norm**2
        return self._between_lags(lags) @ Linearization.of(
            raw / norm, tangent @ self.to_weights() / norm
        )


def split(forms: list[CommonForm], coef: Array) -> list[Array]:
    """Return each form's part of the last axis."""
    return np.split(coef, np.cumsum([form.size for form in forms])[:-1], axis=-1)
