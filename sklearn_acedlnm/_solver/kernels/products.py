"""Products of matrices with many rows and a few dozen columns.

Before a large product, BLAS copies ("packs") its factors into an order of its own. With so few
columns that copy would take most of the time. `tall_product` and `tall_gram` avoid it by giving
BLAS a stack of small products, and take any matrices. `add_gram` and `add_product` do without BLAS,
and need matrices in C order whose width is a multiple of four.
"""

import numpy as np
from numba.extending import register_jitable

from ..._common.aliases import Array
from ..._jit import kernel
from .simd import add_product_run

# Kernels work through the rows in batches of this many. A batch is read once for each tile of the
# result, so it must stay in the processor's cache; a shorter one would write the tiles more often.
CACHED_ROWS = 64

_STACKED_ROWS = 128  # the rows of each product in a stack; OpenBLAS does not pack so small a one
_FEWEST_ROWS_TO_STACK = 8 * _STACKED_ROWS  # with fewer, the extra calls outweigh the saving
# Wide matrices do enough arithmetic to repay their packing. These are the most entries of the
# small factor of a product, and of a Gram matrix, for which a stack is used.
_LARGEST_STACKED_FACTOR = _STACKED_ROWS**2 / 2
_LARGEST_STACKED_GRAM = _STACKED_ROWS**2 / 8


def _stacked(matrix: Array) -> tuple[Array, Array]:
    """Return views of the rows as a stack of short matrices, and of the rows that are left over."""
    n_stacked = len(matrix) // _STACKED_ROWS
    n_rows = n_stacked * _STACKED_ROWS
    return matrix[:n_rows].reshape(n_stacked, _STACKED_ROWS, matrix.shape[1]), matrix[n_rows:]


def tall_product(tall: Array, small: Array, out: Array | None = None) -> Array:
    """Return ``tall @ small``."""
    if len(tall) < _FEWEST_ROWS_TO_STACK or small.size > _LARGEST_STACKED_FACTOR:
        return np.matmul(tall, small, out=out)
    if out is None:
        out = np.empty((len(tall), small.shape[1]))
    small = np.ascontiguousarray(small)
    for rows, product in zip(_stacked(tall), _stacked(out), strict=True):
        np.matmul(rows, small, out=product)
    return out


def tall_gram(left: Array, right: Array) -> Array:
    """Return ``left.T @ right``."""
    if len(left) < _FEWEST_ROWS_TO_STACK or left.shape[1] * right.shape[1] > _LARGEST_STACKED_GRAM:
        return left.T @ right
    left_stack, left_rest = _stacked(left)
    right_stack, right_rest = _stacked(right)
    return (left_stack.swapaxes(1, 2) @ right_stack).sum(axis=0) + left_rest.T @ right_rest


@register_jitable(_nrt=True)  # numba's np.dot returns an array, and so must count references
def blas_product(left: Array, right: Array, out: Array) -> None:
    """Write ``left @ right``, from within a kernel."""
    np.dot(left, right, out)


@kernel
def add_gram(left: Array, right: Array, start: int, stop: int, out: Array) -> None:
    """Add the lower triangle of ``left' right``, in columns ``start`` to ``stop``, to ``out``.

    Four rows of ``out`` are done at once, so entries just above the diagonal change too.
    """
    for first in range(0, len(left), CACHED_ROWS):
        n_rows = min(CACHED_ROWS, len(left) - first)
        left_batch, right_batch = left[first:], right[first:]
        for i in range(start, stop, 4):
            add_product_run(left_batch, right_batch, n_rows, i, start, i + 4 - start, out)


@kernel
def add_product(left: Array, right: Array, out: Array) -> None:
    """Add ``left' right`` to the first rows of ``out``."""
    for first in range(0, len(left), CACHED_ROWS):
        n_rows = min(CACHED_ROWS, len(left) - first)
        left_batch, right_batch = left[first:], right[first:]
        for i in range(0, left.shape[1], 4):
            add_product_run(left_batch, right_batch, n_rows, i, 0, right.shape[1], out)
