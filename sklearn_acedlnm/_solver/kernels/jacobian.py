"""How the rows of one chunk are stored; their linear predictor, and its Jacobian.

The linear predictor of a row is

    eta = offset + x'beta + sum over curves of f(E),    E = D'a + origin,    f(E) = b(E)'c.

D holds the row's lag integrals, a the coefficients of the lag weights, b the B-splines of the curve
f and c their coefficients. D is scaled so that E is a *position*, in knot intervals of f, and every
derivative of f or b is one in that position. A curve with a multiplier has b scaled by it.

J is the derivative of eta in the coefficients. It is never stored whole. In the order of its
columns, a row of it holds:

1. dense columns, each block padded to a multiple of four: first the linear ones, as they are, and
   then f'(E) D for each curve;
2. the four non-zero B-splines b(E) of each curve;
3. the four non-zero B-splines of each fixed spline, such as a smooth of a covariate;
4. one value for each intercept, slope, factor or random effect: a *single*.

Parts 2 and 3 are *quads*; see `simd` for that word, and for runs, tiles and flat indices.
In the kernels, t numbers the rows of a chunk, r those of a batch, and m the curves.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._common.aliases import Array
from ..._jit import kernel, subroutine
from ..._splines import Four, combine, cubic_basis
from .arrays import aligned_zeros
from .products import CACHED_ROWS
from .simd import (
    add_blend_run,
    add_outer_run,
    add_to,
    blend_dot_run,
    fma,
    item,
    lanes,
    load,
    store,
    times,
    total,
)

ONE_ROW = (1.0,)  # the weights that make `blend_dot_run` a plain dot product

# What the kernels know of each curve f.
CURVE_FIELDS = np.dtype(
    [
        ("lag_start", np.int64),  # the first dense column of D, which is also the first of a
        ("lag_stop", np.int64),  # one past the last, padding included
        ("spline_start", np.int64),  # the first column of c
        ("n_intervals", np.int64),  # between the knots of f
        ("origin", np.float64),  # the position at D'a = 0
    ],
    align=True,
)


class ChunkDesign(NamedTuple):
    """All of a chunk's rows that does not depend on the coefficients.

    Arrays are in C order, and always of the same dtype: float64 unless another is stated. A part
    that a model lacks is an empty array, so that one compiled kernel serves every model.
    """

    dense: Array  # (n_rows, n_dense): the linear columns, and then D for each curve
    n_linear: int  # the number of linear columns, padding included
    curves: Array  # (n_curves,) of `CURVE_FIELDS`
    multiplier: Array  # (n_rows, n_curves), or (0, n_curves) if no curve has one
    quad_start: Array  # (n_rows, n_splines) uint32: the column of each first non-zero B-spline
    quad_value: Array  # (n_rows, n_splines, 4): the values of the four
    single_index: Array  # (n_rows, n_singles) uint32: the column of each single
    single_value: Array  # (n_rows, n_singles)

    def widths(self) -> tuple[int, int, int]:
        """Return n_dense, n_curves and n_splines."""
        return self.dense.shape[1], len(self.curves), self.quad_start.shape[1]


# `JacobianRows.curve_parts` has `CURVE_WIDTH` numbers for each row and curve, side by side since
# they are read together. These are their places; the last two are padding.
BASIS = 0  # the quad b(E)
BASIS_SLOPE = 4  # the quad b'(E)
F_SLOPE = 8  # f'(E)
F_CURVATURE = 9  # f''(E)
CURVE_WIDTH = 12


class JacobianRows(NamedTuple):
    """A batch of consecutive rows of sqrt(W) J, without the singles.

    Each row has n_quads = n_curves + n_splines quads, of which the curves' come first.
    """

    root_weight: Array  # (n_rows,): sqrt(W)
    dense: Array  # (n_rows, n_dense)
    quad_start: Array  # (n_rows, n_quads) uint32
    quad_value: Array  # (n_rows, 4 * n_quads)
    curve_parts: Array  # (n_rows, CURVE_WIDTH * n_curves), not weighted; empty if not wanted


@subroutine
def curve_basis(
    position: float, n_intervals: int, multiplier: Array, t: int, m: int
) -> tuple[int, Four, Four, Four]:
    """Return the number of the first non-zero B-spline of curve m in row t, and b, b' and b''."""
    first, value, slope, curvature = cubic_basis(position, n_intervals)
    if not len(multiplier):
        return first, value, slope, curvature
    by = multiplier[t, m]
    return first, lanes(times(by, value)), lanes(times(by, slope)), lanes(times(by, curvature))


@kernel
def linear_predictor(
    design: ChunkDesign, offset: Array, coef: Array, eta: Array, position: Array
) -> None:
    """Write ``eta`` (n_rows,), and each curve's E to ``position`` (n_rows, n_curves)."""
    dense, n_linear, curves, multiplier, quad_start, quad_value, single_index, single_value = design
    n_dense, n_splines = dense.shape[1], quad_start.shape[1]
    for t in range(len(eta)):
        row = t * n_dense
        sums = blend_dot_run(dense, row, 0, ONE_ROW, coef, 0, n_linear)
        for m in range(len(curves)):
            curve = curves[m]
            low, n_lag = curve["lag_start"], curve["lag_stop"] - curve["lag_start"]
            lag_sums = blend_dot_run(dense, row + low, 0, ONE_ROW, coef, low, n_lag)
            position[t, m] = exposure = total(lag_sums) + curve["origin"]
            first, basis, _, _ = curve_basis(exposure, curve["n_intervals"], multiplier, t, m)
            sums = fma(basis, load(coef, curve["spline_start"] + first), sums)
        for k in range(n_splines):
            quad = load(quad_value, 4 * (t * n_splines + k))
            sums = fma(quad, load(coef, quad_start[t, k]), sums)
        result = offset[t] + total(sums)
        for k in range(single_index.shape[1]):
            result += single_value[t, k] * coef[single_index[t, k]]
        eta[t] = result


def empty_batch(n_dense: int, n_curves: int, n_splines: int) -> JacobianRows:
    """Return room for as many rows as stay in the processor's cache."""
    n_quads = n_curves + n_splines
    return JacobianRows(
        root_weight=aligned_zeros(CACHED_ROWS),
        dense=aligned_zeros(CACHED_ROWS, n_dense),
        quad_start=np.empty((CACHED_ROWS, n_quads), np.uint32),
        quad_value=aligned_zeros(CACHED_ROWS, 4 * n_quads),
        curve_parts=aligned_zeros(CACHED_ROWS, CURVE_WIDTH * n_curves),
    )


@kernel
def fill_batch(
    design: ChunkDesign, position: Array, coef: Array, weight: Array, start: int, out: JacobianRows
) -> int:
    """Write the rows of sqrt(W) J from ``start`` on, as far as there is room; return how many."""
    dense, n_linear, curves, multiplier, quad_start, quad_value, _, _ = design
    roots, z_dense, z_start, z_value, curve_parts = out  # z is a row of sqrt(W) J
    n_dense, n_curves, n_splines = dense.shape[1], len(curves), quad_start.shape[1]
    n_rows = min(len(roots), len(dense) - start)
    for r in range(n_rows):
        roots[r] = math.sqrt(item(weight, start + r))
    for r in range(n_rows):
        t, root = start + r, roots[r]
        row, z_row, z_quads = t * n_dense, r * n_dense, r * z_value.shape[1]
        for j in range(0, n_linear, 4):
            store(z_dense, z_row + j, times(root, load(dense, row + j)))
        for m in range(n_curves):
            curve, exposure = curves[m], item(position, t * n_curves + m)
            first, basis, slope, curvature = curve_basis(
                exposure, curve["n_intervals"], multiplier, t, m
            )
            # d eta / dc = b(E)
            z_start[r, m] = column = first + curve["spline_start"]
            store(z_value, z_quads + 4 * m, times(root, basis))
            # d eta / da = f'(E) D
            f_slope = combine(slope, coef, column)
            for j in range(curve["lag_start"], curve["lag_stop"], 4):
                store(z_dense, z_row + j, times(root * f_slope, load(dense, row + j)))
            if len(curve_parts):
                parts = CURVE_WIDTH * (r * n_curves + m)
                store(curve_parts, parts + BASIS, basis)
                store(curve_parts, parts + BASIS_SLOPE, slope)
                f_curvature = combine(curvature, coef, column)
                store(curve_parts, parts + F_SLOPE, (f_slope, f_curvature, 0.0, 0.0))
        for k in range(n_splines):
            # An unsigned index spares numba's check for a negative one.
            z_start[r, n_curves + k] = quad_start[np.uint64(t), k]
            quad = load(quad_value, 4 * (t * n_splines + k))
            store(z_value, z_quads + 4 * (n_curves + k), times(root, quad))
    return n_rows


@kernel
def add_transposed_product(
    design: ChunkDesign, position: Array, coef: Array, vector: Array, out: Array
) -> None:
    """Add J' ``vector`` to ``out``. With the rows' scores for ``vector``, that is the gradient."""
    dense, n_linear, curves, multiplier, quad_start, quad_value, single_index, single_value = design
    n_dense, n_splines = dense.shape[1], quad_start.shape[1]
    for t in range(len(vector)):
        row, v = t * n_dense, vector[t]
        add_outer_run(out, 0, 0, (v,), dense, row, n_linear)
        for m in range(len(curves)):
            curve = curves[m]
            first, basis, slope, _ = curve_basis(
                position[t, m], curve["n_intervals"], multiplier, t, m
            )
            low, column = curve["lag_start"], first + curve["spline_start"]
            add_to(out, column, v, basis)
            factor = v * combine(slope, coef, column)
            add_outer_run(out, low, 0, (factor,), dense, row + low, curve["lag_stop"] - low)
        for k in range(n_splines):
            add_to(out, quad_start[t, k], v, load(quad_value, 4 * (t * n_splines + k)))
        for k in range(single_index.shape[1]):
            out[single_index[t, k]] += v * single_value[t, k]


@kernel
def add_rows_by_state(
    design: ChunkDesign, position: Array, coef: Array, weight: Array, states: Array, out: Array
) -> None:
    """Add each row t of W J to row ``states[t]`` of ``out``, which thus gains Z'WJ."""
    dense, n_linear, curves, multiplier, quad_start, quad_value, single_index, single_value = design
    n_dense, n_splines = dense.shape[1], quad_start.shape[1]
    for t in range(len(weight)):
        row, out_row, w = t * n_dense, states[t] * out.shape[1], weight[t]
        for j in range(0, n_linear, 4):
            add_to(out, out_row + j, w, load(dense, row + j))
        for m in range(len(curves)):
            curve = curves[m]
            first, basis, slope, _ = curve_basis(
                position[t, m], curve["n_intervals"], multiplier, t, m
            )
            column = curve["spline_start"] + first
            add_to(out, out_row + column, w, basis)
            factor = w * combine(slope, coef, column)
            for j in range(curve["lag_start"], curve["lag_stop"], 4):
                add_to(out, out_row + j, factor, load(dense, row + j))
        for k in range(n_splines):
            add_to(out, out_row + quad_start[t, k], w, load(quad_value, 4 * (t * n_splines + k)))
        for k in range(single_index.shape[1]):
            out[states[t], single_index[t, k]] += w * single_value[t, k]


@kernel
def add_sparse_product(design: ChunkDesign, matrix: Array, out: Array) -> None:
    """Add X ``matrix`` to ``out``, where X is the quads and singles of a design without curves.

    ``matrix`` is (n_columns, width) and ``out`` (n_rows, width), for a multiple of four.
    """
    quad_start, quad_value = design.quad_start, design.quad_value
    single_index, single_value = design.single_index, design.single_value
    width, n_quads = out.shape[1], quad_start.shape[1]
    for t in range(len(out)):
        for k in range(n_quads):
            quad = lanes(load(quad_value, 4 * (t * n_quads + k)))
            add_blend_run(matrix, quad_start[t, k] * width, width, quad, out, t * width, width)
        for k in range(single_index.shape[1]):
            single = (single_value[t, k],)
            add_blend_run(matrix, single_index[t, k] * width, width, single, out, t * width, width)


@kernel
def add_sparse_transposed_product(design: ChunkDesign, matrix: Array, out: Array) -> None:
    """Add X' ``matrix`` to ``out``, for the X of `add_sparse_product`.

    ``matrix`` is (n_rows, width) and ``out`` (n_columns, width), for a multiple of four.
    """
    quad_start, quad_value = design.quad_start, design.quad_value
    single_index, single_value = design.single_index, design.single_value
    width, n_quads = matrix.shape[1], quad_start.shape[1]
    for t in range(len(matrix)):
        for k in range(n_quads):
            quad = lanes(load(quad_value, 4 * (t * n_quads + k)))
            add_outer_run(out, quad_start[t, k] * width, width, quad, matrix, t * width, width)
        for k in range(single_index.shape[1]):
            single = (single_value[t, k],)
            add_outer_run(out, single_index[t, k] * width, width, single, matrix, t * width, width)
