"""What the passes over the rows return: the likelihood at a point, and its derivatives there.

Throughout, psi is the family's extra parameter: the log of theta or of the scale.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from ..._common.aliases import Array
from ..algebra import Arrow
from .chunk import ChunkFit


class NumericalFailure(ArithmeticError):
    """The likelihood or its Hessian cannot be evaluated at a trial point."""


class StatePrior(Protocol):
    """The prior of latent states, whose precision is Q."""

    def times(self, states: Array) -> Array:
        """Return Q ``states``."""


class StateFactor(Protocol):
    """The factored posterior precision of latent states."""

    @property
    def growth(self) -> Array:
        """(n_states,): the share by which a state's own rows raise its precision."""


class Intercepts(NamedTuple):
    """The intercepts of the strata, with the sum of W over each one's rows."""

    values: Array
    weight: Array


class ProfiledStates(Protocol):
    """Latent states at their mode, as the rest of the solver reads them. `latent` finds them."""

    values: Array  # (n_states,)
    weight: Array  # (n_states,): the sum of W over each state's rows

    @property
    def prior(self) -> StatePrior: ...

    @property
    def factor(self) -> StateFactor: ...

    @property
    def strata(self) -> Intercepts: ...


@dataclass
class LikelihoodPoint:
    """The likelihood at one value of the coefficients and of psi."""

    coef: Array  # (n_coefficients,)
    psi: float
    fits: Sequence[ChunkFit]  # one for each chunk
    loglik: float
    loglik_by_psi: tuple[float, float]  # the first and the second derivative
    latent: ProfiledStates | None = None


class Expansion(NamedTuple):
    """A point with its gradient; the negative Hessian is ``information + second``."""

    point: LikelihoodPoint
    gradient: Array  # (n_coefficients,)
    information: Arrow  # J'WJ
    second: Arrow | None  # minus the sum of score times d2eta; None if eta is linear


class Moments(NamedTuple):
    """The posterior of the states, with the coefficients integrated out. Each is (n_states,)."""

    mean: Array
    variance: Array
    next_covariance: Array  # with the following state
    with_fixed: Array  # the covariance with the rest of eta, summed over the state's rows


class Sensitivities(NamedTuple):
    """What LAML and its gradient need from the rows.

    The *extra parameters* are the two of a process, if there is one, and then psi. The log
    determinant is that of the information in the coefficients and the states together, less that
    of the states' prior precision.
    """

    # (n_coefficients,): the derivative of the log determinant in the coefficients.
    by_coef: Array
    # (n_extra,): the derivative of loglik less half the log determinant, coefficients held.
    gradient: Array
    # (n_coefficients, n_extra): the derivative of the coefficients' gradient in each extra
    # parameter. H^-1 times such a "force" is how that parameter moves the mode.
    forces: Array
    # The states' part of the log determinant.
    log_determinant: float = 0.0
    # (n_extra, n_extra): the curvature in the extra parameters, coefficients held; with a process.
    average_information: Array | None = None
    moments: Moments | None = None
