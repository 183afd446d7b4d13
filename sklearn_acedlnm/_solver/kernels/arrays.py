"""Ways to take and lay out rows that suit the kernels."""

import math

import numpy as np

from ..._typing import Array


def padded_size(size: int) -> int:
    """Round up to a multiple of four, as the kernels need."""
    return -(-size // 4) * 4


def as_slice(rows: Array) -> Array | slice:
    """Return consecutive rows as a slice, which takes them without a copy."""
    first, stop = int(rows[0]), int(rows[-1]) + 1
    consecutive = stop - first == len(rows) and (rows[1:] > rows[:-1]).all()
    return slice(first, stop) if consecutive else rows


def take_rows(matrix: Array, rows: Array | slice) -> Array:
    """Return ``matrix[rows]``. For short rows `take` is far quicker, but only in C order."""
    if isinstance(rows, np.ndarray) and matrix.flags.c_contiguous:
        return matrix.take(rows, axis=0)
    return matrix[rows]


def widened(matrix: Array) -> Array:
    """Return ``matrix`` in C order, with columns of zeros up to a multiple of four."""
    if matrix.shape[1] % 4 == 0:
        return np.ascontiguousarray(matrix, dtype=float)
    wide = aligned_zeros(len(matrix), padded_size(matrix.shape[1]))
    wide[:, : matrix.shape[1]] = matrix
    return wide


def distinct(codes: Array) -> tuple[Array, Array]:
    """Return ``np.unique(codes, return_inverse=True)``, without sorting where that is quicker."""
    low = codes.min()
    if codes.max() - low > 8 * len(codes):
        return np.unique(codes, return_inverse=True)
    present = np.bincount(codes - low) > 0
    return low + np.flatnonzero(present), (np.cumsum(present) - 1)[codes - low]


def aligned_zeros(*shape: int) -> Array:
    """Return zeros that begin a cache line, so that no run of four straddles two."""
    size = math.prod(shape)
    memory = np.zeros(size + 8)
    first = -memory.__array_interface__["data"][0] // 8 % 8
    return memory[first : first + size].reshape(shape)
