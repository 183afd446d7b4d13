"""Eliminate latent states from the information, one run of states at a time.

With B = Z'WJ and S = (Z'WZ + Q)^-1, the Schur complement is J'WJ - B'SB, and M = SB says how the
states make up for a change in the coefficients. Both come from running the Kalman filter down
the columns of B. A segment holds only the columns that its own rows touch. Since the states are
Markov, all earlier segments act on it through one vector, and so do all later ones; each is
carried as one more column. Nothing of the size of rows times columns is ever kept.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._terms import Block, IndexBlock
from ..._typing import Array
from ..kernels import add_gram, add_product, aligned_zeros, distinct, tall_product
from ..kernels import passes as kernels
from ..likelihood import LARGE_FACTOR, Chunk, RowState, StateTerms, Workspace
from . import kalman
from .kalman import KalmanFactor

SEGMENT_STATES = 2048  # few enough for B to stay in the second-level cache
_CALL_COST = 2e6  # what one more segment costs, in multiplications
_EARLIER, _LATER = -2, -1  # the two carried columns


def segment_length(blocks: list[Block], rows_by_state: Array, starts: Array) -> int:
    """Return the cheapest number of states in a segment; large factors widen long segments."""
    factors = [b for b in blocks if isinstance(b, IndexBlock) and b.size > LARGE_FACTOR]
    n_states, costs = len(starts) - 1, {}
    for length in SEGMENT_STATES >> np.arange(7 if factors else 1):
        first = max(n_states - length, 0) // 2
        rows = rows_by_state[starts[first] : starts[min(first + length, n_states)]]
        width = LARGE_FACTOR + sum(len(np.unique(factor.index[rows])) for factor in factors)
        costs[int(length)] = _CALL_COST / min(length, n_states) + width**2
    return min(costs, key=costs.__getitem__)


def cut_states(begins: Array, barriers: Array, starts: Array, length: int, n_rows: int) -> Array:
    """Return the bounds of segments of about ``length`` states and ``n_rows`` rows at most.

    A segment holds whole series, whose first states are ``begins``, or part of one series. It
    ends at each of the ``barriers``. Both end with the number of states.
    """
    bounds = [0]
    while (first := bounds[-1]) < begins[-1]:
        fitting = np.searchsorted(starts, starts[first] + n_rows, "right") - 1
        reach = max(min(first + length, fitting), first + 1)
        reach = min(reach, barriers[np.searchsorted(barriers, first, "right")])
        stop = begins[np.searchsorted(begins, reach, "right") - 1]
        if stop > first:
            bounds.append(stop)
        else:
            stop = begins[np.searchsorted(begins, first, "right")]
            n_parts = -(-(stop - first) // (reach - first))
            n_parts += n_parts % 2 * (n_parts < stop - first)  # so that two threads share evenly
            bounds += (first + np.arange(1, n_parts + 1) * (stop - first) // n_parts).tolist()
    return np.array(bounds)


class Segment:
    """A run of states, with the chunks that hold its rows; ``numbers`` are theirs in the model."""

    def __init__(
        self, states: slice, numbers: range, chunks: Sequence[Chunk], of_rows: Array
    ) -> None:
        self.states, self.numbers, self.chunks = states, numbers, chunks
        self.n_states, self.columns = states.stop - states.start, chunks[0].columns
        self.of_rows = [(of_rows[chunk.rows] - states.start).astype(np.uint32) for chunk in chunks]
        # Of several chunks, each works on its own states and columns, which are then put in place.
        self._parts = []
        if len(chunks) > 1:
            self.columns = np.unique(np.concatenate([chunk.columns for chunk in chunks]))
            for chunk, local in zip(chunks, self.of_rows, strict=True):
                own, index = distinct(local.astype(np.intp))
                places = np.searchsorted(self.columns, chunk.columns)
                self._parts.append((own, index.astype(np.uint32), places))
        # With the two carried columns, a multiple of four.
        used = np.trim_zeros(self.columns + 1, "b") - 1
        self.columns = np.append(used, np.full(-(len(used) + 2) % 4, -1))

    def _filtered(
        self, rows: Sequence[RowState], gain: Array, scale: Array, space: Workspace
    ) -> tuple[Array, Array]:
        """Return diag(``scale``) L^-1 B with the carried columns, and its last unscaled row."""
        matrix = space.zeros("filtered", self.n_states, len(self.columns) + 2)
        if not self._parts:
            self.chunks[0].add_rows_by_state(rows[self.numbers[0]], self.of_rows[0], matrix)
        for number, chunk, part in zip(self.numbers, self.chunks, self._parts, strict=False):
            own, index, places = part
            local = space.zeros("part", len(own), len(places))
            chunk.add_rows_by_state(rows[number], index, local)
            kernels.add_at(local, own, places, matrix)
        matrix[0, _EARLIER] = 1.0
        last = np.empty(matrix.shape[1])
        kalman.filter_columns(gain[self.states], scale, matrix, last)
        return matrix, last

    def gram(
        self, rows: Sequence[RowState], factor: KalmanFactor, space: Workspace
    ) -> tuple[Array, Array]:
        """Return the lower triangle of the segment's part of B'SB, and the filter's last row."""
        scale = np.sqrt(factor.conditional[self.states])
        matrix, last = self._filtered(rows, factor.gain, scale, space)
        gram = aligned_zeros(len(last), len(last))
        add_gram(matrix, matrix, 0, len(last), gram)
        return gram, last

    def differentiate(
        self,
        rows: Sequence[RowState],
        factor: KalmanFactor,
        inverses: tuple[Array, Array],
        exact: bool,
        by_state: Array,
        space: Workspace,
    ) -> tuple[Array, float]:
        """Do `Chunk.differentiate` with the states; ``inverses`` are V here and in raw columns.

        ``by_state`` is the segment's part of `StateTable`. The vectors that are returned are the
        chunks' two, with the states held, and then M' times the table's leading columns.
        """
        local_inverse, raw_inverse = inverses
        smoothed, _ = self._filtered(rows, factor.gain, factor.conditional[self.states], space)
        smoothed[-1, _LATER] = factor.gain[self.states.stop]
        kalman.smooth_columns(factor.gain[self.states], smoothed)
        spread = tall_product(smoothed, local_inverse, out=space.empty("spread", *smoothed.shape))
        kalman.add_coefficient_variance(smoothed, spread, by_state)
        variance = by_state[:, StateTable.VARIANCE].copy()

        vectors, by_psi = np.zeros((smoothed.shape[1], 2 + StateTable.N_LEADING)), 0.0
        for k, (number, chunk) in enumerate(zip(self.numbers, self.chunks, strict=True)):
            terms = StateTerms(self.of_rows[k], spread, variance, by_state)
            if self._parts:
                own, index, places = self._parts[k]
                part = spread[own].take(places, axis=1)
                terms = StateTerms(index, part, variance[own], by_state[own])
            pair, change = chunk.differentiate(rows[number], raw_inverse, exact, space, terms)
            by_psi += change
            if self._parts:
                by_state[own] = terms.by_state
                np.add.at(vectors[:, :2], places, pair.T)
            else:
                n_shared = min(len(self.columns), pair.shape[1])  # the rest is padding
                vectors[:n_shared, :2] = pair.T[:n_shared]
        through = np.zeros((smoothed.shape[1], StateTable.WIDTH))
        add_product(smoothed, by_state, through)
        vectors[:, 2:] = through[:, : StateTable.N_LEADING]
        return vectors, by_psi


class StateTable:
    """The columns of the table, by state, that the pass for LAML's gradient reads and fills."""

    LOG_DETERMINANT, SCORE_BY_PSI, WITH_FIXED = 0, 1, 2  # see `log_determinant_gradient`
    FORCES = slice(3, 5)
    VARIANCE, NEXT_COVARIANCE = 6, 7  # see `kalman.add_coefficient_variance`
    N_LEADING, WIDTH = 5, 8  # a multiple of four


class Carried(NamedTuple):
    """The vectors that the carried columns stand for, one row for each segment of a series."""

    earlier: Array  # the filter's state on entering the segment
    later: Array  # the row of M at the first state after it


class Series:
    """The segments of one long series; or one segment of whole series, which carries nothing."""

    def __init__(self, segments: list[Segment], n_raw_core: int) -> None:
        self.segments, self.n_raw_core = segments, n_raw_core
        self.states = slice(segments[0].states.start, segments[-1].states.stop)
        self.columns = np.unique(np.concatenate([segment.columns for segment in segments]))
        self.places = [np.searchsorted(self.columns, segment.columns) for segment in segments]

    def _exchange(self, local: Array, columns: Array, raw: Array, sign: float) -> None:
        kernels.exchange(local, len(columns), columns, raw, self.n_raw_core, sign)

    def eliminate(
        self, grams: Iterator[tuple[Array, Array]], gain: Array, raw_information: Array
    ) -> Carried | None:
        """Subtract B'SB from the information, given the results of `Segment.gram`."""
        if len(self.segments) == 1:
            self._exchange(next(grams)[0], self.segments[0].columns, raw_information, -1.0)
            return None
        n, width = len(self.segments), len(self.columns)
        earlier, later, cross = np.zeros((3, n + 1, width))
        own, decay = np.zeros((2, n + 1))
        for k, (segment, places) in enumerate(zip(self.segments, self.places, strict=True)):
            gram, last = next(grams)
            self._exchange(gram, segment.columns, raw_information, -1.0)
            cross[k] = np.bincount(places, gram[_EARLIER, :_EARLIER], width)
            link = gain[segment.states.stop]
            own[k], decay[k] = gram[_EARLIER, _EARLIER], link * last[_EARLIER]
            earlier[k + 1] = link * np.bincount(places, last[:_EARLIER], width)
            earlier[k + 1] += decay[k] * earlier[k]
        half = earlier.T @ (cross + 0.5 * own[:, None] * earlier)
        self._exchange(half + half.T, self.columns, raw_information, -1.0)
        for k in range(n - 1, 0, -1):
            later[k - 1] = cross[k] + own[k] * earlier[k] + decay[k] * later[k]
        return Carried(earlier[:n], later[:n])

    def inverses(self, raw_inverse: Array, carried: Carried | None) -> Iterator[Array]:
        """Yield V in the columns of each segment, the carried ones included."""
        if carried is not None:
            whole = np.zeros((len(self.columns),) * 2)
            self._exchange(whole, self.columns, raw_inverse, 0.0)
            vectors = np.stack(carried, axis=1)
            images = (vectors.reshape(-1, len(whole)) @ whole).reshape(vectors.shape)
        for k, (segment, places) in enumerate(zip(self.segments, self.places, strict=True)):
            local = np.zeros((len(places) + 2,) * 2)
            self._exchange(local, segment.columns, raw_inverse, 0.0)
            if carried is not None:
                local[_EARLIER:, :_EARLIER] = images[k][:, places]
                local[:_EARLIER, _EARLIER:] = local[_EARLIER:, :_EARLIER].T
                local[_EARLIER:, _EARLIER:] = images[k] @ vectors[k].T
            yield local

    def add_vectors(self, k: int, vectors: Array, carried: Carried | None, raw: Array) -> None:
        """Add vectors in the columns of segment ``k`` to raw ones."""
        np.add.at(raw, self.segments[k].columns, vectors[:_EARLIER])
        if carried is not None:
            raw[self.columns] += np.stack([part[k] for part in carried], 1) @ vectors[_EARLIER:]


def link_segments(segments: list[Segment], begins: Array, n_raw_core: int) -> list[Series]:
    """Group the segments by series."""
    firsts = np.flatnonzero(np.isin([segment.states.start for segment in segments], begins))
    return [Series(segments[a:b], n_raw_core) for a, b in pairwise([*firsts, len(segments)])]
