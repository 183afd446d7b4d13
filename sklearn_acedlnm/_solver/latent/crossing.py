"""The posterior precision of a process and of strata together, factored.

Each row has one state u of the process and one intercept a of a stratum. With C the sum of W over
the rows of each stratum and state, and with the diagonal sums D_u and D_a, that precision is

    [ D_u + Q   C'  ]
    [    C      D_a ].

Either set is eliminated in linear time, and links the other. `StrataFirst` leaves a matrix of the
states, with a band as wide as the longest stratum. `ProcessFirst` leaves a dense one of the strata,
which is the smaller where those are few and long. Vectors hold the states and then the intercepts.
"""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np
from scipy import linalg

from ..._common.aliases import Array
from ..._frame.table import memory
from ..._sparse import Front, FrontalFactor
from .priors import ProcessPrior

# The fewest states that are eliminated at once. Fewer would spend their time in Python.
_SHORTEST_RUN = 32
_COPIES = 8  # about how many factors, of different points, a fit holds at its peak


class Covariances(NamedTuple):
    """The entries of the inverse that a fit needs."""

    variance: Array  # (n_states,)
    next_covariance: Array  # (n_states,): with the following state
    of_rows: Array  # (n_rows,): the variance of each row's u + a


class CrossedFactor(Protocol):
    """The factored precision. Its ``log_determinant`` is less log|Q| and less log|D_a|."""

    log_determinant: float

    def solve(self, right: Array) -> Array:
        """Return the inverse times a vector or a matrix."""

    def covariances(self) -> Covariances: ...


class Crossing:
    """How the rows' ``states`` and ``strata`` meet. It chooses the cheaper way to factor.

    The states are cut into runs that are no shorter than any stratum. So the strata that begin in a
    run end within the next, and their part of C is a dense *slab* of two runs' width.
    """

    def __init__(self, states: Array, strata: Array) -> None:
        self.states, self.strata = states, strata
        self.n_states, self.n_strata = n_states, n_strata = states.max() + 1, strata.max() + 1
        first, last = np.full(n_strata, n_states), np.zeros(n_strata, int)
        np.minimum.at(first, strata, states)
        np.maximum.at(last, strata, states)

        run = max(int((last - first).max()) + 1, _SHORTEST_RUN)
        self.process_first = n_strata < run
        if self.process_first or 2 * run > n_states:
            run = n_states
        starts = np.arange(0, n_states, run)
        widths = np.minimum(2 * run, n_states - starts)
        homes = first // run
        counts = np.bincount(homes, minlength=len(starts))
        _check_memory(counts @ widths + (0 if self.process_first else 2 * run * n_states), run)

        self.members = np.split(np.argsort(homes, kind="stable"), counts.cumsum()[:-1])
        self.windows = [slice(a, a + width) for a, width in zip(starts, widths, strict=True)]
        self.fronts = []
        for number, window in enumerate(self.windows):
            own, border = np.split(np.arange(window.start, window.stop), [run])
            parent = number + 1 if len(border) else None
            self.fronts.append(Front(own, border, parent, np.arange(len(border))))

        # Each row's cell, with the slabs laid end to end.
        self._ends = (counts * widths).cumsum()
        offsets = np.empty(n_strata, int)
        for members, end, start, width in zip(
            self.members, self._ends, starts, widths, strict=True
        ):
            offsets[members] = end - width * np.arange(len(members), 0, -1) - start
        self.cells = offsets[strata] + states

    def slabs(self, by_cell: Array) -> list[Array]:
        """Return views of a value for each cell, as a matrix for each run."""
        parts = zip(np.split(by_cell, self._ends[:-1]), self.windows, strict=True)
        return [part.reshape(-1, window.stop - window.start) for part, window in parts]

    def by_cell(self, values: Array) -> Array:
        return np.bincount(self.cells, values, self._ends[-1])

    def sums(self, values: Array) -> Array:
        """Return the sum of the rows' values for each state, and then for each stratum."""
        return np.concatenate([np.bincount(self.states, values), np.bincount(self.strata, values)])

    def factor(self, prior: ProcessPrior, weight: Array) -> CrossedFactor:
        """Factor the precision, given each row's W."""
        return (ProcessFirst if self.process_first else StrataFirst)(self, prior, weight)


def _check_memory(n_numbers: int, run: int) -> None:
    needed = _COPIES * memory.BYTES_A_NUMBER * n_numbers
    if needed > memory.NEGLIGIBLE_BYTES and needed > memory.available_bytes():
        raise ValueError(
            f"The strata link up to {run:,} times of the latent process, which needs about "
            f"{needed / 1e9:.1f} GB of memory, more than this process can get. Use shorter strata, "
            "such as those of each year, or let all groups share one Autoregressive term."
        )


class StrataFirst:
    """Eliminates the strata, which leaves K = D_u + Q - C' D_a^-1 C, and then run after run."""

    def __init__(self, crossing: Crossing, prior: ProcessPrior, weight: Array) -> None:
        self.crossing = crossing
        state_weight, self.stratum_weight = np.split(crossing.sums(weight), [crossing.n_states])
        # The slabs of D_a^-1 C: each state's share of a stratum's weight.
        self.shares = crossing.slabs(
            crossing.by_cell(weight / self.stratum_weight[crossing.strata])
        )
        diagonal, beside = prior.bands()
        self.factor = FrontalFactor(crossing.fronts, self._fronts(diagonal + state_weight, beside))
        self.log_determinant = self.factor.log_determinant + np.log(prior.innovation[:-1]).sum()

    def _fronts(self, diagonal: Array, beside: Array) -> Iterator[Array]:
        crossing = self.crossing
        for front, members, shares in zip(
            crossing.fronts, crossing.members, self.shares, strict=True
        ):
            root = np.sqrt(self.stratum_weight[members])[:, None] * shares
            matrix = -(root.T @ root)
            own = np.arange(len(front.own))
            matrix[own, own] += diagonal[front.own]
            linked = own[own + 1 < len(matrix)]
            matrix[linked, linked + 1] += beside[front.own[linked]]
            matrix[linked + 1, linked] += beside[front.own[linked]]
            yield matrix

    def solve(self, right: Array) -> Array:
        crossing = self.crossing
        states, strata = np.split(right.reshape(len(right), -1).copy(), [crossing.n_states])
        runs = list(zip(crossing.windows, crossing.members, self.shares, strict=True))
        for window, members, shares in runs:
            states[window] -= shares.T @ strata[members]
        states = self.factor.solve(states)
        strata /= self.stratum_weight[:, None]
        for window, members, shares in runs:
            strata[members] -= shares @ states[window]
        return np.concatenate([states, strata]).reshape(right.shape)

    def covariances(self) -> Covariances:
        """Given the states, an intercept is minus their weighted mean, with variance 1 / D_a."""
        crossing = self.crossing
        variance, next_covariance = np.zeros((2, crossing.n_states))
        by_cell = []
        for number, inverse in self.factor.inverses():
            window, shares = crossing.windows[number], self.shares[number]
            variance[window] = inverse.diagonal()
            next_covariance[window][:-1] = inverse.diagonal(1)
            with_mean = shares @ inverse
            of_strata = (with_mean * shares).sum(axis=1)
            of_strata += 1 / self.stratum_weight[crossing.members[number]]
            by_cell.append((of_strata[:, None] - 2 * with_mean + inverse.diagonal()).ravel())
        return Covariances(variance, next_covariance, np.concatenate(by_cell[::-1])[crossing.cells])


class ProcessFirst:
    """Eliminates the process by Kalman's filter, which leaves D_a - C G for G = (D_u + Q)^-1 C'."""

    def __init__(self, crossing: Crossing, prior: ProcessPrior, weight: Array) -> None:
        self.crossing = crossing
        state_weight, stratum_weight = np.split(crossing.sums(weight), [crossing.n_states])
        (cross,) = crossing.slabs(crossing.by_cell(weight))
        self.kalman = prior.factor(state_weight)
        self.response = cross.T.copy()
        self.kalman.solve_columns(self.response)
        self.cholesky = linalg.cho_factor(
            np.diag(stratum_weight) - cross @ self.response, check_finite=False
        )
        of_strata = np.log(self.cholesky[0].diagonal() ** 2 / stratum_weight).sum()
        self.log_determinant = self.kalman.log_determinant() + of_strata

    def solve(self, right: Array) -> Array:
        states, strata = np.split(right.reshape(len(right), -1).copy(), [self.crossing.n_states])
        strata = linalg.cho_solve(
            self.cholesky, strata - self.response.T @ states, check_finite=False
        )
        self.kalman.solve_columns(states)
        return np.concatenate([states - self.response @ strata, strata]).reshape(right.shape)

    def covariances(self) -> Covariances:
        """Given the intercepts a, the states have the mean -G a, and the smoother's covariance."""
        states, strata = self.crossing.states, self.crossing.strata
        of_strata = linalg.cho_solve(self.cholesky, np.eye(self.crossing.n_strata))
        spread, smoothed = self.response @ of_strata, self.kalman.variances()
        variance = smoothed + (spread * self.response).sum(axis=1)
        with_next = self.kalman.gain[1:-1] * smoothed[1:]
        with_next += (spread[:-1] * self.response[1:]).sum(axis=1)
        of_rows = variance[states] - 2 * spread[states, strata] + of_strata.diagonal()[strata]
        return Covariances(variance, np.append(with_next, 0.0), of_rows)
