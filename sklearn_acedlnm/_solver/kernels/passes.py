"""The passes over the rows of one chunk.

A row of the Jacobian J holds, in this order of columns:

- dense columns, in runs padded to a multiple of four: first the linear ones, then the lag
  integrals D of each lag term, which enter J as f'(E) D;
- four B-spline values of each lag term's f at E = D a;
- four values for each fixed spline (a quad), from column ``quad_start``;
- one value for each intercept, slope, factor or random effect (a single).

A row of ``lags`` is a lag term's first and last-plus-one dense column, the first column of
its f and f's number of knot intervals. D is scaled so that D a + ``lag_origin`` is E in knot
intervals, which makes every derivative one with respect to that position.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._jit import kernel
from ..._splines import Four, combine, cubic_basis
from ..._typing import Array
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

_ONE = (1.0,)  # the weights of a tile with one row


@kernel
def curve_basis(
    position: float, lags: Array, multiplier: Array, t: int, m: int
) -> tuple[int, Four, Four, Four]:
    """Return `cubic_basis` for curve m in row t, times the row's multiplier if there is one."""
    first, value, slope, curvature = cubic_basis(position, lags[m, 3])
    if not len(multiplier):
        return first, value, slope, curvature
    by = multiplier[t, m]
    return first, lanes(times(by, value)), lanes(times(by, slope)), lanes(times(by, curvature))


@kernel
def linear_predictor(
    dense: Array,
    n_linear: int,
    lags: Array,
    multiplier: Array,
    quad_start: Array,
    quad_value: Array,
    single_index: Array,
    single_value: Array,
    lag_origin: Array,
    offset: Array,
    coef: Array,
    eta: Array,
    position: Array,
) -> None:
    """Write eta, and each lag term's E as a position on f's knots."""
    n_dense, n_quads = dense.shape[1], quad_start.shape[1]
    for t in range(len(eta)):
        row = t * n_dense
        sums = blend_dot_run(dense, row, 0, _ONE, coef, 0, n_linear)
        for m in range(len(lags)):
            low, n = lags[m, 0], lags[m, 1] - lags[m, 0]
            ace = blend_dot_run(dense, row + low, 0, _ONE, coef, low, n)
            position[t, m] = at = total(ace) + lag_origin[m]
            first, value, _, _ = curve_basis(at, lags, multiplier, t, m)
            sums = fma(value, load(coef, lags[m, 2] + first), sums)
        for k in range(n_quads):
            sums = fma(load(quad_value, 4 * (t * n_quads + k)), load(coef, quad_start[t, k]), sums)
        result = offset[t] + total(sums)
        for k in range(single_index.shape[1]):
            result += single_value[t, k] * coef[single_index[t, k]]
        eta[t] = result


class JacobianRows(NamedTuple):
    """Consecutive rows of sqrt(W) J, without the singles. The curves' quads come first."""

    roots: Array  # sqrt(W)
    scaled: Array  # the dense columns
    starts: Array  # of the quads
    values: Array  # of the quads
    curves: Array  # if wanted, for each f and unscaled: its B-splines, their slopes, f' and f''


@kernel
def empty_batch(n_dense: int, n_lags: int, n_fixed: int) -> JacobianRows:
    """Return room for as many rows as stay near the processor."""
    return JacobianRows(
        np.empty(CACHED_ROWS),
        np.empty((CACHED_ROWS, n_dense)),
        np.empty((CACHED_ROWS, n_lags + n_fixed), np.uint32),
        np.empty((CACHED_ROWS, 4 * (n_lags + n_fixed))),
        np.empty((CACHED_ROWS, 12 * n_lags)),
    )


@kernel
def fill_rows(
    dense: Array,
    n_linear: int,
    lags: Array,
    multiplier: Array,
    quad_start: Array,
    quad_value: Array,
    position: Array,
    coef: Array,
    weight: Array,
    start: int,
    out: JacobianRows,
) -> int:
    """Write the rows from ``start`` on, as far as there is room, and return their number."""
    roots, scaled, starts, values, curves = out
    n_dense, n_lags, n_fixed = dense.shape[1], len(lags), quad_start.shape[1]
    n_rows = min(len(roots), len(dense) - start)
    for r in range(n_rows):
        roots[r] = math.sqrt(item(weight, start + r))
    for r in range(n_rows):
        t, root = start + r, roots[r]
        row, at, quads = t * n_dense, r * n_dense, r * values.shape[1]
        for j in range(0, n_linear, 4):
            store(scaled, at + j, times(root, load(dense, row + j)))
        for m in range(n_lags):
            ace = item(position, t * n_lags + m)
            first, value, slope, curvature = curve_basis(ace, lags, multiplier, t, m)
            starts[r, m] = first = first + lags[m, 2]
            store(values, quads + 4 * m, times(root, value))
            f1, own = combine(slope, coef, first), 12 * (r * n_lags + m)
            for j in range(lags[m, 0], lags[m, 1], 4):
                store(scaled, at + j, times(root * f1, load(dense, row + j)))
            if len(curves):
                store(curves, own, value)
                store(curves, own + 4, slope)
                store(curves, own + 8, (f1, combine(curvature, coef, first), 0.0, 0.0))
        for k in range(n_fixed):
            starts[r, n_lags + k] = quad_start[np.uint64(t), k]
            x = load(quad_value, 4 * (t * n_fixed + k))
            store(values, quads + 4 * (n_lags + k), times(root, x))
    return n_rows


@kernel
def add_rows_by_state(
    dense: Array,
    n_linear: int,
    lags: Array,
    multiplier: Array,
    quad_start: Array,
    quad_value: Array,
    single_index: Array,
    single_value: Array,
    position: Array,
    coef: Array,
    weight: Array,
    states: Array,
    out: Array,
) -> None:
    """Add each row of W J to the row of its state: Z'WJ."""
    n_dense, n_fixed = dense.shape[1], quad_start.shape[1]
    for t in range(len(weight)):
        row, base, w = t * n_dense, states[t] * out.shape[1], weight[t]
        for j in range(0, n_linear, 4):
            add_to(out, base + j, w, load(dense, row + j))
        for m in range(len(lags)):
            first, value, slope, _ = curve_basis(position[t, m], lags, multiplier, t, m)
            add_to(out, base + lags[m, 2] + first, w, value)
            factor = w * combine(slope, coef, lags[m, 2] + first)
            for j in range(lags[m, 0], lags[m, 1], 4):
                add_to(out, base + j, factor, load(dense, row + j))
        for k in range(n_fixed):
            add_to(out, base + quad_start[t, k], w, load(quad_value, 4 * (t * n_fixed + k)))
        for k in range(single_index.shape[1]):
            out[states[t], single_index[t, k]] += w * single_value[t, k]


@kernel
def add_sparse_product(
    starts: Array,
    values: Array,
    single_index: Array,
    single_value: Array,
    by_column: Array,
    by_row: Array,
    transpose: bool,
) -> None:
    """Add J ``by_column`` to ``by_row``, or J' ``by_row`` to ``by_column``, without dense columns.

    Both are as wide as a multiple of four. The quads are those of `JacobianRows`.
    """
    width, n_quads = by_row.shape[1], starts.shape[1]
    for t in range(len(by_row)):
        row = t * width
        for k in range(n_quads):
            base, quad = starts[t, k] * width, lanes(load(values, 4 * (t * n_quads + k)))
            if transpose:
                add_outer_run(by_column, base, width, quad, by_row, row, width)
            else:
                add_blend_run(by_column, base, width, quad, by_row, row, width)
        for k in range(single_index.shape[1]):
            base, value = single_index[t, k] * width, (single_value[t, k],)
            if transpose:
                add_outer_run(by_column, base, width, value, by_row, row, width)
            else:
                add_blend_run(by_column, base, width, value, by_row, row, width)


@kernel
def exchange(
    local: Array, n_square: int, columns: Array, whole: Array, n_core: int, sign: float
) -> None:
    """Add ``sign`` times a lower triangle to a raw matrix (see `Layout`), or at zero fill it.

    ``columns`` maps the columns of ``local`` to raw ones, with -1 for padding. Its rows past
    ``n_square`` keep their diagonal in that column. Pairs from different groups are skipped.
    """
    n_slots = whole.shape[1] - n_core
    group, slot = np.empty(len(columns), np.int64), np.empty(len(columns), np.int64)
    for i in range(len(columns)):
        beyond = columns[i] - n_core
        group[i] = beyond // n_slots if beyond >= 0 else -1
        slot[i] = n_core + beyond % n_slots if beyond >= 0 else columns[i]
    for i in range(len(columns)):
        for j in range(min(i, n_square) + 1 if columns[i] >= 0 else 0):
            k = i if j == n_square else j
            if sign != 0.0 and local[i, j] == 0.0:
                continue
            if columns[k] < 0 or (group[k] != group[i] and min(group[k], group[i]) >= 0):
                continue
            a, b = (i, k) if group[i] >= group[k] else (k, i)
            if sign == 0.0:
                local[i, j] = whole[columns[a], slot[b]]
                if i < n_square:
                    local[j, i] = local[i, j]
            else:
                whole[columns[a], slot[b]] += sign * local[i, j]
                if k != i and group[i] == group[k]:
                    whole[columns[b], slot[a]] += sign * local[i, j]


@kernel
def add_at(local: Array, rows: Array, columns: Array, whole: Array) -> None:
    """Add ``local`` to these rows and columns of ``whole``; columns may repeat."""
    for i in range(len(rows)):
        for j in range(len(columns)):
            whole[rows[i], columns[j]] += local[i, j]
