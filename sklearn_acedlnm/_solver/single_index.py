"""One lag term against a quadratic likelihood, where a start costs little to follow.

This is a penalized single-index model (Yu and Ruppert, 2002, JASA 97, 1042-1054). f is profiled
out at each step (Golub and Pereyra, 1973, SIAM J. Numer. Anal. 10, 413-432), and each lambda takes
one Fellner-Schall update (Wood and Fasiolo, 2017, Biometrics 73, 1071-1081).
"""

import math
from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy.linalg import lapack

from .._splines.cubic import cubic_matrix
from .._terms.blocks import CurveBlock
from .._typing import Array
from . import single_index_kernels as kernels
from . import single_index_steps as steps
from .chunk import Workspace, aligned_zeros
from .likelihood import NumericalFailure
from .outer import Box
from .pilot import START_DF, log_lambda_for
from .problem import LagTerm, Problem
from .spheres import MAX_TURN, SPHERE_RIDGE

MAX_STEPS = 40
SMALL_GAIN = 0.05
NEGLIGIBLE_INFORMATION = 0.05  # beside the penalty, in one coordinate of w
_HANKEL = np.add.outer(np.arange(4), np.arange(4))


class Estimate(NamedTuple):
    """The coefficients of w and f, their log lambdas, and the working model's LAML."""

    weights: Array
    curve: Array
    log_lambda: Array
    value: float
    gain: float  # what the next step promises


class _Profile(NamedTuple):
    """The least squares problem of f, at given weights."""

    weights: Array
    piece: Array
    distance: Array
    moments: Array
    information: Array
    score: Array
    nuisance: Array  # the design of f, transposed, times G


def _padded(matrix: Array) -> Array:
    """Return ``matrix`` with columns of zeros, up to a multiple of four."""
    wide = aligned_zeros(len(matrix), -(-matrix.shape[1] // 4) * 4)
    wide[:, : matrix.shape[1]] = matrix
    return wide


@cache
def _to_powers(n_splines: int) -> Array:
    """Return the map from B-spline coefficients to those of the powers in each piece."""
    inside = np.linspace(0.0, 1.0, 4)
    pieces = [(0, -inside)] + [(knot, inside) for knot in range(n_splines - 2)]
    return np.vstack(
        [
            np.linalg.solve(np.vander(u, increasing=True), cubic_matrix(knot + u, n_splines - 3))
            for knot, u in pieces
        ]
    )


def first_curve(problem: Problem, term: LagTerm) -> CurveBlock:
    curve = problem.blocks[term.curves[0]]
    assert isinstance(curve, CurveBlock)
    return curve


def own_parameters(problem: Problem, term: LagTerm) -> Array:
    """Return where the log lambda of w, if it has one, and that of the first f are."""
    owners = [term.lag] * len(problem.lag_block(term).penalties) + term.curves[:1]
    return np.searchsorted(problem.owners, owners)


class SingleIndexModel:
    """The log-likelihood b'F - F'(W - GG')F / 2 of the term's values F = f(D a).

    D is ``integrals``, W ``weight``, b ``linear`` and G ``factor``. The coefficients are those of
    w and then of f, and so are the log lambdas.
    """

    def __init__(
        self,
        problem: Problem,
        term: LagTerm,
        integrals: Array,
        weight: Array,
        linear: Array,
        factor: Array,
    ) -> None:
        curve, own = first_curve(problem, term), own_parameters(problem, term)
        self.lag = lag = curve.lag
        self.n_lag = k = lag.size
        self.integrals, self.weight = _padded(integrals), weight
        self.linear, self.factor = (
            np.ascontiguousarray(linear),
            _padded(factor.reshape(len(weight), -1)),
        )
        self.box = Box(problem.box.lower[own], problem.box.upper[own])
        runs = problem.slices[term.lag], problem.slices[term.curves[0]]
        self.ridge = ridge = np.concatenate([problem.criterion.ridge[run] for run in runs])
        self.basis = _to_powers(len(curve.basis)) @ curve.basis
        self.penalties = np.zeros((len(lag.penalties) + 1, len(ridge)))
        self.penalties[:-1, :k], self.penalties[-1:, k:] = lag.penalties, curve.penalties
        self.ranks = (self.penalties > 0).sum(axis=1)
        self.mean_squares = np.einsum("t,tj,tj->j", weight, integrals, integrals) / weight.sum()
        # Sums that straddle cache lines are slow, and aligned arrays are slow to make.
        self._space = Workspace()

    def _precision(self, log_lambda: Array) -> Array:
        return np.exp(log_lambda).dot(self.penalties) + self.ridge

    def _profile(self, weights: Array) -> _Profile:
        n_rows, basis = len(self.weight), self.basis
        piece, distance = np.empty(n_rows, np.int32), np.empty(n_rows)
        lag_coef, moments = np.zeros(self.integrals.shape[1]), np.zeros((len(basis) // 4, 12))
        lag_coef[: self.n_lag] = weights
        cross = self._space.zeros("cross", len(basis), self.factor.shape[1])
        kernels.curve_sums(
            self.integrals, lag_coef, self.lag.origin, self.weight, self.linear, self.factor,
            piece, distance, moments, cross,
        )  # fmt: skip
        nuisance, score = basis.T.dot(cross), moments[:, 8:].ravel().dot(basis)
        weighted = moments.take(_HANKEL, axis=1) @ basis.reshape(len(moments), 4, -1)
        information = basis.T.dot(weighted.reshape(basis.shape)) - nuisance.dot(nuisance.T)
        return _Profile(weights, piece, distance, moments, information, score, nuisance)

    def _fit_curve(self, profile: _Profile, precision: Array) -> tuple[Array, float]:
        """Return the coefficients of f, and the penalized log-likelihood."""
        curve = np.empty(len(profile.score))
        objective = steps.fit_curve(
            profile.information, profile.score, profile.weights, precision, curve
        )
        if not math.isfinite(objective):
            raise NumericalFailure
        return curve, objective

    def _lag_information(self, profile: _Profile, pieces: Array) -> Array:
        """Return roughly the diagonal of J'WJ in w."""
        return steps.lag_information(pieces, profile.moments) * self.mean_squares

    def _expand(self, profile: _Profile, curve: Array, precision: Array) -> tuple[Array, ...]:
        """Return the gradient, and the lower triangles of J'PJ and of the Hessian's other part."""
        k, size, pieces = self.n_lag, len(precision), self.basis.dot(curve)
        # Rough coordinates of w, in which the penalty swamps the data, get only a diagonal.
        diagonal = self._lag_information(profile, pieces)
        n_informed = int(np.count_nonzero(diagonal >= NEGLIGIBLE_INFORMATION * precision[:k]))
        width = 4 * max(-(-n_informed // 4), 1)
        by_lag = np.zeros(self.integrals.shape[1])
        dense = np.zeros((width, self.factor.shape[1] + 2 * width))
        cross = self._space.zeros("cross", len(self.basis), 2 * width)
        kernels.lag_sums(
            self.integrals, profile.piece, profile.distance, pieces, self.weight, self.linear,
            self.factor, curve.dot(profile.nuisance), by_lag, dense, cross,
        )  # fmt: skip
        information, second = np.zeros((size, size)), np.zeros((size, size))
        steps.assemble(
            dense, self.basis.T.dot(cross), profile.nuisance, diagonal, profile.information,
            information, second,
        )  # fmt: skip
        gradient = np.concatenate([by_lag[:k], profile.score - profile.information.dot(curve)])
        return gradient, information, second

    def _moderate_smoothing(self, profile: _Profile, roughness: float) -> Array:
        """Return log lambdas that leave a few degrees of freedom to f, and then to w."""
        k, penalty, box = self.n_lag, self.penalties[-1, self.n_lag :], self.box
        rough = penalty > 0
        line = profile.information[~rough]
        regression = line[:, rough] / (line[:, ~rough].diagonal() + self.ridge[k:][~rough])[:, None]
        information = profile.information[rough][:, rough] - line[:, rough].T @ regression
        scale = penalty[rough] ** -0.5
        ratios = lapack.dsyevd(information * np.outer(scale, scale), compute_v=0)[0]
        log_lambda = np.clip(log_lambda_for(ratios, START_DF), box.lower, box.upper)
        if len(log_lambda) > 1:
            curve = self._fit_curve(profile, self._precision(log_lambda))[0]
            diagonal, penalty = (
                self._lag_information(profile, self.basis @ curve),
                self.penalties[0, :k],
            )
            log_lambda[0] = log_lambda_for(diagonal[penalty > 0] / penalty[penalty > 0], START_DF)
        return np.clip(log_lambda - roughness, box.lower, box.upper)

    def values(self, estimate: Estimate) -> Array:
        """Return F."""
        profile, coef = self._profile(estimate.weights), self.basis @ estimate.curve
        by_row = coef.reshape(-1, 4)[profile.piece].T
        return polyval(profile.distance, by_row, tensor=False)

    def extreme_rows(self, estimate: Estimate) -> Array:
        """Return the rows, the one where F stands out most first."""
        values = self.values(estimate)
        return np.argsort(-self.weight * (values - np.median(values)) ** 2)

    def rougher(self, log_lambda: Array, fall: float) -> Array:
        """Lower the log lambda of f by ``fall``, and that of w by less."""
        return np.maximum(
            log_lambda - fall * np.array([0.4, 1.0])[-len(log_lambda) :], self.box.lower
        )

    def share_of_extremes(self, estimate: Estimate) -> float:
        """Return the share of the information on w that lies in the top 1% of the rows."""
        profile = self._profile(estimate.weights)
        slope = (self.basis @ estimate.curve).reshape(-1, 4)[:, 1:] * (1.0, 2.0, 3.0)
        squares = polyval(profile.distance, slope[profile.piece].T, tensor=False) ** 2
        extreme = squares > np.quantile(squares, 0.99)
        return self.weight[extreme] @ squares[extreme] / (self.weight @ squares + 1e-300)

    def ascend(
        self,
        weights: Array,
        log_lambda: Array | None = None,
        roughness: float = 0.0,
        visited: Callable[[Array, Array], bool] | None = None,
    ) -> Iterator[Estimate]:
        """Yield each iterate, from these weights to a local maximum.

        Without ``log_lambda``, the smoothing starts ``roughness`` below a moderate one. The
        ascent ends early at weights and log lambdas that were ``visited``.
        """
        k, profile, warm = self.n_lag, self._profile(weights), log_lambda is not None
        if log_lambda is None:
            log_lambda = self._moderate_smoothing(profile, roughness)
        precision, stretch = self._precision(log_lambda), np.zeros(len(log_lambda))
        curve, objective = self._fit_curve(profile, precision)
        for _ in range(MAX_STEPS):
            gradient, information, second = self._expand(profile, curve, precision)
            coef, updated = np.concatenate([profile.weights, curve]), log_lambda.copy()
            log_determinant, gain, warm = steps.update_smoothing(
                gradient, information, coef, k, precision, SPHERE_RIDGE, self.penalties,
                self.box.lower, self.box.upper, warm, stretch, updated,
            )  # fmt: skip
            previous, precision, step = precision, self._precision(updated), np.empty(len(coef))
            decrement = steps.newton_step(
                gradient, information, second, coef, k, precision, SPHERE_RIDGE, step
            )
            value = objective + 0.5 * (self.ranks.dot(log_lambda) - log_determinant)
            if not math.isfinite(value + decrement):
                raise NumericalFailure
            yield Estimate(profile.weights, curve, log_lambda, value, gain + decrement)
            if gain + decrement < SMALL_GAIN:
                return

            log_lambda, floor = updated, objective - 0.5 * (precision - previous) @ coef**2
            turn = step[:k] * min(1.0, MAX_TURN / math.sqrt(step[:k] @ step[:k] + 1e-300))
            for fraction in (1.0, 0.4, 0.15, 0.05, 0.0):
                weights = coef[:k] + fraction * turn
                weights /= math.sqrt(weights.dot(weights))
                if visited and visited(weights, log_lambda):
                    return
                profile = self._profile(weights)
                curve, objective = self._fit_curve(profile, precision)
                if objective > floor:
                    break
