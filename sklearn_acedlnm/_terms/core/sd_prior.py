"""The prior of the standard deviation s of one component of an adaptive surface.

The columns are scaled so that, with s = 1 in all components, one standard deviation of exposure
moves the outcome by one of its own. On the scale of log s the prior density is proportional to

    s^a / (1 + s^2).

Below one it falls slowly, so a component that the data do not ask for becomes small. It never
becomes zero, which would give a weak effect an interval of no width (compare Chung and others
2013). Above one it has about the tail of a half-Cauchy, which leaves a strong effect alone.

The solver's parameter is log lambda = -2 log s.
"""

import numpy as np
from scipy import special

from ..._common.aliases import Array

# a. With no information a component keeps about this many degrees of freedom. The prior's median is
# near 0.5^(1 / a) = 0.1. For daily deaths that is a rate ratio of about 1.005 for one SD of
# exposure, the size of published effects of pollution. A lower one would shrink slow effects more,
# since the data say little of them, and a higher one would widen all intervals.
POWER = 0.3
_LOG_NORMALIZER = np.log(np.pi / np.sin(np.pi * POWER / 2))  # the integral over log lambda


def log_density(log_lambda: Array) -> Array:
    """Return the log of the prior density of log lambda."""
    return -POWER / 2 * log_lambda - np.logaddexp(0, -log_lambda) - _LOG_NORMALIZER


def slope(log_lambda: Array) -> Array:
    """Return the derivative of `log_density`."""
    return special.expit(-log_lambda) - POWER / 2


def curvature(log_lambda: Array) -> Array:
    """Return minus the second derivative of `log_density`."""
    return special.expit(-log_lambda) * special.expit(log_lambda)
