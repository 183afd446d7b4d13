"""The model of one site's readings, and the true exposure's distribution given them.

With the mean taken off, monitor j reads y[t, j] = z[t] + e[t, j] at step t. The true exposure is
z = slow + fast: an AR(1) for trends and for years that differ, and an AR(2) for the weather. Each
monitor's error e is an AR(1). These processes are the *chains*, in that order. Each has a row of
three *parameters*: its log standard deviation, and the arctanh of two partial autocorrelations.

The unknown *states* s are slow[t] and z[t], step by step. End to end, the chains are ξ = Z s - y,
and their standardized innovations ε = A ξ are independent. So with B = A Z, the states given the
readings are normal, with the banded precision H = B'B and the mean H⁻¹ B'A y.
"""

import numpy as np
from scipy import linalg, sparse

from ..._common.aliases import Array
from .banded import inverse_band

SLOW, FAST, FIRST_MONITOR = 0, 1, 2
# After a longer gap an error starts afresh, which keeps the band of H narrow. Monitors that sample
# one day in six are still within it.
_LONGEST_MEMORY = 6


class Chains:
    """Where the chains' values lie. ``is_read``, (n_steps, n_monitors), marks the readings."""

    def __init__(self, is_read: Array) -> None:
        n_steps = len(is_read)
        monitors, steps = np.nonzero(is_read.T)
        self.chain = np.r_[np.repeat([SLOW, FAST], n_steps), FIRST_MONITOR + monitors]
        self.step = np.r_[np.tile(np.arange(n_steps), 2), steps]

        # Each value is one state, but for the fast chain's z - slow.
        self.states = np.array([2 * self.step + (self.chain != SLOW), 2 * self.step])
        self.signs = np.array([np.ones(len(self.step)), -1.0 * (self.chain == FAST)])
        rows = np.tile(np.arange(len(self.step)), 2)
        self.Z = sparse.csr_array((self.signs.ravel(), (rows, self.states.ravel())))
        self.Z.eliminate_zeros()

        # A value follows the one before it by a gap, or starts afresh, which is written as 0.
        gaps = np.diff(self.step, prepend=0)
        gaps[(np.diff(self.chain, prepend=-1) > 0) | (gaps > _LONGEST_MEMORY)] = 0
        self.width = 2 * max(gaps.max(), 2) + 2
        # Few kinds of value differ in their coefficients: by chain, gap, and use of a second lag.
        kinds = [self.chain, gaps, (self.chain == FAST) & (self.step > 1)]
        self.uses = np.array([np.ones(len(gaps), bool), gaps > 0, kinds[2]])  # lags 0, 1 and 2
        shape = [each.max() + 1 for each in kinds]
        self._kind = np.ravel_multi_index(kinds, shape)
        self._kinds = np.indices(shape).reshape(3, -1)

    def of_readings(self, values: Array) -> Array:
        """Return y, from an array that has an entry or a row for each step and monitor."""
        read = self.chain >= FIRST_MONITOR
        y = np.zeros((len(read), *values.shape[2:]))
        y[read] = values[self.step[read], self.chain[read] - FIRST_MONITOR]
        return y

    def coefficients(self, parameters: Array) -> Array:
        """Return c, of shape (3, n_values), with ε[i] = Σ c[k, i] ξ[i - k] (Durbin–Levinson)."""
        chain, gap, has_second = self._kinds
        first = (gap > 0) * np.tanh(parameters[chain, 1]) ** gap
        second = has_second * np.tanh(parameters[chain, 2])
        sd = np.exp(parameters[chain, 0]) * np.sqrt((1 - first**2) * (1 - second**2))
        return (np.array([np.ones(len(sd)), first * (second - 1), -second]) / sd)[:, self._kind]


def as_matrix(coefficients: Array) -> sparse.dia_array:
    """Return the lower triangular A that has these `Chains.coefficients`."""
    return sparse.diags_array([coefficients[k, k:] for k in range(3)], offsets=[0, -1, -2])


class Smoother:
    """The states given all readings, at some ``parameters``."""

    def __init__(self, chains: Chains, parameters: Array) -> None:
        self.chains, self.parameters = chains, parameters
        self.coefficients = chains.coefficients(parameters)
        self.A = as_matrix(self.coefficients).tocsr()
        self.B = self.A @ chains.Z
        lower = sparse.tril(self.B.T @ self.B)
        band = np.zeros((chains.width, lower.shape[0]))
        band[lower.row - lower.col, lower.col] = lower.data
        self.factor = linalg.cholesky_banded(band, lower=True, check_finite=False)

    def solve(self, right: Array) -> Array:
        """Return H⁻¹ ``right``."""
        return linalg.cho_solve_banded((self.factor, True), right, check_finite=False)

    def mean(self, y: Array) -> Array:
        """Return the expected states."""
        return self.solve(self.B.T @ (self.A @ y))

    def chain_covariances(self) -> Array:
        """Return the covariance of ξ[i] and ξ[i - k] at (k, i), wherever an innovation has both."""
        chains, found = self.chains, np.zeros(self.coefficients.shape)
        covariance = inverse_band(self.factor)
        for k, own, other in np.ndindex(3, 2, 2):
            signs = chains.signs[own] * np.roll(chains.signs[other], k)
            at = np.flatnonzero(signs * chains.uses[k])
            one, two = chains.states[own, at], chains.states[other, at - k]
            found[k, at] += signs[at] * covariance[abs(one - two), np.minimum(one, two)]
        return found


def smoothed(readings: Array, parameters: Array, n_lags: int = 1) -> tuple[Array, Array]:
    """Return the mean of z given all ``readings``, and its covariances, (n_lags, n_steps).

    Entry (k, t) is that of steps t and t + k.
    """
    chains = Chains(~np.isnan(readings))
    smoother = Smoother(chains, parameters)
    wide = np.pad(smoother.factor, ((0, max(2 * n_lags - chains.width, 0)), (0, 0)))
    covariances = inverse_band(wide)[: 2 * n_lags : 2, 1::2]
    return smoother.mean(chains.of_readings(readings))[1::2], covariances


def filtered(readings: Array, parameters: Array) -> tuple[Array, Array]:
    """Return the mean and the variance given the readings up to each step, by Kalman's filter.

    Its state holds the chains, and last the fast one's value a step earlier.
    """
    variances, (first, second) = np.exp(2 * parameters[:, 0]), np.tanh(parameters[:, 1:]).T
    transition = np.diag([*(first * (1 - second)), 0.0])
    transition[FAST, -1], transition[-1, FAST] = second[FAST], 1.0
    noise = np.diag([*(variances * (1 - first**2) * (1 - second**2)), 0.0])
    true = np.isin(np.arange(len(noise)), [SLOW, FAST]).astype(float)
    monitors = true + np.eye(len(noise))[FIRST_MONITOR:-1]

    mean, covariance = np.zeros(len(noise)), linalg.solve_discrete_lyapunov(transition, noise)
    moments = np.empty((2, len(readings)))
    for step, (values, is_read) in enumerate(zip(readings, ~np.isnan(readings), strict=True)):
        if is_read.any():
            seen = monitors[is_read]
            cross = seen @ covariance
            gain = np.linalg.solve(cross @ seen.T, cross).T
            mean = mean + gain @ (values[is_read] - seen @ mean)
            covariance = covariance - gain @ cross
        moments[:, step] = true @ mean, true @ covariance @ true
        mean, covariance = transition @ mean, transition @ covariance @ transition.T + noise
        covariance = (covariance + covariance.T) / 2
    return moments[0], moments[1:].clip(0.0)
