"""What the four kinds of exposure term have in common.

Methods take ``coefs``, whose rows are the estimate of all the model's coefficients and then any
posterior draws, and return one row for each. ``group`` is the code of a level of ``by``, else zero.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from .._frame.lag_columns import LagColumns
from .._splines.basis import unit_integrals
from .._splines.window import history_integrals
from .._state import record
from .._typing import Array
from .blocks import Block

QUANTILE_LEVELS = np.linspace(0, 1, 201)


def quantiles(values: Array) -> Array:
    """Return the summary of a distribution that a fitted model keeps."""
    return np.interp(QUANTILE_LEVELS * (len(values) - 1), np.arange(len(values)), np.sort(values))


@record("exposure")
@dataclass
class Exposure:
    """One exposure as training saw it. A ``bare`` one came as an array of unnamed features."""

    columns: LagColumns
    bare: bool
    mean: float
    quantiles: Array

    @property
    def name(self) -> str:
        return self.columns.exposure

    def constant_integrals(self) -> Array:
        """Return D for an exposure that is always one."""
        return self.columns.n_lags * unit_integrals(self.columns.n_integrals)


@dataclass
class ExposureTerm(ABC):
    """An exposure's part in the model. ``spans`` says where each block's coefficients are."""

    exposure: Exposure
    spans: list[tuple[int, int]] = field(default_factory=list, kw_only=True)
    uses_integrals: ClassVar[bool] = False

    @abstractmethod
    def blocks(self, features: Array) -> dict[str, Block]:
        """Return the blocks for the training rows, by label."""

    @abstractmethod
    def effect(self, features: Array, coefs: Array, group: int) -> Array:
        """Return the term on the link scale."""

    @abstractmethod
    def lag_profile(self, coefs: Array, group: int) -> Array:
        """Return something proportional to the effect of each discrete lag."""

    def settle(self, features: Array, weight: Array, groups: Array, coef: Array) -> None:  # noqa: B027
        """Record what depends on the fitted coefficients."""

    def mean_effect(self, coefs: Array) -> Array:
        """Return the term's mean over the training rows."""
        return np.zeros(len(coefs))

    def covers(self, features: Array, coef: Array, group: int) -> Array:
        """Say which rows lie within the cumulative exposures of the training data."""
        return np.ones(len(features), bool)

    def part(self, coefs: Array, block: int) -> Array:
        return coefs[..., slice(*self.spans[block])]

    def sustained(self, values: Array) -> Array:
        """Return the features of an exposure that stays at each value."""
        if self.uses_integrals:
            return np.outer(values, self.exposure.constant_integrals())
        return np.outer(values, np.ones(self.exposure.columns.n_lags))

    def excess(self, histories: Array) -> Array:
        """Return what each row, lag 0 first, adds to the features of a constant exposure."""
        columns = self.exposure.columns
        if self.uses_integrals:
            return history_integrals(
                histories, columns.n_lags, columns.per_step, columns.n_integrals, columns.causal
            )
        padding = max(columns.n_lags - histories.shape[1], 0)
        return np.pad(histories, ((0, 0), (0, padding)))[:, : columns.n_lags]

    def pulses(self) -> Array:
        """Return the `excess` of one unit at each lag."""
        return self.excess(np.eye(self.exposure.columns.n_lags))


@dataclass
class CumulativeTerm(ExposureTerm):
    """A term that is a curve f of one weighted sum of the history."""

    ace_quantiles: list[Array] = field(default_factory=list, kw_only=True)

    @abstractmethod
    def weights(self, lags: Array, coefs: Array, group: int) -> Array:
        """Return w at continuous lags."""

    @abstractmethod
    def ace(self, features: Array, coef: Array, group: int) -> Array:
        """Return each row's cumulative exposure, for one vector of coefficients."""

    @abstractmethod
    def curve(self, ace: Array, coefs: Array, estimate: Array, group: int) -> Array:
        """Return f at cumulative exposures, up to a constant."""

    def ace_scale(self) -> float:
        """Return the factor that takes `ace` to the scale on which the integral of w^2 is one."""
        return 1.0

    def settle(self, features: Array, weight: Array, groups: Array, coef: Array) -> None:
        self.ace_quantiles = [quantiles(self.ace(features, coef, 0))]

    def covers(self, features: Array, coef: Array, group: int) -> Array:
        low, high = self.ace_quantiles[group][[0, -1]]
        slack, ace = 1e-9 * (high - low), self.ace(features, coef, group)
        return (ace >= low - slack) & (ace <= high + slack)
