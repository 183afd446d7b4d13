"""One lag term against a quadratic likelihood, where a start costs little to follow.

This is a penalized single-index model (Yu and Ruppert, 2002, JASA 97, 1042-1054). f is profiled
out at each step (Golub and Pereyra, 1973, SIAM J. Numer. Anal. 10, 413-432), and each lambda takes
one Fellner-Schall update (Wood and Fasiolo, 2017, Biometrics 73, 1071-1081).
"""

import math
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy.linalg import blas, lapack

from .._splines.cubic import cubic_matrix
from .._terms.blocks import CurveBlock
from .._typing import Array
from . import single_index_kernels as kernels
from .likelihood import NumericalFailure
from .outer import Box
from .pilot import START_DF, log_lambda_for
from .problem import LagTerm, Problem
from .spheres import MAX_TURN, SPHERE_RIDGE

MAX_STEPS = 40
SMALL_GAIN = 0.05
WARM_DECREMENT = 1.0  # until the Newton decrement is below this, no lambda of a new start may rise
MAX_LOG_LAMBDA_STEP = 2.5
MAX_STRETCH = 8.0  # of updates that keep their direction
NEGLIGIBLE_DF = 0.02
NEGLIGIBLE_INFORMATION = 0.05  # beside the penalty, in one coordinate of w
_EXACTNESS = (1.0, 0.7, 0.0)  # shares of the second-order part, as in `ModeFinder`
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
    nuisance: Array  # G' times the design of f


def _padded(matrix: Array) -> Array:
    """Return ``matrix`` with columns of zeros, up to a multiple of four."""
    wide = np.zeros((*matrix.shape[:-1], -(-matrix.shape[-1] // 4) * 4))
    wide[..., : matrix.shape[-1]] = matrix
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


def _tangent_factor(lower: Array, diagonal: Array, normal: Array) -> Array | None:
    """Factor a matrix on the tangent space, with an eigenvalue of one along ``normal``."""
    matrix = np.array(lower, order="F")
    matrix.T.reshape(-1)[:: len(matrix) + 1] += diagonal
    image = blas.dsymv(1.0, matrix, normal, lower=1)
    image -= 0.5 * (normal @ image + 1.0) * normal
    matrix = blas.dsyr2(-1.0, image, normal, lower=1, a=matrix, overwrite_a=1)
    factor, failed = lapack.dpotrf(matrix, lower=1, overwrite_a=1)
    return None if failed or not math.isfinite(factor[-1, -1]) else factor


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
        self.columns = _padded(np.column_stack([linear, factor]))
        self.box = Box(problem.box.lower[own], problem.box.upper[own])
        runs = problem.slices[term.lag], problem.slices[term.curves[0]]
        self.ridge = ridge = np.concatenate([problem.criterion.ridge[run] for run in runs])
        self.basis = _to_powers(len(curve.basis)) @ curve.basis
        self.penalties = np.zeros((len(lag.penalties) + 1, len(ridge)))
        self.penalties[:-1, :k], self.penalties[-1:, k:] = lag.penalties, curve.penalties
        self.ranks = (self.penalties > 0).sum(axis=1)
        self.sphere = 1.0 * (np.arange(len(ridge)) < k)
        self.mean_squares = np.einsum("t,tj,tj->j", weight, integrals, integrals) / weight.sum()

    def _precision(self, log_lambda: Array) -> Array:
        return np.exp(log_lambda) @ self.penalties + self.ridge

    def _profile(self, weights: Array) -> _Profile:
        n_rows, n_powers = len(self.weight), len(self.basis)
        piece, distance = np.empty(n_rows, np.int32), np.empty(n_rows)
        moments, cross = np.zeros((n_powers // 4, 8)), np.zeros((n_powers, self.columns.shape[1]))
        kernels.curve_sums(
            self.integrals, _padded(weights), self.lag.origin, self.weight, self.columns,
            piece, distance, moments, cross,
        )  # fmt: skip
        moments, cross = moments.take(_HANKEL, axis=1), cross.T @ self.basis
        weighted = (moments @ self.basis.reshape(len(moments), 4, -1)).reshape(n_powers, -1)
        information = self.basis.T @ weighted - cross[1:].T @ cross[1:]
        return _Profile(weights, piece, distance, moments, information, cross[0], cross[1:])

    def _fit_curve(self, profile: _Profile, precision: Array) -> tuple[Array, float]:
        """Return the coefficients of f, and the penalized log-likelihood."""
        k, matrix = self.n_lag, profile.information.copy()
        matrix.reshape(-1)[:: len(matrix) + 1] += precision[k:]
        _, curve, failed = lapack.dposv(matrix.T, profile.score, overwrite_a=1)
        objective = 0.5 * (curve @ profile.score - precision[:k] @ profile.weights**2)
        if failed or not math.isfinite(objective):
            raise NumericalFailure
        return curve, objective

    def _lag_information(self, profile: _Profile, curve: Array) -> Array:
        """Return roughly the diagonal of J'WJ in w."""
        slope = (self.basis @ curve).reshape(-1, 4)[:, 1:] * (1.0, 2.0, 3.0)
        total = np.einsum("pi,pij,pj->", slope, profile.moments[:, :3, :3], slope)
        return total * self.mean_squares

    def _expand(self, profile: _Profile, curve: Array, precision: Array) -> tuple[Array, ...]:
        """Return the gradient, and the lower triangles of J'PJ and of the Hessian's other part."""
        k, size = self.n_lag, len(precision)
        # Rough coordinates of w, in which the penalty swamps the data, get only a diagonal.
        diagonal = self._lag_information(profile, curve)
        n_informed = int(np.count_nonzero(diagonal >= NEGLIGIBLE_INFORMATION * precision[:k]))
        width = 4 * max(-(-n_informed // 4), 1)
        m, fitted = min(width, k), self.columns @ np.concatenate([[1.0], profile.nuisance @ curve])
        by_lag = np.zeros(self.integrals.shape[1])
        dense = np.zeros((2 * width + self.columns.shape[1], width))
        cross = np.zeros((len(self.basis), 2 * width))
        kernels.lag_sums(
            self.integrals, profile.piece, profile.distance, self.basis @ curve, self.weight,
            self.columns, fitted, by_lag, dense, cross,
        )  # fmt: skip
        cross, nuisance = self.basis.T @ cross, dense[2 * width + 1 :, :m]
        information, second = np.zeros((size, size)), np.zeros((size, size))
        information.reshape(-1)[: k * size : size + 1] = diagonal
        information[:m, :m] = dense[:m, :m] - nuisance.T @ nuisance
        information[k:, :m] = cross[:, :m] - profile.nuisance.T @ nuisance
        information[k:, k:] = profile.information
        second[:m, :m], second[k:, :m] = -dense[width : width + m, :m], -cross[:, width : width + m]
        gradient = np.concatenate([by_lag[:k], profile.score - profile.information @ curve])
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
            diagonal, penalty = self._lag_information(profile, curve), self.penalties[0, :k]
            log_lambda[0] = log_lambda_for(diagonal[penalty > 0] / penalty[penalty > 0], START_DF)
        return np.clip(log_lambda - roughness, box.lower, box.upper)

    def _update_smoothing(
        self, log_lambda: Array, coef: Array, variances: Array, stretch: list[float], may_rise: bool
    ) -> tuple[Array, float]:
        """Return the next log lambdas, and the gain in LAML that they promise.

        The updates crawl where LAML is flat, so a run in one direction takes ever longer steps.
        ``stretch`` keeps that factor for each lambda, with the sign of its last update.
        """
        smoothing, updated, gain = np.exp(log_lambda), log_lambda.copy(), 0.0
        df = np.maximum(self.ranks - smoothing * (self.penalties @ variances), 1e-8).tolist()
        penalty = np.maximum(smoothing * (self.penalties @ coef**2), 1e-12).tolist()
        for j, now in enumerate(log_lambda.tolist()):
            step = math.log(df[j] / penalty[j])
            if step > 0 and (df[j] < NEGLIGIBLE_DF or not may_rise):
                stretch[j] = 0.0
                continue
            factor = min(2 * abs(stretch[j]), MAX_STRETCH) if step * stretch[j] > 0 else 1.0
            stretch[j] = math.copysign(factor, step) * may_rise
            step = math.copysign(min(factor * abs(step), MAX_LOG_LAMBDA_STEP), step)
            updated[j] = min(max(now + step, self.box.lower[j]), self.box.upper[j])
            gain += 0.5 * abs((df[j] - penalty[j]) * (updated[j] - now))
        return updated, gain

    def _newton_step(
        self, gradient: Array, information: Array, second: Array, precision: Array, normal: Array
    ) -> tuple[Array, float]:
        """Return the step on the tangent space, and its decrement."""
        multiplier = normal @ gradient
        gradient = gradient - multiplier * normal
        for share in _EXACTNESS:
            added = precision + (share * multiplier + (1 - share) * SPHERE_RIDGE) * self.sphere
            factor = _tangent_factor(information + share * second, added, normal)
            if factor is not None:
                step = lapack.dpotrs(factor, gradient, lower=1)[0]
                return step, gradient @ step
        raise NumericalFailure

    def values(self, estimate: Estimate) -> Array:
        """Return F."""
        profile, coef = self._profile(estimate.weights), self.basis @ estimate.curve
        by_row = coef.reshape(-1, 4)[profile.piece].T
        return polyval(profile.distance, by_row, tensor=False)

    def share_of_extremes(self, estimate: Estimate) -> float:
        """Return the share of the information on w that lies in the top 1% of the rows."""
        profile = self._profile(estimate.weights)
        slope = (self.basis @ estimate.curve).reshape(-1, 4)[:, 1:] * (1.0, 2.0, 3.0)
        squares = polyval(profile.distance, slope[profile.piece].T, tensor=False) ** 2
        extreme = squares > np.quantile(squares, 0.99)
        return self.weight[extreme] @ squares[extreme] / (self.weight @ squares + 1e-300)

    def ascend(
        self, weights: Array, log_lambda: Array | None = None, roughness: float = 0.0
    ) -> Iterator[Estimate]:
        """Yield each iterate, from these weights to a local maximum.

        Without ``log_lambda``, the smoothing starts ``roughness`` below a moderate one.
        """
        k, profile, warm = self.n_lag, self._profile(weights), log_lambda is not None
        if log_lambda is None:
            log_lambda = self._moderate_smoothing(profile, roughness)
        precision, stretch = self._precision(log_lambda), [0.0] * len(log_lambda)
        curve, objective = self._fit_curve(profile, precision)
        for _ in range(MAX_STEPS):
            gradient, information, second = self._expand(profile, curve, precision)
            coef = np.concatenate([profile.weights, curve])
            normal = coef * self.sphere
            factor = _tangent_factor(information, precision + SPHERE_RIDGE * self.sphere, normal)
            if factor is None:
                raise NumericalFailure
            value = objective + 0.5 * self.ranks @ log_lambda - np.log(factor.diagonal()).sum()

            # The lambdas are updated for the coefficients after a Gauss-Newton step.
            root, slope = lapack.dtrtri(factor, lower=1)[0], gradient - precision * coef
            whitened = root @ (slope - normal * (normal @ slope))
            ahead, variances = coef + whitened @ root, (root * root).sum(axis=0) - normal**2
            ahead[:k] /= math.sqrt(ahead[:k] @ ahead[:k])
            warm = warm or whitened @ whitened < WARM_DECREMENT
            updated, gain = self._update_smoothing(log_lambda, ahead, variances, stretch, warm)
            previous, precision = precision, self._precision(updated)
            step, decrement = self._newton_step(
                gradient - precision * coef, information, second, precision, normal
            )
            yield Estimate(profile.weights, curve, log_lambda, value, gain + decrement)
            if gain + decrement < SMALL_GAIN:
                return

            log_lambda, floor = updated, objective - 0.5 * (precision - previous) @ coef**2
            turn = step[:k] * min(1.0, MAX_TURN / math.sqrt(step[:k] @ step[:k] + 1e-300))
            for fraction in (1.0, 0.4, 0.15, 0.05, 0.0):
                weights = coef[:k] + fraction * turn
                profile = self._profile(weights / math.sqrt(weights @ weights))
                curve, objective = self._fit_curve(profile, precision)
                if objective > floor:
                    break
