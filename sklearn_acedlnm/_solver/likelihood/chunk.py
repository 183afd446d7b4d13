"""A run of rows in the layout that the kernels read, and the three passes over it."""

import math
import threading
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._families import Family, RowDerivatives
from ..._terms import Block, CurveBlock, DenseBlock, IndexBlock, LagBlock, SplineBlock
from ..._typing import Array
from ..kernels import (
    aligned_zeros,
    as_slice,
    distinct,
    padded_size,
    take_rows,
    tall_gram,
    tall_product,
    widened,
)
from ..kernels import determinant as determinant_kernels
from ..kernels import hessian as hessian_kernels
from ..kernels import passes as kernels
from .layout import Layout

_ALL_LEVELS = 8  # a factor this small keeps the columns of levels that a chunk lacks


class RowState(NamedTuple):
    """What one set of coefficients gives on a chunk's rows."""

    coef: Array
    eta: Array
    position: Array
    derivatives: Array
    sums: tuple[float, float, float]

    def weight_sums(self) -> tuple[float, float]:
        """Return the sum of W, and its derivative in psi."""
        return self.derivatives[1].sum(), self.derivatives[1] @ self.derivatives[4]


@dataclass
class Outcome:
    """The outcome of each row, with its weight and offset."""

    y: Array
    weight: Array
    offset: Array


def _as_quads(values: Array) -> Array:
    """View runs of four numbers as single items, which numpy copies much faster."""
    return values.view("V32")[..., 0]


class Workspace(threading.local):
    """Scratch arrays of one thread, which spare the page faults of fresh memory."""

    def __init__(self) -> None:
        self._arrays: dict[str, Array] = {}
        self.jacobian: tuple[Array, kernels.JacobianRows] | None = None  # with its positions

    def empty(self, name: str, *shape: int) -> Array:
        size = math.prod(shape)
        if len(self._arrays.get(name, ())) <= size:
            self._arrays[name] = aligned_zeros(size + size // 8 + 1)
        return self._arrays[name][:size].reshape(shape)

    def zeros(self, name: str, *shape: int) -> Array:
        array = self.empty(name, *shape)
        array.fill(0.0)
        return array


class StateTerms(NamedTuple):
    """What latent states add to `log_determinant_gradient`."""

    states: Array
    spread: Array
    variance: Array
    by_state: Array


NO_STATES = StateTerms(np.zeros(0, np.uint32), np.zeros((0, 0)), np.zeros(0), np.zeros((0, 3)))


class Chunk:
    """Rows on which the same blocks are active, with only the columns that they touch.

    ``columns`` maps the chunk's columns to the raw ones of ``layout``, with -1 for padding.
    """

    def __init__(
        self, rows: Any, blocks: list[Block], layout: Layout, outcome: Outcome, family: Family
    ) -> None:
        self.rows, self.family, self.n_raw_core = rows, family, layout.n_raw_core
        n_rows, rows = len(rows), as_slice(rows)
        self.where = rows  # the same rows, but quicker as an index
        self.y, self.weight, self.offset = (
            np.require(part[rows], float, ["C", "W"])
            for part in (outcome.y, outcome.weight, outcome.offset)
        )
        self.prepared = family.prepare(self.y)
        diagonal = layout.partition.diagonal
        linear = [block for block in blocks if isinstance(block, DenseBlock)]
        curves = [block for block in blocks if isinstance(block, CurveBlock)]
        splines = [block for block in blocks if isinstance(block, SplineBlock)]
        singles = [block for block in blocks if isinstance(block, IndexBlock)]
        singles.sort(key=lambda block: block is diagonal)
        columns: list[int] = []

        def claim(raw: Array, padding: int = 0) -> int:
            columns.extend([*raw.tolist(), *[-1] * padding])
            return len(columns) - len(raw) - padding

        def align() -> int:
            """Pad the matrices' rows, with their one extra column, to a multiple of four."""
            columns.extend([-1] * (-(len(columns) + 1) % 4))
            return len(columns)

        matrices: list[DenseBlock | LagBlock] = [*linear, *(curve.lag for curve in curves)]
        self.dense = aligned_zeros(n_rows, sum(padded_size(block.size) for block in matrices))
        spans = []
        for block in matrices:
            start = claim(layout.raw[block], -block.size % 4)
            own = self.dense[:, start : start + block.size]
            if isinstance(block, LagBlock):
                block.integrals(rows, out=own)
            else:
                own[:] = take_rows(block.matrix, rows)
            spans.append((start, len(columns)))
        n_linear = sum(padded_size(block.size) for block in linear)

        self.curves = curves
        self.lags = np.zeros((len(curves), 4), np.int64)
        modified = any(curve.multiplier is not None for curve in curves)
        self.multiplier = np.ones((n_rows * modified, len(curves)))
        for m, curve in enumerate(curves):
            self.lags[m] = *spans[len(linear) + m], claim(layout.raw[curve]), len(curve.basis) - 3
            if curve.multiplier is not None:
                self.multiplier[:, m] = curve.multiplier[rows]
        self.lag_origin = np.array([curve.lag.origin for curve in curves], dtype=float)

        self._curves_end = len(columns)
        quad_start = np.empty((n_rows, len(splines)), np.uint32)
        quad_value = np.empty((n_rows, len(splines), 4))
        for k, spline in enumerate(splines):
            first = spline.first[rows]
            low = first.min()
            quad_start[:, k] = claim(layout.raw[spline][low : first.max() + 4]) + first - low
            _as_quads(quad_value)[:, k] = _as_quads(np.ascontiguousarray(spline.values[rows]))

        single_index = np.empty((n_rows, len(singles)), np.uint32)
        single_value = np.empty((n_rows, len(singles)))
        for k, single in enumerate(singles):
            present, index = np.arange(single.size), single.index[rows]
            if single.size > _ALL_LEVELS:
                present, index = distinct(index)
            if single is diagonal:
                self.n_square = align()
            single_index[:, k] = claim(layout.raw[single][present]) + index
            single_value[:, k] = single.values[rows]
        if diagonal not in singles:
            self.n_square = align()
        self.columns = np.array(columns, np.int64)
        self.matrix_shape = (len(columns), self.n_square + 1)
        self.design = (self.dense, n_linear, self.lags, self.multiplier)
        self.sparse = (quad_start, quad_value, single_index, single_value)

    def predict(self, raw_coef: Array) -> tuple[Array, Array, Array]:
        """Return the chunk's coefficients, eta without latent states, and the curves' positions."""
        coef, n_rows = raw_coef[self.columns], len(self.y)
        eta, position = np.empty(n_rows), np.empty((n_rows, len(self.lags)))
        kernels.linear_predictor(
            *self.design, *self.sparse, self.lag_origin, self.offset, coef, eta, position
        )
        return coef, eta, position

    def evaluate(self, coef: Array, eta: Array, position: Array, psi: float) -> RowState:
        derivatives = np.empty((len(RowDerivatives._fields), len(eta)))
        sums = self.family.fill_rows(self.y, self.prepared, self.weight, eta, psi, derivatives)
        return RowState(coef, eta, position, derivatives, sums)

    def add_to(self, raw_matrix: Array, local: Array, curves_only: bool = False) -> None:
        """Add one of the chunk's matrices to the model's; it may be zero after the curves."""
        columns = self.columns[: self._curves_end] if curves_only else self.columns
        kernels.exchange(local, self.n_square, columns, raw_matrix, self.n_raw_core, 1.0)

    def _at(self, state: RowState) -> tuple[Any, ...]:
        """Return the arguments that give a kernel the rows of J."""
        return *self.design, *self.sparse, state.position, state.coef

    def expand(self, state: RowState, score: Array) -> tuple[Array, Array, Array]:
        """Return J' ``score``, J'WJ and the rest of the negative Hessian."""
        gradient = np.zeros(len(self.columns))
        information, second = aligned_zeros(2, *self.matrix_shape)
        hessian_kernels.accumulate(
            *self._at(state), score, state.derivatives[1], gradient, information, second
        )
        return gradient, information, second

    def expand_curve(self, state: RowState, curve: CurveBlock, sums: tuple[Array, Array]) -> None:
        """Add to the gradient and to J'WJ in the raw columns of one curve, if it is active."""
        if curve in self.curves:
            number = self.curves.index(curve)
            hessian_kernels.accumulate_curve(
                self.lags, self.multiplier, state.position, state.derivatives, number, *sums
            )

    def add_rows_by_state(self, state: RowState, states: Array, out: Array) -> None:
        """Add Z'WJ to ``out``, where Z picks each row's entry of ``states``."""
        kernels.add_rows_by_state(*self._at(state), state.derivatives[1], states, out)

    def _jacobian(self, state: RowState, space: Workspace) -> tuple[Array, ...]:
        """Return the dense columns of J, and then its quads and singles."""
        if not len(self.lags):
            return self.dense, *self.sparse
        quads, singles, n_rows = self.sparse[:2], self.sparse[2:], len(self.y)
        n_quads = len(self.lags) + quads[0].shape[1]
        # Products tend to come in runs at one point.
        if space.jacobian is None or space.jacobian[0] is not state.position:
            rows = kernels.JacobianRows(
                roots=np.empty(n_rows),
                scaled=space.empty("jacobian", *self.dense.shape),
                starts=np.empty((n_rows, n_quads), np.uint32),
                values=space.empty("quads", n_rows, 4 * n_quads),
                curves=np.empty((0, 0)),
            )
            at = state.position, state.coef
            kernels.fill_rows(*self.design, *quads, *at, np.ones(n_rows), 0, rows)
            space.jacobian = state.position, rows
        rows = space.jacobian[1]
        return rows.scaled, rows.starts, rows.values.reshape(n_rows, n_quads, 4), *singles

    def times(self, state: RowState, raw: Array, space: Workspace) -> Array:
        """Return J times a matrix with a row for each raw column."""
        (dense, *sparse), local = self._jacobian(state, space), widened(raw[self.columns])
        product = tall_product(dense, local[: dense.shape[1]])
        kernels.add_sparse_product(*sparse, local, product, False)
        return np.ascontiguousarray(product[:, : raw.shape[1]])

    def transpose_times(self, state: RowState, matrix: Array, space: Workspace) -> Array:
        """Return J' ``matrix`` in the chunk's columns."""
        if matrix.shape[1] == 1:  # quicker without J written out
            score = np.require(matrix[:, 0], float, ["C", "W"])
            gradient = np.zeros(len(self.columns))
            hessian_kernels.add_gradient(*self._at(state), score, gradient)
            return gradient[:, None]
        (dense, *sparse), wide = self._jacobian(state, space), widened(matrix)
        product = np.zeros((len(self.columns), wide.shape[1]))
        product[: dense.shape[1]] = tall_gram(dense, wide)
        kernels.add_sparse_product(*sparse, product, wide, True)
        return product[:, : matrix.shape[1]]

    def differentiate(
        self,
        state: RowState,
        raw_inverse: Array,
        exact: bool,
        space: Workspace,
        latent: StateTerms = NO_STATES,
    ) -> tuple[Array, float]:
        """Return d tr(V H) by coefficient over the gradient's derivative in psi; d tr(V H)/d psi.

        H is the negative Hessian of the likelihood if ``exact``, else J'WJ; V is held fixed.
        """
        inverse = space.zeros("inverse", *self.matrix_shape)
        kernels.exchange(inverse, self.n_square, self.columns, raw_inverse, self.n_raw_core, 0.0)
        rows, n_dense = RowDerivatives(*state.derivatives), self.dense.shape[1]
        inverses = inverse, inverse[:n_dense, :n_dense].copy()
        vectors = np.zeros((2, len(self.columns)))
        by_psi = determinant_kernels.log_determinant_gradient(
            *self._at(state), state.derivatives, *inverses, vectors, *latent
        )
        if exact:
            trace = np.empty(len(self.y))
            determinant_kernels.second_order_gradient(
                self.dense, self.lags, self.multiplier, state.position, state.coef, rows.score,
                inverse, trace, vectors[0],
            )  # fmt: skip
            vectors[0] += self.expand(state, rows.weight * trace)[0]
            by_psi -= rows.score_by_psi @ trace
            if len(latent.states):
                np.add.at(latent.by_state[:, 0], latent.states, rows.weight * trace)
        return vectors, by_psi
