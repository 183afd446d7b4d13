"""From the posterior of the coefficients to intervals for any quantity that depends on them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import linalg, special

from .._state import record
from .._terms.linearization import Linearization
from .._typing import Array
from .arguments import check_level

# Some numbers and their Jacobian at given coefficients. It may take a pass over all rows.
Quantity = Callable[[Array], Linearization]
# "weights" is w, and "delta weights" the same by the delta method. "response" is f at given
# cumulative exposures. A "comparison" is between exposure histories, a "level" is a covariate's
# term or a row's predictor, and a "coefficient" is a slope or a factor's level.
Kind = Literal["weights", "delta weights", "response", "comparison", "level", "coefficient"]


class Sampling(NamedTuple):
    """The estimator's settings that take effect without a new fit."""

    n_draws: int
    uncertainty: bool | str
    robust: bool


def normal_limits(estimate: Array, error: Array, level: float) -> Array:
    """Return the estimate, the lower and the upper limit, as three rows."""
    half = special.ndtri((1 + check_level(level)) / 2) * error
    return np.array([estimate, estimate - half, estimate + half])


def sample_limits(draws: Array, level: float, simultaneous: bool = False) -> Array:
    """Return `normal_limits` from the estimate, in the first row, and draws in the others.

    A simultaneous band is as many standard deviations wide as it takes to hold whole draws.
    """
    estimate, samples = draws[0], draws[1:]
    ordered = samples.T.copy()
    ordered.sort(axis=1)  # several times faster than numpy.quantile
    # Order statistic k of n has expected level k / (n + 1), so these limits cover as stated.
    rank = max((1 - check_level(level)) / 2 * (len(samples) + 1) - 1, 0.0)
    k, share = int(rank), rank % 1
    lower = (1 - share) * ordered[:, k] + share * ordered[:, k + 1]
    upper = (1 - share) * ordered[:, -1 - k] + share * ordered[:, -2 - k]
    if simultaneous:
        centre, deviation = samples.mean(axis=0), samples.std(axis=0)
        floor = 1e-9 * deviation.max() + 1e-300
        largest = (np.abs(samples - centre) / np.maximum(deviation, floor)).max(axis=1)
        half = np.quantile(largest, level) * deviation
        lower, upper = np.minimum(lower, centre - half), np.maximum(upper, centre + half)
    return np.array([estimate, lower, upper])


def covariance_root(covariance: Array) -> Array:
    """Return R with R R' equal to a covariance, which may be singular and badly scaled."""
    scale = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    values, vectors = linalg.eigh(covariance / np.outer(scale, scale), check_finite=False)
    return scale[:, None] * (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T


def at_least(model: Array, sandwich: Array) -> Array:
    """Return the covariance that is the larger of the two along each of their common axes."""
    scale = np.sqrt(np.maximum(model.diagonal(), 1e-300))
    values, vectors = linalg.eigh(model / np.outer(scale, scale), check_finite=False)
    kept = values > 1e-12 * values.max(initial=0.0)
    root = scale[:, None] * vectors[:, kept] * np.sqrt(values[kept])
    whiten = vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None]
    ratios, axes = linalg.eigh(whiten.T @ sandwich @ whiten, check_finite=False)
    added = root @ axes * np.sqrt(np.maximum(ratios - 1, 0.0))
    return model + added @ added.T


@record("laplace_posterior")
@dataclass
class Posterior:
    """The Laplace approximation; most fields are those of the solver's `Solution`.

    ``roles`` has the role of each lambda's block, and ``spheres`` the spans of lag weights that
    are held to unit length.
    """

    coef: Array
    model: Any
    sandwich: Any
    precisions: list[tuple[Array, Array]]
    roles: list[str]
    estimated: Array
    coef_by_psi: Array
    laml: float
    rivals: list[Any]
    spheres: list[tuple[int, int]]
    seed: int

    def anchor(self, coef: Array) -> Array:
        """Return the coefficients that settle the sign and scale of w for ``coef``."""
        return coef

    def _sandwich(self, index: Array) -> Array:
        if self.sandwich is None:
            raise ValueError('covariance was set to "robust" after the fit. Fit the model again.')
        return self.sandwich.of(index)

    def variances(self, linear: Linearization, sampling: Sampling) -> Array:
        """Return the variance of each value; a robust one is the larger of the two estimates."""
        linear = linear.merged()
        matrices = [self.model.of(linear.index)]
        if sampling.robust:
            matrices.append(self._sandwich(linear.index))
        forms = [np.einsum("ij,ij->i", linear.jacobian @ m, linear.jacobian) for m in matrices]
        return np.max(forms, axis=0).clip(0.0)

    def covariance(self, linear: Linearization, sampling: Sampling) -> Array:
        """Return the covariance of the values; a robust one is nowhere below the model's."""
        linear = linear.merged()
        model = linear.jacobian @ self.model.of(linear.index) @ linear.jacobian.T
        if not sampling.robust:
            return model
        return at_least(model, linear.jacobian @ self._sandwich(linear.index) @ linear.jacobian.T)

    def samples(self, quantity: Quantity, kind: Kind, sampling: Sampling) -> Array:
        """Return the estimate in the first row, then draws: the same ones on every call."""
        linear = quantity(self.coef).merged()
        covariance = self.model.of(linear.index)
        if sampling.robust:
            covariance = at_least(covariance, self._sandwich(linear.index))
        noise = np.random.default_rng(self.seed).standard_normal(
            (sampling.n_draws, len(covariance))
        )
        steps = noise @ covariance_root(covariance).T @ linear.jacobian.T
        return np.vstack([linear.value, linear.value + steps])

    def limits(
        self,
        quantity: Quantity,
        kind: Kind,
        sampling: Sampling,
        level: float,
        simultaneous: bool = False,
    ) -> Array:
        """Return the estimate, the lower and the upper limit, as three rows."""
        linear = quantity(self.coef)
        error = np.sqrt(self.variances(linear, sampling))
        if simultaneous:
            draws = self.samples(lambda _: linear, kind, sampling)
            steps = draws[1:] - draws[0]
            spread = steps.std(axis=0)
            largest = np.abs(steps / np.maximum(spread, 1e-9 * spread.max() + 1e-300)).max(axis=1)
            level = max(level, 2 * special.ndtr(np.quantile(largest, check_level(level))) - 1)
        return normal_limits(linear.value, error, level)

    def row_limits(
        self, linear: Linearization, added: Array | float, sampling: Sampling, level: float
    ) -> Array:
        """Return `limits` for many rows' predictors, whose variances have ``added`` to them."""
        variances = np.maximum(self.variances(linear, sampling) + added, 0.0)
        return normal_limits(linear.value, np.sqrt(variances), level)
