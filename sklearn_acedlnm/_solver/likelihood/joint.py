"""The log-likelihood of a set of blocks, with its derivatives in their coefficients."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..._families import Family, RowDerivatives
from ..._terms import Block, CurveBlock, DenseBlock, LagBlock
from ..._threads import R, T, map_in_order
from ..._typing import Array
from ..algebra import Arrow
from ..kernels import as_slice, distinct, take_rows
from .chunk import Chunk, Outcome, RowState, Workspace
from .layout import Layout

if TYPE_CHECKING:
    from ..latent.profile import LatentMode

CHUNK_ROWS = 8192
THREADED_COST = 8e6  # nanoseconds; in a shorter pass, threads cost more than they save
THREADED_CHUNK_COST = 2e6  # shorter chunks spend their time waiting for the interpreter's lock
THREADED_LIGHT_ROWS = 4000  # likewise, in a chunk of a pass that makes no matrix


class NumericalFailure(ArithmeticError):
    """The likelihood or its Hessian cannot be evaluated at a trial point."""


class Moments(NamedTuple):
    """The posterior of the states, with the coefficients integrated out."""

    mean: Array
    variance: Array
    next_covariance: Array
    with_fixed: Array  # summed over the state's rows


@dataclass
class Point:
    """The likelihood at one value of the coefficients and of psi."""

    coef: Array
    psi: float
    states: Sequence[RowState]
    loglik: float
    loglik_by_psi: tuple[float, float]
    latent: "LatentMode | None" = None


class Expansion(NamedTuple):
    """A point with its gradient; the negative Hessian is ``information + second``."""

    point: Point
    gradient: Array
    information: Arrow
    second: Arrow | None  # None without curves of lag weights


class Sensitivities(NamedTuple):
    """What LAML needs from the rows. The extra parameters are the process's, then psi.

    The log determinant is that of the whole information, less that of the states' prior.
    """

    by_coef: Array  # the derivative of the log determinant
    gradient: Array  # of loglik less half the log determinant, in the extra parameters
    forces: Array  # the derivative of the coefficients' gradient, a column for each of those
    log_determinant: float = 0.0  # the states' part
    average_information: Array | None = None  # of the extra parameters, coefficients held
    moments: Moments | None = None


class Cells:
    """The combinations of levels, within each of which the same blocks are active."""

    def __init__(self, blocks: list[Block], n_rows: int, first: Array | None) -> None:
        """Number the cells, in the order of the codes ``first`` if there are any."""
        self.columns = {id(b.level.codes): b.level.codes for b in blocks if b.level}
        self.of_rows = np.zeros(n_rows, np.intp)
        for codes in [*([] if first is None else [first]), *self.columns.values()]:
            present, inverse = distinct(codes.astype(np.intp))
            self.of_rows = distinct(self.of_rows * len(present) + inverse)[1]
        self.n_cells = self.of_rows.max() + 1
        self._members: dict[tuple[int, int] | None, list[tuple[int, Block]]] = {None: []}
        for number, block in enumerate(blocks):
            key = (id(block.level.codes), int(block.level.code)) if block.level else None
            self._members.setdefault(key, []).append((number, block))

    def split(self, rows: Array, longest: int) -> Iterator[tuple[Array, list[Block]]]:
        """Cut ``rows`` into chunks, and yield each with its active blocks."""
        if self.n_cells > 1:
            rows = rows[np.argsort(self.of_rows[rows], kind="stable")]
        for cell in np.split(rows, np.flatnonzero(np.diff(self.of_rows[rows])) + 1):
            keys = [None, *((name, int(codes[cell[0]])) for name, codes in self.columns.items())]
            active = sorted(member for key in keys for member in self._members.get(key, []))
            for part in np.array_split(cell, -(-len(cell) // longest)):
                yield part, [block for _, block in active]


class Likelihood:
    """Makes the passes over the rows.

    The rows are cut into chunks whose results are added in a fixed order, so the number of
    threads changes nothing. Passes may run in several threads at once.
    """

    n_process_parameters = 0
    keeps_rows = True  # so that a pass without the Hessian is cheap

    def __init__(self, blocks: list[Block], outcome: Outcome, family: Family) -> None:
        self.outcome, self.family, self.n_hessians = outcome, family, 0
        self.layout = layout = Layout(blocks)
        self.slices, self.size = layout.slices, layout.size
        pairs = zip(blocks, self.slices, strict=True)
        self.curves = {block: run for block, run in pairs if isinstance(block, CurveBlock)}
        self.workspace = Workspace()
        cost = len(outcome.y) * self._row_cost(blocks)
        self._threaded = cost >= THREADED_COST
        cuts = self._cuts(blocks)
        self._threaded &= cost >= THREADED_CHUNK_COST * len(cuts)
        self._long_chunks = len(outcome.y) >= THREADED_LIGHT_ROWS * len(cuts)
        self.chunks = self._make_chunks(cuts)
        self._outcomes, self._counts = _distinct_outcomes(outcome)
        self._saturated = (np.nan, (0.0, 0.0, 0.0))

    def _row_cost(self, blocks: list[Block]) -> float:
        """Return about how many nanoseconds a pass spends on a row."""
        first = [block for block in blocks if not (block.level and block.level.code)]
        n_dense = sum(block.size for block in first if isinstance(block, DenseBlock | LagBlock))
        return 100 + 10 * n_dense

    def _cells(self, blocks: list[Block]) -> Cells:
        partition = self.layout.partition
        return Cells(blocks, len(self.outcome.y), None if partition.diagonal else partition.of_rows)

    def _cuts(self, blocks: list[Block]) -> list[tuple[Array, list[Block]]]:
        n_rows = len(self.outcome.y)
        longest = min(CHUNK_ROWS, -(-n_rows // 2)) if self._threaded else CHUNK_ROWS
        return list(self._cells(blocks).split(np.arange(n_rows), longest))

    def _make_chunks(self, cuts: list[tuple[Array, list[Block]]]) -> Sequence[Chunk]:
        return list(
            self._map(lambda cut: Chunk(*cut, self.layout, self.outcome, self.family), cuts)
        )

    def _each_chunk(self, work: Callable[[Chunk, int], R]) -> Iterator[tuple[Chunk, R]]:
        """Yield each chunk with what ``work`` makes of it and its number."""
        return self._map(
            lambda i: (self.chunks[i], work(self.chunks[i], i)), range(len(self.chunks))
        )

    def _map(self, work: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
        return map_in_order(work, items) if self._threaded else map(work, items)

    def _map_light(self, work: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
        """Do `_map`, for a few operations on each row."""
        return self._map(work, items) if self._long_chunks else map(work, items)

    def _total(self, sums: Iterable[Iterable[float]], psi: float) -> tuple[float, float, float]:
        """Return the log-likelihood, and its two derivatives in psi."""
        saturated = self._saturated
        if saturated[0] != psi:
            saturated = psi, self.family.saturated(self._outcomes, self._counts, psi)
            self._saturated = saturated
        value, first, second = map(sum, zip(saturated[1], *sums, strict=True))
        return value, first, second

    def evaluate(
        self, coef: Array, psi: float, near: Point | None = None, process: Array | None = None
    ) -> Point:
        """Return the log-likelihood, which is not finite after an overflow.

        ``near`` and ``process`` are for `ProfileLikelihood`.
        """
        psi, raw = float(psi), self.layout.to_raw(coef)
        states = list(self._map_light(lambda c: c.evaluate(*c.predict(raw), psi), self.chunks))
        value, first, second = self._total((state.sums for state in states), psi)
        return Point(coef, psi, states, value, (first, second))

    def _accumulate(self, point: Point) -> tuple[Array, Array, Array | None]:
        """Return the gradient, J'WJ and the rest of the negative Hessian, in the raw columns."""
        self.n_hessians += 1
        gradient, information = np.zeros(self.layout.n_raw + 1), self.layout.raw_matrix()
        second = self.layout.raw_matrix() if self.curves else None

        def work(chunk: Chunk, i: int) -> tuple[Array, Array, Array]:
            return chunk.expand(point.states[i], point.states[i].derivatives[0])

        for chunk, parts in self._each_chunk(work):
            np.add.at(gradient, chunk.columns, parts[0])
            chunk.add_to(information, parts[1])
            if second is not None:
                chunk.add_to(second, parts[2], curves_only=True)
        return gradient, information, second

    def expand(self, point: Point) -> Expansion:
        """Return the gradient and the Hessian at ``point``."""
        if not np.isfinite(point.loglik):
            raise NumericalFailure
        gradient, information, second = self._accumulate(point)
        lower = self.layout.matrix_from_raw
        rest = None if second is None else lower(second, curves_only=True)
        return Expansion(point, self.layout.from_raw(gradient), lower(information), rest)

    def curve_step(self, point: Point, precision: Array) -> tuple[Array, float]:
        """Return a Newton step in one f with all else held, and its decrement.

        It is the f that gains most, since several would count the same residuals twice.
        """
        step, best = np.zeros(self.size), 0.0
        for curve, run in self.curves.items():
            basis = curve.basis
            sums = np.zeros(len(basis)), np.zeros((len(basis), len(basis)))
            for chunk, state in zip(self.chunks, point.states, strict=True):
                chunk.expand_curve(state, curve, sums)
            gradient = sums[0] @ basis - precision[run] * point.coef[run]
            matrix = basis.T @ sums[1] @ basis + np.diag(precision[run])
            _, own, failed = lapack.dposv(matrix, gradient)
            if not failed and gradient @ own > best:
                step, best = np.zeros(self.size), gradient @ own
                step[run] = own
        return step, best

    def gross_information(self, expansion: Expansion) -> Array:
        """Return the diagonal of J'WJ, with nothing profiled out."""
        return expansion.information.full_diagonal()

    def differentiate(self, point: Point, inverse: Arrow, exact: bool) -> Sensitivities:
        """Add up `Chunk.differentiate` for the inverse V, at a point that has been expanded."""
        raw = self.layout.matrix_to_raw(inverse)
        vectors, by_psi = np.zeros((self.layout.n_raw + 1, 2)), 0.0

        def work(chunk: Chunk, i: int) -> tuple[Array, float]:
            return chunk.differentiate(point.states[i], raw, exact, self.workspace)

        for chunk, parts in self._each_chunk(work):
            np.add.at(vectors, chunk.columns, parts[0].T)
            by_psi += parts[1]
        vectors = self.layout.from_raw(vectors)
        gradient = np.array([point.loglik_by_psi[0] - 0.5 * by_psi])
        return Sensitivities(vectors[:, 0], gradient, vectors[:, 1:])

    def _in_row_order(self, work: Callable[[Chunk, int], Array]) -> Array:
        values = np.empty(len(self.outcome.y))

        def fill(i: int) -> None:
            values[self.chunks[i].where] = work(self.chunks[i], i)

        list(self._map_light(fill, range(len(self.chunks))))
        return values

    def linear_predictor(self, point: Point) -> Array:
        """Return eta in the order of the rows."""
        return self._in_row_order(lambda _, i: point.states[i].eta)

    def fixed_predictor(self, coef: Array) -> Array:
        """Return eta with the offset, and without the process or the strata."""
        raw = self.layout.to_raw(coef)
        return self._in_row_order(lambda chunk, _: chunk.predict(raw)[1])

    def by_row(self, point: Point, name: str) -> Array:
        """Return one of the `RowDerivatives` in the order of the rows."""
        number = RowDerivatives._fields.index(name)
        return self._in_row_order(lambda _, i: point.states[i].derivatives[number])

    def jacobian_parts(self, point: Point, matrix: Array) -> Iterator[tuple[Array, Array]]:
        """Yield runs of rows, group after group of levels, each with its rows of J ``matrix``."""
        raw = self.layout.to_raw(matrix)
        for chunk, part in self._each_chunk(
            lambda c, i: c.times(point.states[i], raw, self.workspace)
        ):
            yield chunk.rows, part

    def jacobian_times(self, point: Point, matrix: Array) -> Array:
        """Return J ``matrix``, where J is the derivative of eta in the coefficients."""
        product = np.empty((len(self.outcome.y), matrix.shape[1]))
        for rows, part in self.jacobian_parts(point, matrix):
            where = as_slice(rows)
            if isinstance(where, slice) and len(part) == len(product):
                return part
            product[where] = part
        return product

    def transpose_times(self, point: Point, matrix: Array) -> Array:
        """Return J' ``matrix``."""
        raw = np.zeros((self.layout.n_raw + 1, matrix.shape[1]))

        def work(chunk: Chunk, i: int) -> Array:
            own = take_rows(matrix, chunk.where)
            return chunk.transpose_times(point.states[i], own, self.workspace)

        for chunk, part in self._each_chunk(work):
            np.add.at(raw, chunk.columns, part)
        return self.layout.from_raw(raw)

    def latent_fit(self, point: Point, scores: Array) -> Array | float:
        """Return, by row, how the latent states answer to each column of ``scores``."""
        return 0.0

    def weight_sums(self, point: Point) -> Array:
        """Return the sum of W, and its derivative in psi."""
        return np.sum([state.weight_sums() for state in point.states], axis=0)


def _distinct_outcomes(outcome: Outcome) -> tuple[Array, Array]:
    """Return the distinct outcomes, and the total weight of each."""
    values = np.unique(outcome.y)
    return values, np.bincount(np.searchsorted(values, outcome.y), outcome.weight)
