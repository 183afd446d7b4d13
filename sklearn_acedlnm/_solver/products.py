"""Products of tall matrices, on whose few dozen columns BLAS would spend its time packing.

For the kernels, matrices are in C order, and as wide as a multiple of four.
"""

import numpy as np

from .._jit import kernel
from .._typing import Array
from .simd import add_to, fma, item, load, times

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
def add_strip(
    left: Array, right: Array, n_rows: int, start: int, stop: int, j: int, out: Array
) -> None:
    """Add rows ``start`` to ``stop`` and eight columns from ``j`` of ``left' right`` to ``out``.

    Only the first ``n_rows`` count. Eight sums at a time hide the latency of each.
    """
    n_left, n_right, stride = left.shape[1], right.shape[1], out.shape[1]
    other = min(4, n_right - j - 4)  # zero if only four columns are left
    for i in range(start, stop, 4):
        a = b = c = d = e = f = g = h = times(0.0, 0.0)
        for t in range(n_rows):
            at = t * n_left + i
            x, z = load(right, t * n_right + j), load(right, t * n_right + j + other)
            a, e = fma(item(left, at), x, a), fma(item(left, at), z, e)
            b, f = fma(item(left, at + 1), x, b), fma(item(left, at + 1), z, f)
            c, g = fma(item(left, at + 2), x, c), fma(item(left, at + 2), z, g)
            d, h = fma(item(left, at + 3), x, d), fma(item(left, at + 3), z, h)
        at = i * stride + j
        add_to(out, at, 1.0, a)
        add_to(out, at + stride, 1.0, b)
        add_to(out, at + 2 * stride, 1.0, c)
        add_to(out, at + 3 * stride, 1.0, d)
        if other:
            add_to(out, at + 4, 1.0, e)
            add_to(out, at + 4 + stride, 1.0, f)
            add_to(out, at + 4 + 2 * stride, 1.0, g)
            add_to(out, at + 4 + 3 * stride, 1.0, h)


@kernel
def add_gram(left: Array, right: Array, start: int, stop: int, out: Array) -> None:
    """Add the lower triangle of ``left' right``, in columns ``start`` to ``stop``, to ``out``.

    Entries just above the diagonal change too, and so may the next four columns.
    """
    for first in range(0, len(left), CACHED_ROWS):
        n_rows = min(CACHED_ROWS, len(left) - first)
        for j in range(start, stop, 8):
            add_strip(left[first:], right[first:], n_rows, j, stop, j, out)


@kernel
def add_product(left: Array, right: Array, out: Array) -> None:
    """Add ``left' right`` to the first rows of ``out``."""
    for first in range(0, len(left), CACHED_ROWS):
        n_rows = min(CACHED_ROWS, len(left) - first)
        for j in range(0, right.shape[1], 8):
            add_strip(left[first:], right[first:], n_rows, np.int64(0), left.shape[1], j, out)
