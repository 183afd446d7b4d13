"""The Kalman filter and smoother of a scalar state, as a factorization of Z'WZ + Q.

The states follow u[t] = link[t] u[t - 1] + noise of variance innovation[t], so their prior
precision Q is tridiagonal. Z picks the state of each row, so Z'WZ is diagonal: it holds the total
weight of each state's rows. The posterior precision is therefore tridiagonal too, and

    Z'WZ + Q = L D L',

with L unit lower bidiagonal and D diagonal (Rue and Held 2005, section 2.4). Here

- ``gain[t]`` is -L[t, t - 1], the gain of the smoother of Rauch, Tung and Striebel (1965);
- ``conditional[t]`` is 1 / D[t], a state's posterior variance given the next state.

To apply L^-1 is to filter, forwards in time. To apply L'^-1 is to smooth, backwards.
"""

from typing import NamedTuple

import numpy as np

from ..._common.aliases import Array
from ..._jit import kernel

# The filter makes a column decay geometrically wherever its entries are zero. Left alone it would
# reach the subnormal numbers, on which arithmetic is very slow. So this is added to every entry: it
# is as good as zero, and even its square is far from subnormal.
_FLOOR = 1e-100


@kernel
def _factorize(
    link: Array, innovation: Array, weight: Array, gain: Array, conditional: Array, growth: Array
) -> None:
    """Run the filter's variance recursion (Durbin and Koopman 2012, section 2.2)."""
    filtered = 0.0  # the variance of the last state, given the rows up to its own
    for t in range(len(weight) + 1):
        # 1. Predict: the variance of state t, given the rows before it.
        predicted = innovation[t] + link[t] * link[t] * filtered
        # 2. Regress the last state on this one.
        ratio = filtered / predicted
        gain[t] = link[t] * ratio
        if t > 0:
            conditional[t - 1] = innovation[t] * ratio
        # 3. Update with the state's own rows: 1 / filtered = 1 / predicted + weight.
        if t < len(weight):
            growth[t] = weight[t] * predicted
            filtered = predicted / (1.0 + growth[t])


@kernel
def _solve_vector(gain: Array, conditional: Array, right: Array, out: Array) -> None:
    """Write L'^-1 D^-1 L^-1 ``right``."""
    filtered = 0.0
    for t in range(len(out)):
        filtered = gain[t] * filtered + right[t]
        out[t] = filtered * conditional[t]
    smoothed = 0.0
    for t in range(len(out) - 1, -1, -1):
        smoothed = gain[t + 1] * smoothed + out[t]
        out[t] = smoothed


@kernel
def _smoothed_variances(gain: Array, conditional: Array, out: Array) -> None:
    """Write var u[t] = gain[t + 1]^2 var u[t + 1] + conditional[t], from the last state back."""
    variance = 0.0
    for t in range(len(out) - 1, -1, -1):
        variance = gain[t + 1] * gain[t + 1] * variance + conditional[t]
        out[t] = variance


@kernel
def filter_columns(gain: Array, scale: Array, matrix: Array, last: Array) -> None:
    """Replace ``matrix`` by diag(``scale``) L^-1 ``matrix``; ``last`` is its last row unscaled."""
    last[:] = 0.0
    for t in range(len(matrix)):
        own_gain, own_scale = gain[t], scale[t]
        for j in range(len(last)):
            filtered = own_gain * last[j] + (matrix[t, j] + _FLOOR)
            last[j] = filtered
            matrix[t, j] = own_scale * filtered


@kernel
def smooth_columns(gain: Array, matrix: Array) -> None:
    """Replace ``matrix`` by L'^-1 ``matrix``."""
    for t in range(len(matrix) - 1, 0, -1):
        own_gain, earlier, later = gain[t], matrix[t - 1], matrix[t]
        for j in range(len(later)):
            earlier[j] += own_gain * later[j]


@kernel
def add_weighted(states: Array, weight: Array, matrix: Array, out: Array) -> None:
    """Add Z'W ``matrix`` to ``out``, ready to be filtered. ``states`` has each row's state."""
    for row in range(len(states)):
        source, target = matrix[row], out[states[row]]
        for j in range(len(source)):
            target[j] += weight[row] * source[j]


class KalmanFactor(NamedTuple):
    """Z'WZ + Q in factored form."""

    gain: Array  # (n_states + 1,): zero at both ends, and wherever a series begins
    conditional: Array  # (n_states,)
    growth: Array  # (n_states,): the share by which a state's own rows raise its precision

    @classmethod
    def of(cls, link: Array, innovation: Array, weight: Array) -> "KalmanFactor":
        """Factor the precision for the diagonal ``weight`` of Z'WZ."""
        n_states = len(weight)
        factor = cls(np.empty(n_states + 1), np.empty(n_states), np.empty(n_states))
        _factorize(link, innovation, weight, factor.gain, factor.conditional, factor.growth)
        return factor

    def solve(self, right: Array) -> Array:
        """Return (Z'WZ + Q)^-1 ``right``, for a vector."""
        out = np.empty(len(right))
        _solve_vector(self.gain, self.conditional, right, out)
        return out

    def solve_columns(self, matrix: Array, first: int = 0) -> None:
        """Solve in place, for whole series whose states begin at ``first``."""
        gain = self.gain[first:]
        filter_columns(gain, self.conditional[first:], matrix, np.empty(matrix.shape[1]))
        smooth_columns(gain, matrix)

    def variances(self) -> Array:
        """Return the diagonal of the inverse."""
        out = np.empty(len(self.conditional))
        _smoothed_variances(self.gain, self.conditional, out)
        return out

    def log_determinant(self) -> float:
        """Return log|Z'WZ + Q| - log|Q|."""
        return np.log1p(self.growth).sum()
