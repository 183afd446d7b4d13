"""The Kalman filter and smoother of a scalar state, as a factorization of Z'WZ + Q.

Q, the precision of the states, is tridiagonal, so Z'WZ + Q = L D L' with L bidiagonal (Rue and
Held 2005, section 2.4). ``gain[t]`` is -L[t, t - 1], the gain of the smoother of Rauch, Tung and
Striebel (1965), and ``conditional[t]`` is 1 / D[t], a state's variance given the next state.
"""

from typing import NamedTuple

import numpy as np

from ..._jit import kernel
from ..._typing import Array

# What has decayed to this is as good as zero. Left to go on, it would become subnormal and slow.
_FLOOR = 1e-100


@kernel
def factorize(
    link: Array, innovation: Array, weight: Array, gain: Array, conditional: Array, growth: Array
) -> None:
    """Run the filter's variance recursion (Durbin and Koopman 2012, section 2.2)."""
    filtered = 0.0
    for t in range(len(weight) + 1):
        predicted = innovation[t] + link[t] * link[t] * filtered
        ratio = filtered / predicted
        gain[t] = link[t] * ratio
        if t > 0:
            conditional[t - 1] = innovation[t] * ratio
        if t < len(weight):
            growth[t] = weight[t] * predicted
            filtered = predicted / (1.0 + growth[t])


@kernel
def _solve_vector(gain: Array, conditional: Array, right: Array, out: Array) -> None:
    running = 0.0
    for t in range(len(out)):
        running = gain[t] * running + right[t]
        out[t] = running * conditional[t]
    running = 0.0
    for t in range(len(out) - 1, -1, -1):
        out[t] = running = gain[t + 1] * running + out[t]


@kernel
def _smoothed_variances(gain: Array, conditional: Array, out: Array) -> None:
    running = 0.0
    for t in range(len(out) - 1, -1, -1):
        out[t] = running = gain[t + 1] * gain[t + 1] * running + conditional[t]


@kernel
def filter_columns(gain: Array, scale: Array, matrix: Array, last: Array) -> None:
    """Replace ``matrix`` by diag(``scale``) L^-1 ``matrix``; ``last`` is the last unscaled row."""
    last[:] = 0.0
    for t in range(len(matrix)):
        factor, by = gain[t], scale[t]
        for j in range(len(last)):
            last[j] = running = factor * last[j] + (matrix[t, j] + _FLOOR)
            matrix[t, j] = by * running


@kernel
def smooth_columns(gain: Array, matrix: Array) -> None:
    """Replace ``matrix`` by L'^-1 ``matrix``."""
    for t in range(len(matrix) - 1, 0, -1):
        factor, earlier, later = gain[t], matrix[t - 1], matrix[t]
        for j in range(len(later)):
            earlier[j] += factor * later[j]


@kernel
def add_coefficient_variance(smoothed: Array, spread: Array, table: Array) -> None:
    """Add the diagonal of M V M' and the one beside it to the last two columns of ``table``.

    ``spread`` is M V, and its last column stands for the row of M after the last.
    """
    n_states, width = smoothed.shape
    for t in range(n_states):
        own, after, image = smoothed[t], smoothed[min(t + 1, n_states - 1)], spread[t]
        variance = covariance = 0.0
        for j in range(width):
            variance += own[j] * image[j]
            covariance += after[j] * image[j]
        table[t, -2] += variance
        table[t, -1] += covariance if t + 1 < n_states else image[width - 1]


@kernel
def add_by_state(states: Array, derivatives: Array, score: Array, weight: Array) -> None:
    """Add each row's score and weight to those of its state."""
    for row in range(len(states)):
        score[states[row]] += derivatives[0, row]
        weight[states[row]] += derivatives[1, row]


@kernel
def add_working(states: Array, derivatives: Array, eta: Array, fixed: Array, out: Array) -> None:
    """Add W times the working response at ``eta``, less ``fixed``, by state."""
    for row in range(len(states)):
        out[states[row]] += derivatives[0, row] + derivatives[1, row] * (eta[row] - fixed[row])


@kernel
def add_weighted(states: Array, weight: Array, matrix: Array, out: Array) -> None:
    """Add Z'W ``matrix`` to ``out``."""
    for row in range(len(states)):
        source, target = matrix[row], out[states[row]]
        for j in range(len(source)):
            target[j] += weight[row] * source[j]


@kernel
def shift_rows(states: Array, step: Array, eta: Array, derivatives: Array) -> float:
    """Move eta and the score with the states; return the change in d loglik / d psi."""
    change = 0.0
    for row in range(len(states)):
        shift = step[states[row]]
        eta[row] += shift
        derivatives[0, row] -= derivatives[1, row] * shift
        change += derivatives[3, row] * shift
    return change


class KalmanFactor(NamedTuple):
    """Z'WZ + Q in factored form; log(1 + ``growth``) adds up to its log determinant less Q's."""

    gain: Array  # one more than the states, with zero at both ends
    conditional: Array
    growth: Array

    def solve(self, right: Array) -> Array:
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
        return np.log1p(self.growth).sum()
