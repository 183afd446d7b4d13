"""Cubic B-splines on even knots, evaluated row by row in compiled code.

A point is given by its position in knot intervals, 0 to ``n_intervals``. There are
``n_intervals + 3`` functions, of which four are not zero in any interval. A share u of the way
through it, and with v = 1 - u, they are (de Boor 1978)

    v^3 / 6,    2/3 - u^2 + u^3 / 2,    2/3 - v^2 + v^3 / 2,    u^3 / 6.

Outside the range of the knots, every function goes on linearly.
"""

import numpy as np

from .._common.aliases import Array
from .._jit import kernel, subroutine

# One number for each of the four functions that are active at a point.
Four = tuple[float, float, float, float]


@subroutine
def cubic_basis(position: float, n_intervals: int) -> tuple[int, Four, Four, Four]:
    """Return the index of the first active function, and the four values, slopes and curvatures."""
    # 1. Find the nearest point within the knots, and its interval.
    inside = position if position > 0.0 else 0.0  # also sends NaN to a valid interval
    inside = inside if inside < n_intervals else float(n_intervals)
    first = int(inside) if inside < n_intervals else n_intervals - 1
    beyond = position - inside
    u = inside - first
    v = 1.0 - u
    # 2. Evaluate there, and follow the tangent for whatever lies beyond.
    slope = (-0.5 * v * v, u * (1.5 * u - 2.0), v * (2.0 - 1.5 * v), 0.5 * u * u)
    value = (
        v * v * v / 6.0 + beyond * slope[0],
        2.0 / 3.0 + u * u * (0.5 * u - 1.0) + beyond * slope[1],
        2.0 / 3.0 + v * v * (0.5 * v - 1.0) + beyond * slope[2],
        u * u * u / 6.0 + beyond * slope[3],
    )
    # 3. The tangent has no curvature. A factor of zero says so without a branch.
    bends = 1.0 if beyond == 0.0 else 0.0
    curvature = (bends * v, bends * (3.0 * u - 2.0), bends * (3.0 * v - 2.0), bends * u)
    return first, value, slope, curvature


@subroutine
def combine(weights: Four, coef: Array, first: int) -> float:
    """Return the dot product of four weights with ``coef[first:first + 4]``."""
    at = np.uint64(first)  # unsigned, which spares the check for a negative index
    return (
        weights[0] * coef[at]
        + weights[1] * coef[at + np.uint64(1)]
        + weights[2] * coef[at + np.uint64(2)]
        + weights[3] * coef[at + np.uint64(3)]
    )


@kernel
def _fill_rows(positions: Array, n_intervals: int, first: Array, values: Array) -> None:
    """Write the results of `cubic_rows` into ``first`` and ``values``."""
    for row in range(len(positions)):
        first[row], value, _, _ = cubic_basis(positions[row], n_intervals)
        values[row, 0], values[row, 1], values[row, 2], values[row, 3] = value


def cubic_rows(positions: Array, n_intervals: int) -> tuple[Array, Array]:
    """Return each position's first active function, (n,), and the four values, (n, 4)."""
    positions = np.array(positions, dtype=float)
    first = np.empty(len(positions), np.int32)
    values = np.empty((len(positions), 4))
    _fill_rows(positions, n_intervals, first, values)
    return first, values


def cubic_matrix(positions: Array, n_intervals: int) -> Array:
    """Return the dense basis matrix, one row per position."""
    first, values = cubic_rows(positions, n_intervals)
    matrix = np.zeros((len(first), n_intervals + 3))
    np.put_along_axis(matrix, first[:, None] + np.arange(4), values, axis=1)
    return matrix


@kernel
def _evaluate_in_place(positions: Array, coefs: Array, slopes: bool) -> None:
    """Replace each position by the value or the slope of its curve there."""
    n_intervals = coefs.shape[1] - 3
    for curve in range(positions.shape[0]):
        coef = coefs[curve]
        for point in range(positions.shape[1]):
            first, value, slope, _ = cubic_basis(positions[curve, point], n_intervals)
            positions[curve, point] = combine(slope if slopes else value, coef, first)


def evaluate_curves(positions: Array, coefs: Array, slopes: bool = False) -> Array:
    """Evaluate the curve in each row of ``coefs``, or its slope, at that row of ``positions``.

    ``coefs`` has shape (n_curves, n_intervals + 3). ``positions`` and the result have shape
    (n_curves, n_points).
    """
    values = np.array(positions, dtype=float, order="C")
    _evaluate_in_place(values, np.array(coefs, dtype=float, order="C"), slopes)
    return values
