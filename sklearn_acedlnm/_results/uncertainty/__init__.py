"""From the posterior of the coefficients to an interval for anything that depends on them.

`interface` says what a result asks of any posterior, and `posterior` is that of a single fit: a
mixture of normal distributions. Its components come from the smoothing parameters (`smoothing` for
one of them, `mode_mixture` for all at one mode), and from rival modes of the lag weights.
`form_average` mixes the posteriors of two fits. `mixture` finds the quantiles of a mixture, and
`limits` those of one normal distribution or of draws. docs/method.md gives the reasons.
"""

from .form_average import FormAverage, in_own_form
from .interface import (
    BasePosterior,
    CoefficientDraws,
    Comparison,
    CovarianceLike,
    Kind,
    Point,
    Quantity,
    Sampling,
)
from .limits import normal_limits, sample_limits, widened_to_band
from .mixture import NormalMixture
from .mode_mixture import TRIVIAL_CHANGE
from .posterior import Posterior, at_least, covariance_root, limits_about

__all__ = [
    "TRIVIAL_CHANGE",
    "BasePosterior",
    "CoefficientDraws",
    "Comparison",
    "CovarianceLike",
    "FormAverage",
    "Kind",
    "NormalMixture",
    "Point",
    "Posterior",
    "Quantity",
    "Sampling",
    "at_least",
    "covariance_root",
    "in_own_form",
    "limits_about",
    "normal_limits",
    "sample_limits",
    "widened_to_band",
]
