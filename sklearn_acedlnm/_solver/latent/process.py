"""The fitted latent AR(1) process, and its predictions."""

from dataclasses import dataclass

import numpy as np

from ..._common.aliases import Array
from ..._frame.grid import SERIES_SPACING
from ..._saving.state import record


def steps_between(earlier: Array, later: Array) -> Array:
    """Return the steps from one key to another: infinite between series, or backwards."""
    steps = (later - earlier).astype(float)
    return np.where((steps >= 0) & (steps < SERIES_SPACING // 2), steps, np.inf)


@record("process")
@dataclass
class Process:
    """The posterior of the process, with one entry for each state in the order of ``keys``."""

    rho: float
    sd: float
    edf: float
    keys: Array  # (n_states,): the series and time of each state, ascending
    mean: Array  # (n_states,)
    variance: Array  # (n_states,)
    next_covariance: Array  # (n_states,): with the following state
    with_fixed: Array  # (n_states,): covariance with the rest of eta, averaged over its rows

    def predict(self, keys: Array) -> tuple[Array, Array, Array]:
        """Return the mean, the variance and `with_fixed` of the process at ``keys``.

        By the Markov property, a state depends on the fitted ones only through the nearest on
        either side (Rue and Held 2005, section 2.2). If its correlations with those are a and b,

            u = (a (1 - b^2) u_left + b (1 - a^2) u_right) / (1 - a^2 b^2) + noise,
            var noise = sd^2 (1 - a^2) (1 - b^2) / (1 - a^2 b^2).
        """
        # 1. Find the neighbours. One that is missing, or in another series, has no correlation.
        keys = np.asarray(keys, dtype=np.int64)
        after = np.searchsorted(self.keys, keys, "right")
        left, right = np.maximum(after - 1, 0), np.minimum(after, len(self.keys) - 1)
        a = self.rho ** steps_between(self.keys[left], keys)
        b = np.where(after < len(self.keys), self.rho ** steps_between(keys, self.keys[right]), 0.0)

        # 2. Regress on them.
        denominator = 1 - (a * b) ** 2
        on_left, on_right = a * (1 - b * b) / denominator, b * (1 - a * a) / denominator
        variance = self.sd**2 * (1 - a * a) * (1 - b * b) / denominator

        # 3. Average over their posterior.
        variance += on_left**2 * self.variance[left] + on_right**2 * self.variance[right]
        variance += 2 * on_left * on_right * self.next_covariance[left]
        mean = on_left * self.mean[left] + on_right * self.mean[right]
        with_fixed = on_left * self.with_fixed[left] + on_right * self.with_fixed[right]
        return mean, variance, with_fixed
