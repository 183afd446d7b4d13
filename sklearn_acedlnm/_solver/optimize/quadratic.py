"""Quadratic models of LAML: keep them concave, correct them by secants, and maximize them.

A model is g's - s'Bs / 2. ``matrix`` is the curvature B, scaled to about a unit diagonal.
"""

import numpy as np
from scipy.linalg import lapack

from ..._common.aliases import Array

# Along a flat direction, a step is at most 50 times the gradient. A lower floor would follow long
# ridges faster, and overshoot more often.
LEAST_EIGENVALUE = 0.02
# One update keeps at least this share of the curvature along its step. This is Powell's value.
KEPT_CURVATURE = 0.2
SHORTEST_SECANT = 1e-14  # of s'Bs; over a shorter step the change in the gradient is rounding error
FEW_PARAMETERS = 20  # up to here, it is cheap to solve anew for each coordinate that meets the box
_PROJECTED_FRACTIONS = (1, 0.5, 0.25, 0.1)  # of the Newton step, which a projected search tries


def made_definite(matrix: Array, least: float = LEAST_EIGENVALUE) -> Array:
    """Return ``matrix`` with each eigenvalue made positive, and no smaller than ``least``.

    See Nocedal and Wright (2006), section 3.4.
    """
    _, failed = lapack.dpotrf(matrix - least * np.eye(len(matrix)))
    if not failed:  # it is so already, and Cholesky's test is cheaper than the eigenvalues
        return matrix
    values, vectors, _ = lapack.dsyevd(matrix)
    return (vectors * np.maximum(np.abs(values), least)) @ vectors.T


def bfgs_update(matrix: Array, step: Array, change: Array, elements: Array, used: Array) -> Array:
    """Return the BFGS update of B, for a ``step`` s over which the gradient fell by ``change`` y.

        B + r r' / s'r - Bs (Bs)' / s'Bs,    r = t y + (1 - t) Bs.

    Powell's damping takes the largest t <= 1 with s'r >= 0.2 s'Bs, which keeps B positive definite
    (Nocedal and Wright 2006, section 18.3). Each element's diagonal block is updated by itself
    (section 7.4). ``elements`` gives the element of each coordinate, and ``used`` says which
    elements to update.
    """
    # 1. Within each block, find Bs. From y take what the steps of the other elements explain.
    within = elements[:, None] == elements
    image = (matrix * within) @ step
    change = change - (matrix @ step - image)

    # 2. Find s'Bs and s'y of each element, repeated for each of its coordinates.
    expected = np.bincount(elements, step * image)[elements]
    seen = np.bincount(elements, step * change)[elements]
    used = used[elements] & (expected > SHORTEST_SECANT)
    if not used.any():
        return matrix
    expected, seen = np.where(used, expected, 1.0), np.where(used, seen, 1.0)

    # 3. Damp y to r, and s'y to s'r.
    largest_fall = (1 - KEPT_CURVATURE) * expected
    share = largest_fall / np.maximum(expected - seen, largest_fall)
    change = used * (share * change + (1 - share) * image)
    seen = np.maximum(seen, KEPT_CURVATURE * expected)

    # 4. Update the blocks.
    image = used * image
    return matrix + within * (np.outer(change, change / seen) - np.outer(image, image / expected))


def bounded_newton(matrix: Array, gradient: Array, low: Array, high: Array) -> Array:
    """Maximize a concave quadratic within low <= step <= high, approximately.

    1. Fix the coordinates that are on a side of the box, with a gradient that points out.
    2. Find the Newton step in the others.
    3. Take it, if it stays in the box, and stop.
    4. Otherwise go as far as the first side, fix that coordinate, and return to 2.

    A fixed coordinate is never freed; the next proposal will do that.
    """
    step = np.zeros(len(gradient))
    moving = np.flatnonzero(np.where(gradient > 0, high > 0, low < 0))
    while len(moving):
        slope, curvature = (gradient - matrix @ step)[moving], matrix[moving][:, moving]
        _, direction, _ = lapack.dposv(curvature, slope)
        distance = np.where(direction > 0, high[moving], low[moving]) - step[moving]
        # The fraction of the Newton step at which each coordinate meets its side.
        room = np.abs(distance) / np.maximum(np.abs(direction), 1e-200)
        first = room.argmin()
        if room[first] >= 1.0:
            step[moving] += direction
            break
        if len(moving) > FEW_PARAMETERS and room[first] < 1.0:  # a NaN fails both tests
            fraction = _projected_search(curvature, slope, direction, room)
            step[moving] += np.minimum(room, fraction) * direction
            moving = moving[room > fraction]
        else:
            step[moving] += room[first] * direction
            moving = moving[moving != moving[first]]
    return step


def _projected_search(curvature: Array, slope: Array, direction: Array, room: Array) -> float:
    """Return the best of a few fractions of a step, where each coordinate stops at its side.

    That fixes many coordinates at once (Moré and Toraldo 1991).
    """
    nearest = room.min()
    fractions = [fraction for fraction in _PROJECTED_FRACTIONS if fraction > nearest] + [nearest]
    moves = [np.minimum(room, fraction) * direction for fraction in fractions]
    return fractions[np.argmax([slope @ move - 0.5 * move @ curvature @ move for move in moves])]
