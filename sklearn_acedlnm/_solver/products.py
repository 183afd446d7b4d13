"""Products of tall matrices, which beat BLAS on a few dozen columns since nothing is packed.

Matrices are in C order, and as wide as a multiple of four.
"""

from .._jit import kernel
from .._typing import Array
from .simd import add_to, fma, item, load, times

CACHED_ROWS = 64  # few enough to stay near the processor while each tile is added up


@kernel
def add_tiles(
    left: Array, right: Array, first: int, last: int, i: int, start: int, stop: int, out: Array
) -> None:
    """Add rows ``i`` to ``i + 4`` and columns ``start`` to ``stop`` of ``left' right`` to ``out``.

    Only rows ``first`` to ``last`` count. Eight sums at a time hide the latency of each.
    """
    n_left, n_right, stride = left.shape[1], right.shape[1], out.shape[1]
    for j in range(start, stop, 8):
        other = min(4, stop - j - 4)  # zero if only four columns are left
        a = b = c = d = e = f = g = h = times(0.0, 0.0)
        for t in range(first, last):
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
    """Add the lower triangle of ``left' right``, in columns ``start`` to ``stop``, to ``out``."""
    for first in range(0, len(left), CACHED_ROWS):
        last = min(first + CACHED_ROWS, len(left))
        for i in range(start, stop, 4):
            add_tiles(left, right, first, last, i, start, i + 4, out)
