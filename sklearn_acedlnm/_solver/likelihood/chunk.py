"""Some of the rows, laid out as the kernels read them, and the passes over them.

`kernels.jacobian` describes that layout and gives the notation.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._common.aliases import Array
from ..._families import Family, RowDerivatives
from ..._terms import Block, CurveBlock, DenseBlock, IndexBlock, LagBlock, SplineBlock, of_kind
from ..kernels import (
    aligned_zeros,
    as_slice,
    determinant,
    distinct,
    hessian,
    jacobian,
    padded_size,
    scatter,
    take_rows,
    tall_gram,
    tall_product,
    widened,
)
from ..kernels.determinant import NO_STATES, StatePosterior
from ..kernels.hessian import HessianSums
from ..kernels.jacobian import CURVE_FIELDS, ChunkDesign, JacobianRows
from .layout import Layout
from .workspace import Workspace

# A factor with up to this many levels keeps a column for each, even for those that a chunk lacks.
# So few idle columns cost less than finding which levels are present.
_FEW_LEVELS = 8
# Room for the dense columns of a chunk that does not keep them.
_PASSING_ROWS = Workspace()


@dataclass
class Outcome:
    """The outcome of each row, with its weight and offset. Each has the shape (n_rows,)."""

    y: Array
    weight: Array
    offset: Array


class FixedPart(NamedTuple):
    """What the coefficients give on a chunk's rows, before any latent state is added."""

    coef: Array  # (n_columns,): in the chunk's columns
    eta: Array  # (n_rows,): with the offset
    position: Array  # (n_rows, n_curves): each curve's E


class ChunkFit(NamedTuple):
    """The likelihood on a chunk's rows, at one value of the coefficients, states and psi."""

    coef: Array  # (n_columns,): in the chunk's columns
    eta: Array  # (n_rows,): with the offset and any latent state
    position: Array  # (n_rows, n_curves): each curve's E
    derivatives: RowDerivatives
    # The log-likelihood less the saturated one, and the two derivatives of that in psi.
    sums: tuple[float, float, float]

    def weight_sums(self) -> tuple[float, float]:
        """Return the sum of W, and its derivative in psi."""
        weight = self.derivatives.weight
        return float(weight.sum()), float(weight @ self.derivatives.log_weight_by_psi)


@lru_cache(maxsize=16)  # a large model's chunks mostly come in a few lengths
def _constant(value: float, size: int) -> Array:
    """Return an array that chunks share, and so must not change."""
    return np.full(size, value)


def _for_kernels(values: Array) -> Array:
    """Return contiguous, writable floats. numba would compile again for any other kind."""
    if values.strides == (0,) and len(values):  # a broadcast constant
        return _constant(float(values[0]), len(values))
    return np.require(values, float, ["C", "W"])


def _as_quads(values: Array) -> Array:
    """View a last axis of four numbers as one item of 32 bytes, which numpy copies much faster."""
    return values.view("V32")[..., 0]


# Each dense block of a chunk, with its first column.
_DensePlaces: TypeAlias = list[tuple[DenseBlock | LagBlock, int]]


class _DesignBuilder:
    """Copies some rows of the blocks into a `ChunkDesign`, and numbers the columns as it goes."""

    def __init__(
        self, rows: Array | slice, n_rows: int, blocks: list[Block], layout: Layout
    ) -> None:
        self._rows, self._n_rows, self._layout = rows, n_rows, layout
        self.columns: list[int] = []  # the raw column of each of the chunk's
        self.curves = of_kind(CurveBlock, blocks)
        linear = of_kind(DenseBlock, blocks)

        # The columns are claimed in the order in which a row of J holds them.
        self.dense = self._claim_dense([*linear, *(curve.lag for curve in self.curves)])
        starts = [start for _, start in self.dense]
        curves = self._curve_fields(lag_starts=starts[len(linear) :])
        self.n_through_curves = len(self.columns)
        quad_start, quad_value = self._quads(of_kind(SplineBlock, blocks))
        single_index, single_value = self._singles(of_kind(IndexBlock, blocks))
        self.design = ChunkDesign(
            dense=np.empty((0, 0)),  # for `Chunk` to fill in
            n_linear=sum(padded_size(block.size) for block in linear),
            curves=curves,
            multiplier=self._multiplier(),
            quad_start=quad_start,
            quad_value=quad_value,
            single_index=single_index,
            single_value=single_value,
        )

    def _claim(self, raw_columns: Array) -> int:
        """Give the next columns to these raw ones, and return the first."""
        first = len(self.columns)
        self.columns += raw_columns.tolist()
        return first

    def _pad(self, n_columns: int) -> None:
        self.columns += [scatter.PADDING] * n_columns

    def _end_square(self) -> None:
        """End the square part of local matrices, whose width with one more is a multiple of 4."""
        width = len(self.columns) + 1
        self._pad(padded_size(width) - width)
        self.n_square = len(self.columns)

    def _claim_dense(self, blocks: list[DenseBlock | LagBlock]) -> _DensePlaces:
        places = []
        for block in blocks:
            places.append((block, self._claim(self._layout.raw[block])))
            self._pad(padded_size(block.size) - block.size)
        return places

    def _curve_fields(self, lag_starts: list[int]) -> Array:
        fields = np.zeros(len(self.curves), CURVE_FIELDS)
        for m, (curve, lag_start) in enumerate(zip(self.curves, lag_starts, strict=True)):
            lag_stop = lag_start + padded_size(curve.lag.size)
            spline_start = self._claim(self._layout.raw[curve])
            n_intervals = len(curve.basis) - 3  # cubic B-splines outnumber their intervals by three
            fields[m] = lag_start, lag_stop, spline_start, n_intervals, curve.lag.origin
        return fields

    def _multiplier(self) -> Array:
        if all(curve.multiplier is None for curve in self.curves):
            return np.ones((0, len(self.curves)))
        multiplier = np.ones((self._n_rows, len(self.curves)))
        for m, curve in enumerate(self.curves):
            if curve.multiplier is not None:
                multiplier[:, m] = curve.multiplier[self._rows]
        return multiplier

    def _quads(self, splines: list[SplineBlock]) -> tuple[Array, Array]:
        """Return the quads. A spline gets columns only for the range that these rows reach."""
        start = np.empty((self._n_rows, len(splines)), np.uint32)
        value = np.empty((self._n_rows, len(splines), 4))
        for k, spline in enumerate(splines):
            first = spline.first[self._rows]
            low = first.min()
            start[:, k] = self._claim(self._layout.raw[spline][low : first.max() + 4]) + first - low
            _as_quads(value)[:, k] = _as_quads(np.ascontiguousarray(spline.values[self._rows]))
        return start, value

    def _singles(self, singles: list[IndexBlock]) -> tuple[Array, Array]:
        """Return the singles. The partition's large factor comes last, after the square part."""
        large_factor = self._layout.partition.diagonal
        singles = sorted(singles, key=lambda block: block is large_factor)
        index = np.empty((self._n_rows, len(singles)), np.uint32)
        value = np.empty((self._n_rows, len(singles)))
        for k, single in enumerate(singles):
            levels, level_of_rows = np.arange(single.size), single.index[self._rows]
            if single.size > _FEW_LEVELS:
                levels, level_of_rows = distinct(level_of_rows)
            if single is large_factor:
                self._end_square()
            index[:, k] = self._claim(self._layout.raw[single][levels]) + level_of_rows
            value[:, k] = single.values[self._rows]
        if large_factor not in singles:
            self._end_square()
        if (value == 1).all():  # as for any factor
            value = _constant(1.0, value.size).reshape(value.shape)
        return index, value


class Chunk:
    """Rows on which the same blocks are active, with only the columns that they touch.

    Attributes
    ----------
    rows : ndarray of shape (n_rows,)
        The positions of the rows in the model.
    where : ndarray or slice
        The same rows, as a slice if they are consecutive, which is quicker as an index.
    columns : ndarray of shape (n_columns,)
        The raw column (see `Layout`) of each of the chunk's, or `scatter.PADDING`.
    n_square : int
        The size of the square part of the chunk's local matrices (see `scatter`).
    """

    def __init__(
        self, rows: Array, blocks: list[Block], layout: Layout, outcome: Outcome, family: Family
    ) -> None:
        self.rows, self.where = rows, as_slice(rows)
        self.family, self.n_raw_core = family, layout.n_raw_core
        self.y = _for_kernels(outcome.y[self.where])
        self.weight = _for_kernels(outcome.weight[self.where])
        self.offset = _for_kernels(outcome.offset[self.where])
        self.prepared = family.prepare(self.y)

        built = _DesignBuilder(self.where, len(rows), blocks, layout)
        self.curves, self._dense, self._design = built.curves, built.dense, built.design
        # A copy of a compact block would take twice the memory of the block itself.
        self._keeps_dense = not any(block.is_compact for block in of_kind(DenseBlock, blocks))
        if self._keeps_dense:
            self._design = self._with_dense(aligned_zeros)
        self.columns, self.n_square = np.array(built.columns, np.int64), built.n_square
        self._n_through_curves = built.n_through_curves
        self._matrix_shape = (len(self.columns), self.n_square + 1)

    def _with_dense(self, room: Callable[[int, int], Array]) -> ChunkDesign:
        """Return the design with its dense columns, in an array that ``room`` gives."""
        dense = room(len(self.y), sum(padded_size(block.size) for block, _ in self._dense))
        for block, start in self._dense:
            own = dense[:, start : start + block.size]
            if isinstance(block, LagBlock):
                block.integrals(self.where, out=own)
            else:
                own[:] = take_rows(block.matrix, self.where)
            dense[:, start + block.size : start + padded_size(block.size)] = 0.0
        return self._design._replace(dense=dense)

    @property
    def design(self) -> ChunkDesign:
        """The rows as the kernels read them, valid until this thread turns to another chunk."""
        if self._keeps_dense:
            return self._design
        return self._with_dense(partial(_PASSING_ROWS.empty, "dense"))

    def predict(self, raw_coef: Array) -> FixedPart:
        """Return the linear predictor without latent states."""
        coef, n_rows = raw_coef[self.columns], len(self.y)
        eta, position = np.empty(n_rows), np.empty((n_rows, len(self.curves)))
        jacobian.linear_predictor(self.design, self.offset, coef, eta, position)
        return FixedPart(coef, eta, position)

    def evaluate(self, fixed: FixedPart, psi: float, latent: Array | None = None) -> ChunkFit:
        """Return the likelihood and its derivatives by row; ``latent`` is each row's state."""
        eta = fixed.eta if latent is None else fixed.eta + latent
        table = np.empty((len(RowDerivatives._fields), len(eta)))
        sums = self.family.fill_rows(self.y, self.prepared, self.weight, eta, psi, table)
        return ChunkFit(fixed.coef, eta, fixed.position, RowDerivatives._make(table), sums)

    def expand(self, fit: ChunkFit, score: Array) -> HessianSums:
        """Return the gradient J' ``score``, J'WJ and the rest of the negative Hessian."""
        matrices = aligned_zeros(2, *self._matrix_shape)
        sums = HessianSums(np.zeros(len(self.columns)), matrices[0], matrices[1])
        weight = fit.derivatives.weight
        hessian.add_hessian(self.design, fit.position, fit.coef, score, weight, sums)
        return sums

    def add_to_raw(self, raw_matrix: Array, local: Array, curves_only: bool = False) -> None:
        """Add one of the chunk's matrices to the model's.

        ``curves_only`` promises that it is zero after the columns of the curves.
        """
        columns = self.columns[: self._n_through_curves] if curves_only else self.columns
        scatter.add_to_raw(local, self.n_square, columns, raw_matrix, self.n_raw_core, 1.0)

    def expand_curve(
        self, fit: ChunkFit, curve: CurveBlock, gradient: Array, information: Array
    ) -> None:
        """Add to the gradient and to J'WJ in the raw columns of one curve, if it is active."""
        if curve in self.curves:
            rows, m = fit.derivatives, self.curves.index(curve)
            hessian.add_curve_hessian(
                self.design, fit.position, rows.score, rows.weight, m, gradient, information
            )

    def add_rows_by_state(self, fit: ChunkFit, states: Array, out: Array) -> None:
        """Add Z'WJ to ``out``, where Z picks each row's entry of ``states``."""
        weight = fit.derivatives.weight
        jacobian.add_rows_by_state(self.design, fit.position, fit.coef, weight, states, out)

    def _linearized(self, fit: ChunkFit, space: Workspace) -> ChunkDesign:
        """Return J written out, as the design of a model without curves."""
        design = self.design
        if not self.curves:
            return design
        # Several products are often taken at one point, so the last J is kept.
        if space.jacobian is not None:
            position, linearized = space.jacobian
            if position is fit.position:
                return linearized
        n_rows, n_dense = design.dense.shape
        n_quads = len(self.curves) + design.quad_start.shape[1]
        rows = JacobianRows(
            root_weight=np.empty(n_rows),
            dense=space.empty("jacobian", n_rows, n_dense),
            quad_start=np.empty((n_rows, n_quads), np.uint32),
            quad_value=space.empty("quads", n_rows, 4 * n_quads),
            curve_parts=np.empty((0, 0)),
        )
        jacobian.fill_batch(design, fit.position, fit.coef, np.ones(n_rows), 0, rows)
        linearized = design._replace(
            dense=rows.dense,
            n_linear=n_dense,
            curves=design.curves[:0],
            multiplier=np.ones((0, 0)),
            quad_start=rows.quad_start,
            quad_value=rows.quad_value.reshape(n_rows, n_quads, 4),
        )
        space.jacobian = fit.position, linearized
        return linearized

    def times(self, fit: ChunkFit, raw: Array, space: Workspace) -> Array:
        """Return J times a matrix with a row for each raw column."""
        design, local = self._linearized(fit, space), widened(raw[self.columns])
        product = tall_product(design.dense, local[: design.n_linear])
        jacobian.add_sparse_product(design, local, product)
        return np.ascontiguousarray(product[:, : raw.shape[1]])

    def transpose_times(self, fit: ChunkFit, matrix: Array, space: Workspace) -> Array:
        """Return J' ``matrix`` in the chunk's columns."""
        if matrix.shape[1] == 1:  # quicker without J written out
            vector, out = _for_kernels(matrix[:, 0]), np.zeros(len(self.columns))
            jacobian.add_transposed_product(self.design, fit.position, fit.coef, vector, out)
            return out[:, None]
        design, wide = self._linearized(fit, space), widened(matrix)
        product = np.zeros((len(self.columns), wide.shape[1]))
        product[: design.n_linear] = tall_gram(design.dense, wide)
        jacobian.add_sparse_transposed_product(design, wide, product)
        return product[:, : matrix.shape[1]]

    def differentiate(
        self,
        fit: ChunkFit,
        raw_inverse: Array,
        exact: bool,
        space: Workspace,
        states: StatePosterior = NO_STATES,
    ) -> tuple[Array, float]:
        """Differentiate the chunk's part of tr(V H), with the inverse V held fixed.

        H is the negative Hessian of the likelihood if ``exact``, and otherwise J'WJ.

        Returns
        -------
        vectors : ndarray of shape (2, n_columns)
            The derivative of the trace in the coefficients, and that of the likelihood's gradient
            in psi.
        by_psi : float
            The derivative of the trace in psi.
        """
        design, rows = self.design, fit.derivatives
        inverse = space.zeros("inverse", *self._matrix_shape)
        scatter.fill_from_raw(inverse, self.n_square, self.columns, raw_inverse, self.n_raw_core)
        vectors = np.zeros((2, len(self.columns)))
        by_psi = determinant.log_determinant_gradient(
            design, fit.position, fit.coef, rows, inverse, states, vectors
        )
        if exact:
            # The exact Hessian adds -score q to the trace for each row, with q = tr(V d2eta).
            # 1. Its change through q.
            by_coef, trace = vectors[0], np.empty(len(self.y))
            determinant.second_order_gradient(
                design, fit.position, fit.coef, rows.score, inverse, trace, by_coef
            )
            # 2. Its change through the score, whose derivative in eta is -W.
            by_eta = rows.weight * trace
            by_coef += self.expand(fit, by_eta).gradient
            by_psi -= float(rows.score_by_psi @ trace)
            if len(states.of_rows):
                np.add.at(states.sums[:, determinant.LOG_DETERMINANT], states.of_rows, by_eta)
        return vectors, by_psi
