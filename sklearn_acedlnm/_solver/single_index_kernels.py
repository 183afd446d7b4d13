"""The two passes over the rows of a `SingleIndexModel`.

D holds the lag integrals, B the B-splines of f at E = D a, and C the model's ``columns``.
Every width is a multiple of four.
"""

import numpy as np

from .._jit import kernel
from .._splines.cubic import combine, cubic_basis
from .._typing import Array
from .simd import add_outer, add_to, fma, item, lanes, load, store, times, total

_CACHED_ROWS = 32


@kernel
def curve_sums(
    integrals: Array,
    lag_coef: Array,
    origin: float,
    weight: Array,
    columns: Array,
    position: Array,
    gram: Array,
    cross: Array,
) -> None:
    """Write E as a position on the knots of f, and add up B'WB and B'C."""
    n_lag, n_columns, n_raw = integrals.shape[1], columns.shape[1], len(gram)
    for t in range(len(weight)):
        ace = times(0.0, 0.0)
        for j in range(0, n_lag, 4):
            ace = fma(load(integrals, t * n_lag + j), load(lag_coef, j), ace)
        position[t] = total(ace) + origin
    for t in range(len(weight)):
        first, value, _, _ = cubic_basis(position[t], n_raw - 3)
        add_outer(gram, first * (n_raw + 1), n_raw, value, times(weight[t], value))
        for j in range(0, n_columns, 4):
            x = load(columns, t * n_columns + j)
            add_outer(cross, first * n_columns + j, n_columns, value, x)


@kernel
def lag_sums(
    integrals: Array,
    position: Array,
    curve: Array,
    weight: Array,
    columns: Array,
    combination: Array,
    gradient: Array,
    dense: Array,
    cross: Array,
) -> None:
    """Add up the derivatives in a, for the residual r = C ``combination`` - W f.

    With J = f' D, ``gradient`` gets J'r. For the leading columns of D, ``dense`` gets J'WJ,
    D' r f'' D (lower triangles) and C'J, one above the other, and ``cross`` gets B'WJ beside
    (dB/dE)' r D.
    """
    n_lag, n_columns, (height, width) = integrals.shape[1], columns.shape[1], dense.shape
    left = np.empty((_CACHED_ROWS, height))
    for start in range(0, len(weight), _CACHED_ROWS):
        n_rows = min(_CACHED_ROWS, len(weight) - start)
        for row in range(n_rows):
            t, at = start + row, row * height
            first, value, slope, curvature = cubic_basis(position[t], len(curve) - 3)
            f1, f2 = combine(slope, curve, first), combine(curvature, curve, first)
            sums = times(0.0, 0.0)
            for j in range(0, n_columns, 4):
                x = load(columns, t * n_columns + j)
                sums = fma(x, load(combination, j), sums)
                store(left, at + 2 * width + j, times(f1, x))
            residual = total(sums) - weight[t] * combine(value, curve, first)
            for j in range(0, n_lag, 4):
                add_to(gradient, j, residual * f1, load(integrals, t * n_lag + j))
            by_value, by_slope = lanes(times(weight[t] * f1, value)), lanes(times(residual, slope))
            for j in range(0, width, 4):
                x = load(integrals, t * n_lag + j)
                store(left, at + j, times(weight[t] * f1 * f1, x))
                store(left, at + width + j, times(residual * f2, x))
                add_outer(cross, 2 * first * width + j, 2 * width, by_value, x)
                add_outer(cross, (2 * first + 1) * width + j, 2 * width, by_slope, x)
        for i in range(0, height, 4):
            for j in range(0, i % width + 1 if i < 2 * width else width, 4):
                a = b = c = d = times(0.0, 0.0)
                for row in range(n_rows):
                    x, at = load(integrals, (start + row) * n_lag + j), row * height + i
                    a, b = fma(item(left, at), x, a), fma(item(left, at + 1), x, b)
                    c, d = fma(item(left, at + 2), x, c), fma(item(left, at + 3), x, d)
                add_to(dense, i * width + j, 1.0, a)
                add_to(dense, (i + 1) * width + j, 1.0, b)
                add_to(dense, (i + 2) * width + j, 1.0, c)
                add_to(dense, (i + 3) * width + j, 1.0, d)
