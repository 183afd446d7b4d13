"""The log-likelihood of a set of blocks, with its derivatives in their coefficients."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._families import Family, RowDerivatives
from .._terms.blocks import Block, CurveBlock, DenseBlock, IndexBlock, LagBlock, SplineBlock
from .._threads import available_threads
from .._typing import Array
from . import kernels
from .chunk import Chunk, Outcome, RowState, aligned_zeros
from .linalg import Arrow

CHUNK_ROWS = 8192
THREADED_ROWS = 30_000  # below this, handing chunks to threads costs more than it saves
TAIL_SIZE = 32  # the largest index block, if larger than this, is eliminated as a diagonal


@dataclass
class Point:
    """The likelihood at one value of the coefficients and of psi."""

    coef: Array
    psi: float
    states: list[RowState]
    loglik: float
    loglik_by_psi: tuple[float, float]


class Expansion(NamedTuple):
    """A point with its gradient; the negative Hessian is ``information + second``."""

    point: Point
    gradient: Array
    information: Arrow
    second: Array


def _n_raw(block: Block) -> int:
    return len(block.basis) if isinstance(block, SplineBlock | CurveBlock) else block.size


def _combinations(blocks: list[Block], n_rows: int) -> Iterator[tuple[list[Block], Array]]:
    """Yield the active blocks and the rows of each combination of levels."""
    cell = np.zeros(n_rows, np.int64)
    for codes in {id(b.level.codes): b.level.codes for b in blocks if b.level}.values():
        cell = np.unique(cell * (np.ptp(codes) + 1) + codes - codes.min(), return_inverse=True)[1]
    order = np.argsort(cell, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(cell[order])) + 1):
        yield [b for b in blocks if not b.level or b.level.codes[rows[0]] == b.level.code], rows


class Likelihood:
    """Lays out the blocks' coefficients in one vector and makes the passes over the rows.

    The order is dense blocks, sparse blocks, tail. The rows are cut into chunks whose results
    are added in a fixed order, so the number of threads changes nothing.
    """

    def __init__(self, blocks: list[Block], outcome: Outcome, family: Family) -> None:
        self.outcome, self.family = outcome, family
        self.n_hessians = 0
        largest = max((b for b in blocks if isinstance(b, IndexBlock)), key=lambda b: b.size)
        tail = largest if largest.size > TAIL_SIZE else None
        dense = [block for block in blocks if isinstance(block, DenseBlock | LagBlock)]
        sparse = [block for block in blocks if block not in dense and block is not tail]
        raw_start, slices = {}, {}
        self.n_raw = self.size = 0
        for block in dense + sparse + ([tail] if tail else []):
            raw_start[block], slices[block] = self.n_raw, slice(self.size, self.size + block.size)
            self.n_raw += _n_raw(block)
            self.size += block.size
        self.slices = [slices[block] for block in blocks]
        self.n_tail = tail.size if tail else 0
        self.n_core, self.n_raw_core = self.size - self.n_tail, self.n_raw - self.n_tail
        self.n_dense = n_dense = sum(block.size for block in dense)

        self.to_raw = np.zeros((self.n_raw_core - n_dense, self.n_core - n_dense))
        for block in sparse:
            row, column = raw_start[block] - n_dense, slices[block].start - n_dense
            basis = getattr(block, "basis", np.eye(block.size))
            self.to_raw[row : row + len(basis), column : column + block.size] = basis

        cuts = [
            (rows, active)
            for active, members in _combinations(blocks, len(outcome.y))
            for rows in np.array_split(members, -(-len(members) // CHUNK_ROWS))
        ]
        self.n_chunks = len(cuts)
        self.chunks = list(
            self._each_chunk(lambda i: Chunk(*cuts[i], raw_start, tail, outcome, family))
        )
        self._levels, inverse = np.unique(outcome.y, return_inverse=True)
        self._counts = np.bincount(inverse, outcome.weight)
        self._saturated = (np.nan, (0.0, 0.0, 0.0))
        self._scratch = threading.local()

    def _each_chunk(self, work: Callable[[int], Any]) -> Iterator[Any]:
        n_threads = available_threads() if len(self.outcome.y) >= THREADED_ROWS else 1
        if n_threads == 1:
            yield from map(work, range(self.n_chunks))
            return
        with ThreadPoolExecutor(n_threads) as pool:
            yield from pool.map(work, range(self.n_chunks))

    def _workspace(self) -> Array:
        if not hasattr(self._scratch, "array"):
            self._scratch.array = aligned_zeros(2, max(chunk.dense.size for chunk in self.chunks))
        return self._scratch.array

    def _raise_rows(self, array: Array) -> Array:
        """Map the first axis from coefficients to raw columns."""
        low, high = self.n_dense, self.n_core
        return np.concatenate([array[:low], self.to_raw @ array[low:high], array[high:]])

    def _lower_rows(self, array: Array) -> Array:
        """Apply the transpose of `_raise_rows`."""
        low, high = self.n_dense, self.n_raw_core
        return np.concatenate([array[:low], self.to_raw.T @ array[low:high], array[high:]])

    def _lower_matrix(self, raw: Array) -> Array:
        return self._lower_rows(self._lower_rows(raw[:, :-1].T).T)

    def evaluate(self, coef: Array, psi: float) -> Point:
        """Return the log-likelihood, which is not finite after an overflow."""
        psi = float(psi)
        raw = np.append(self._raise_rows(coef), 0.0)
        states = list(self._each_chunk(lambda i: self.chunks[i].evaluate(raw, psi)))
        if self._saturated[0] != psi:
            self._saturated = psi, self.family.saturated(self._levels, self._counts, psi)
        parts = zip(self._saturated[1], *(state.sums for state in states), strict=True)
        value, first, second = map(sum, parts)
        return Point(coef, psi, states, value, (first, second))

    def expand(self, point: Point) -> Expansion:
        """Return the gradient and the Hessian at ``point``."""
        self.n_hessians += 1
        n_core = self.n_raw_core
        gradient = np.zeros(self.n_raw + 1)
        information = np.zeros((self.n_raw, n_core + 1))
        second = np.zeros((n_core, n_core + 1))

        def work(i: int) -> tuple[Array, Array, Array]:
            state = point.states[i]
            return self.chunks[i].expand(state, state.derivatives[0], self._workspace())

        for chunk, parts in zip(self.chunks, self._each_chunk(work), strict=True):
            gradient[chunk.columns] += parts[0]
            kernels.exchange(parts[1], chunk.columns, information, False)
            kernels.exchange(parts[2][: parts[2].shape[1] - 1], chunk.columns, second, False)
        lowered = self._lower_matrix(information)
        arrow = Arrow(lowered[: self.n_core], lowered[self.n_core :], information[n_core:, -1])
        return Expansion(point, self._lower_rows(gradient[:-1]), arrow, self._lower_matrix(second))

    def expand_at(self, coef: Array, psi: float) -> Expansion:
        return self.expand(self.evaluate(coef, psi))

    def differentiate(
        self, point: Point, inverse: Arrow, exact: bool
    ) -> tuple[Array, Array, float]:
        """Add up `Chunk.differentiate` for the inverse V."""
        raw = np.zeros((self.n_raw, self.n_raw_core + 1))
        stacked = np.concatenate([inverse.core, inverse.cross])
        raw[:, :-1] = self._raise_rows(self._raise_rows(stacked).T).T
        raw[self.n_raw_core :, -1] = inverse.diagonal
        vectors, by_psi = np.zeros((self.n_raw + 1, 2)), 0.0

        def work(i: int) -> tuple[Array, Array, float]:
            return self.chunks[i].differentiate(point.states[i], raw, exact, self._workspace())

        for chunk, parts in zip(self.chunks, self._each_chunk(work), strict=True):
            vectors[chunk.columns, 0] += parts[0]
            vectors[chunk.columns, 1] += parts[1]
            by_psi += parts[2]
        by_coef, gradient_by_psi = self._lower_rows(vectors[:-1]).T
        return by_coef, gradient_by_psi, by_psi

    def linear_predictor(self, point: Point) -> Array:
        """Return eta in the order of the rows."""
        eta = np.empty(len(self.outcome.y))
        for chunk, state in zip(self.chunks, point.states, strict=True):
            eta[chunk.rows] = state.eta
        return eta

    def fixed_predictor(self, coef: Array) -> Array:
        """Return eta with the offset, and without the process or the strata."""
        return self.linear_predictor(self.evaluate(coef, 0.0))

    def by_row(self, point: Point, name: str) -> Array:
        """Return one of the `RowDerivatives` in the order of the rows."""
        values = np.empty(len(self.outcome.y))
        for chunk, state in zip(self.chunks, point.states, strict=True):
            values[chunk.rows] = state.derivatives[RowDerivatives._fields.index(name)]
        return values

    def jacobian_times(self, point: Point, matrix: Array) -> Array:
        """Return J ``matrix``."""
        raw = np.vstack([self._raise_rows(matrix), np.zeros(matrix.shape[1])])
        product = np.empty((len(self.outcome.y), matrix.shape[1]))
        for chunk, state in zip(self.chunks, point.states, strict=True):
            product[chunk.rows] = chunk.jacobian(state) @ raw[chunk.columns]
        return product

    def transpose_times(self, point: Point, matrix: Array) -> Array:
        """Return J' ``matrix``."""
        raw = np.zeros((self.n_raw + 1, matrix.shape[1]))
        for chunk, state in zip(self.chunks, point.states, strict=True):
            raw[chunk.columns] += chunk.jacobian(state).T @ matrix[chunk.rows]
        return self._lower_rows(raw[:-1])

    def weight_elasticity(self, point: Point) -> float:
        """Return d log(sum of W) / d psi: how the information scales with psi."""
        rows = [state.derivatives for state in point.states]
        return sum(part[1] @ part[4] for part in rows) / sum(part[1].sum() for part in rows)
