"""The two passes over the rows of a `SingleIndexModel`.

f is a cubic in each knot interval and a line beyond either end. A row of U holds the powers
0 to 3 of its distance from a knot, in the four columns of its piece. D holds the lag integrals,
and C the model's ``columns``. Every width is a multiple of four.
"""

import numpy as np

from .._jit import kernel
from .._typing import Array
from .simd import add_outer, add_to, fma, item, load, store, times, total

_CACHED_ROWS = 128


@kernel
def curve_sums(
    integrals: Array,
    lag_coef: Array,
    origin: float,
    weight: Array,
    columns: Array,
    piece: Array,
    distance: Array,
    moments: Array,
    cross: Array,
) -> None:
    """Locate E = D a, add up W times the powers 0 to 7 in each piece, and add up U'C."""
    n_lag, n_columns, last = integrals.shape[1], columns.shape[1], len(moments) - 1.0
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
        u, first = distance[t], 4 * piece[t]
        powers = (1.0, u, u * u, u * u * u)
        add_to(moments, 2 * first, weight[t], powers)
        add_to(moments, 2 * first + 4, weight[t] * powers[2] * powers[2], powers)
        for j in range(0, n_columns, 4):
            x = load(columns, t * n_columns + j)
            add_outer(cross, first * n_columns + j, n_columns, powers, x)


@kernel
def lag_sums(
    integrals: Array,
    piece: Array,
    distance: Array,
    curve: Array,
    weight: Array,
    columns: Array,
    fitted: Array,
    gradient: Array,
    dense: Array,
    cross: Array,
) -> None:
    """Add up the derivatives in a, for f = U ``curve`` and the residual r = ``fitted`` - W f.

    With J = f' D, ``gradient`` gets J'r. For the leading columns of D, ``dense`` gets J'WJ,
    D' r f'' D and C'J, one above the other, and ``cross`` gets U'WJ beside
    (dU/dE)' r D.
    """
    n_lag, n_columns, (height, width) = integrals.shape[1], columns.shape[1], dense.shape
    left, right = np.empty((_CACHED_ROWS, height)), np.empty((_CACHED_ROWS, width))
    for start in range(0, len(weight), _CACHED_ROWS):
        n_rows = min(_CACHED_ROWS, len(weight) - start)
        for row in range(n_rows):
            t, at = start + row, row * height
            u, first = item(distance, t), 4 * piece[t]
            c1, c2, c3 = item(curve, first + 1), item(curve, first + 2), item(curve, first + 3)
            value = item(curve, first) + u * (c1 + u * (c2 + u * c3))
            slope, curvature = c1 + u * (2.0 * c2 + 3.0 * u * c3), 2.0 * c2 + 6.0 * u * c3
            r, s = item(fitted, t) - item(weight, t) * value, item(weight, t) * slope
            for j in range(0, n_columns, 4):
                store(left, at + 2 * width + j, times(slope, load(columns, t * n_columns + j)))
            for j in range(0, n_lag, 4):
                add_to(gradient, j, r * slope, load(integrals, t * n_lag + j))
            by_value = (s, s * u, s * u * u, s * u * u * u)
            for j in range(0, width, 4):
                x, to = load(integrals, t * n_lag + j), 2 * first * width + j
                store(right, row * width + j, x)
                store(left, at + j, times(s * slope, x))
                store(left, at + width + j, times(r * curvature, x))
                add_outer(cross, to, 2 * width, by_value, x)
                add_to(cross, to + 3 * width, r, x)
                add_to(cross, to + 5 * width, 2.0 * r * u, x)
                add_to(cross, to + 7 * width, 3.0 * r * u * u, x)
        product = np.dot(left[:n_rows].T, right[:n_rows])
        for j in range(0, height * width, 4):
            add_to(dense, j, 1.0, load(product, j))
