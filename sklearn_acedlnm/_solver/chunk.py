"""A run of rows in the layout that the kernels read, and the three passes over it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._families import Family, RowDerivatives
from .._splines.cubic import cubic_rows
from .._terms.blocks import Block, CurveBlock, DenseBlock, IndexBlock, SplineBlock
from .._typing import Array
from . import kernels

NARROW_COLUMNS = 72  # BLAS multiplies more dense columns than this faster than our kernel


class RowState(NamedTuple):
    """What one set of coefficients gives on a chunk's rows."""

    coef: Array
    eta: Array
    position: Array
    derivatives: Array
    sums: tuple[float, float, float]


@dataclass
class Outcome:
    """The outcome of each row, with its weight and offset."""

    y: Array
    weight: Array
    offset: Array


def _padded(size: int) -> int:
    return -(-size // 4) * 4


def aligned_zeros(*shape: int) -> Array:
    """Return zeros that begin a cache line, so that no run of four straddles two."""
    size = math.prod(shape)
    memory = np.zeros(size + 8)
    first = -memory.__array_interface__["data"][0] // 8 % 8
    return memory[first : first + size].reshape(shape)


class Chunk:
    """Rows of one stratum, with only the columns that they touch.

    ``columns`` maps the chunk's columns to the model's raw ones, in which every spline has
    its plain B-spline basis; ``raw_start`` says where each block begins there.
    """

    def __init__(
        self,
        rows: Array,
        blocks: list[Block],
        raw_start: dict[Block, int],
        tail: Block | None,
        outcome: Outcome,
        family: Family,
    ) -> None:
        self.rows, self.family = rows, family
        self.y, self.weight, self.offset = (
            np.asarray(part[rows], dtype=float)
            for part in (outcome.y, outcome.weight, outcome.offset)
        )
        self.prepared = family.prepare(self.y)
        linear = [block for block in blocks if isinstance(block, DenseBlock)]
        curves = [block for block in blocks if isinstance(block, CurveBlock)]
        splines = [block for block in blocks if isinstance(block, SplineBlock)]
        singles = [block for block in blocks if isinstance(block, IndexBlock)]
        singles.sort(key=lambda block: block is tail)
        columns: list[int] = []

        def claim(block: Block, size: int, width: int) -> int:
            columns.extend([*range(raw_start[block], raw_start[block] + size)])
            columns.extend([-1] * (width - size))
            return len(columns) - width

        def align() -> None:
            """Pad the matrices' rows, with their one extra column, to a multiple of four."""
            columns.extend([-1] * (-(len(columns) + 1) % 4))

        matrices: list[tuple[Block, Array]] = [(block, block.matrix[rows]) for block in linear]
        matrices += [(curve.lag, curve.lag.integrals(rows)) for curve in curves]
        self.dense = aligned_zeros(len(rows), sum(_padded(block.size) for block, _ in matrices))
        spans = []
        for block, matrix in matrices:
            start = claim(block, block.size, _padded(block.size))
            self.dense[:, start : start + block.size] = matrix
            spans.append((start, len(columns)))
        self.n_linear = sum(_padded(block.size) for block in linear)

        self.lags = np.zeros((len(curves), 4), np.int64)
        for lag, span, curve in zip(self.lags, spans[len(linear) :], curves, strict=True):
            n_raw = len(curve.basis)
            lag[:] = *span, claim(curve, n_raw, n_raw), n_raw - 3
        self.lag_origin = np.array([curve.lag.origin for curve in curves], dtype=float)

        quad_start = np.empty((len(rows), len(splines)), np.uint32)
        quad_value = np.empty((len(rows), len(splines), 4))
        for k, spline in enumerate(splines):
            n_raw = len(spline.basis)
            quad_start[:, k] = claim(spline, n_raw, n_raw) + spline.first[rows]
            quad_value[:, k] = spline.values[rows]

        single_index = np.empty((len(rows), len(singles)), np.uint32)
        single_value = np.empty((len(rows), len(singles)))
        n_tail = 0
        for k, single in enumerate(singles):
            present, index = np.unique(single.index[rows], return_inverse=True)
            if single is tail:
                align()
            single_index[:, k], single_value[:, k] = len(columns) + index, single.values[rows]
            columns.extend(raw_start[single] + present)
            n_tail = len(present) if single is tail else 0
        if not n_tail:
            align()
        self.sparse = (quad_start, quad_value, single_index, single_value)
        self.columns = np.array(columns, np.int64)
        self.matrix_shape = (len(columns), len(columns) - n_tail + 1)

    def evaluate(self, raw_coef: Array, psi: float) -> RowState:
        """Evaluate the likelihood; ``raw_coef`` ends with a zero for the padding."""
        coef, n_rows = raw_coef[self.columns], len(self.y)
        eta, position = np.empty(n_rows), np.empty((n_rows, len(self.lags)))
        kernels.linear_predictor(
            self.dense, self.n_linear, self.lags, self.lag_origin, *self.sparse,
            self.offset, coef, eta, position,
        )  # fmt: skip
        derivatives = np.empty((len(RowDerivatives._fields), n_rows))
        sums = self.family.fill_rows(self.y, self.prepared, self.weight, eta, psi, derivatives)
        return RowState(coef, eta, position, derivatives, sums)

    def expand(self, state: RowState, score: Array, scratch: Array) -> tuple[Array, Array, Array]:
        """Return J' ``score``, J'WJ and the rest of the negative Hessian."""
        scaled, bent = scratch[:, : self.dense.size].reshape(2, *self.dense.shape)
        gradient = np.zeros(len(self.columns))
        information, second = aligned_zeros(2, *self.matrix_shape)
        kernels.accumulate(
            self.dense, self.n_linear, self.lags, *self.sparse, state.position, state.coef,
            score, state.derivatives[1], scaled, bent, gradient, information, second,
        )  # fmt: skip
        n_dense = self.dense.shape[1]
        if n_dense <= NARROW_COLUMNS:
            kernels.add_gram(scaled, scaled, 0, n_dense, information)
        else:
            information[:n_dense, :n_dense] = scaled.T @ scaled
        for start, stop in self.lags[:, :2].tolist():
            kernels.add_gram(bent, self.dense, start, stop, second)
        return gradient, information, second

    def jacobian(self, state: RowState) -> sparse.csr_array:
        """Return J in the chunk's columns."""
        n_rows, n_dense = self.dense.shape
        scaled, ones = np.empty_like(self.dense), np.ones(n_rows)
        kernels.scale_dense(
            self.dense, self.n_linear, self.lags, state.position, state.coef, ones, scaled
        )
        quad_start, quad_value, single_index, single_value = self.sparse
        index: list[Array] = [np.broadcast_to(np.arange(n_dense), scaled.shape), single_index]
        index.append((quad_start[:, :, None] + np.arange(4)).reshape(n_rows, -1))
        values = [scaled, single_value, quad_value.reshape(n_rows, -1)]
        for lag, position in zip(self.lags, state.position.T, strict=True):
            first, value = cubic_rows(position, lag[3])
            index.append(lag[2] + first[:, None] + np.arange(4))
            values.append(value)
        data = np.hstack(values)
        starts = np.arange(n_rows + 1) * data.shape[1]
        shape = (n_rows, len(self.columns))
        return sparse.csr_array((data.ravel(), np.hstack(index).ravel(), starts), shape=shape)

    def differentiate(
        self, state: RowState, whole_inverse: Array, exact: bool, scratch: Array
    ) -> tuple[Array, Array, float]:
        """Return d tr(V H) by coefficient, the gradient's derivative in psi, and d tr(V H)/d psi.

        H is the negative Hessian of the likelihood if ``exact``, else J'WJ; V is held fixed.
        """
        inverse = aligned_zeros(*self.matrix_shape)
        kernels.exchange(inverse, self.columns, whole_inverse, True)
        scaled, product = scratch[:, : self.dense.size].reshape(2, *self.dense.shape)
        rows = RowDerivatives(*state.derivatives)
        kernels.scale_dense(
            self.dense, self.n_linear, self.lags, state.position, state.coef, rows.weight, scaled
        )
        n_dense = self.dense.shape[1]
        np.matmul(scaled, inverse[:n_dense, :n_dense], out=product)
        by_coef, gradient_by_psi = np.zeros((2, len(self.columns)))
        by_psi = kernels.log_determinant_gradient(
            self.dense, self.n_linear, self.lags, *self.sparse, state.position, state.coef,
            state.derivatives, scaled, product, inverse, by_coef, gradient_by_psi,
        )  # fmt: skip
        if exact:
            trace = np.empty(len(self.y))
            kernels.second_order_gradient(
                self.dense, self.lags, state.position, state.coef, rows.score, inverse,
                trace, by_coef,
            )  # fmt: skip
            by_coef += self.expand(state, rows.weight * trace, scratch)[0]
            by_psi -= rows.score_by_psi @ trace
        return by_coef, gradient_by_psi, by_psi
