"""REML estimates of the covariance between sites, and of the smoothness of the pooled curve."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize
from sklearn.exceptions import ConvergenceWarning

from ..._typing import Array
from .likelihood import Estimates, WeightedFit

_MAX_ROUNDS = 10
_TOLERANCE = 1e-6  # in the deviance
_RESTART = 0.05  # zero is a stationary point of every parameter, so no round starts there
_LOG_SMOOTHING = (-20.0, 15.0)  # relative to the information in the data


@dataclass
class RemlFit:
    """The optimum, where between = sum of variances[j] components[j] + factors factors'."""

    fit: WeightedFit
    deviance: float
    components: Array
    variances: Array
    factors: Array

    def directions(self) -> Array:
        """Return matrices that span the ways in which ``between`` could have differed."""
        size, rank = self.factors.shape
        if not rank:
            return self.components
        axes = np.linalg.svd(self.factors)[0].T
        turns = np.array([np.outer(axes[a], axes[b]) for a in range(rank) for b in range(a, size)])
        return np.concatenate([self.components, turns + turns.swapaxes(1, 2)])


def reml(
    estimates: Estimates,
    design: Array,
    rank: int,
    components: Sequence[Array] = (),
    roughness: Array | None = None,
    ridge: float = 0.0,
) -> RemlFit:
    """Maximize the restricted likelihood. A full ``rank`` leaves ``between`` unstructured.

    ``roughness`` penalizes the pooled curve and each moderator's, each with its own weight.
    ``ridge`` is a fixed penalty, relative to the information in the data.
    Every round rescales the parameters by the total covariance that the last one found, so that
    the search does not depend on units.
    """
    size = estimates.size
    shapes = np.array([each for each in components if each.any()]).reshape(-1, size, size)
    criterion = _Criterion(estimates, design, shapes, rank, roughness, ridge)
    start = criterion.without_variance()
    inflation = max(start.fit.sum_of_squares / estimates.n_known, 1.0)
    criterion.rescale(start.fit.weights / inflation)
    x = criterion.pack(np.full(len(shapes), 0.5), 0.5 * criterion.leading(start.fit), None)
    best = criterion.fit(x)
    for number in range(_MAX_ROUNDS):
        x = optimize.minimize(
            criterion, x, jac=True, method="L-BFGS-B", bounds=criterion.bounds,
            options={"maxiter": 300, "ftol": 1e-13, "gtol": 1e-6, "maxcor": 30},
        ).x  # fmt: skip
        found = criterion.fit(x)
        gain = best.deviance - found.deviance
        best = found if gain > 0 else best
        if number and gain < _TOLERANCE * len(design):
            break
        x = criterion.restart(found, criterion.unpack(x)[2])
    else:
        message = "The REML search for the covariance between sites did not converge."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return start if roughness is None and start.deviance < best.deviance + _TOLERANCE else best


class _Criterion:
    """The deviance in standard deviations, factors and log smoothing parameters, all scaled."""

    def __init__(
        self,
        estimates: Estimates,
        design: Array,
        shapes: Array,
        rank: int,
        roughness: Array | None,
        ridge: float,
    ) -> None:
        self.estimates, self.design, self.shapes, self.rank = estimates, design, shapes, rank
        size, n_terms = estimates.size, design.shape[1]
        self.penalties, self.penalty_rank = np.zeros((0, size * n_terms, size * n_terms)), 0
        if roughness is not None and roughness.any():
            unit = np.sum(estimates.root**2) / np.trace(roughness)
            self.penalties = np.array(
                [np.kron(np.diag(e), unit * roughness) for e in np.eye(n_terms)]
            )
            self.penalty_rank = int(np.linalg.matrix_rank(roughness, 1e-10 * np.trace(roughness)))
        self.n_free = len(shapes) + size * rank
        self.bounds = [(-np.inf, np.inf)] * self.n_free + [_LOG_SMOOTHING] * len(self.penalties)
        self.ridge = ridge * np.kron(np.eye(n_terms), np.diag((estimates.root**2).sum(axis=(0, 1))))
        self.axes, self.units = np.eye(size), np.ones(len(shapes))

    def without_variance(self) -> RemlFit:
        factors = np.zeros((self.estimates.size, self.rank))
        return self.fit(self.pack(np.zeros(len(self.shapes)), factors, None))

    def rescale(self, weights: Array) -> None:
        typical = weights.mean(axis=0)
        typical += 1e-12 * np.diag(typical.diagonal())
        self.axes = np.linalg.inv(np.linalg.cholesky(typical)).T
        self.units = 1 / np.sum(self.shapes * typical, axis=(1, 2))

    def leading(self, fit: WeightedFit) -> Array:
        """Return the directions in which the likelihood asks most for more variance."""
        return np.linalg.eigh(self.axes.T @ fit.gradient() @ self.axes)[1][:, : self.rank]

    def restart(self, found: RemlFit, log_smoothing: Array) -> Array:
        self.rescale(found.fit.weights)
        deviations = np.sqrt(found.variances / self.units + _RESTART**2)
        both = np.hstack(
            [np.linalg.solve(self.axes, found.factors), _RESTART * self.leading(found.fit)]
        )
        vectors, singular, _ = np.linalg.svd(both, full_matrices=False)
        return self.pack(deviations, (vectors * singular)[:, : self.rank], log_smoothing)

    def pack(self, deviations: Array, factors: Array, log_smoothing: Array | None) -> Array:
        smoothing = np.full(len(self.penalties), -5.0) if log_smoothing is None else log_smoothing
        return np.concatenate([deviations, factors.ravel(), smoothing])

    def unpack(self, x: Array) -> tuple[Array, Array, Array]:
        deviations, factors, log_smoothing = np.split(x, [len(self.shapes), self.n_free])
        return deviations, factors.reshape(self.estimates.size, self.rank), log_smoothing

    def fit(self, x: Array) -> RemlFit:
        deviations, scaled, log_smoothing = self.unpack(x)
        variances, factors = self.units * deviations**2, self.axes @ scaled
        between = np.tensordot(variances, self.shapes, 1) + factors @ factors.T
        penalty = np.tensordot(np.exp(log_smoothing), self.penalties, 1) + self.ridge
        fit = WeightedFit(self.estimates, self.design, between, penalty)
        deviance = fit.deviance - self.penalty_rank * log_smoothing.sum()
        return RemlFit(fit, deviance, self.shapes, variances, factors)

    def __call__(self, x: Array) -> tuple[float, Array]:
        try:
            found = self.fit(x)
        except np.linalg.LinAlgError:  # a trial step so long that rounding takes over
            return np.inf, np.zeros_like(x)
        deviations, _, log_smoothing = self.unpack(x)
        fit, slope = found.fit, found.fit.gradient()
        spread = fit.covariance + np.outer(fit.coef, fit.coef)
        gradient = self.pack(
            2 * self.units * deviations * np.sum(self.shapes * slope, axis=(1, 2)),
            2 * self.axes.T @ slope @ found.factors,
            np.exp(log_smoothing) * np.sum(self.penalties * spread, axis=(1, 2))
            - self.penalty_rank,
        )
        return found.deviance / len(self.design), gradient / len(self.design)
