"""The second stage's distribution of the common coefficients, as the posterior of a fit."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._common.aliases import Array
from ..._common.arguments import check_level
from ..._results.uncertainty import (
    BasePosterior,
    Kind,
    NormalMixture,
    Quantity,
    Sampling,
    sample_limits,
)
from ..._terms import Linearization
from ..meta_regression import Distribution


@dataclass
class PooledPosterior(BasePosterior):
    """A posterior in which only the n common coefficients are uncertain.

    Attributes
    ----------
    coef : ndarray
        The common coefficients, among any of a site's own model, which count as known.
    common : ndarray of shape (n,)
        The positions of the common ones, in rising order.
    distribution : Distribution
        Their distribution.
    draw : callable
        Returns `draws`. Most results need none, so it is only called when one does.
    seed : int
        The seed of any further draws.
    """

    coef: Array
    common: Array
    distribution: Distribution
    draw: Callable[[], Array]
    seed: int

    @cached_property
    def draws(self) -> Array:
        """The estimate of the common coefficients and then draws of them, as (1 + n_draws, n)."""
        return self.draw()

    def __getstate__(self) -> dict[str, object]:
        """Send a worker the draws, and not the whole study that ``draw`` holds."""
        return vars(self) | {"draws": self.draws, "draw": None}

    def common_jacobian(self, linear: Linearization) -> Array:
        """Return the derivatives in the common coefficients alone, of shape (len(linear), n)."""
        linear = linear.merged()
        _, places, columns = np.intersect1d(self.common, linear.index, True, return_indices=True)
        jacobian = np.zeros((len(linear), len(self.common)))
        jacobian[:, places] = linear.jacobian[:, columns]
        return jacobian

    def covariance(self, linear: Linearization, sampling: Sampling) -> Array:
        return self.distribution.mapped(self.common_jacobian(linear)).model_covariance

    def errors(
        self, quantity: Quantity, kind: Kind, sampling: Sampling
    ) -> tuple[Array, NormalMixture]:
        """Return the estimate, and its error as a mixture, which `FormAverage` asks for."""
        linear = quantity(self.coef)
        weights, factors = self.distribution.variance_factors()
        variances = np.outer(factors, self.distribution.variances(self.common_jacobian(linear)))
        return linear.value, NormalMixture(weights, np.zeros_like(variances), variances)

    def samples(self, quantity: Quantity, kind: Kind, sampling: Sampling) -> Array:
        """Return the quantity's estimate and then its draws, to first order in the coefficients."""
        linear = quantity(self.coef)
        return linear.value + (self.draws - self.draws[0]) @ self.common_jacobian(linear).T

    def limits(
        self,
        quantity: Quantity,
        kind: Kind,
        sampling: Sampling,
        level: float,
        simultaneous: bool = False,
    ) -> Array:
        """Return the estimate and its lower and upper limits, by the delta method."""
        linear = quantity(self.coef)
        half = self.distribution.half_widths(self.common_jacobian(linear), check_level(level))
        if simultaneous:
            # Draws follow the model's covariance alone, so a pointwise interval may be the wider.
            samples = self.samples(quantity, kind, sampling)
            _, lower, upper = sample_limits(samples, level, simultaneous=True)
            half = np.maximum(half, (upper - lower) / 2)
        return linear.value + np.outer([0, -1, 1], half)
