"""What a result asks of a posterior, and the terms in which it asks."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Literal, NamedTuple, Protocol, Self

import numpy as np

from ..._common.aliases import Array
from ..._terms import Linearization
from .mixture import NormalMixture


class Point(NamedTuple):
    """A value of a fit's parameters: its coefficients, and the form of its lag terms.

    In the other form, that form's coefficients follow the fit's own.
    """

    coef: Array
    in_other_form: bool = False


# Some numbers and their Jacobian at given coefficients. It may take a pass over all rows.
Quantity = Callable[[Array], Linearization]

# The same for a difference in the predictor between two versions of the data. Unlike w or f, that
# has one meaning in every form of the lag terms.
Comparison = Callable[[Point], Linearization]

# What a quantity is, which decides the sources of uncertainty that count in its interval.
Kind = Literal[
    "weights",  # the lag weights w
    "delta weights",  # the same, with limits that are symmetric about the estimate
    "profile",  # w up to its sign and length
    "response",  # f at given cumulative exposures
    "comparison",  # a difference between exposure histories
    "level",  # a covariate's term, or a row's linear predictor
    "coefficient",  # a slope, or a level of a factor
]


class Sampling(NamedTuple):
    """The settings of intervals, which take effect without a new fit."""

    n_draws: int
    uncertainty: bool | str  # the estimator's smoothing_uncertainty: False, "auto" or True
    robust: bool  # whether covariance="robust"
    expects_line: bool = False  # whether "auto" takes f as straight where it cannot bend much


class CoefficientDraws(NamedTuple):
    """The draws of all coefficients that lie about one mode."""

    samples: Array  # (n,): their numbers among all draws
    coef: Array  # (n_coef,): the mode
    steps: Array  # (n, n_coef): their distances from it


class CovarianceLike(Protocol):
    """A covariance of the coefficients, which may be too large to hold as one matrix."""

    def of(self, index: Array) -> Array:
        """Return the dense covariance of the coefficients at ``index``."""


class BasePosterior(ABC):
    """A posterior of the coefficients: that of a single fit, or of a pooled effect.

    Limits always come as an array of shape (3, n_values): the estimate, the lower limit and the
    upper limit.
    """

    coef: Array  # the estimate
    seed: int  # of the draws
    estimated: Array = np.zeros(0, bool)  # which of any smoothing parameters the user did not fix

    @abstractmethod
    def covariance(self, linear: Linearization, sampling: Sampling) -> Array:
        """Return the covariance of the values, whose Jacobian may be a sparse array."""

    @abstractmethod
    def samples(self, quantity: Quantity, kind: Kind, sampling: Sampling) -> Array:
        """Return the estimate in the first row, then draws: the same ones on every call."""

    @abstractmethod
    def limits(
        self,
        quantity: Quantity,
        kind: Kind,
        sampling: Sampling,
        level: float,
        simultaneous: bool = False,
    ) -> Array:
        """Return the limits of each value, or with ``simultaneous`` a band for all at once."""

    def errors(
        self, quantity: Quantity, kind: Kind, sampling: Sampling
    ) -> tuple[Array, NormalMixture]:
        """Return the estimate, and the posterior of the values' distances from it."""
        linear = quantity(self.coef)
        variances = self.covariance(linear, sampling).diagonal()[None]
        return linear.value, NormalMixture(np.ones(1), np.zeros_like(variances), variances)

    def row_limits(
        self, linear: Linearization, added: Array | float, sampling: Sampling, level: float
    ) -> Array:
        """Return `limits` for many rows' predictors. Only a fit with latent terms has ``added``."""
        return self.limits(lambda _: linear, "level", sampling, level)

    def coefficient_draws(self, n_draws: int, sampling: Sampling) -> list[CoefficientDraws]:
        """Return draws of all coefficients, mode by mode. More draws begin with the same ones."""
        identity, sampling = np.eye(len(self.coef)), sampling._replace(n_draws=n_draws)
        draws = self.samples(lambda coef: Linearization.linear(identity, coef), "level", sampling)
        return [CoefficientDraws(np.arange(n_draws), self.coef, draws[1:] - self.coef)]

    @property
    def without_rivals(self) -> Self:
        """The posterior of the best mode alone."""
        return self

    def anchor(self, coef: Array) -> Array:
        """Return the coefficients that settle the sign and scale of w for ``coef``."""
        return coef
