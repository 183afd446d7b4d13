"""Lag terms as all sites estimate them: linear in their coefficients.

Each form has a ``basis`` b_1, ..., b_k along exposure, in which its *cumulative curve* lies: the
effect of an exposure that is sustained over all its lags. Throughout, ``features`` has a row for
each history, and a column for each of the form's leads, and of its lags x_first, ..., x_last.
"""

import copy
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy import linalg
from scipy.interpolate import CubicSpline

from ..._common.aliases import Array
from ..._saving.state import record
from ..._terms import (
    FittedBasis,
    Form,
    Linearization,
    MovingAverage,
    SingleIndexForm,
    lagged_functions,
)
from .common_bases import CardinalSpline, basis_slopes

# A site does not reach a direction of a `CardinalSpline` if a unit change of the curve in it has a
# root mean square effect on the site's rows under this. An estimate of it would be all noise.
_NEGLIGIBLE_EFFECT = 1e-3
# A chosen basis has no such natural unit. Only directions that are nil but for rounding are left
# out: those whose variance is under this share of the largest.
_NIL_VARIANCE = 1e-12


@dataclass
class CommonForm(Form):
    """A form with `size` coefficients, which a linear map takes to the k of its curve."""

    basis: FittedBasis

    symbols: ClassVar[tuple[str, ...]] = ("pooled",)
    title: ClassVar[str] = "Pooled effect"
    # With no annotation this is no field, and is not saved. Only `centred` sets it.
    _centre = np.zeros(1)

    @abstractmethod
    def _columns(self, features: Array) -> Array:
        """Return the design, not centred."""

    def design(self, features: Array) -> Array:
        return self._columns(features) - self._centre

    def centred(self, centre: Array) -> Self:
        """Return a copy whose design has this row taken off."""
        form = copy.copy(self)
        form._centre = centre
        return form

    @abstractmethod
    def curve_arguments(self, features: Array) -> Array:
        """Return the values at which these histories evaluate the basis."""

    @abstractmethod
    def to_curve(self) -> Array:
        """Return the map from the coefficients to those of the cumulative curve, as (k, size)."""

    @abstractmethod
    def from_curve(self, coef: Array) -> Array:
        """Return a map of shape (size, k) that spreads a curve over the lags as ``coef`` does.

        It is right up to a constant factor.
        """

    @abstractmethod
    def _with_lag_directions(self, directions: Array) -> Array:
        """Return the directions of all the coefficients that go with these of the basis."""

    @property
    def size(self) -> int:
        return self.to_curve().shape[1]

    def lags_of(self, histories: Array) -> Array:
        """Return the features of histories that start at lag 0, which stands in for any leads."""
        return histories[:, [0] * self.n_leads + list(range(self.first, self.last + 1))]

    def curve_matrix(self, values: Array) -> Array:
        return self.basis.matrix(values)

    def straight_beyond(self) -> Self:
        return replace(self, basis=self.basis.straight_beyond()).centred(self._centre)

    def reached_directions(self, features: Array) -> Array:
        """Return, as columns, the directions of the coefficients that these exposures inform.

        They come from the principal components of the basis over the exposures. A cold site, for
        example, has no variance in a column that is nil below a hot knot.
        """
        columns = self.basis.matrix(self.curve_arguments(features))
        variances, directions = np.linalg.eigh(np.atleast_2d(np.cov(columns.T)))
        if isinstance(self.basis, CardinalSpline):
            floor = _NEGLIGIBLE_EFFECT**2
        else:
            floor = _NIL_VARIANCE * variances.max()
        return self._with_lag_directions(directions[:, variances > floor])


@record("common_surface")
@dataclass
class CommonSurface(CommonForm):
    """A cross-basis: the sum over lags l and columns j, m of coef[j, m] b_j(x_l) lag_basis[l, m].

    ``lag_basis`` has shape (n_leads + n_lags, n_lag_columns). The coefficients are held row by row.
    """

    lag_basis: Array

    def _columns(self, features: Array) -> Array:
        return self._products(features, np.arange(self.basis.n_columns * self.lag_basis.shape[1]))

    def _products(self, features: Array, kept: Array) -> Array:
        """Return these columns of the design."""
        design = np.empty((len(kept), len(features)))
        for rows, functions in lagged_functions(self.basis.matrix, features):
            products = self.lag_basis.T @ functions  # (k, n_lag_columns, n_rows)
            design[:, rows] = products.reshape(-1, products.shape[2])[kept]
        return design.T

    def curve_arguments(self, features: Array) -> Array:
        return np.unique(features)

    def surface(self) -> Array:
        return np.kron(np.eye(self.basis.n_columns), self.lag_basis[self.n_leads :, None, :])

    def to_curve(self) -> Array:
        return np.kron(np.eye(self.basis.n_columns), self.lag_basis[self.n_leads :].sum(axis=0))

    def from_curve(self, coef: Array) -> Array:
        # The leading right singular vector is the one shape along the lags that fits best.
        _, _, lag_shapes = np.linalg.svd(coef.reshape(self.basis.n_columns, -1))
        return np.kron(np.eye(self.basis.n_columns), lag_shapes[0][:, None])

    def _with_lag_directions(self, directions: Array) -> Array:
        return np.kron(directions, np.eye(self.lag_basis.shape[1]))


@record("common_components")
@dataclass
class CommonComponents(CommonSurface):
    """An adaptive surface: the ``kept`` coefficients of a cross-basis on a `RampBasis`.

    ``components`` names the component of each, such as "high, fast".
    """

    kept: Array
    components: list[str]

    def _columns(self, features: Array) -> Array:
        return self._products(features, self.kept)

    def surface(self) -> Array:
        return super().surface()[..., self.kept]

    def to_curve(self) -> Array:
        return super().to_curve()[:, self.kept]


@dataclass
class _FormWithWeights(CommonForm, SingleIndexForm):
    """A form with lag weights. Between whole lags they are ``smooth``, or else steps."""

    smooth: bool

    def curve(self, cumulative: Array, coef: Array, anchor: Array) -> Linearization:
        return Linearization.linear(self.basis.matrix(cumulative) @ self.to_curve(), coef)

    def _between_lags(self, lags: Array) -> Array:
        """Return the map from the weights of whole lags to those at continuous ones.

        Whole lag l covers the continuous lags from l to l + 1, and its weight sits in the middle.
        """
        n_lags, since_first = self.last + 1 - self.first, lags - self.first
        if self.smooth and n_lags > 1:
            middles = np.arange(n_lags) + 0.5
            matrix = CubicSpline(middles, np.eye(n_lags), bc_type="natural")(since_first)
        else:
            matrix = np.eye(n_lags)[np.clip(since_first.astype(int), 0, n_lags - 1)]
        in_window = (since_first >= 0) & (since_first <= n_lags)
        return matrix * in_window[:, None]


@record("common_slopes")
@dataclass
class CommonSlopes(_FormWithWeights, CommonSurface):
    """A distributed lag model: a `CommonSurface` whose curve is a straight line."""

    def cumulative(self, features: Array, coef: Array) -> Array:
        return features[:, self.n_leads :].mean(axis=1)

    def weights(self, lags: Array, coef: Array, anchor: Array) -> Linearization:
        per_unit = np.diff(self.basis.matrix([0.0, 1.0])[:, 0])  # the slope of the one column
        design = self._between_lags(lags) @ self.lag_basis[self.n_leads :]
        return Linearization.linear(per_unit * design, coef)


@record("common_index")
@dataclass
class CommonIndex(_FormWithWeights):
    """A curve f of the *index* w'x, a weighted mean of the lags, to first order in the weights.

    A site's own weights are w + D d, where the columns of D sum to zero, so that a sustained
    exposure x has the effect f(x) at any d. To make that linear in the coefficients, expand about
    w, and take the site's f to be about s times a guess g (Lindstrom and Bates 1990, Biometrics
    46:673):

        f((w + D d)'x)  ~  f(w'x) + g'(w'x) x'D (s d).

    The coefficients are the k of f, and then s d. With fixed weights D has no columns.

    Attributes
    ----------
    lag_weights : ndarray of shape (n_lags,)
        w, which sums to one.
    turns : ndarray of shape (n_lags, n_turns)
        D, the ways in which a site may turn the weights.
    guess : ndarray of shape (k,), or empty with fixed weights
        The coefficients of g.
    strength : ndarray of shape (k,), or empty with fixed weights
        The row that takes the coefficients of f to s.
    """

    lag_weights: Array
    turns: Array
    guess: Array
    strength: Array

    @classmethod
    def of_average(cls, request: MovingAverage, basis: FittedBasis) -> Self:
        """Return the form with a moving average's fixed weights."""
        (first, last), nothing = request._lags(0), np.zeros(0)
        weights, no_turns = request._lag_weights()[first:], np.zeros((last + 1 - first, 0))
        return cls(first, last, basis, False, weights, no_turns, nothing, nothing)

    @property
    def has_free_weights(self) -> bool:
        return self.turns.size > 0

    def curve_arguments(self, features: Array) -> Array:
        return features @ self.lag_weights

    def cumulative(self, features: Array, coef: Array) -> Array:
        return self.curve_arguments(features)

    def _columns(self, features: Array) -> Array:
        index = self.curve_arguments(features)
        if not self.has_free_weights:
            return self.basis.matrix(index)
        slope_of_guess = basis_slopes(self.basis, index) @ self.guess
        by_turn = slope_of_guess[:, None] * (features @ self.turns)
        return np.hstack([self.basis.matrix(index), by_turn])

    def linearized_at(self, coef: Array, features: Array) -> Self:
        """Return a copy whose guess g is a multiple of the curve with these coefficients.

        Over these histories, the root mean square of its slope is one for each standard deviation
        of the index. s is the least squares coefficient of the slope of f on the slope of g.
        """
        index = self.curve_arguments(features)
        slopes = basis_slopes(self.basis, index)
        metric = slopes.T @ slopes / len(index)  # coef' metric coef is a curve's mean square slope
        guess = coef / (np.sqrt(coef @ metric @ coef) * index.std())
        return replace(self, guess=guess, strength=metric @ guess / (guess @ metric @ guess))

    def to_curve(self) -> Array:
        return np.eye(self.basis.n_columns, self.basis.n_columns + self.turns.shape[1])

    def from_curve(self, coef: Array) -> Array:
        return self.to_curve().T

    def _with_lag_directions(self, directions: Array) -> Array:
        return linalg.block_diag(directions, np.eye(self.turns.shape[1]))

    def to_weights(self) -> Array:
        """Return the map from the coefficients to s (w + D d), a multiple of the site's weights."""
        return np.hstack([np.outer(self.lag_weights, self.strength), self.turns])

    def weights(self, lags: Array, coef: Array, anchor: Array) -> Linearization:
        """Return the weights as an `Ace` reports them: of unit length, and with a positive sum."""
        if not self.has_free_weights:
            unit = self.lag_weights / np.linalg.norm(self.lag_weights)
            return Linearization.of(self._between_lags(lags) @ unit)
        # The derivative of v / |v| in v is (I - v v' / |v|^2) / |v|.
        raw = self.to_weights() @ coef
        norm = np.copysign(np.linalg.norm(raw), raw.sum())
        tangent = np.eye(len(raw)) - np.outer(raw, raw) / norm**2
        at_whole_lags = Linearization.of(raw / norm, tangent @ self.to_weights() / norm)
        return self._between_lags(lags) @ at_whole_lags
