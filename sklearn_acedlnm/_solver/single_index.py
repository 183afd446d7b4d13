"""One lag term against a quadratic likelihood, where a start costs little to follow.

This is a penalized single-index model (Yu and Ruppert, 2002, JASA 97, 1042-1054). f is profiled
out at each step (Golub and Pereyra, 1973, SIAM J. Numer. Anal. 10, 413-432), and each lambda takes
one Fellner-Schall update (Wood and Fasiolo, 2017, Biometrics 73, 1071-1081).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .._splines.cubic import evaluate_curves
from .._typing import Array
from . import single_index_kernels as kernels
from .inner import NumericalFailure
from .problem import START_DF, log_lambda_for
from .spheres import MAX_TURN, SPHERE_RIDGE

MAX_STEPS = 40
WARM_DECREMENT = 1.0  # until the Newton decrement is below this, no lambda of a new start may rise
MAX_LOG_LAMBDA_STEP = 2.5
SMALL_GAIN = 0.03
NEGLIGIBLE_INFORMATION = 0.01  # beside the penalty, in one coordinate of w
_EXACTNESS = (1.0, 0.7, 0.0)  # shares of the second-order part, as in `ModeFinder`


class Estimate(NamedTuple):
    """The coefficients of w and f, their log lambdas, and the working model's LAML."""

    weights: Array
    curve: Array
    log_lambda: Array
    value: float
    variance: float  # of w, integrated over lags


class _Profile(NamedTuple):
    """The least squares problem of f, at given weights."""

    weights: Array
    position: Array
    information: Array
    score: Array
    nuisance: Array  # G'B


def padded(matrix: Array) -> Array:
    """Return ``matrix`` with columns of zeros, up to a multiple of four."""
    wide = np.zeros((*matrix.shape[:-1], -(-matrix.shape[-1] // 4) * 4))
    wide[..., : matrix.shape[-1]] = matrix
    return wide


def _cholesky(matrix: Array) -> Array | None:
    factor, failed = lapack.dpotrf(matrix, lower=1)
    return None if failed or not np.isfinite(factor[-1, -1]) else factor


@dataclass
class SingleIndexModel:
    """The log-likelihood b'F - F'(W - GG')F / 2 of the term's values F = f(D a).

    ``columns`` holds b and then G. ``penalties`` has a row for each lambda, that of f last, over
    the coefficients of w and then f. ``bounds`` are the limits of each log lambda.
    """

    integrals: Array
    origin: float
    basis: Array
    weight: Array
    columns: Array
    penalties: Array
    ridge: Array
    bounds: tuple[Array, Array]
    n_passes: int = 0

    @cached_property
    def n_lag(self) -> int:
        return len(self.ridge) - self.basis.shape[1]

    @cached_property
    def mean_squares(self) -> Array:
        return (self.weight @ self.integrals**2)[: self.n_lag] / self.weight.sum()

    def _profile(self, weights: Array) -> _Profile:
        n_raw, position = len(self.basis), np.empty(len(self.weight))
        gram, cross = np.zeros((n_raw, n_raw)), np.zeros((n_raw, self.columns.shape[1]))
        kernels.curve_sums(
            self.integrals, padded(weights), self.origin, self.weight, self.columns,
            position, gram, cross,
        )  # fmt: skip
        cross = cross.T @ self.basis
        information = self.basis.T @ gram @ self.basis - cross[1:].T @ cross[1:]
        return _Profile(weights, position, information, cross[0], cross[1:])

    def _fit_curve(self, profile: _Profile, precision: Array) -> tuple[Array, float]:
        """Return the coefficients of f, and the penalized log-likelihood."""
        k = self.n_lag
        _, curve, failed = lapack.dposv(profile.information + np.diag(precision[k:]), profile.score)
        objective = 0.5 * (curve @ profile.score - precision[:k] @ profile.weights**2)
        if failed or not np.isfinite(objective):
            raise NumericalFailure
        return curve, objective

    def _expand(self, profile: _Profile, curve: Array, precision: Array) -> tuple[Array, ...]:
        """Return the gradient, J'PJ and the rest of the negative Hessian, in w and f."""
        self.n_passes += 1
        k, size, raw = self.n_lag, len(precision), self.basis @ curve
        # Rough coordinates of w, in which the penalty swamps the data, get only a diagonal.
        typical = self._lag_information(profile.position, raw)
        m = min(-(-int((typical >= NEGLIGIBLE_INFORMATION * precision[:k]).sum()) // 4) * 4, k)
        m = max(m, min(k, 4))
        width = -(-m // 4) * 4
        combination = np.concatenate([[1.0], profile.nuisance @ curve])
        by_lag = np.zeros(self.integrals.shape[1])
        dense = np.zeros((2 * width + len(combination), width))
        cross = np.zeros((len(raw), 2 * width))
        kernels.lag_sums(
            self.integrals, profile.position, raw, self.weight, self.columns, combination,
            by_lag, dense, cross,
        )  # fmt: skip
        cross, nuisance = self.basis.T @ cross, dense[2 * width + 1 :, :m]
        information, second = both = np.zeros((2, size, size))
        information[:k, :k] = np.diag(typical)
        information[:m, :m] = dense[:m, :m] - nuisance.T @ nuisance
        information[k:, :m] = cross[:, :m] - profile.nuisance.T @ nuisance
        information[k:, k:] = profile.information
        second[:m, :m], second[k:, :m] = -dense[width : width + m, :m], -cross[:, width : width + m]
        both = np.where(self._lower, both, both.transpose(0, 2, 1))
        return np.concatenate([by_lag[:k], profile.score - profile.information @ curve]), *both

    @cached_property
    def _lower(self) -> Array:
        return np.tri(len(self.ridge), dtype=bool)

    def _tangent_factor(self, matrix: Array, diagonal: Array, normal: Array) -> Array | None:
        """Factor on the tangent space, with an eigenvalue of one along ``normal``."""
        matrix = matrix + np.diag(diagonal)
        image = matrix @ normal
        update = np.outer(image - 0.5 * (normal @ image + 1.0) * normal, normal)
        return _cholesky(matrix - update - update.T)

    def _lag_information(self, position: Array, raw_curve: Array) -> Array:
        """Return roughly the diagonal of J'WJ in w."""
        slopes = np.diff(raw_curve).take(position.astype(int) + 1, mode="clip")
        return self.mean_squares * (self.weight @ slopes**2)

    def _moderate_smoothing(self, profile: _Profile) -> Array:
        """Return log lambdas that leave a few degrees of freedom to f, and then to w."""
        k, penalty = self.n_lag, self.penalties[-1, self.n_lag :]
        rough = penalty > 0
        line = profile.information[~rough]
        regression = line[:, rough] / (line[:, ~rough].diagonal() + self.ridge[k:][~rough])[:, None]
        information = profile.information[rough][:, rough] - line[:, rough].T @ regression
        scale = penalty[rough] ** -0.5
        ratios = lapack.dsyevd(information * np.outer(scale, scale), compute_v=0)[0]
        log_lambda = np.clip(log_lambda_for(ratios, START_DF), *self.bounds)
        if len(log_lambda) > 1:
            curve = self._fit_curve(profile, np.exp(log_lambda) @ self.penalties + self.ridge)[0]
            lags, penalty = (
                self._lag_information(profile.position, self.basis @ curve),
                self.penalties[0, :k],
            )
            log_lambda[0] = log_lambda_for(lags[penalty > 0] / penalty[penalty > 0], START_DF)
        return np.clip(log_lambda, *self.bounds)

    def values(self, estimate: Estimate) -> Array:
        """Return F."""
        position = self.integrals @ padded(estimate.weights) + self.origin
        return evaluate_curves(position[None], (self.basis @ estimate.curve)[None])[0]

    def ascend(
        self, weights: Array, log_lambda: Array | None = None, roughness: float = 0.0
    ) -> Iterator[Estimate]:
        """Yield each iterate, from these weights to a local maximum."""
        k, profile = self.n_lag, self._profile(weights)
        cold = log_lambda is None
        if log_lambda is None:
            log_lambda = self._moderate_smoothing(profile) - roughness
        sphere = np.arange(len(self.ridge)) < k
        ranks = (self.penalties > 0).sum(axis=1)
        precision = np.exp(log_lambda) @ self.penalties + self.ridge
        curve, objective = self._fit_curve(profile, precision)
        last_change, boost = np.zeros(len(ranks)), np.ones(len(ranks))
        for _ in range(MAX_STEPS):
            gradient, information, second = self._expand(profile, curve, precision)
            coef = np.concatenate([profile.weights, curve])
            normal = coef * sphere
            factor = self._tangent_factor(information, precision + SPHERE_RIDGE * sphere, normal)
            if factor is None:
                raise NumericalFailure
            root = lapack.dtrtri(factor, lower=1)[0]
            variances = np.einsum("ij,ij->j", root, root) - normal**2
            value = objective + 0.5 * ranks @ log_lambda - np.log(factor.diagonal()).sum()
            yield Estimate(profile.weights, curve, log_lambda, value, variances[:k].sum())

            # The update looks at the coefficients after the Gauss-Newton step.
            slope = gradient - precision * coef
            slope -= normal * (normal @ slope)
            ahead = coef + root.T @ (root @ slope)
            decrement = slope @ (ahead - coef)
            ahead[:k] /= np.sqrt(ahead[:k] @ ahead[:k])
            smoothing = np.exp(log_lambda)
            left = np.maximum(ranks - smoothing * (self.penalties @ variances), 1e-8)
            penalty = np.maximum(smoothing * (self.penalties @ ahead**2), 1e-12)
            change = np.log(left / penalty)
            boost = np.where(change * last_change > 0, np.minimum(2 * boost, 8.0), 1.0)
            last_change = change
            change = np.clip(boost * change, -MAX_LOG_LAMBDA_STEP, MAX_LOG_LAMBDA_STEP)
            cold = cold and decrement > WARM_DECREMENT
            if cold:
                change = np.minimum(change, 0.0)
                boost[:], last_change = 1.0, 0 * change
            change[(left < 0.02) & (change > 0)] = 0.0
            change = np.clip(log_lambda + change, *self.bounds) - log_lambda
            log_lambda = log_lambda + change
            previous, precision = precision, np.exp(log_lambda) @ self.penalties + self.ridge
            objective -= 0.5 * (precision - previous) @ coef**2
            gain = 0.5 * np.abs(left - penalty) @ np.abs(change)

            slope = gradient - precision * coef
            multiplier = normal @ slope
            slope -= normal * multiplier
            for share in _EXACTNESS:
                added = precision + (share * multiplier + (1 - share) * SPHERE_RIDGE) * sphere
                factor = self._tangent_factor(information + share * second, added, normal)
                if factor is not None:
                    break
            else:
                raise NumericalFailure
            step = lapack.dpotrs(factor, slope, lower=1)[0]
            if gain + slope @ step < SMALL_GAIN:
                return
            turn = step[:k] * min(1.0, MAX_TURN / np.sqrt(step[:k] @ step[:k] + 1e-300))
            for fraction in (1.0, 0.4, 0.15, 0.05, 0.0):
                weights = coef[:k] + fraction * turn
                profile = self._profile(weights / np.sqrt(weights @ weights))
                curve, reached = self._fit_curve(profile, precision)
                if reached > objective:
                    break
            objective = reached
