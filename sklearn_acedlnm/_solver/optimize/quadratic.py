"""Quadratic models of LAML: keep them concave, correct them by secants, and maximize them."""

import numpy as np
from scipy.linalg import lapack

from ..._typing import Array

LEAST_EIGENVALUE = 0.02  # of the curvature, scaled to a unit diagonal
FEW_PARAMETERS = 20


def made_definite(matrix: Array, least: float = LEAST_EIGENVALUE) -> Array:
    """Return ``matrix`` with each eigenvalue made positive, and no smaller than ``least``."""
    if not lapack.dpotrf(matrix - least * np.eye(len(matrix)))[1]:
        return matrix
    values, vectors, _ = lapack.dsyevd(matrix)
    return (vectors * np.maximum(np.abs(values), least)) @ vectors.T


def bfgs_update(matrix: Array, step: Array, change: Array, elements: Array, used: Array) -> Array:
    """Return the BFGS update, with Powell's damping to keep it positive definite.

    Each diagonal block of one of the ``elements`` is updated by itself, if it is ``used``
    (Nocedal and Wright 2006, sections 7.4 and 18.3).
    """
    within = elements[:, None] == elements
    image = (matrix * within) @ step
    change = change - (matrix @ step - image)
    expected, seen = (np.bincount(elements, step * each)[elements] for each in (image, change))
    used = used[elements] & (expected > 1e-14)
    if not used.any():
        return matrix
    expected, seen = np.where(used, expected, 1.0), np.where(used, seen, 1.0)
    share = 0.8 * expected / np.maximum(expected - seen, 0.8 * expected)
    change = used * (share * change + (1 - share) * image)
    seen, image = np.maximum(seen, 0.2 * expected), used * image
    return matrix + within * (np.outer(change, change / seen) - np.outer(image, image / expected))


def bounded_newton(matrix: Array, gradient: Array, low: Array, high: Array) -> Array:
    """Maximize a concave quadratic within a box, fixing each coordinate that reaches its side."""
    step = np.zeros(len(gradient))
    index = np.flatnonzero(np.where(gradient > 0, high > 0, low < 0))
    while len(index):
        slope = (gradient - matrix @ step)[index]
        direction = lapack.dposv(matrix[index][:, index], slope)[1]
        distance = np.where(direction > 0, high[index], low[index]) - step[index]
        room = np.abs(distance) / np.maximum(np.abs(direction), 1e-200)
        first = room.argmin()
        if len(index) > FEW_PARAMETERS and room[first] < 1.0:
            # Fix many at once, by a projected search (Moré and Toraldo 1991).
            own = matrix[index][:, index]
            shares = [share for share in (1, 0.5, 0.25, 0.1) if share > room[first]] + [room[first]]
            moves = [np.minimum(room, share) * direction for share in shares]
            best = np.argmax([slope @ move - 0.5 * move @ own @ move for move in moves])
            step[index] += moves[best]
            index = index[room > shares[best]]
            continue
        step[index] += min(room[first], 1.0) * direction
        if room[first] >= 1.0:
            break
        index = index[index != index[first]]
    return step
