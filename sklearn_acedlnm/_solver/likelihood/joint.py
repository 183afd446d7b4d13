"""The log-likelihood, with its derivatives in the coefficients of all blocks jointly.

J is the derivative of the linear predictor eta in the coefficients, and W is minus the second
derivative of each row's log-likelihood in eta. Every pass over the rows has the same three steps:

1. Map its input from the coefficients to the raw columns (`Layout`).
2. Let each `Chunk` work on its own rows and columns, in threads if that pays.
3. Add up the chunks' results in the raw columns, and map the sum back.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..._common.aliases import Array
from ..._common.threads import R, T, map_in_order
from ..._families import Family
from ..._terms import Block, CurveBlock, of_kind
from ..algebra import Arrow
from ..kernels import as_slice, take_rows
from ..kernels.hessian import HessianSums
from .cells import Cells, Cut
from .chunk import Chunk, ChunkFit, Outcome
from .layout import Layout
from .partition import is_first_level
from .point import Expansion, LikelihoodPoint, NumericalFailure, Sensitivities
from .workspace import Workspace

# The most rows in a chunk. Longer chunks spend less time in Python, and shorter ones need less
# scratch memory and share out more evenly among threads.
CHUNK_ROWS = 8192

# A rough cost of one row in a pass, in nanoseconds. It only decides whether threads are used.
ROW_COST = 100
DENSE_COLUMN_COST = 10
# Threads are used if a pass costs at least this; in a shorter one they cost more than they save.
THREADED_COST = 8e6
# The average chunk must also cost this, or its thread mostly waits for the interpreter's lock.
THREADED_CHUNK_COST = 2e6
# For the same reason, a pass that makes no matrix needs this many rows in the average chunk.
THREADED_LIGHT_ROWS = 4000


class RawSums(NamedTuple):
    """The gradient and the negative Hessian of all rows, in the raw columns of `Layout`."""

    gradient: Array  # a raw vector
    information: Array  # a raw matrix: J'WJ
    second: Array | None  # a raw matrix: the rest of the negative Hessian, if there are curves


class Likelihood:
    """Makes the passes over the rows.

    The rows are cut into chunks whose results are added in a fixed order, so the number of
    threads changes nothing. Passes may run in several threads at once.

    Attributes
    ----------
    size : int
        The number of coefficients.
    slices : list of slice
        The coefficients of each block.
    curves : dict
        The coefficients of each `CurveBlock`.
    n_hessians : int
        How many Hessians have been added up, as a measure of work.
    """

    n_process_parameters = 0
    keeps_rows = True  # so that a pass without the Hessian is cheap

    def __init__(self, blocks: list[Block], outcome: Outcome, family: Family) -> None:
        self.outcome, self.family, self.n_hessians = outcome, family, 0
        self.layout = layout = Layout(blocks)
        self.slices, self.size = layout.slices, layout.size
        runs = dict(zip(blocks, self.slices, strict=True))
        self.curves = {curve: runs[curve] for curve in of_kind(CurveBlock, blocks)}
        self.workspace = Workspace()

        n_rows = len(outcome.y)
        cost = n_rows * self._row_cost(blocks)
        worth_threads = cost >= THREADED_COST
        cuts = self._cuts(blocks, worth_threads)
        self._threaded = worth_threads and cost >= THREADED_CHUNK_COST * len(cuts)
        self._long_chunks = n_rows >= THREADED_LIGHT_ROWS * len(cuts)
        self.chunks = self._make_chunks(cuts)

        # The saturated log-likelihood needs only the distinct outcomes, with their total weights.
        self._outcomes = np.unique(outcome.y)
        self._counts = np.bincount(np.searchsorted(self._outcomes, outcome.y), outcome.weight)
        # Its last psi and values, in one attribute so that threads never see them out of step.
        self._saturated = (np.nan, (0.0, 0.0, 0.0))

    # Chunks and threads

    def _row_cost(self, blocks: list[Block]) -> float:
        """Return about how many nanoseconds a pass spends on a row."""
        dense = [b for b in blocks if b.is_dense and is_first_level(b)]
        return ROW_COST + DENSE_COLUMN_COST * sum(block.size for block in dense)

    def _cells(self, blocks: list[Block]) -> Cells:
        partition = self.layout.partition
        # The levels of a large factor can share a chunk. Any other groups cannot.
        groups = None if partition.diagonal else partition.of_rows
        return Cells(blocks, len(self.outcome.y), groups)

    def _cuts(self, blocks: list[Block], worth_threads: bool) -> list[Cut]:
        """Choose the rows of each chunk."""
        n_rows, longest = len(self.outcome.y), CHUNK_ROWS
        if worth_threads:  # give at least two threads a chunk
            longest = min(longest, math.ceil(n_rows / 2))
        return list(self._cells(blocks).split(np.arange(n_rows), longest))

    def _make_chunk(self, cut: Cut) -> Chunk:
        return Chunk(cut.rows, cut.blocks, self.layout, self.outcome, self.family)

    def _make_chunks(self, cuts: list[Cut]) -> Sequence[Chunk]:
        return list(self._map(self._make_chunk, cuts))

    def _map(self, work: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
        """Yield the results of ``work`` in order, from threads if the model is large enough."""
        return map_in_order(work, items) if self._threaded else map(work, items)

    def _map_light(self, work: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
        """Do `_map`, for work of only a few operations on each row."""
        return self._map(work, items) if self._long_chunks else map(work, items)

    def _each_chunk(
        self, point: LikelihoodPoint, work: Callable[[Chunk, ChunkFit], R]
    ) -> Iterator[tuple[Chunk, R]]:
        """Yield each chunk with what ``work`` makes of it and its fit at ``point``."""

        def run(number: int) -> tuple[Chunk, R]:
            chunk = self.chunks[number]
            return chunk, work(chunk, point.fits[number])

        return self._map(run, range(len(self.chunks)))

    def _in_row_order(self, of_chunk: Callable[[int], Array]) -> Array:
        """Collect a value for each row, given a function from a chunk's number to its values."""
        values = np.empty(len(self.outcome.y))

        def fill(number: int) -> None:
            values[self.chunks[number].where] = of_chunk(number)

        list(self._map_light(fill, range(len(self.chunks))))
        return values

    # The log-likelihood and its derivatives

    def _total(self, sums: Iterable[Iterable[float]], psi: float) -> tuple[float, float, float]:
        """Return the log-likelihood and its two derivatives in psi, from each `ChunkFit.sums`."""
        last_psi, saturated = self._saturated
        if last_psi != psi:
            saturated = self.family.saturated(self._outcomes, self._counts, psi)
            self._saturated = psi, saturated
        value, first, second = map(sum, zip(saturated, *sums, strict=True))
        return value, first, second

    def evaluate(
        self,
        coef: Array,
        psi: float,
        near: LikelihoodPoint | None = None,
        process: Array | None = None,
    ) -> LikelihoodPoint:
        """Return the log-likelihood, which is not finite after an overflow.

        ``near`` and ``process`` matter only to a likelihood with latent states.
        """
        psi, raw = float(psi), self.layout.to_raw(coef)
        fits = list(self._map_light(lambda c: c.evaluate(c.predict(raw), psi), self.chunks))
        value, first, second = self._total((fit.sums for fit in fits), psi)
        return LikelihoodPoint(coef, psi, fits, value, (first, second))

    def _accumulate(self, point: LikelihoodPoint) -> RawSums:
        """Add up the gradient and the negative Hessian over the chunks."""
        self.n_hessians += 1
        gradient, information = np.zeros(self.layout.n_raw + 1), self.layout.raw_matrix()
        second = self.layout.raw_matrix() if self.curves else None

        def work(chunk: Chunk, fit: ChunkFit) -> HessianSums:
            return chunk.expand(fit, fit.derivatives.score)

        for chunk, sums in self._each_chunk(point, work):
            np.add.at(gradient, chunk.columns, sums.gradient)
            chunk.add_to_raw(information, sums.information)
            if second is not None:
                chunk.add_to_raw(second, sums.second, curves_only=True)
        return RawSums(gradient, information, second)

    def expand(self, point: LikelihoodPoint) -> Expansion:
        """Return the gradient and the Hessian at ``point``."""
        if not np.isfinite(point.loglik):
            raise NumericalFailure
        layout, raw = self.layout, self._accumulate(point)
        second = None
        if raw.second is not None:
            second = layout.matrix_from_raw(raw.second, curves_only=True)
        information = layout.matrix_from_raw(raw.information)
        return Expansion(point, layout.from_raw(raw.gradient), information, second)

    def curve_step(self, point: LikelihoodPoint, precision: Array) -> tuple[Array, float]:
        """Return a Newton step in one curve f with all else held, and its decrement.

        With g and H the penalized gradient and information of that f, the step is H^-1 g and the
        decrement g'H^-1 g, which is twice the expected gain. Only the f that gains most is moved,
        since several would count the same residuals twice.
        """
        step, best_decrement = np.zeros(self.size), 0.0
        for curve, run in self.curves.items():
            basis, n_raw = curve.basis, len(curve.basis)
            raw_gradient, raw_information = np.zeros(n_raw), np.zeros((n_raw, n_raw))
            for chunk, fit in zip(self.chunks, point.fits, strict=True):
                chunk.expand_curve(fit, curve, raw_gradient, raw_information)
            gradient = raw_gradient @ basis - precision[run] * point.coef[run]
            information = basis.T @ raw_information @ basis + np.diag(precision[run])
            _, own_step, failed = lapack.dposv(information, gradient)
            if not failed and gradient @ own_step > best_decrement:
                step, best_decrement = np.zeros(self.size), gradient @ own_step
                step[run] = own_step
        return step, best_decrement

    def gross_information(self, expansion: Expansion) -> Array:
        """Return the diagonal of J'WJ, with no latent state profiled out."""
        return expansion.information.full_diagonal()

    def differentiate(self, point: LikelihoodPoint, inverse: Arrow, exact: bool) -> Sensitivities:
        """Return what LAML's gradient needs from the rows, at a point that has been expanded.

        ``inverse`` is that of the matrix H in LAML's determinant. Apart from the penalties, H is
        the negative Hessian if ``exact``, and otherwise J'WJ. See `kernels.determinant`.
        """
        raw_inverse = self.layout.matrix_to_raw(inverse)
        raw_vectors, determinant_by_psi = np.zeros((self.layout.n_raw + 1, 2)), 0.0

        def work(chunk: Chunk, fit: ChunkFit) -> tuple[Array, float]:
            return chunk.differentiate(fit, raw_inverse, exact, self.workspace)

        for chunk, (vectors, by_psi) in self._each_chunk(point, work):
            np.add.at(raw_vectors, chunk.columns, vectors.T)
            determinant_by_psi += by_psi
        by_coef, psi_force = self.layout.from_raw(raw_vectors).T
        loglik_by_psi, _ = point.loglik_by_psi
        gradient = np.array([loglik_by_psi - 0.5 * determinant_by_psi])
        return Sensitivities(by_coef, gradient, forces=psi_force[:, None])

    def weight_sums(self, point: LikelihoodPoint) -> Array:
        """Return the sum of W, and its derivative in psi."""
        return np.sum([fit.weight_sums() for fit in point.fits], axis=0)

    # Values by row, and products with J

    def linear_predictor(self, point: LikelihoodPoint) -> Array:
        """Return eta in the order of the rows."""
        return self._in_row_order(lambda number: point.fits[number].eta)

    def fixed_predictor(self, coef: Array) -> Array:
        """Return eta with the offset, and without the process or the strata."""
        raw = self.layout.to_raw(coef)
        return self._in_row_order(lambda number: self.chunks[number].predict(raw).eta)

    def by_row(self, point: LikelihoodPoint, name: str) -> Array:
        """Return the field ``name`` of `RowDerivatives` in the order of the rows."""
        return self._in_row_order(lambda number: getattr(point.fits[number].derivatives, name))

    def jacobian_parts(
        self, point: LikelihoodPoint, matrix: Array
    ) -> Iterator[tuple[Array, Array]]:
        """Yield each chunk's rows with their part of J ``matrix``, group after group of levels."""
        raw = self.layout.to_raw(matrix)

        def work(chunk: Chunk, fit: ChunkFit) -> Array:
            return chunk.times(fit, raw, self.workspace)

        for chunk, part in self._each_chunk(point, work):
            yield chunk.rows, part

    def jacobian_times(self, point: LikelihoodPoint, matrix: Array) -> Array:
        """Return J ``matrix``."""
        product = np.empty((len(self.outcome.y), matrix.shape[1]))
        for rows, part in self.jacobian_parts(point, matrix):
            where = as_slice(rows)
            if isinstance(where, slice) and len(part) == len(product):
                return part  # one chunk holds all rows in order
            product[where] = part
        return product

    def transpose_times(self, point: LikelihoodPoint, matrix: Array) -> Array:
        """Return J' ``matrix``."""
        raw = np.zeros((self.layout.n_raw + 1, matrix.shape[1]))

        def work(chunk: Chunk, fit: ChunkFit) -> Array:
            return chunk.transpose_times(fit, take_rows(matrix, chunk.where), self.workspace)

        for chunk, part in self._each_chunk(point, work):
            np.add.at(raw, chunk.columns, part)
        return self.layout.from_raw(raw)

    def latent_fit(self, point: LikelihoodPoint, scores: Array) -> Array | float:
        """Return, by row, the Newton step of the latent states for each column of ``scores``.

        This likelihood has no such states.
        """
        return 0.0
