"""The derivatives of the Hessian's log determinant, in the notation of `jacobian` and `hessian`.

LAML holds log|H|, for the penalized negative Hessian H. With V its inverse, d log|H| = tr(V dH)
(Wood, Pya and Säfken 2016, section 3.1). So these kernels differentiate tr(V H) with V held fixed.

For H = J'WJ plus penalties, let j be a row of J and z = sqrt(W) j. Then tr(V J'WJ) is the sum of
the rows' leverages h = z'Vz, and each of those changes through W and through j:

    dh = h d log W + 2 sqrt(W) (Vz)' dj.

Only the curves make j depend on the coefficients, through f'(E) D in the columns of a and b(E) in
those of c. Define

    along_lags = 2 sqrt(W) D'(Vz)[a],    along_curve = 2 sqrt(W) b'(E)'(Vz)[c].

Then the second term adds (along_lags f''(E) + along_curve) D to the derivative in a, and
along_lags b'(E) to that in c.
"""

from typing import NamedTuple

import numpy as np

from ..._common.aliases import Array
from ..._families import RowDerivatives
from ..._jit import kernel, subroutine
from ..._splines import combine
from .arrays import aligned_zeros, kept_by_thread
from .jacobian import (
    BASIS,
    BASIS_SLOPE,
    CURVE_WIDTH,
    F_CURVATURE,
    F_SLOPE,
    ONE_ROW,
    ChunkDesign,
    JacobianRows,
    curve_basis,
    empty_batch,
    fill_batch,
)
from .products import CACHED_ROWS, blas_product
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

# The third derivatives of the four cubic B-splines, which are constant within a knot interval.
_THIRD_DERIVATIVE = (-1.0, 3.0, -3.0, 1.0)

# The columns of `StatePosterior.sums` that `log_determinant_gradient` adds to.
LOG_DETERMINANT = 0  # d log|H| / d state
SCORE_BY_PSI = 1  # the derivative in psi of the state's score
WITH_FIXED = 2  # the state's covariance with the rest of eta, summed over its rows


class StatePosterior(NamedTuple):
    """The posterior of the latent states that a chunk's rows have, with room for sums by state."""

    of_rows: Array  # (n_rows,) uint32: the state of each row; empty in a model without states
    spread: Array  # (n_states, n_columns or more): minus the covariance with the coefficients
    variance: Array  # (n_states,)
    sums: Array  # (n_states, 3 or more)


NO_STATES = StatePosterior(np.zeros(0, np.uint32), np.zeros((0, 0)), np.zeros(0), np.zeros((0, 3)))


class _InverseProducts(NamedTuple):
    """What is needed of Vz, for each row of a batch. Sums are kept as quads of partial sums."""

    dense: Array  # (CACHED_ROWS, n_dense): Vz in the dense columns
    leverages: Array  # (CACHED_ROWS, 4): z'Vz
    along_curves: Array  # (CACHED_ROWS, 4 * n_curves): b'(E)'(Vz)[c]


@kept_by_thread
def _room(n_dense: int, n_curves: int, n_splines: int) -> tuple[JacobianRows, _InverseProducts]:
    """Return scratch arrays for a batch of rows."""
    products = _InverseProducts(
        dense=aligned_zeros(CACHED_ROWS, n_dense),
        leverages=aligned_zeros(CACHED_ROWS, 4),
        along_curves=aligned_zeros(CACHED_ROWS, 4 * n_curves),
    )
    return empty_batch(n_dense, n_curves, n_splines), products


@subroutine
def _multiply_by_inverse(
    batch: JacobianRows,
    single_index: Array,
    single_value: Array,
    inverse: Array,
    out: _InverseProducts,
) -> None:
    """Fill ``out`` for a batch, given the singles of its rows.

    Split z into its dense part d and its sparse part q, which is the quads and singles. On entry
    ``out.dense`` holds V[d, d] d. The leverage is found as

        z'Vz = -d'V[d, d] d + 2 d'(Vz)[d] + q'V[q, q] q.

    Each step is a short loop of its own over the rows, so that the processor can overlap them.
    """
    roots, z_dense, z_start, z_value, curve_parts = batch
    vz_dense, leverages, along_curves = out
    n_rows, n_singles = single_index.shape
    n_dense, n_quads, stride = z_dense.shape[1], z_start.shape[1], inverse.shape[1]
    n_curves = curve_parts.shape[1] // CURVE_WIDTH

    # 1. The first term, -d'V[d, d] d.
    for r in range(n_rows):
        z_row = r * n_dense
        store(leverages, 4 * r, blend_dot_run(vz_dense, z_row, 0, (-1.0,), z_dense, z_row, n_dense))

    # 2. Complete (Vz)[d], by adding V[d, q] q.
    for k in range(n_quads):
        for r in range(n_rows):
            tile, quad = z_start[r, k] * stride, lanes(load(z_value, 4 * (r * n_quads + k)))
            add_blend_run(inverse, tile, stride, quad, vz_dense, r * n_dense, n_dense)
    for k in range(n_singles):
        for r in range(n_rows):
            tile, single = single_index[r, k] * stride, (roots[r] * single_value[r, k],)
            add_blend_run(inverse, tile, stride, single, vz_dense, r * n_dense, n_dense)

    # 3. The second term, and the pairs of singles in the third.
    for r in range(n_rows):
        z_row, among_singles = r * n_dense, 0.0
        for k in range(n_singles):
            for i in range(k + 1):
                # A level of a large factor keeps its diagonal entry in the last column.
                column = single_index[r, i] if single_index[r, i] < stride else stride - 1
                pair = single_value[r, k] * single_value[r, i] * inverse[single_index[r, k], column]
                among_singles += pair if i == k else 2.0 * pair
        sums = blend_dot_run(vz_dense, z_row, 0, (2.0,), z_dense, z_row, n_dense)
        # A number is added to all four lanes, so each takes a quarter of it.
        add_to(leverages, 4 * r, 1.0, fma(0.25 * roots[r] * roots[r], among_singles, sums))

    # 4. The rest of the third term. By symmetry, quad i meets itself once, and the later quads and
    #    the singles twice. But a curve needs all of (Vz)[c], so it meets every curve once.
    for i in range(n_quads):
        low, high = (0, n_curves) if i < n_curves else (i, i + 1)
        for r in range(n_rows):
            once, twice, column = times(0.0, 0.0), times(0.0, 0.0), z_start[r, i]
            for k in range(low, high):
                quad = lanes(load(z_value, 4 * (r * n_quads + k)))
                once = blend_rows(quad, inverse, z_start[r, k] * stride + column, stride, once)
            for k in range(high, n_quads):
                quad = lanes(load(z_value, 4 * (r * n_quads + k)))
                twice = blend_rows(quad, inverse, z_start[r, k] * stride + column, stride, twice)
            for k in range(n_singles):
                entries = load(inverse, single_index[r, k] * stride + column)
                twice = fma(roots[r] * single_value[r, k], entries, twice)
            add_to(leverages, 4 * r, fma(2.0, twice, once), load(z_value, 4 * (r * n_quads + i)))
            if i < n_curves:
                slope = load(curve_parts, CURVE_WIDTH * (r * n_curves + i) + BASIS_SLOPE)
                store(along_curves, 4 * (r * n_curves + i), times(fma(1.0, twice, once), slope))

    # 5. Step 4 gave b'(E)'V[c, q] q. Add b'(E)'V[c, d] d.
    for m in range(n_curves):
        for r in range(n_rows):
            tile = z_start[r, m] * stride
            slopes = lanes(load(curve_parts, CURVE_WIDTH * (r * n_curves + m) + BASIS_SLOPE))
            sums = blend_dot_run(inverse, tile, stride, slopes, z_dense, r * n_dense, n_dense)
            add_to(along_curves, 4 * (r * n_curves + m), 1.0, sums)


def log_determinant_gradient(
    design: ChunkDesign,
    position: Array,
    coef: Array,
    derivatives: RowDerivatives,
    inverse: Array,
    states: StatePosterior,
    out: Array,
) -> float:
    """Differentiate tr(V J'WJ) with V held fixed, and return its derivative in psi.

    ``inverse`` is V as a local matrix (see `scatter`). ``out`` is (2, n_columns). Its first row
    gains the derivative in the coefficients. Its second gains the derivative in psi of the
    likelihood's gradient, which takes the same pass.
    """
    n_dense = design.dense.shape[1]
    dense_inverse, room = inverse[:n_dense, :n_dense].copy(), _room(*design.widths())
    return _log_determinant_gradient(
        design, position, coef, derivatives, inverse, dense_inverse, states, out, room
    )


@kernel
def _log_determinant_gradient(
    design: ChunkDesign,
    position: Array,
    coef: Array,
    derivatives: RowDerivatives,
    inverse: Array,
    dense_inverse: Array,
    states: StatePosterior,
    out: Array,
    room: tuple[JacobianRows, _InverseProducts],
) -> float:
    """Do `log_determinant_gradient`, given a copy of the dense block of V too."""
    dense, n_linear, curves, _, quad_start, quad_value, single_index, single_value = design
    row_score_by_psi, weight = derivatives.score_by_psi, derivatives.weight
    log_weight_by_eta = derivatives.log_weight_by_eta
    log_weight_by_psi = derivatives.log_weight_by_psi
    state_of_rows, spread, state_variance, state_sums = states
    n_dense, n_curves, n_splines = dense.shape[1], len(curves), quad_start.shape[1]
    n_singles, n_quads, n_columns = single_index.shape[1], n_curves + n_splines, out.shape[1]
    by_coef, gradient_by_psi, by_psi = out[0], out[1], 0.0
    batch, products = room
    roots, z_dense, z_start, z_value, curve_parts = batch
    vz_dense, leverages, along_curves = products

    for start in range(0, len(dense), CACHED_ROWS):
        # 1. Vz and the leverages, for a batch of rows.
        n_rows = fill_batch(design, position, coef, weight, start, batch)
        stop = start + n_rows
        blas_product(z_dense[:n_rows], dense_inverse, vz_dense[:n_rows])
        _multiply_by_inverse(
            batch, single_index[start:stop], single_value[start:stop], inverse, products
        )
        for r in range(n_rows):
            t, root, leverage = start + r, roots[r], total(load(leverages, 4 * r))
            row, z_row = t * n_dense, r * n_dense

            # 2. A latent state u is one more coefficient, with a 1 in the row of J. So Vz gains
            #    sqrt(W) cov(coef, u), and the leverage gains W (2 cov(j'coef, u) + var u).
            if len(state_of_rows):
                state = state_of_rows[t]
                spread_row = state * spread.shape[1]
                sums = blend_dot_run(spread, spread_row, 0, ONE_ROW, z_dense, z_row, n_dense)
                add_blend_run(spread, spread_row, 0, (-root,), vz_dense, z_row, n_dense)
                for k in range(n_quads):
                    entries = load(spread, spread_row + z_start[r, k])
                    sums = fma(entries, load(z_value, 4 * (r * n_quads + k)), sums)
                    if k < n_curves:
                        slope = load(curve_parts, CURVE_WIDTH * (r * n_curves + k) + BASIS_SLOPE)
                        add_to(along_curves, 4 * (r * n_curves + k), times(-root, slope), entries)
                with_fixed = -total(sums) / root if root > 0.0 else 0.0
                for k in range(n_singles):
                    with_fixed -= single_value[t, k] * spread[state, single_index[t, k]]
                leverage += weight[t] * (2.0 * with_fixed + state_variance[state])
                state_sums[state, LOG_DETERMINANT] += leverage * log_weight_by_eta[t]
                state_sums[state, SCORE_BY_PSI] += row_score_by_psi[t]
                state_sums[state, WITH_FIXED] += with_fixed

            # 3. Through W, the two rows of ``out`` gain j times these two numbers. Dense columns
            #    do both at once, as a tile of two rows.
            by_eta, score_by_psi = leverage * log_weight_by_eta[t], row_score_by_psi[t]
            by_psi += leverage * log_weight_by_psi[t]
            add_outer_run(out, 0, n_columns, (by_eta, score_by_psi), dense, row, n_linear)

            # 4. The columns of a curve also gain what comes through j.
            for m in range(n_curves):
                column, low = z_start[r, m], curves[m]["lag_start"]
                n_lag, parts = curves[m]["lag_stop"] - low, CURVE_WIDTH * (r * n_curves + m)
                basis = load(curve_parts, parts + BASIS)
                slope = load(curve_parts, parts + BASIS_SLOPE)
                f_slope = item(curve_parts, parts + F_SLOPE)
                f_curvature = item(curve_parts, parts + F_CURVATURE)
                sums = blend_dot_run(vz_dense, z_row + low, 0, ONE_ROW, dense, row + low, n_lag)
                along_lags = 2.0 * root * total(sums)
                along_curve = 2.0 * root * total(load(along_curves, 4 * (r * n_curves + m)))
                by_exposure = by_eta * f_slope + along_lags * f_curvature + along_curve
                factors = by_exposure, score_by_psi * f_slope
                add_outer_run(out, low, n_columns, factors, dense, row + low, n_lag)
                add_to(by_coef, column, 1.0, fma(by_eta, basis, times(along_lags, slope)))
                add_to(gradient_by_psi, column, score_by_psi, basis)

            # 5. The fixed splines and the singles, as in step 3.
            for k in range(n_splines):
                quad = load(quad_value, 4 * (t * n_splines + k))
                add_to(by_coef, quad_start[t, k], by_eta, quad)
                add_to(gradient_by_psi, quad_start[t, k], score_by_psi, quad)
            for k in range(n_singles):
                by_coef[single_index[t, k]] += by_eta * single_value[t, k]
                gradient_by_psi[single_index[t, k]] += score_by_psi * single_value[t, k]
    return by_psi


@kernel
def second_order_gradient(
    design: ChunkDesign,
    position: Array,
    coef: Array,
    score: Array,
    inverse: Array,
    trace: Array,
    by_coef: Array,
) -> None:
    """Differentiate the trace of V times the Hessian's second part, with V and the scores held.

    That trace is minus the sum over rows of score times q, where each curve gives

        q = tr(V d2eta) = f''(E) D'V[a, a] D + 2 b'(E)'V[c, a] D.

    Each row's q is written to ``trace``, and the derivative is added to ``by_coef``. Only the
    paper's criterion needs this, because its determinant is that of the exact Hessian.
    """
    dense, curves, multiplier = design.dense, design.curves, design.multiplier
    n_dense, stride = dense.shape[1], inverse.shape[1]
    for t in range(len(score)):
        row = t * n_dense
        trace[t] = 0.0
        for m in range(len(curves)):
            curve, exposure = curves[m], position[t, m]
            low, high, n_intervals = curve["lag_start"], curve["lag_stop"], curve["n_intervals"]
            first, _, slope, curvature = curve_basis(exposure, n_intervals, multiplier, t, m)
            column = first + curve["spline_start"]
            f_third = 0.0  # beyond its knots f is a line
            if 0.0 <= exposure <= n_intervals:
                f_third = combine(_THIRD_DERIVATIVE, coef, column)
            if len(multiplier):
                f_third *= multiplier[t, m]

            # 1. D'V[a, a] D, which is the variance of E; and V[c, a] D times b'(E) and b''(E).
            variance, with_slope, with_curvature = 0.0, 0.0, 0.0
            for j in range(low, high, 4):
                x, tile = load(dense, row + j), column * stride + j
                sums = times(0.0, 0.0)
                for i in range(low, high, 4):
                    left = lanes(load(dense, row + i))
                    sums = blend_rows(left, inverse, i * stride + j, stride, sums)
                variance += total(times(sums, x))
                with_slope += total(times(blend_rows(slope, inverse, tile, stride, 0.0), x))
                with_curvature += total(times(blend_rows(curvature, inverse, tile, stride, 0.0), x))
            trace[t] += combine(curvature, coef, column) * variance + 2.0 * with_slope

            # 2. dq/dc = variance b''(E), and dq/da = (variance f'''(E) + 2 with_curvature) D.
            add_to(by_coef, column, -score[t] * variance, curvature)
            by_exposure = -score[t] * (f_third * variance + 2.0 * with_curvature)
            for j in range(low, high, 4):
                add_to(by_coef, j, by_exposure, load(dense, row + j))
