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

import numpy as np

from .._jit import kernel
from .._splines.cubic import Four, combine, cubic_basis
from .._typing import Array
from .products import add_gram
from .simd import (
    add_blend_run,
    add_outer,
    add_outer_run,
    add_to,
    blend_dot_run,
    blend_rows,
    fma,
    lanes,
    load,
    store,
    times,
    total,
)

_ONE = (1.0,)  # the weights of a tile with one row
_THIRD_DERIVATIVE = (-1.0, 3.0, -3.0, 1.0)


@kernel
def _curve_basis(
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
            first, value, _, _ = _curve_basis(at, lags, multiplier, t, m)
            sums = fma(value, load(coef, lags[m, 2] + first), sums)
        for k in range(n_quads):
            sums = fma(load(quad_value, 4 * (t * n_quads + k)), load(coef, quad_start[t, k]), sums)
        result = offset[t] + total(sums)
        for k in range(single_index.shape[1]):
            result += single_value[t, k] * coef[single_index[t, k]]
        eta[t] = result


@kernel
def scale_dense(
    dense: Array,
    n_linear: int,
    lags: Array,
    multiplier: Array,
    position: Array,
    coef: Array,
    weight: Array,
    scaled: Array,
) -> None:
    """Write the dense columns of sqrt(W) J."""
    n_dense = dense.shape[1]
    for t in range(len(weight)):
        row, root = t * n_dense, math.sqrt(weight[t])
        for j in range(row, row + n_linear, 4):
            store(scaled, j, times(root, load(dense, j)))
        for m in range(len(lags)):
            first, _, slope, _ = _curve_basis(position[t, m], lags, multiplier, t, m)
            factor = root * combine(slope, coef, lags[m, 2] + first)
            for j in range(row + lags[m, 0], row + lags[m, 1], 4):
                store(scaled, j, times(factor, load(dense, j)))


@kernel
def accumulate(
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
    score: Array,
    weight: Array,
    scaled: Array,
    bent: Array,
    gradient: Array,
    information: Array,
    second: Array,
) -> None:
    """Add up the gradient, and the lower triangles of J'WJ and of what the Hessian adds to it.

    The dense-by-dense blocks are ``scaled' scaled`` and ``bent' D``, a few rows at a time.
    Rows of ``information`` past its square part keep their diagonal in the last column.
    """
    n_dense, n_lags, n_fixed = dense.shape[1], len(lags), quad_start.shape[1]
    stride = information.shape[1]
    starts = np.empty(n_lags + n_fixed, np.int64)
    values = np.empty(4 * (n_lags + n_fixed))
    n_held = 0
    for t in range(len(score)):
        row, at, s, root = t * n_dense, n_held * n_dense, score[t], math.sqrt(weight[t])
        for j in range(0, n_linear, 4):
            x = load(dense, row + j)
            add_to(gradient, j, s, x)
            store(scaled, at + j, times(root, x))
        for m in range(n_lags):
            first, value, slope, curvature = _curve_basis(position[t, m], lags, multiplier, t, m)
            starts[m] = first = first + lags[m, 2]
            store(values, 4 * m, times(root, value))
            add_to(gradient, first, s, value)
            f1, f2 = combine(slope, coef, first), combine(curvature, coef, first)
            pull, low, high = lanes(times(-s, slope)), lags[m, 0], lags[m, 1]
            add_outer_run(second, first * stride + low, stride, pull, dense, row + low, high - low)
            for j in range(low, high, 4):
                x = load(dense, row + j)
                add_to(gradient, j, s * f1, x)
                store(scaled, at + j, times(root * f1, x))
                store(bent, at + j, times(-s * f2, x))
        for k in range(n_fixed):
            x = load(quad_value, 4 * (t * n_fixed + k))
            starts[n_lags + k] = quad_start[t, k]
            store(values, 4 * (n_lags + k), times(root, x))
            add_to(gradient, quad_start[t, k], s, x)

        for k in range(n_lags + n_fixed):
            base, left = starts[k] * stride, lanes(load(values, 4 * k))
            add_outer_run(information, base, stride, left, scaled, at, n_dense)
            for i in range(k + 1):
                add_outer(information, base + starts[i], stride, left, load(values, 4 * i))
        for k in range(single_index.shape[1]):
            index, v = single_index[t, k], root * single_value[t, k]
            base = index * stride
            gradient[index] += s * single_value[t, k]
            add_outer_run(information, base, stride, (v,), scaled, at, n_dense)
            for i in range(n_lags + n_fixed):
                add_to(information, base + starts[i], v, load(values, 4 * i))
            for i in range(k + 1):
                column = single_index[t, i] if single_index[t, i] < stride else stride - 1
                information[index, column] += v * root * single_value[t, i]

        n_held += 1
        if n_held == len(scaled) or t + 1 == len(score):
            add_gram(scaled[:n_held], scaled, np.int64(0), n_dense, information)
            for m in range(n_lags):
                add_gram(bent[:n_held], dense[t + 1 - n_held :], lags[m, 0], lags[m, 1], second)
            n_held = 0


@kernel
def accumulate_curve(
    lags: Array,
    multiplier: Array,
    position: Array,
    rows: Array,
    m: int,
    gradient: Array,
    information: Array,
) -> None:
    """Add up the gradient and J'WJ in the B-splines of one lag term's f alone."""
    stride = information.shape[1]
    for t in range(len(position)):
        first, value, _, _ = _curve_basis(position[t, m], lags, multiplier, t, m)
        add_to(gradient, first, rows[0, t], value)
        add_outer(information, first * (stride + 1), stride, value, times(rows[1, t], value))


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
            first, value, slope, _ = _curve_basis(position[t, m], lags, multiplier, t, m)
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
    lags: Array,
    multiplier: Array,
    quad_start: Array,
    quad_value: Array,
    single_index: Array,
    single_value: Array,
    position: Array,
    by_column: Array,
    by_row: Array,
    transpose: bool,
) -> None:
    """Add J ``by_column`` to ``by_row``, or J' ``by_row`` to ``by_column``, without dense columns.

    Both are as wide as a multiple of four.
    """
    width, n_lags, n_fixed = by_row.shape[1], len(lags), quad_start.shape[1]
    for t in range(len(by_row)):
        row = t * width
        for k in range(n_lags + n_fixed):
            if k < n_lags:
                first, values, _, _ = _curve_basis(position[t, k], lags, multiplier, t, k)
                base = (lags[k, 2] + first) * width
            else:
                values = lanes(load(quad_value, 4 * (t * n_fixed + k - n_lags)))
                base = quad_start[t, k - n_lags] * width
            if transpose:
                add_outer_run(by_column, base, width, values, by_row, row, width)
            else:
                add_blend_run(by_column, base, width, values, by_row, row, width)
        for k in range(single_index.shape[1]):
            base, value = single_index[t, k] * width, (single_value[t, k],)
            if transpose:
                add_outer_run(by_column, base, width, value, by_row, row, width)
            else:
                add_blend_run(by_column, base, width, value, by_row, row, width)


@kernel
def log_determinant_gradient(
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
    rows: Array,
    scaled: Array,
    product: Array,
    inverse: Array,
    vectors: Array,
    states: Array,
    spread: Array,
    variance: Array,
    by_state: Array,
) -> float:
    """Add up the derivative of tr(V J'WJ) in the coefficients, V held fixed.

    That is the first of ``vectors``. The second gets the derivative of the likelihood's gradient
    in psi, and that of tr(V J'WJ) is returned. On entry ``product`` is ``scaled`` times V's dense
    block.

    With ``states``, each row also has a latent state of posterior ``variance``, whose covariance
    with the coefficients is ``-spread``. ``by_state`` then adds up the same two derivatives in
    the states, and their covariance with the rest of eta.
    """
    n_dense, n_lags, n_fixed = dense.shape[1], len(lags), quad_start.shape[1]
    n_singles, stride = single_index.shape[1], inverse.shape[1]
    n_quads, n_columns = n_lags + n_fixed, vectors.shape[1]
    by_coef, gradient_by_psi = vectors[0], vectors[1]
    starts = np.empty(n_quads, np.int64)
    values = np.empty(4 * n_quads)
    by_psi = 0.0
    for t in range(rows.shape[1]):
        row, root = t * n_dense, math.sqrt(rows[1, t])
        for m in range(n_lags):
            first, value, _, _ = _curve_basis(position[t, m], lags, multiplier, t, m)
            starts[m] = first + lags[m, 2]
            store(values, 4 * m, times(root, value))
        for k in range(n_fixed):
            starts[n_lags + k] = quad_start[t, k]
            store(values, 4 * (n_lags + k), times(root, load(quad_value, 4 * (t * n_fixed + k))))

        # The leverage, from the lower triangle; `product` becomes V sqrt(W) J in dense columns.
        sums = blend_dot_run(product, row, 0, (-1.0,), scaled, row, n_dense)
        for k in range(n_quads):
            left = lanes(load(values, 4 * k))
            add_blend_run(inverse, starts[k] * stride, stride, left, product, row, n_dense)
        for k in range(n_singles):
            at, v = single_index[t, k] * stride, root * single_value[t, k]
            add_blend_run(inverse, at, stride, (v,), product, row, n_dense)
        sums = fma(2.0, blend_dot_run(product, row, 0, _ONE, scaled, row, n_dense), sums)
        for i in range(n_quads):
            cross = times(0.0, 0.0)
            for k in range(i, n_quads):
                left = lanes(load(values, 4 * k))
                tile = blend_rows(left, inverse, starts[k] * stride + starts[i], stride, 0.0)
                cross = fma(1.0 if k == i else 2.0, tile, cross)
            for k in range(n_singles):
                at = single_index[t, k] * stride + starts[i]
                cross = fma(2.0 * root * single_value[t, k], load(inverse, at), cross)
            sums = fma(cross, load(values, 4 * i), sums)
        leverage = total(sums)
        for k in range(n_singles):
            for i in range(k + 1):
                column = single_index[t, i] if single_index[t, i] < stride else stride - 1
                pair = rows[1, t] * single_value[t, k] * single_value[t, i]
                leverage += (1.0 if i == k else 2.0) * pair * inverse[single_index[t, k], column]

        state = states[t] if len(states) else np.uint32(0)
        own = state * spread.shape[1]
        if len(states):
            sums = blend_dot_run(spread, own, 0, _ONE, scaled, row, n_dense)
            add_blend_run(spread, own, 0, (-root,), product, row, n_dense)
            for k in range(n_quads):
                sums = fma(load(spread, own + starts[k]), load(values, 4 * k), sums)
            with_fixed = -total(sums) / root if root > 0.0 else 0.0
            for k in range(n_singles):
                with_fixed -= single_value[t, k] * spread[state, single_index[t, k]]
            leverage += rows[1, t] * (2.0 * with_fixed + variance[state])
            by_state[state, 0] += leverage * rows[2, t]
            by_state[state, 1] += rows[3, t]
            by_state[state, 2] += with_fixed

        by_eta, score_by_psi = leverage * rows[2, t], rows[3, t]
        by_psi += leverage * rows[4, t]
        add_outer_run(vectors, 0, n_columns, (by_eta, score_by_psi), dense, row, n_linear)
        for m in range(n_lags):
            _, value, slope, curvature = _curve_basis(position[t, m], lags, multiplier, t, m)
            first = starts[m]
            f1, f2 = combine(slope, coef, first), combine(curvature, coef, first)
            low, n, base = lags[m, 0], lags[m, 1] - lags[m, 0], first * stride
            sums = blend_dot_run(product, row + low, 0, _ONE, dense, row + low, n)
            along_lags = 2.0 * root * total(sums)
            sums = blend_dot_run(inverse, base, stride, slope, scaled, row, n_dense)
            for k in range(n_quads):
                tile = blend_rows(slope, inverse, base + starts[k], stride, 0.0)
                sums = fma(tile, load(values, 4 * k), sums)
            for k in range(n_singles):
                at = single_index[t, k] * stride + first
                sums = fma(times(root * single_value[t, k], slope), load(inverse, at), sums)
            if len(states):
                sums = fma(times(-root, slope), load(spread, own + first), sums)
            by_ace = by_eta * f1 + along_lags * f2 + 2.0 * root * total(sums)
            add_outer_run(vectors, low, n_columns, (by_ace, score_by_psi * f1), dense, row + low, n)
            add_to(by_coef, first, 1.0, fma(by_eta, value, times(along_lags, slope)))
            add_to(gradient_by_psi, first, score_by_psi, value)
        for k in range(n_fixed):
            x = load(quad_value, 4 * (t * n_fixed + k))
            add_to(by_coef, quad_start[t, k], by_eta, x)
            add_to(gradient_by_psi, quad_start[t, k], score_by_psi, x)
        for k in range(n_singles):
            by_coef[single_index[t, k]] += by_eta * single_value[t, k]
            gradient_by_psi[single_index[t, k]] += score_by_psi * single_value[t, k]
    return by_psi


@kernel
def second_order_gradient(
    dense: Array,
    lags: Array,
    multiplier: Array,
    position: Array,
    coef: Array,
    score: Array,
    inverse: Array,
    trace: Array,
    by_coef: Array,
) -> None:
    """Write q = tr(V d2eta) by row, and add up the derivative of -score q at fixed score and V.

    Only the paper's criterion needs this, because its determinant is of the exact Hessian.
    """
    n_dense, stride = dense.shape[1], inverse.shape[1]
    for t in range(len(score)):
        row = t * n_dense
        trace[t] = 0.0
        for m in range(len(lags)):
            at = position[t, m]
            first, _, slope, curvature = _curve_basis(at, lags, multiplier, t, m)
            first += lags[m, 2]
            f3 = combine(_THIRD_DERIVATIVE, coef, first) if 0.0 <= at <= lags[m, 3] else 0.0
            f3 *= multiplier[t, m] if len(multiplier) else 1.0
            own, with_slope, with_curvature = 0.0, 0.0, 0.0
            for j in range(lags[m, 0], lags[m, 1], 4):
                x, tile = load(dense, row + j), first * stride + j
                column = times(0.0, 0.0)
                for i in range(lags[m, 0], lags[m, 1], 4):
                    left = lanes(load(dense, row + i))
                    column = blend_rows(left, inverse, i * stride + j, stride, column)
                own += total(times(column, x))
                with_slope += total(times(blend_rows(slope, inverse, tile, stride, 0.0), x))
                with_curvature += total(times(blend_rows(curvature, inverse, tile, stride, 0.0), x))
            trace[t] += combine(curvature, coef, first) * own + 2.0 * with_slope
            add_to(by_coef, first, -score[t] * own, curvature)
            by_ace = -score[t] * (f3 * own + 2.0 * with_curvature)
            for j in range(lags[m, 0], lags[m, 1], 4):
                add_to(by_coef, j, by_ace, load(dense, row + j))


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
