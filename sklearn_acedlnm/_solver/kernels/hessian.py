"""The gradient and the Hessian of the log-likelihood, in the notation of `jacobian`.

Let s = dl/deta be a row's score and W = -d2l/deta2 its weight. By the chain rule,

    gradient = J's,    -Hessian = J'WJ - sum over rows of s d2eta.

J'WJ is the *information*. The *second* part arises only from the curves, where eta is not linear:

    d2eta / da da' = f''(E) D D',    d2eta / dc da' = b'(E) D'.
"""

from typing import NamedTuple

import numpy as np

from ..._common.aliases import Array
from ..._jit import kernel
from .arrays import aligned_zeros, kept_by_thread
from .jacobian import (
    BASIS,
    BASIS_SLOPE,
    CURVE_WIDTH,
    F_CURVATURE,
    F_SLOPE,
    ChunkDesign,
    JacobianRows,
    curve_basis,
    empty_batch,
    fill_batch,
)
from .products import CACHED_ROWS, add_gram
from .simd import (
    add_gathered_run,
    add_outer,
    add_outer_run,
    add_to,
    item,
    lanes,
    load,
    store,
    times,
)

# Room for a list of a batch's rows. The spare entries keep such lists from lying a power of two
# apart in memory, where they would compete for the same places in the cache.
_ROW_LIST_LENGTH = CACHED_ROWS + 8


class HessianSums(NamedTuple):
    """Sums over a chunk's rows. The matrices are lower triangles, and local as in `scatter`."""

    gradient: Array  # (n_columns,)
    information: Array  # (n_columns, n_square + 1)
    second: Array  # (n_columns, n_square + 1)


class _Room(NamedTuple):
    """Scratch arrays for a batch of rows."""

    batch: JacobianRows
    # The left factors of the second part, whose right factor is D'.
    second_in_lags: Array  # (CACHED_ROWS, n_dense): -s f''(E) D
    second_in_splines: Array  # (CACHED_ROWS, 4 * n_curves): -s b'(E)


class _RowLists(NamedTuple):
    """For each column, the rows of a batch with a quad that begins there."""

    rows: Array  # (stride, _ROW_LIST_LENGTH)
    length: Array  # (stride,) uint64: how many they are
    quad: Array  # (stride,): which of a row's quads it is


@kept_by_thread
def _room(n_dense: int, n_curves: int, n_splines: int) -> _Room:
    return _Room(
        batch=empty_batch(n_dense, n_curves, n_splines),
        second_in_lags=aligned_zeros(CACHED_ROWS, n_dense),
        second_in_splines=aligned_zeros(CACHED_ROWS, 4 * n_curves),
    )


def add_hessian(
    design: ChunkDesign, position: Array, coef: Array, score: Array, weight: Array, out: HessianSums
) -> None:
    """Add the gradient and both parts of the negative Hessian to ``out``."""
    stride = out.information.shape[1]
    lists = _RowLists(
        rows=np.empty((stride, _ROW_LIST_LENGTH), np.int64),
        length=np.zeros(stride, np.uint64),
        quad=np.empty(stride, np.int64),
    )
    _add_hessian(design, position, coef, score, weight, out, _room(*design.widths()), lists)


@kernel
def _add_hessian(
    design: ChunkDesign,
    position: Array,
    coef: Array,
    score: Array,
    weight: Array,
    out: HessianSums,
    room: _Room,
    lists: _RowLists,
) -> None:
    """Do `add_hessian`.

    With z a row of sqrt(W) J, the information is the sum of z z'. It is added up a batch of rows
    at a time, and each pairing of dense columns, quads and singles in the way that suits it.
    """
    dense, n_linear, curves, _, quad_start, quad_value, single_index, single_value = design
    gradient, information, second = out
    n_dense, n_curves, n_splines = dense.shape[1], len(curves), quad_start.shape[1]
    n_quads, stride = n_curves + n_splines, information.shape[1]
    batch, second_in_lags, second_in_splines = room
    roots, z_dense, z_start, z_value, curve_parts = batch
    rows_from, n_rows_from, quad_from = lists

    for start in range(0, len(score), CACHED_ROWS):
        n_rows = fill_batch(design, position, coef, weight, start, batch)
        for r in range(n_rows):
            t = start + r
            row, z_row, z_quads, s = t * n_dense, r * n_dense, 4 * r * n_quads, item(score, t)

            # 1. The gradient, but for the singles; and the left factors of the second part.
            add_outer_run(gradient, 0, 0, (s,), dense, row, n_linear)
            for m in range(n_curves):
                curve, parts = curves[m], CURVE_WIDTH * (r * n_curves + m)
                f_slope = item(curve_parts, parts + F_SLOPE)
                f_curvature = item(curve_parts, parts + F_CURVATURE)
                add_to(gradient, z_start[r, m], s, load(curve_parts, parts + BASIS))
                basis_slope = load(curve_parts, parts + BASIS_SLOPE)
                store(second_in_splines, 4 * (r * n_curves + m), times(-s, basis_slope))
                for j in range(curve["lag_start"], curve["lag_stop"], 4):
                    integrals = load(dense, row + j)
                    add_to(gradient, j, s * f_slope, integrals)
                    store(second_in_lags, z_row + j, times(-s * f_curvature, integrals))
            for k in range(n_splines):
                quad = load(quad_value, 4 * (t * n_splines + k))
                add_to(gradient, z_start[r, n_curves + k], s, quad)

            # 2. Each quad with the earlier quads: one 4 x 4 tile a pair. List the row for step 4.
            for k in range(n_quads):
                column = np.uint64(z_start[r, k])
                rows_from[column, n_rows_from[column]], quad_from[column] = r, k
                n_rows_from[column] += np.uint64(1)
                out_row, left = z_start[r, k] * stride, lanes(load(z_value, z_quads + 4 * k))
                for i in range(k):
                    right = load(z_value, z_quads + 4 * i)
                    add_outer(information, out_row + z_start[r, i], stride, left, right)

            # 3. Each single: its gradient, and its row of the information.
            for k in range(single_index.shape[1]):
                index, z = single_index[t, k], roots[r] * single_value[t, k]
                out_row = index * stride
                gradient[index] += s * single_value[t, k]
                add_outer_run(information, out_row, stride, (z,), z_dense, z_row, n_dense)
                for i in range(n_quads):
                    add_to(information, out_row + z_start[r, i], z, load(z_value, z_quads + 4 * i))
                for i in range(k + 1):
                    # A level of a large factor keeps its diagonal entry in the last column.
                    other = single_index[t, i] if single_index[t, i] < stride else stride - 1
                    information[index, other] += z * roots[r] * single_value[t, i]

        # 4. Each quad with the dense columns and with itself. Rows whose quads begin in the same
        #    column add to the same tiles, so they are summed first and each tile is written once.
        dense_batch = dense[start:]
        for first in range(n_dense, stride):
            if n_rows_from[first]:
                rows, k = rows_from[first, : n_rows_from[first]], quad_from[first]
                out_row, at = first * stride, 4 * k
                n_rows_from[first] = 0
                add_gathered_run(information, out_row, z_value, at, z_dense, 0, n_dense, rows)
                add_gathered_run(information, out_row + first, z_value, at, z_value, at, 4, rows)
                if k < n_curves:
                    low = curves[k]["lag_start"]
                    n_lag = curves[k]["lag_stop"] - low
                    add_gathered_run(
                        second, out_row + low, second_in_splines, at, dense_batch, low, n_lag, rows
                    )

        # 5. The dense columns with each other. A literal 0 would have `add_gram` compiled twice.
        add_gram(z_dense[:n_rows], z_dense, np.int64(0), n_dense, information)
        for m in range(n_curves):
            low, high = curves[m]["lag_start"], curves[m]["lag_stop"]
            add_gram(second_in_lags[:n_rows], dense_batch, low, high, second)


@kernel
def add_curve_hessian(
    design: ChunkDesign,
    position: Array,
    score: Array,
    weight: Array,
    m: int,
    gradient: Array,
    information: Array,
) -> None:
    """Add up the gradient and the information in the B-splines of curve m alone.

    ``gradient`` is (n_basis,) and ``information`` (n_basis, n_basis), with both its triangles.
    """
    n_intervals, multiplier = design.curves[m]["n_intervals"], design.multiplier
    stride = information.shape[1]
    for t in range(len(position)):
        first, basis, _, _ = curve_basis(position[t, m], n_intervals, multiplier, t, m)
        add_to(gradient, first, score[t], basis)
        add_outer(information, first * stride + first, stride, basis, times(weight[t], basis))
