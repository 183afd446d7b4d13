"""The fitted latent AR(1) process, and its predictions."""

from dataclasses import dataclass

import numpy as np

from ..._frame.grid import SERIES_SPACING
from ..._state import record
from ..._typing import Array


def steps_between(earlier: Array, later: Array) -> Array:
    """Return the steps from one key to another, which are infinite between series."""
    steps = (later - earlier).astype(float)
    return np.where((steps >= 0) & (steps < SERIES_SPACING // 2), steps, np.inf)


@record("process")
@dataclass
class Process:
    """The posterior of the process, with one entry for each state in the order of ``keys``."""

    rho: float
    sd: float
    edf: float
    keys: Array
    mean: Array
    variance: Array
    next_covariance: Array  # with the following state
    with_fixed: Array  # with the rest of the linear predictor, averaged over the state's rows

    def predict(self, keys: Array) -> tuple[Array, Array, Array]:
        """Return the mean, the variance and `with_fixed` of the process at ``keys``.

        By the Markov property, a state depends on the fitted ones only through the nearest on
        either side (Rue and Held 2005, section 2.2).
        """
        keys = np.asarray(keys, dtype=np.int64)
        after = np.searchsorted(self.keys, keys, "right")
        left, right = np.maximum(after - 1, 0), np.minimum(after, len(self.keys) - 1)
        a = self.rho ** steps_between(self.keys[left], keys)
        b = self.rho ** steps_between(keys, self.keys[right]) * (after < len(self.keys))
        joint = 1 - (a * b) ** 2
        on_left, on_right = a * (1 - b * b) / joint, b * (1 - a * a) / joint
        variance = self.sd**2 * (1 - a * a) * (1 - b * b) / joint
        variance += on_left**2 * self.variance[left] + on_right**2 * self.variance[right]
        variance += 2 * on_left * on_right * self.next_covariance[left]
        mean = on_left * self.mean[left] + on_right * self.mean[right]
        return mean, variance, on_left * self.with_fixed[left] + on_right * self.with_fixed[right]
