"""The passes over the rows of a `SingleIndexModel`.

f is a cubic in each knot interval and a line beyond either end. A row of U holds the powers
0 to 3 of its distance from a knot, in the four columns of its piece. D holds the lag integrals,
and G the model's ``factor``. Every width is a multiple of four.
"""

import numpy as np

from ..._jit import kernel
from ..._typing import Array
from ..kernels import (
    CACHED_ROWS,
    add_gram,
    add_outer_run,
    add_product_run,
    add_to,
    blend_dot_run,
    item,
    load,
    store,
    times,
    total,
)


@kernel
def add_weighted_gram(integrals: Array, weight: Array, out: Array) -> None:
    """Add up the lower triangle of D' diag(``weight``) D."""
    n_lag = integrals.shape[1]
    scaled = np.empty((CACHED_ROWS, n_lag))
    for start in range(0, len(weight), CACHED_ROWS):
        n_rows = min(CACHED_ROWS, len(weight) - start)
        for row in range(n_rows):
            for j in range(0, n_lag, 4):
                x = load(integrals, (start + row) * n_lag + j)
                store(scaled, row * n_lag + j, times(weight[start + row], x))
        add_gram(scaled[:n_rows], integrals[start:], np.int64(0), n_lag, out)


@kernel
def curve_sums(
    integrals: Array,
    lag_coef: Array,
    origin: float,
    weight: Array,
    linear: Array,
    factor: Array,
    piece: Array,
    distance: Array,
    moments: Array,
    cross: Array,
) -> None:
    """Locate E = D a, and add up U'G.

    A row of ``moments`` gets its piece's W times the powers 0 to 7, and then U' ``linear``.
    """
    n_lag, n_columns, last = integrals.shape[1], factor.shape[1], len(moments) - 1.0
    for t in range(len(weight)):
        ace = blend_dot_run(integrals, t * n_lag, 0, (1.0,), lag_coef, 0, n_lag)
        distance[t] = total(ace) + origin + 1.0
    for t in range(len(weight)):
        position = distance[t]
        inside = position if position > 0.0 else 0.0  # also sends NaN to a valid piece
        piece[t] = number = np.int32(inside if inside < last else last)
        distance[t] = position - max(number, 1)
    for t in range(len(weight)):
        u, first, w = distance[t], 4 * piece[t], weight[t]
        powers = (1.0, u, u * u, u * u * u)
        add_to(moments, 3 * first, w, powers)
        add_to(moments, 3 * first + 4, w * powers[2] * powers[2], powers)
        add_to(moments, 3 * first + 8, linear[t], powers)
        add_outer_run(cross, first * n_columns, n_columns, powers, factor, t * n_columns, n_columns)


@kernel
def lag_sums(
    integrals: Array,
    piece: Array,
    distance: Array,
    curve: Array,
    weight: Array,
    linear: Array,
    factor: Array,
    nuisance: Array,
    gradient: Array,
    dense: Array,
    cross: Array,
) -> None:
    """Add up the derivatives in a, for f = U ``curve`` and r = ``linear`` + G ``nuisance`` - W f.

    With J = f' D, ``gradient`` gets J'r. For the leading columns of D, ``dense`` gets J'G and then
    the lower triangles of J'WJ and D' r f'' D, four columns of each in turn. ``cross`` gets U'WJ
    beside (dU/dE)' r D.
    """
    n_lag, n_columns, (width, height) = integrals.shape[1], factor.shape[1], dense.shape
    scaled, by_row = np.empty((CACHED_ROWS, height)), np.empty((CACHED_ROWS, 4))
    sums = np.zeros((4, n_lag))  # only the first row is wanted, but four cost no more
    for start in range(0, len(weight), CACHED_ROWS):
        n_rows = min(CACHED_ROWS, len(weight) - start)
        # Apart from the sums below, so that one row need not wait for the last.
        for row in range(n_rows):
            t = start + row
            u, first = item(distance, t), 4 * piece[t]
            c1, c2, c3 = item(curve, first + 1), item(curve, first + 2), item(curve, first + 3)
            value = item(curve, first) + u * (c1 + u * (c2 + u * c3))
            slope, curvature = c1 + u * (2.0 * c2 + 3.0 * u * c3), 2.0 * c2 + 6.0 * u * c3
            fitted = blend_dot_run(factor, t * n_columns, 0, (1.0,), nuisance, 0, n_columns)
            r = item(linear, t) + total(fitted) - item(weight, t) * value
            store(by_row, 4 * row, (r * slope, r, slope, curvature))
        for row in range(n_rows):
            t, at = start + row, row * height
            r, slope = item(by_row, 4 * row + 1), item(by_row, 4 * row + 2)
            u, s, bend = item(distance, t), item(weight, t) * slope, r * item(by_row, 4 * row + 3)
            for j in range(0, n_columns, 4):
                store(scaled, at + j, times(slope, load(factor, t * n_columns + j)))
            for j in range(0, width, 4):
                x = load(integrals, t * n_lag + j)
                store(scaled, at + n_columns + 2 * j, times(s * slope, x))
                store(scaled, at + n_columns + 2 * j + 4, times(bend, x))
            base, by_value = 8 * piece[t] * width, (s, s * u, s * u * u, s * u * u * u)
            add_outer_run(cross, base, 2 * width, by_value, integrals, t * n_lag, width)
            by_slope = (r, 2.0 * r * u, 3.0 * r * u * u)
            add_outer_run(cross, base + 3 * width, 2 * width, by_slope, integrals, t * n_lag, width)
        block = integrals[start:]
        add_product_run(by_row, block, n_rows, 0, 0, n_lag, sums)
        for i in range(0, width, 4):
            add_product_run(block, scaled, n_rows, i, 0, n_columns + 2 * i + 8, dense)
    for j in range(n_lag):
        gradient[j] += sums[0, j]
