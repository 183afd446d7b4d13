"""The two passes over the rows of a `SingleIndexModel`.

f is a cubic in each knot interval and a line beyond either end. A row of U holds the powers
0 to 3 of its distance from a knot, in the four columns of its piece. D holds the lag integrals,
and G the model's ``factor``. Every width is a multiple of four.
"""

import numpy as np

from .._jit import kernel
from .._typing import Array
from .products import CACHED_ROWS, add_strip
from .simd import add_outer, add_to, fma, item, load, store, times, total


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
        ace = times(0.0, 0.0)
        for j in range(0, n_lag, 4):
            ace = fma(load(integrals, t * n_lag + j), load(lag_coef, j), ace)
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
        for j in range(0, n_columns, 4):
            x = load(factor, t * n_columns + j)
            add_outer(cross, first * n_columns + j, n_columns, powers, x)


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
    for start in range(0, len(weight), CACHED_ROWS):
        n_rows = min(CACHED_ROWS, len(weight) - start)
        # Apart from the sums below, so that one row need not wait for the last.
        for row in range(n_rows):
            t = start + row
            u, first = item(distance, t), 4 * piece[t]
            c1, c2, c3 = item(curve, first + 1), item(curve, first + 2), item(curve, first + 3)
            value = item(curve, first) + u * (c1 + u * (c2 + u * c3))
            slope, curvature = c1 + u * (2.0 * c2 + 3.0 * u * c3), 2.0 * c2 + 6.0 * u * c3
            fitted = times(0.0, 0.0)
            for j in range(0, n_columns, 4):
                x = load(factor, t * n_columns + j)
                fitted = fma(x, load(nuisance, j), fitted)
                store(scaled, row * height + j, times(slope, x))
            r = item(linear, t) + total(fitted) - item(weight, t) * value
            store(by_row, 4 * row, (r * slope, r, slope, curvature))
        for j in range(0, n_lag, 4):
            sums = times(0.0, 0.0)
            for row in range(n_rows):
                sums = fma(item(by_row, 4 * row), load(integrals, (start + row) * n_lag + j), sums)
            add_to(gradient, j, 1.0, sums)
        for row in range(n_rows):
            t, at = start + row, row * height + n_columns
            r, slope = item(by_row, 4 * row + 1), item(by_row, 4 * row + 2)
            u, s, bend = item(distance, t), item(weight, t) * slope, r * item(by_row, 4 * row + 3)
            by_value, base = (s, s * u, s * u * u, s * u * u * u), 8 * piece[t] * width
            for j in range(0, width, 4):
                x, to = load(integrals, t * n_lag + j), base + j
                store(scaled, at + 2 * j, times(s * slope, x))
                store(scaled, at + 2 * j + 4, times(bend, x))
                add_outer(cross, to, 2 * width, by_value, x)
                add_to(cross, to + 3 * width, r, x)
                add_to(cross, to + 5 * width, 2.0 * r * u, x)
                add_to(cross, to + 7 * width, 3.0 * r * u * u, x)
        for j in range(0, height, 8):
            first = max(j - n_columns, 0) // 8 * 4
            add_strip(integrals[start:], scaled, n_rows, first, width, j, dense)
