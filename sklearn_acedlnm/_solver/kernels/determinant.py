"""The derivatives of the Hessian's log determinant, on rows laid out as in `kernels`.

V is the inverse of the Hessian, and z a row of sqrt(W) J, whose leverage is z'Vz.
"""

import numpy as np

from ..._jit import kernel
from ..._splines import combine
from ..._typing import Array
from .passes import JacobianRows, curve_basis, empty_batch, fill_rows
from .products import CACHED_ROWS
from .simd import (
    add_blend_run,
    add_outer_run,
    add_to,
    blend_dot_run,
    blend_rows,
    fma,
    item,
    lanes,
    load,
    store,
    times,
    total,
)

_ONE = (1.0,)  # the weights of a tile with one row
_THIRD_DERIVATIVE = (-1.0, 3.0, -3.0, 1.0)


@kernel
def _leverages(
    batch: JacobianRows,
    single_index: Array,
    single_value: Array,
    inverse: Array,
    product: Array,
    leverages: Array,
    along_curves: Array,
) -> None:
    """Write each leverage, and for each f the slopes of its B-splines times their part of Vz.

    Both come as four numbers to add up. On entry ``product`` is the dense columns of z times their
    block of V; it becomes their part of Vz. Each loop is short, so that its rows can overlap.
    """
    roots, scaled, starts, values, curves = batch
    (n_rows, n_singles), n_dense, stride = single_index.shape, scaled.shape[1], inverse.shape[1]
    n_quads, n_lags = starts.shape[1], curves.shape[1] // 12
    for r in range(n_rows):
        at = r * n_dense
        store(leverages, 4 * r, blend_dot_run(product, at, 0, (-1.0,), scaled, at, n_dense))
    for k in range(n_quads):
        for r in range(n_rows):
            quad = lanes(load(values, 4 * (r * n_quads + k)))
            add_blend_run(
                inverse, starts[r, k] * stride, stride, quad, product, r * n_dense, n_dense
            )
    for k in range(n_singles):
        for r in range(n_rows):
            base, single = single_index[r, k] * stride, (roots[r] * single_value[r, k],)
            add_blend_run(inverse, base, stride, single, product, r * n_dense, n_dense)
    for r in range(n_rows):
        at, among_singles = r * n_dense, 0.0
        for k in range(n_singles):
            for i in range(k + 1):
                column = single_index[r, i] if single_index[r, i] < stride else stride - 1
                pair = single_value[r, k] * single_value[r, i] * inverse[single_index[r, k], column]
                among_singles += pair if i == k else 2.0 * pair
        sums = blend_dot_run(product, at, 0, (2.0,), scaled, at, n_dense)
        add_to(leverages, 4 * r, 1.0, fma(0.25 * roots[r] * roots[r], among_singles, sums))
    for i in range(n_quads):
        # A curve needs all of its part of Vz, and so meets the other curves from both sides.
        low, high = (0, n_lags) if i < n_lags else (i, i + 1)
        for r in range(n_rows):
            once, twice, column = times(0.0, 0.0), times(0.0, 0.0), starts[r, i]
            for k in range(low, high):
                quad = lanes(load(values, 4 * (r * n_quads + k)))
                once = blend_rows(quad, inverse, starts[r, k] * stride + column, stride, once)
            for k in range(high, n_quads):
                quad = lanes(load(values, 4 * (r * n_quads + k)))
                twice = blend_rows(quad, inverse, starts[r, k] * stride + column, stride, twice)
            for k in range(n_singles):
                row = load(inverse, single_index[r, k] * stride + column)
                twice = fma(roots[r] * single_value[r, k], row, twice)
            add_to(leverages, 4 * r, fma(2.0, twice, once), load(values, 4 * (r * n_quads + i)))
            if i < n_lags:
                slope = load(curves, 12 * (r * n_lags + i) + 4)
                store(along_curves, 4 * (r * n_lags + i), times(fma(1.0, twice, once), slope))
    for m in range(n_lags):
        for r in range(n_rows):
            base, slopes = starts[r, m] * stride, lanes(load(curves, 12 * (r * n_lags + m) + 4))
            sums = blend_dot_run(inverse, base, stride, slopes, scaled, r * n_dense, n_dense)
            add_to(along_curves, 4 * (r * n_lags + m), 1.0, sums)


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
    inverse: Array,
    dense_inverse: Array,
    vectors: Array,
    states: Array,
    spread: Array,
    variance: Array,
    by_state: Array,
) -> float:
    """Add up the derivative of tr(V J'WJ) in the coefficients, V held fixed.

    That is the first of ``vectors``. The second gets the derivative of the likelihood's gradient
    in psi, and that of tr(V J'WJ) is returned. ``dense_inverse`` is V's dense block.

    With ``states``, each row also has a latent state of posterior ``variance``, whose covariance
    with the coefficients is ``-spread``. ``by_state`` then adds up the same two derivatives in
    the states, and their covariance with the rest of eta.
    """
    n_dense, n_lags, n_fixed = dense.shape[1], len(lags), quad_start.shape[1]
    n_singles, n_quads, n_columns = single_index.shape[1], n_lags + n_fixed, vectors.shape[1]
    by_coef, gradient_by_psi, weight, by_psi = vectors[0], vectors[1], rows[1], 0.0
    batch = empty_batch(n_dense, n_lags, n_fixed)
    roots, scaled, starts, values, curves = batch
    product = np.empty((CACHED_ROWS, n_dense))
    leverages, along_curves = np.empty((CACHED_ROWS, 4)), np.empty((CACHED_ROWS, 4 * n_lags))
    for start in range(0, len(dense), CACHED_ROWS):
        n_rows = fill_rows(
            dense, n_linear, lags, multiplier, quad_start, quad_value, position, coef, weight,
            start, batch,
        )  # fmt: skip
        np.dot(scaled[:n_rows], dense_inverse, product[:n_rows])
        singles = single_index[start : start + n_rows], single_value[start : start + n_rows]
        _leverages(batch, singles[0], singles[1], inverse, product, leverages, along_curves)
        for r in range(n_rows):
            t, root, leverage = start + r, roots[r], total(load(leverages, 4 * r))
            row, at = t * n_dense, r * n_dense
            if len(states):
                state = states[t]
                own = state * spread.shape[1]
                sums = blend_dot_run(spread, own, 0, _ONE, scaled, at, n_dense)
                add_blend_run(spread, own, 0, (-root,), product, at, n_dense)
                for k in range(n_quads):
                    covariance = load(spread, own + starts[r, k])
                    sums = fma(covariance, load(values, 4 * (r * n_quads + k)), sums)
                    if k < n_lags:
                        slope = times(-root, load(curves, 12 * (r * n_lags + k) + 4))
                        add_to(along_curves, 4 * (r * n_lags + k), slope, covariance)
                with_fixed = -total(sums) / root if root > 0.0 else 0.0
                for k in range(n_singles):
                    with_fixed -= single_value[t, k] * spread[state, single_index[t, k]]
                leverage += weight[t] * (2.0 * with_fixed + variance[state])
                by_state[state, 0] += leverage * rows[2, t]
                by_state[state, 1] += rows[3, t]
                by_state[state, 2] += with_fixed

            by_eta, score_by_psi = leverage * rows[2, t], rows[3, t]
            by_psi += leverage * rows[4, t]
            add_outer_run(vectors, 0, n_columns, (by_eta, score_by_psi), dense, row, n_linear)
            for m in range(n_lags):
                curve, first, low, n = (
                    r * n_lags + m,
                    starts[r, m],
                    lags[m, 0],
                    lags[m, 1] - lags[m, 0],
                )
                value, slope = load(curves, 12 * curve), load(curves, 12 * curve + 4)
                f1, f2 = item(curves, 12 * curve + 8), item(curves, 12 * curve + 9)
                sums = blend_dot_run(product, at + low, 0, _ONE, dense, row + low, n)
                along_lags = 2.0 * root * total(sums)
                along_curve = 2.0 * root * total(load(along_curves, 4 * curve))
                by_ace = by_eta * f1 + along_lags * f2 + along_curve, score_by_psi * f1
                add_outer_run(vectors, low, n_columns, by_ace, dense, row + low, n)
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
            first, _, slope, curvature = curve_basis(at, lags, multiplier, t, m)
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
