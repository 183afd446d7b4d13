"""What a result asks of a posterior, and the terms in which it asks."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple, Protocol

from ..._families import Family
from ..._frame.exposure import Rows
from ..._terms import Linearization
from ..._typing import Array

# Some numbers and their Jacobian at given coefficients. It may take a pass over all rows.
Quantity = Callable[[Array], Linearization]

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
    steady: bool = True  # whether compared exposures never change; only format 3 asks


class CovarianceLike(Protocol):
    """A covariance of the coefficients, which may be too large to hold as one matrix."""

    def of(self, index: Array) -> Array:
        """Return the dense covariance of the coefficients at ``index``."""


class OutcomeModel(Protocol):
    """The part of a `Fit` that takes coefficients to the distribution of an outcome."""

    psi: float

    @property
    def family(self) -> Family: ...

    def predictor(self, rows: Rows, coef: Array) -> Linearization: ...


class AttributedRows(Protocol):
    """The part of a `Burden` that takes coefficients to attributable outcomes."""

    rows: Rows
    weight: Array
    events: Array

    def change(self, part: Array, coef: Array) -> Linearization: ...


class BasePosterior(ABC):
    """A posterior of the coefficients.

    Limits always come as an array of shape (3, n_values): the estimate, the lower limit and the
    upper limit.
    """

    coef: Array  # the estimate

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

    def covariance_of(self, quantity: Quantity, sampling: Sampling) -> Array:
        """Return the mean square of a comparison about its estimate."""
        return self.covariance(quantity(self.coef), sampling)

    def anchor(self, coef: Array) -> Array:
        """Return the coefficients that settle the sign and scale of w for ``coef``."""
        return coef

    def own_observation_limits(
        self, fit: OutcomeModel, rows: Rows, sampling: Sampling, level: float
    ) -> Array | None:
        """Return the lower and upper limit of a new outcome, of shape (2, n_rows).

        None leaves `predict_interval` to derive them from the limits of the linear predictor.
        """
        return None

    def own_attributable_limits(
        self, fit: OutcomeModel, burdens: Sequence[AttributedRows], sampling: Sampling, level: float
    ) -> tuple[Array, Array] | None:
        """Return the limits of the total attributable number and fraction, at a known reference.

        None leaves `attributable` to derive them from `limits`.
        """
        return None
