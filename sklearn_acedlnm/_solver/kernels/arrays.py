"""Ways to take and lay out rows that suit the kernels.

The kernels read four numbers at a time (see `simd`), so their matrices are stored row after row
("C order") and padded with zeros to a width that is a multiple of four.
"""

import functools
import math
import threading
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ..._common.aliases import Array

_Room = TypeVar("_Room")

_BYTES_A_NUMBER = 8
_NUMBERS_A_CACHE_LINE = 8  # the processor fetches memory in lines of 64 bytes
# Counting codes takes time in proportion to their range, and sorting them to their number. They
# are counted unless the range is over this many times the number.
_WIDEST_COUNTED_RANGE = 8
_ROOMS_KEPT = 64  # of each kind: enough for every thread to have its own, on a large machine


def padded_size(size: int) -> int:
    """Round up to a multiple of four, as the kernels need."""
    return (size + 3) // 4 * 4


def aligned_zeros(*shape: int) -> Array:
    """Return zeros that begin a cache line, so that no quad straddles two lines."""
    size = math.prod(shape)
    memory = np.zeros(size + _NUMBERS_A_CACHE_LINE)
    address, _ = memory.__array_interface__["data"]
    first = -address // _BYTES_A_NUMBER % _NUMBERS_A_CACHE_LINE
    return memory[first : first + size].reshape(shape)


def kept_by_thread(make: Callable[..., _Room]) -> Callable[..., _Room]:
    """Have ``make(*sizes)`` return the same scratch arrays whenever a thread asks again."""
    kept = functools.lru_cache(_ROOMS_KEPT)(lambda _thread, *sizes: make(*sizes))
    return functools.wraps(make)(lambda *sizes: kept(threading.get_ident(), *sizes))


def widened(matrix: Array) -> Array:
    """Return ``matrix`` in C order, with columns of zeros up to a multiple of four.

    A matrix that is already so is returned as it is, and not copied.
    """
    if matrix.shape[1] % 4 == 0:
        return np.ascontiguousarray(matrix, dtype=float)
    wide = aligned_zeros(len(matrix), padded_size(matrix.shape[1]))
    wide[:, : matrix.shape[1]] = matrix
    return wide


def as_slice(rows: Array) -> Array | slice:
    """Return consecutive rows as a slice, which takes them without a copy; others as they are."""
    first, stop = int(rows[0]), int(rows[-1]) + 1
    consecutive = stop - first == len(rows) and (rows[1:] > rows[:-1]).all()
    return slice(first, stop) if consecutive else rows


def take_rows(matrix: Array, rows: Array | slice) -> Array:
    """Return ``matrix[rows]``. For short rows `take` is far quicker, but only in C order."""
    if isinstance(rows, np.ndarray) and matrix.flags.c_contiguous:
        return matrix.take(rows, axis=0)
    return matrix[rows]


def distinct(codes: Array) -> tuple[Array, Array]:
    """Return ``np.unique(codes, return_inverse=True)``, without sorting where that is quicker."""
    low = codes.min()
    if codes.max() - low > _WIDEST_COUNTED_RANGE * len(codes):
        return np.unique(codes, return_inverse=True)
    present = np.bincount(codes - low) > 0
    rank = np.cumsum(present) - 1
    return low + np.flatnonzero(present), rank[codes - low]
