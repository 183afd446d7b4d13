"""The exposure terms of the baselines, all linear in their coefficients."""

from dataclasses import dataclass

import numpy as np

from .._splines.basis import (
    diagonalize,
    difference_matrix,
    orthogonal_complement,
    unit_splines,
    weight_basis,
)
from .._splines.cubic import cubic_matrix
from .._state import record
from .._typing import Array
from .bases import KNOT_MARGIN, SplineBasis, even_knots
from .blocks import Block, DenseBlock
from .exposure import CumulativeTerm, Exposure, ExposureTerm


@record("average_term")
@dataclass
class AverageTerm(CumulativeTerm):
    """A smooth curve of a fixed average of the lags."""

    lag_weights: Array
    spline: SplineBasis

    def blocks(self, features: Array) -> dict[str, Block]:
        return {f"f({self.exposure.name})": self.spline.block(features @ self.lag_weights)}

    def effect(self, features: Array, coefs: Array, group: int) -> Array:
        return self.spline.block(features @ self.lag_weights).apply(self.part(coefs, 0))

    def curve(self, ace: Array, coefs: Array, estimate: Array, group: int) -> Array:
        return self.spline.block(ace).apply(self.part(coefs, 0))

    def ace(self, features: Array, coef: Array, group: int) -> Array:
        return features @ self.lag_weights

    def ace_scale(self) -> float:
        return 1 / float(np.linalg.norm(self.lag_weights))

    def weights(self, lags: Array, coefs: Array, group: int) -> Array:
        steps = np.minimum(lags.astype(int), len(self.lag_weights) - 1)
        return self.ace_scale() * self.lag_profile(coefs, group)[:, steps]

    def lag_profile(self, coefs: Array, group: int) -> Array:
        return np.tile(self.lag_weights, (len(coefs), 1))


@record("linear_lag_term")
@dataclass
class LinearLagTerm(CumulativeTerm):
    """The integral of w X, where w is the effect of one unit of exposure.

    Its cumulative exposure uses w scaled as in the ACE model, so that f is a straight line.
    """

    mean_features: Array
    lag_basis: Array
    penalties: Array

    uses_integrals = True

    @classmethod
    def learn(cls, exposure: Exposure, features: Array, weight: Array) -> "LinearLagTerm":
        basis, penalty = weight_basis(features.shape[1])
        mean = weight @ features / weight.sum()
        spread = np.sqrt(weight @ ((features - mean) ** 2).sum(axis=1) / weight.sum())
        return cls(exposure, mean, basis / spread, penalty[None][: int(penalty.any())])

    def _design(self, features: Array) -> Array:
        return (features - self.mean_features) @ self.lag_basis

    def blocks(self, features: Array) -> dict[str, Block]:
        return {f"w({self.exposure.name})": DenseBlock(self.penalties, self._design(features))}

    def effect(self, features: Array, coefs: Array, group: int) -> Array:
        return self.part(coefs, 0) @ self._design(features).T

    def weights(self, lags: Array, coefs: Array, group: int) -> Array:
        basis = unit_splines(len(self.lag_basis))(lags / self.exposure.columns.n_lags)
        return self.part(coefs, 0) @ (basis @ self.lag_basis).T

    def _unit_weights(self, coef: Array) -> Array:
        """Return the coefficients scaled so that w^2 integrates to one and w to more than zero."""
        own = self.part(coef, 0)
        norm = np.linalg.norm(own) * self.lag_basis[0, 0] * np.sqrt(self.exposure.columns.n_lags)
        integral = self.exposure.constant_integrals() @ self.lag_basis @ own
        return own / np.copysign(norm, integral)

    def ace(self, features: Array, coef: Array, group: int) -> Array:
        return features @ (self.lag_basis @ self._unit_weights(coef))

    def curve(self, ace: Array, coefs: Array, estimate: Array, group: int) -> Array:
        unit = self._unit_weights(estimate)
        return np.outer(self.part(coefs, 0) @ unit / (unit @ unit), ace)

    def lag_profile(self, coefs: Array, group: int) -> Array:
        return self.part(coefs, 0) @ (self.pulses() @ self.lag_basis).T


@record("cross_basis_term")
@dataclass
class CrossBasisTerm(ExposureTerm):
    """The sum over lags of a P-spline surface psi(exposure, lag).

    Each margin is rotated so that its penalty is diagonal, which makes both penalties of the
    product diagonal. ``lag_basis`` holds the lag margin's values at the discrete lags.
    """

    origin: float
    spacing: float
    exposure_basis: Array
    lag_basis: Array
    penalties: Array
    mean_row: Array

    @classmethod
    def learn(
        cls, exposure: Exposure, features: Array, weight: Array, n_basis: tuple[int, int]
    ) -> "CrossBasisTerm":
        n_lags = features.shape[1]
        n_exposure, n_lag = n_basis[0], min(n_basis[1], n_lags)
        origin, spacing = even_knots(features.min(), features.max(), n_exposure - 3)
        # A function of lag alone is absorbed by the intercept, so the margin leaves out constants.
        centred = orthogonal_complement(np.ones(n_exposure))
        exposure_basis, by_exposure = diagonalize(centred, difference_matrix(n_exposure), 1)
        rotation, by_lag = diagonalize(np.eye(n_lag), difference_matrix(n_lag), 2)
        lags = (np.linspace(0, 1, n_lags) + KNOT_MARGIN) / (1 + 2 * KNOT_MARGIN)
        penalties = np.array(
            [np.repeat(by_exposure, n_lag), np.tile(by_lag, n_exposure - 1)][: 1 + (n_lag > 2)]
        )
        lag_basis = unit_splines(n_lag)(lags) @ rotation
        term = cls(exposure, origin, spacing, exposure_basis, lag_basis, penalties, np.zeros(1))
        term.mean_row = weight @ term._design(features) / weight.sum()
        return term

    def _exposure_margin(self, values: Array) -> Array:
        positions = (values.ravel() - self.origin) / self.spacing
        margin = cubic_matrix(positions, len(self.exposure_basis) - 3) @ self.exposure_basis
        return margin.reshape(*values.shape, -1)

    def _design(self, features: Array) -> Array:
        design = np.empty((len(features), self.penalties.shape[1]))
        batch = max(20_000 // features.shape[1], 1)
        for start in range(0, len(features), batch):
            margin = self._exposure_margin(features[start : start + batch])
            product = margin.transpose(0, 2, 1) @ self.lag_basis
            design[start : start + batch] = product.reshape(len(margin), -1) - self.mean_row
        return design

    def blocks(self, features: Array) -> dict[str, Block]:
        return {f"psi({self.exposure.name})": DenseBlock(self.penalties, self._design(features))}

    def effect(self, features: Array, coefs: Array, group: int) -> Array:
        return self.part(coefs, 0) @ self._design(features).T

    def lag_profile(self, coefs: Array, group: int) -> Array:
        """Return the spread of psi over the training exposures, at each lag."""
        margin = self._exposure_margin(self.exposure.quantiles[1:-1:4])
        surface = self.part(coefs, 0).reshape(len(coefs), margin.shape[1], -1) @ self.lag_basis.T
        return (margin @ surface).std(axis=1)
