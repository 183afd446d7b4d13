"""Eliminate latent states from the information, one run of states at a time.

Let B = Z'WJ, and let S = (Z'WZ + Q)^-1 = L'^-1 D^-1 L^-1 as in `kalman`. With the states profiled
out, the information in the coefficients is the Schur complement

    J'WJ - B'SB,    where B'SB = Y'Y for Y = D^(-1/2) L^-1 B.

When the coefficients change, the states make up for it by -M times that change, where M = SB. So Y
comes from running the Kalman filter down the columns of B, and M from smoothing after that.

B has a row for each state and a column for each coefficient, and is too large to keep. It is
made for one *segment* of states at a time, in only the columns that the segment's rows touch. Since
the states are Markov, the rest of a series acts on a segment through just two vectors:

- *earlier*, what the filter brings to the segment's first state;
- *later*, the row of M at the first state after the segment.

A segment need not know them. Filtering and smoothing are linear, so it carries two more columns,
which hold its response to a unit of each. `SegmentChain` then finds the vectors from the segments'
results and puts them in. So segments are independent, and can run in threads.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._common.aliases import Array
from ..._terms import Block, IndexBlock
from ..kernels import (
    add_gram,
    add_product,
    aligned_zeros,
    distinct,
    padded_size,
    scatter,
    tall_product,
)
from ..kernels.determinant import StatePosterior
from ..likelihood import LARGE_FACTOR, Chunk, ChunkFit, Workspace
from . import kalman, state_sums
from .kalman import KalmanFactor

SEGMENT_STATES = 2048  # the most in a segment: few enough for B to stay in the second-level cache
_N_LENGTHS = 7  # with large factors, that many lengths are tried, each half of the last
_SEGMENT_COST = 2e6  # about what the calls for one more segment cost, in multiplications

# The two carried columns come after a segment's own.
_N_CARRIED = 2
_EARLIER, _LATER = -2, -1
_OWN, _CARRIED = slice(None, -_N_CARRIED), slice(-_N_CARRIED, None)

# The columns of the vectors of `Segment.differentiate`: the two of `Chunk.differentiate`, in which
# the states are held, and then M' times each of the derivatives in the table of `state_sums`.
STATES_HELD, THROUGH_STATES = slice(0, 2), slice(2, None)
N_VECTORS = 2 + state_sums.N_DERIVATIVES


def segment_length(blocks: list[Block], rows_by_state: Array, row_starts: Array) -> int:
    """Return the cheapest number of states in a segment.

    Each state costs the square of its segment's width, and a share of the segment's fixed cost. A
    longer segment meets more levels of a large factor, and so is wider. Each length is tried on
    the middle states, whose rows are ``rows_by_state[row_starts[first]:row_starts[stop]]``.
    """
    factors = [b for b in blocks if isinstance(b, IndexBlock) and b.size > LARGE_FACTOR]
    if not factors:
        return SEGMENT_STATES
    n_states = len(row_starts) - 1

    def cost(length: int) -> float:
        first = max(n_states - length, 0) // 2
        rows = rows_by_state[row_starts[first] : row_starts[min(first + length, n_states)]]
        # The other blocks are taken to be about as wide as a factor that is just not large.
        width = LARGE_FACTOR + sum(len(np.unique(factor.index[rows])) for factor in factors)
        return _SEGMENT_COST / min(length, n_states) + width**2

    return min((SEGMENT_STATES // 2**halvings for halvings in range(_N_LENGTHS)), key=cost)


def cut_states(
    series_starts: Array, barriers: Array, row_starts: Array, length: int, n_rows: int
) -> Array:
    """Return the bounds of segments of at most about ``length`` states and ``n_rows`` rows.

    A segment holds whole series, or part of one series, and never crosses one of the ``barriers``.
    ``series_starts`` and ``barriers`` number states, and both end with the number of states.
    ``row_starts`` counts the rows before each state.
    """
    bounds, n_states = [0], series_starts[-1]
    while (first := bounds[-1]) < n_states:
        # 1. Find how far the next segment may reach. It takes at least one state.
        within_rows = np.searchsorted(row_starts, row_starts[first] + n_rows, "right") - 1
        reach = max(min(first + length, within_rows), first + 1)
        reach = min(reach, barriers[np.searchsorted(barriers, first, "right")])
        # 2. Take as many whole series as fit.
        stop = series_starts[np.searchsorted(series_starts, reach, "right") - 1]
        if stop > first:
            bounds.append(stop)
            continue
        # 3. If none does, cut the next series into equal parts: an even number of them where
        #    possible, so that two threads share them evenly.
        n_in_series = series_starts[np.searchsorted(series_starts, first, "right")] - first
        n_parts = math.ceil(n_in_series / (reach - first))
        if n_parts % 2 == 1 and n_parts < n_in_series:
            n_parts += 1
        bounds += (first + np.arange(1, n_parts + 1) * n_in_series // n_parts).tolist()
    return np.array(bounds)


class _ChunkPlace(NamedTuple):
    """Where one of several chunks lies in their segment."""

    states: Array  # (n_own_states,): the segment's states that the chunk's rows have
    of_rows: Array  # (n_rows,) uint32: which of those each row has
    columns: Array  # (n_columns,): the segment's column for each of the chunk's


class SegmentGram(NamedTuple):
    """A segment's part of B'SB, in its own columns and the carried ones."""

    gram: Array  # (width, width): the lower triangle of Y'Y
    last: Array  # (width,): the last row of L^-1 B


class Segment:
    """A run of states, with the chunks that hold its rows.

    Attributes
    ----------
    states : slice
        The states, as the model numbers them.
    numbers : range
        The positions of the chunks among the model's.
    of_rows : list of ndarray
        For each chunk, the state of each of its rows, counted from the segment's first.
    columns : ndarray of shape (width - 2,)
        The raw columns that the chunks touch, padded so that the width is a multiple of four.
    """

    def __init__(
        self, states: slice, numbers: range, chunks: Sequence[Chunk], of_rows: Array
    ) -> None:
        self.states, self.numbers, self.chunks = states, numbers, chunks
        self.n_states = states.stop - states.start
        self.of_rows = [(of_rows[chunk.rows] - states.start).astype(np.uint32) for chunk in chunks]

        # A lone chunk works directly in the segment's matrices. Of several, each works on its own
        # states and columns, which are then put in place.
        columns = chunks[0].columns
        self._places: list[_ChunkPlace] = []
        if len(chunks) > 1:
            columns = np.unique(np.concatenate([chunk.columns for chunk in chunks]))
            for chunk, local in zip(chunks, self.of_rows, strict=True):
                own, index = distinct(local.astype(np.intp))
                own_columns = np.searchsorted(columns, chunk.columns)
                self._places.append(_ChunkPlace(own, index.astype(np.uint32), own_columns))

        # Replace any padding at the end by what the carried columns need.
        n_used = len(np.trim_zeros(columns != scatter.PADDING, "b"))
        self.width = padded_size(n_used + _N_CARRIED)
        self.columns = np.full(self.width - _N_CARRIED, scatter.PADDING, np.int64)
        self.columns[:n_used] = columns[:n_used]

    def _filtered(
        self, fits: Sequence[ChunkFit], gain: Array, scale: Array, space: Workspace
    ) -> tuple[Array, Array]:
        """Return diag(``scale``) L^-1 B with the carried columns, and its last row unscaled."""
        matrix = space.zeros("filtered", self.n_states, self.width)
        if self._places:
            for number, chunk, place in zip(self.numbers, self.chunks, self._places, strict=True):
                part = space.zeros("part", len(place.states), len(place.columns))
                chunk.add_rows_by_state(fits[number], place.of_rows, part)
                scatter.add_at(part, place.states, place.columns, matrix)
        else:
            self.chunks[0].add_rows_by_state(fits[self.numbers[0]], self.of_rows[0], matrix)
        matrix[0, _EARLIER] = 1.0
        last = np.empty(self.width)
        kalman.filter_columns(gain[self.states], scale, matrix, last)
        return matrix, last

    def gram(self, fits: Sequence[ChunkFit], factor: KalmanFactor, space: Workspace) -> SegmentGram:
        """Return the segment's part of B'SB."""
        scale = np.sqrt(factor.conditional[self.states])
        whitened, last = self._filtered(fits, factor.gain, scale, space)
        gram = aligned_zeros(self.width, self.width)
        add_gram(whitened, whitened, 0, self.width, gram)
        return SegmentGram(gram, last)

    def differentiate(
        self,
        fits: Sequence[ChunkFit],
        factor: KalmanFactor,
        inverse: Array,
        raw_inverse: Array,
        exact: bool,
        table: Array,
        space: Workspace,
    ) -> tuple[Array, float]:
        """Do `Chunk.differentiate` for the segment's rows, with the states' uncertainty.

        The coefficients' covariance V comes twice: as ``inverse`` in the segment's columns, and as
        a raw matrix. ``table`` is the segment's rows of the table of `state_sums`, and is added to.
        Return vectors of shape (width, `N_VECTORS`), and the trace's derivative in psi.
        """
        # 1. M = L'^-1 D^-1 L^-1 B, the states' response to the coefficients.
        response, _ = self._filtered(fits, factor.gain, factor.conditional[self.states], space)
        response[-1, _LATER] = factor.gain[self.states.stop]
        kalman.smooth_columns(factor.gain[self.states], response)

        # 2. The states' covariance with the coefficients is -MV, and their own is S + MVM'.
        spread = tall_product(response, inverse, out=space.empty("spread", *response.shape))
        state_sums.add_coefficient_variance(response, spread, table)
        variance = table[:, state_sums.VARIANCE].copy()

        # 3. The derivatives in the coefficients with the states held, and those in the states.
        vectors, by_psi = np.zeros((self.width, N_VECTORS)), 0.0
        if self._places:
            for number, chunk, place in zip(self.numbers, self.chunks, self._places, strict=True):
                own = place.states
                own_spread = spread[own].take(place.columns, axis=1)
                states = StatePosterior(place.of_rows, own_spread, variance[own], table[own])
                held, change = chunk.differentiate(fits[number], raw_inverse, exact, space, states)
                table[own] = states.sums
                np.add.at(vectors[:, STATES_HELD], place.columns, held.T)
                by_psi += change
        else:
            chunk, fit = self.chunks[0], fits[self.numbers[0]]
            states = StatePosterior(self.of_rows[0], spread, variance, table)
            held, by_psi = chunk.differentiate(fit, raw_inverse, exact, space, states)
            n_shared = min(len(self.columns), len(chunk.columns))  # the rest is padding
            vectors[:n_shared, STATES_HELD] = held.T[:n_shared]

        # 4. M' carries the derivatives in the states through to the coefficients.
        through = np.zeros((self.width, state_sums.TABLE_WIDTH))
        add_product(response, table, through)
        vectors[:, THROUGH_STATES] = through[:, : state_sums.N_DERIVATIVES]
        return vectors, by_psi


class Carried(NamedTuple):
    """The vectors that the carried columns stand for. Each is (n_segments, n_chain_columns)."""

    earlier: Array  # what the filter brings to the segment's first state
    later: Array  # the row of M at the first state after the segment


class SegmentChain:
    """The segments of one long series; or one segment of whole series, which carries nothing."""

    def __init__(self, segments: list[Segment], n_raw_core: int) -> None:
        self.segments, self.n_raw_core = segments, n_raw_core
        self.states = slice(segments[0].states.start, segments[-1].states.stop)
        # The raw columns of all the segments, and where each segment's lie among them.
        self.columns = np.unique(np.concatenate([segment.columns for segment in segments]))
        self.places = [np.searchsorted(self.columns, segment.columns) for segment in segments]

    def _subtract(self, matrix: Array, columns: Array, raw: Array) -> None:
        """Subtract from a raw matrix the part of ``matrix`` in ``columns``, which come first."""
        scatter.add_to_raw(matrix, len(columns), columns, raw, self.n_raw_core, -1.0)

    def _read(self, raw: Array, columns: Array, size: int) -> Array:
        """Return these columns of a raw matrix, in the corner of a square one of this size."""
        matrix = np.zeros((size, size))
        scatter.fill_from_raw(matrix, len(columns), columns, raw, self.n_raw_core)
        return matrix

    def eliminate(
        self, grams: Iterator[SegmentGram], gain: Array, raw_information: Array
    ) -> Carried | None:
        """Subtract B'SB from the information, taking the next of ``grams`` for each segment.

        In a segment, Y = Y0 + e earlier', where Y0 is its own columns and e its carried one. So

            Y'Y = Y0'Y0 + cross earlier' + earlier cross' + own earlier earlier',

        with cross = Y0'e and own = e'e.
        """
        if len(self.segments) == 1:
            self._subtract(next(grams).gram, self.segments[0].columns, raw_information)
            return None
        n_segments, width = len(self.segments), len(self.columns)
        earlier, later, cross = np.zeros((3, n_segments + 1, width))
        # ``decay`` is the share of a segment's earlier vector that reaches the next segment.
        own, decay = np.zeros((2, n_segments + 1))

        # 1. Forwards: subtract each Y0'Y0, and pass the filter on to the next segment.
        for k, (segment, places) in enumerate(zip(self.segments, self.places, strict=True)):
            gram, last = next(grams)
            self._subtract(gram, segment.columns, raw_information)
            cross[k] = np.bincount(places, gram[_EARLIER, _OWN], width)
            next_gain = gain[segment.states.stop]
            own[k], decay[k] = gram[_EARLIER, _EARLIER], next_gain * last[_EARLIER]
            earlier[k + 1] = next_gain * np.bincount(places, last[_OWN], width)
            earlier[k + 1] += decay[k] * earlier[k]

        # 2. Subtract the other three terms, for all segments at once.
        half = earlier.T @ (cross + 0.5 * own[:, None] * earlier)
        self._subtract(half + half.T, self.columns, raw_information)

        # 3. Backwards: M at a segment's first state is e'Y, plus what the smoother brings back.
        for k in range(n_segments - 1, 0, -1):
            later[k - 1] = cross[k] + own[k] * earlier[k] + decay[k] * later[k]
        return Carried(earlier[:n_segments], later[:n_segments])

    def inverses(self, raw_inverse: Array, carried: Carried | None) -> Iterator[Array]:
        """Yield the covariance V in the columns of each segment.

        A carried column stands for a combination c of the coefficients. Its covariance with them
        is Vc, and its variance c'Vc.
        """
        if carried is None:
            (segment,) = self.segments
            yield self._read(raw_inverse, segment.columns, segment.width)
            return
        whole = self._read(raw_inverse, self.columns, len(self.columns))
        combinations = np.stack(carried, axis=1)  # (n_segments, 2, n_chain_columns)
        covariances = (combinations.reshape(-1, len(whole)) @ whole).reshape(combinations.shape)
        for k, (segment, places) in enumerate(zip(self.segments, self.places, strict=True)):
            inverse = self._read(raw_inverse, segment.columns, segment.width)
            inverse[_CARRIED, _OWN] = covariances[k][:, places]
            inverse[_OWN, _CARRIED] = inverse[_CARRIED, _OWN].T
            inverse[_CARRIED, _CARRIED] = covariances[k] @ combinations[k].T
            yield inverse

    def add_vectors(self, k: int, vectors: Array, carried: Carried | None, raw: Array) -> None:
        """Add vectors in the columns of segment ``k``, the carried ones included, to raw ones."""
        np.add.at(raw, self.segments[k].columns, vectors[_OWN])
        if carried is not None:
            combinations = np.stack([carried.earlier[k], carried.later[k]], axis=1)
            raw[self.columns] += combinations @ vectors[_CARRIED]


def chain_segments(
    segments: list[Segment], series_starts: Array, n_raw_core: int
) -> list[SegmentChain]:
    """Group the segments into chains. A new chain starts wherever a segment starts a series."""
    firsts = np.flatnonzero(np.isin([segment.states.start for segment in segments], series_starts))
    bounds = pairwise([*firsts, len(segments)])
    return [SegmentChain(segments[first:stop], n_raw_core) for first, stop in bounds]
