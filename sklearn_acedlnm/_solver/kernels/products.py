"""Products of tall matrices, on whose few dozen columns BLAS would spend its time packing.

For the kernels, matrices are in C order, and as wide as a multiple of four.
"""

import numpy as np

from ..._jit import kernel
from ..._typing import Array
from .simd import add_product_run

CACHED_ROWS = 64  # few enough to stay near the processor while each tile is added up
_STACKED_ROWS = 128  # OpenBLAS does not pack so small a product


def _stacked(matrix: Array) -> tuple[Array, Array]:
    """Return views of a stack of runs of rows, and of the rows that are left over."""
    n_runs = len(matrix) // _STACKED_ROWS
    n_rows = n_runs * _STACKED_ROWS
    return matrix[:n_rows].reshape(n_runs, _STACKED_ROWS, matrix.shape[1]), matrix[n_rows:]


def tall_product(tall: Array, small: Array, out: Array | None = None) -> Array:
    """Return ``tall @ small``."""
    if len(tall) < 8 * _STACKED_ROWS or small.size > _STACKED_ROWS**2 / 2:
        return np.matmul(tall, small, out=out)
    out = np.empty((len(tall), small.shape[1])) if out is None else out
    small = np.ascontiguousarray(small)
    for rows, product in zip(_stacked(tall), _stacked(out), strict=True):
        np.matmul(rows, small, out=product)
    return out


def tall_gram(left: Array, right: Array) -> Array:
    """Return ``left.T @ right``."""
    if len(left) < 8 * _STACKED_ROWS or left.shape[1] * right.shape[1] > _STACKED_ROWS**2 / 8:
        return left.T @ right
    (left, left_over), (right, right_over) = _stacked(left), _stacked(right)
    return (left.swapaxes(1, 2) @ right).sum(axis=0) + left_over.T @ right_over


@kernel
def add_gram(left: Array, right: Array, start: int, stop: int, out: Array) -> None:
    """Add the lower triangle of ``left' right``, in columns ``start`` to ``stop``, to ``out``.

    Entries just above the diagonal change too.
    """
    for first in range(0, len(left), CACHED_ROWS):
        n_rows, lefts, rights = min(CACHED_ROWS, len(left) - first), left[first:], right[first:]
        for i in range(start, stop, 4):
            add_product_run(lefts, rights, n_rows, i, start, i + 4 - start, out)


@kernel
def add_product(left: Array, right: Array, out: Array) -> None:
    """Add ``left' right`` to the first rows of ``out``."""
    for first in range(0, len(left), CACHED_ROWS):
        n_rows, lefts, rights = min(CACHED_ROWS, len(left) - first), left[first:], right[first:]
        for i in range(0, left.shape[1], 4):
            add_product_run(lefts, rights, n_rows, i, 0, right.shape[1], out)
