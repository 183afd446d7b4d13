"""The derivatives of l(a, c) = b'F - F'PF / 2, where F = f(D a) and P = W - GG'.

There are two passes over the rows. `curve_equations` takes a, and gives the least squares problem
of c. `term_derivatives` takes c too, and gives the gradient and Hessian in both.

Both hold f as a polynomial in each *piece*: a line before the first knot, a cubic in each knot
interval, and a line beyond the last knot. So

    F = X c = U T c.

A row of U holds 1, u, u^2 and u^3 in the four columns of its piece and zero elsewhere, where u is
the distance of its index D a from the piece's knot. T turns c into the coefficients of those
powers. A pass then only adds up powers of u by piece, and T is applied once, to the sums.

The operations of `kernels.simd` work on four numbers at a time, and take flat positions. So a
size called *padded* is rounded up to a multiple of four, with zeros. Results are written to arrays
that ``empty`` makes, once for all the steps on a model.
"""

from typing import NamedTuple

import numpy as np

from ...._common.aliases import Array
from ...._jit import kernel, subroutine
from ...kernels import (
    CACHED_ROWS,
    add_blend_run,
    add_outer_run,
    add_product,
    add_product_run,
    add_to,
    aligned_zeros,
    blend_dot_run,
    clear,
    item,
    lanes,
    load,
    store,
    times,
    total,
)

N_POWERS = 4  # of u in a piece: 0 to 3
_N_MOMENTS = 8  # U'WU needs the powers 0 to 6; the seventh comes free
# A coordinate of w whose information is under this share of its penalty is all but fixed at zero,
# so its row of the Hessian is not worth adding up. A larger share saves time, and costs steps.
NEGLIGIBLE_INFORMATION = 0.05
# The four columns of `WeightSums.by_row`.
_SCORE, _RESIDUAL, _SLOPE, _CURVATURE = range(4)


class QuadraticLikelihood(NamedTuple):
    """The arrays of l(a, c). Matrices are in C order."""

    integrals: Array  # D, (n_rows, padded n_weights)
    origin: float  # D a + origin is the distance from the first knot of f, in knot intervals
    to_powers: Array  # T, (N_POWERS * n_pieces, padded n_curve)
    linear: Array  # b, (n_rows,)
    weight: Array  # the diagonal of W, (n_rows,)
    factor: Array  # G, (n_rows, n_factors), where n_factors is padded
    mean_squares: Array  # of each column of D, weighted by W, (n_weights,)


class CurveEquations(NamedTuple):
    """The normal equations X'PX c = X'b of f at given lag weights, and what went into them."""

    information: Array  # X'PX, (padded n_curve, padded n_curve)
    score: Array  # X'b, (padded n_curve,)
    with_factor: Array  # X'G, (padded n_curve, n_factors)
    weights: Array  # a, (padded n_weights,)
    piece: Array  # of each row, (n_rows,) int32
    distance: Array  # u, (n_rows,)
    moments: Array  # the sums of W u^0 to W u^7 in each piece, (n_pieces, 8)
    power_score: Array  # U'b, (N_POWERS * n_pieces,)
    power_factor: Array  # U'G, (N_POWERS * n_pieces, n_factors)
    weighted: Array  # U'WX, (N_POWERS * n_pieces, padded n_curve)

    @classmethod
    def empty(cls, likelihood: QuadraticLikelihood) -> "CurveEquations":
        (n_columns, size), n_factors = likelihood.to_powers.shape, likelihood.factor.shape[1]
        n_rows, n_lag = likelihood.integrals.shape
        return cls(
            information=aligned_zeros(size, size),
            score=aligned_zeros(size),
            with_factor=aligned_zeros(size, n_factors),
            weights=aligned_zeros(n_lag),
            piece=np.empty(n_rows, np.int32),
            distance=np.empty(n_rows),
            moments=aligned_zeros(n_columns // N_POWERS, _N_MOMENTS),
            power_score=aligned_zeros(n_columns),
            power_factor=aligned_zeros(n_columns, n_factors),
            weighted=aligned_zeros(n_columns, size),
        )


class TermDerivatives(NamedTuple):
    """The derivatives of l in (a, c). Minus the Hessian is ``information + second``.

    J is the Jacobian of F, and r = b - PF. Only the lower triangles are filled.
    """

    gradient: Array  # J'r, (n_coef,)
    information: Array  # the Gauss-Newton matrix J'PJ, (n_coef, n_coef)
    second: Array  # minus the sum over rows of r times the Hessian of F, (n_coef, n_coef)

    @classmethod
    def empty(cls, n_coef: int) -> "TermDerivatives":
        return cls(np.empty(n_coef), np.empty((n_coef, n_coef)), np.empty((n_coef, n_coef)))


class WeightSums(NamedTuple):
    """The sums that involve A = diag(f') D, the Jacobian of F in a, and what goes into them.

    A pass covers only the first ``width`` columns of D. The shapes are those of the part that it
    uses, and there is room for the greatest width.
    """

    polynomials: Array  # T c, (N_POWERS * n_pieces,)
    factor_coef: Array  # G'F, (n_factors,)
    by_row: Array  # (CACHED_ROWS, 4): r f', r, f' and f'' for a batch of rows
    scaled: Array  # (CACHED_ROWS, n_factors + 2 * width): the right factor of ``by_weight``
    # (4, padded n_weights): by_row' D. Only the row A'r is wanted, but four cost no more.
    with_integrals: Array
    # (width, n_factors + 2 * width): A'G, and then the lower triangles of A'WA and of
    # D' diag(r f'') D. Those two take turns, four columns each, so one run fills all three.
    by_weight: Array
    by_power: Array  # (N_POWERS * n_pieces, 2 * width): U'WA, and then (dU/du)' diag(r) D
    by_curve: Array  # (padded n_curve, 2 * width): T' ``by_power``

    @classmethod
    def empty(cls, likelihood: QuadraticLikelihood) -> "WeightSums":
        (n_columns, size), n_factors = likelihood.to_powers.shape, likelihood.factor.shape[1]
        n_lag = likelihood.integrals.shape[1]
        return cls(
            polynomials=aligned_zeros(n_columns),
            factor_coef=aligned_zeros(n_factors),
            by_row=aligned_zeros(CACHED_ROWS, 4),
            scaled=aligned_zeros(CACHED_ROWS, n_factors + 2 * n_lag),
            with_integrals=aligned_zeros(4, n_lag),
            by_weight=aligned_zeros(n_lag, n_factors + 2 * n_lag),
            by_power=aligned_zeros(n_columns, 2 * n_lag),
            by_curve=aligned_zeros(size, 2 * n_lag),
        )


@kernel
def curve_equations(likelihood: QuadraticLikelihood, weights: Array, out: CurveEquations) -> None:
    """Write the least squares problem of f, at the lag weights a = ``weights``."""
    integrals, origin, to_powers, linear, weight, factor, _ = likelihood
    information, score, with_factor = out.information, out.score, out.with_factor
    padded_weights, piece, distance, moments = out.weights, out.piece, out.distance, out.moments
    power_score, power_factor, weighted = out.power_score, out.power_factor, out.weighted
    (n_columns, size), n_factors = to_powers.shape, factor.shape[1]  # U has n_columns
    n_rows, n_lag = integrals.shape

    # 1. Find each row's piece and distance u. They are all there is to U. Piece 0 lies before the
    #    first knot, so u is negative there. Piece p > 0 begins at knot p - 1.
    last_piece = n_columns // N_POWERS - 1.0
    for i in range(len(weights)):
        padded_weights[i] = weights[i]
    for t in range(n_rows):
        index = total(blend_dot_run(integrals, t * n_lag, 0, (1.0,), padded_weights, 0, n_lag))
        distance[t] = index + origin + 1.0  # for now, a position whose whole part is the piece
    for t in range(n_rows):
        position = distance[t]
        inside = position if position > 0.0 else 0.0  # also sends NaN to a valid piece
        number = np.int32(inside if inside < last_piece else last_piece)
        piece[t], distance[t] = number, position - max(number, 1)

    # 2. Add up by piece: the moments of u, U'b and U'G.
    clear(moments)
    clear(power_score)
    clear(power_factor)
    for t in range(n_rows):
        u, first, first_moment = distance[t], N_POWERS * piece[t], _N_MOMENTS * piece[t]
        powers = (1.0, u, u * u, u * u * u)
        add_to(moments, first_moment, weight[t], powers)
        add_to(moments, first_moment + N_POWERS, weight[t] * powers[2] * powers[2], powers)
        add_to(power_score, first, linear[t], powers)
        add_outer_run(
            power_factor, first * n_factors, n_factors, powers, factor, t * n_factors, n_factors
        )

    # 3. X'G = T'(U'G), X'b = T'(U'b) and X'WX = T'(U'WU)T. U'WU is block diagonal, and entry
    #    (i, j) of a piece's block is its moment i + j.
    clear(with_factor)
    clear(score)
    clear(weighted)
    clear(information)
    add_product(to_powers, power_factor, with_factor)
    for row in range(n_columns):
        own, power = row // N_POWERS, row % N_POWERS
        add_outer_run(score, 0, 0, (power_score[row],), to_powers, row * size, size)
        block_row = lanes(load(moments, _N_MOMENTS * own + power))
        add_blend_run(to_powers, N_POWERS * own * size, size, block_row, weighted, row * size, size)
    add_product(to_powers, weighted, information)

    # 4. X'PX = X'WX - (X'G)(X'G)'.
    for i in range(size):
        for j in range(i + 1):
            entry = information[i, j]
            for g in range(n_factors):
                entry -= with_factor[i, g] * with_factor[j, g]
            information[i, j] = information[j, i] = entry


@kernel
def squared_slopes(polynomials: Array, moments: Array) -> float:
    """Return the sum of W f'^2 over the rows, from ``polynomials`` = T c and the moments of u.

    Times the mean square of a column of D, it is roughly the information on that coordinate of w.
    """
    result = 0.0
    for piece in range(len(moments)):
        first = N_POWERS * piece
        for i in range(1, N_POWERS):  # the derivative of u^i is i u^(i - 1)
            for j in range(1, N_POWERS):
                product = i * j * polynomials[first + i] * polynomials[first + j]
                result += product * moments[piece, i + j - 2]
    return result


@subroutine
def _weight_sums(
    likelihood: QuadraticLikelihood, equations: CurveEquations, width: int, sums: WeightSums
) -> None:
    """Pass over the rows, given the first two of the ``sums``, and write the others."""
    integrals, factor = likelihood.integrals, likelihood.factor
    weight, linear = likelihood.weight, likelihood.linear
    piece, distance = equations.piece, equations.distance
    n_lag, n_factors = integrals.shape[1], factor.shape[1]
    polynomials, factor_coef, by_row, scaled, with_integrals, by_weight, by_power, by_curve = sums
    n_sums, stride = scaled.shape[1], by_power.shape[1]
    clear(with_integrals)
    clear(by_weight)
    clear(by_power)

    for start in range(0, len(weight), CACHED_ROWS):
        n_rows = min(CACHED_ROWS, len(weight) - start)
        # 1. f and its derivatives by Horner's rule, and r = b + G(G'F) - WF. This is a loop of its
        #    own so that the processor can begin a row before the sums of the last are done.
        for row in range(n_rows):
            t = start + row
            u, first = item(distance, t), N_POWERS * piece[t]
            c0, c1 = item(polynomials, first), item(polynomials, first + 1)
            c2, c3 = item(polynomials, first + 2), item(polynomials, first + 3)
            value = c0 + u * (c1 + u * (c2 + u * c3))
            slope, curvature = c1 + u * (2.0 * c2 + 3.0 * u * c3), 2.0 * c2 + 6.0 * u * c3
            explained = blend_dot_run(factor, t * n_factors, 0, (1.0,), factor_coef, 0, n_factors)
            r = item(linear, t) + total(explained) - item(weight, t) * value
            store(by_row, 4 * row, (r * slope, r, slope, curvature))

        for row in range(n_rows):
            t, at = start + row, row * n_sums
            r, slope = item(by_row, 4 * row + _RESIDUAL), item(by_row, 4 * row + _SLOPE)
            u, s = item(distance, t), item(weight, t) * slope
            bend = r * item(by_row, 4 * row + _CURVATURE)
            # 2. The row of f' G, W f'^2 D and r f'' D, laid out like ``by_weight``.
            for j in range(0, n_factors, 4):
                store(scaled, at + j, times(slope, load(factor, t * n_factors + j)))
            for j in range(0, width, 4):
                x = load(integrals, t * n_lag + j)
                store(scaled, at + n_factors + 2 * j, times(s * slope, x))
                store(scaled, at + n_factors + 2 * j + 4, times(bend, x))
            # 3. Its part in ``by_power``. The power 0 has no derivative, so the right half begins
            #    one row further down.
            left_half = N_POWERS * piece[t] * stride
            right_half = left_half + stride + width
            by_value, by_slope = (
                (s, s * u, s * u * u, s * u * u * u),
                (r, 2.0 * r * u, 3.0 * r * u * u),
            )
            add_outer_run(by_power, left_half, stride, by_value, integrals, t * n_lag, width)
            add_outer_run(by_power, right_half, stride, by_slope, integrals, t * n_lag, width)

        # 4. Multiply by D', four rows of the result at a time, and only up to the diagonals.
        block = integrals[start:]
        add_product_run(by_row, block, n_rows, 0, 0, n_lag, with_integrals)
        for i in range(0, width, 4):
            add_product_run(block, scaled, n_rows, i, 0, n_factors + 2 * (i + 4), by_weight)

    # 5. T' turns the sums by power into X'WA and (dX/du)' diag(r) D.
    clear(by_curve)
    for i in range(0, len(by_curve), 4):
        add_product_run(likelihood.to_powers, by_power, len(by_power), i, 0, 2 * width, by_curve)


@subroutine
def term_derivatives(
    likelihood: QuadraticLikelihood,
    equations: CurveEquations,
    curve: Array,
    precision: Array,
    sums: WeightSums,
    out: TermDerivatives,
) -> None:
    """Write the derivatives of l at c = ``curve``, and at the lag weights of ``equations``.

    The gradient is exact. In the matrices, coordinates of w whose prior ``precision`` swamps the
    data get only a rough diagonal.
    """
    to_powers, with_factor = likelihood.to_powers, equations.with_factor
    n_weights, n_curve = len(likelihood.mean_squares), len(curve)
    n_factors = with_factor.shape[1]
    gradient, information, second = out

    # 1. The polynomials T c, and G'F = (X'G)'c.
    polynomials, factor_coef = sums.polynomials, sums.factor_coef
    clear(polynomials)
    clear(factor_coef)
    for i in range(n_curve):
        for row in range(len(polynomials)):
            polynomials[row] += to_powers[row, i] * curve[i]
        for g in range(n_factors):
            factor_coef[g] += curve[i] * with_factor[i, g]

    # 2. Count the coordinates of w that the data inform. They are the smoothest, which come first.
    slopes, n_informed = squared_slopes(polynomials, equations.moments), 0
    for i in range(n_weights):
        if slopes * likelihood.mean_squares[i] >= NEGLIGIBLE_INFORMATION * precision[i]:
            n_informed += 1
    width = 4 * max((n_informed + 3) // 4, 1)  # padded
    n_exact = min(width, n_weights)

    # 3. Pass over the rows.
    _weight_sums(likelihood, equations, width, sums)
    by_weight, by_curve = sums.by_weight, sums.by_curve

    # 4. The gradient is A'r in a, and X'b - X'PX c in c.
    for i in range(n_weights):
        gradient[i] = sums.with_integrals[_SCORE, i]
    for i in range(n_curve):
        gradient[n_weights + i] = equations.score[i]
        for j in range(n_curve):
            gradient[n_weights + i] -= equations.information[i, j] * curve[j]

    # 5. The matrices, block by block.
    clear(information)
    clear(second)
    for j in range(n_exact):
        gram_column = n_factors + 8 * (j // 4) + j % 4  # see `WeightSums.by_weight`
        bend_column = gram_column + 4
        for i in range(j, n_exact):  # a with a: A'WA - (A'G)(A'G)'
            entry = by_weight[i, gram_column]
            for g in range(n_factors):
                entry -= by_weight[i, g] * by_weight[j, g]
            information[i, j], second[i, j] = entry, -by_weight[i, bend_column]
        for i in range(n_curve):  # c with a: X'WA - (X'G)(A'G)'
            entry = by_curve[i, j]
            for g in range(n_factors):
                entry -= with_factor[i, g] * by_weight[j, g]
            information[n_weights + i, j], second[n_weights + i, j] = entry, -by_curve[i, width + j]
    for i in range(n_exact, n_weights):  # the rest of a
        information[i, i] = slopes * likelihood.mean_squares[i]
    for i in range(n_curve):  # c with c: X'PX, and no second part, since F is linear in c
        for j in range(i + 1):
            information[n_weights + i, n_weights + j] = equations.information[i, j]
