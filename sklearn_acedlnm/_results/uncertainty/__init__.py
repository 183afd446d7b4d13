"""From the posterior of the coefficients to an interval for anything that depends on them.

`interface` says what a result asks of a posterior, and `posterior` is the one that a fit has: a
mixture of normal distributions. Its components come from the smoothing parameters (`smoothing` for
one of them, `mode_mixture` for all at one mode), from rival modes of the lag weights, and from the
wider model of `departure`. `mixture` finds the quantiles of such a mixture, and `limits` those of
one normal distribution or of draws. "Intervals" in docs/method.md gives the reasons.
"""

from .departure import Departure
from .interface import (
    AttributedRows,
    BasePosterior,
    CovarianceLike,
    Kind,
    OutcomeModel,
    Quantity,
    Sampling,
)
from .limits import normal_limits, sample_limits
from .mode_mixture import TRIVIAL_CHANGE
from .posterior import Posterior

__all__ = [
    "TRIVIAL_CHANGE",
    "AttributedRows",
    "BasePosterior",
    "CovarianceLike",
    "Departure",
    "Kind",
    "OutcomeModel",
    "Posterior",
    "Quantity",
    "Sampling",
    "normal_limits",
    "sample_limits",
]
