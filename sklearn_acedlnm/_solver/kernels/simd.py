"""Arithmetic on four numbers at a time, for use inside kernels.

A processor can add or multiply four pairs of numbers in one instruction, in about the time of one
pair. That is SIMD: single instruction, multiple data. It suits these models because only four cubic
B-splines are non-zero at any point, so a spline's part of a row of the design is four neighbouring
numbers. numba does not use SIMD on such short loops by itself, so the kernels ask for it by name.

Words
-----
quad
    Four numbers that are handled as one. Each of the four places is a *lane*. Wherever an
    operation takes a quad it also takes a tuple of four, or one number, which fills all lanes.
run
    ``n`` neighbouring entries of a row, where ``n`` is a multiple of four. Operations on runs take
    eight at a time where the processor can.
flat index
    A position in an array read row after row. Entry (i, j) of a matrix has the flat index
    ``i * stride + j``, where the *stride* is the matrix's width.
tile
    A small submatrix, given by the flat index of its top left entry and the stride. It has a row
    for each of the ``weights`` that come with it, and is a quad or a run wide.

For example, let a row of the design have the quad x from column i and the quad y from column j.
Of the whole matrix H = X'X, the product of those two changes only the tile ``H[i:i+4, j:j+4]``, by
the outer product x y'. That is ``add_outer(H, i * stride + j, stride, x, y)``: four multiplications
of quads in place of sixteen of numbers.

Operations
----------
With ``T`` for the tile of ``a`` at ``index``, ``w`` for the tuple of weights and ``R`` for the run
``b.flat[at:at + n]``:

==================================================  ==============================================
``item(a, index)``                                  ``a.flat[index]``
``load(a, index)``                                  ``a.flat[index:index + 4]``
``store(a, index, x)``                              ``a.flat[index:index + 4] = x``
``add_to(a, index, x, y)``                          ``a.flat[index:index + 4] += x * y``
``clear(a)``                                        ``a.fill(0.0)``
``times(x, y)``                                     ``x * y``
``fma(x, y, z)``                                    ``x * y + z``, a "fused multiply-add"
``total(x)``                                        ``x.sum()``
``lanes(x)``                                        ``tuple(x)``, to serve as weights
``blend_rows(w, a, index, stride, x)``              ``x + w @ T``
``add_outer(a, index, stride, w, x)``               ``T += outer(w, x)``
``add_outer_run(a, index, stride, w, b, at, n)``    ``T += outer(w, R)``
``add_blend_run(a, index, stride, w, b, at, n)``    ``R += w @ T``
``blend_dot_run(a, index, stride, w, b, at, n)``    a quad whose `total` is ``w @ T @ R``
``add_product_run``, ``add_gathered_run``           a tile of four rows gets its part of ``A.T @ B``
==================================================  ==============================================

With one weight a tile is a single run, and the stride is not used and given as 0. So
``add_outer_run(a, i, 0, (c,), b, j, n)`` adds c times a run of b to a run of a, and
``blend_dot_run(a, i, 0, (1.0,), b, j, n)`` is the dot product of two runs. Long sums are kept as
quads of partial sums, because `total` is the slow step and is best taken once.

Arrays must hold float64 in C order. Indices are not checked.
"""

from ..._jit import PORTABLE

if PORTABLE:
    from . import simd_portable as _operations
else:
    from . import simd_llvm as _operations  # type: ignore[no-redef]

add_blend_run = _operations.add_blend_run
add_gathered_run = _operations.add_gathered_run
add_outer = _operations.add_outer
add_outer_run = _operations.add_outer_run
add_product_run = _operations.add_product_run
add_to = _operations.add_to
blend_dot_run = _operations.blend_dot_run
blend_rows = _operations.blend_rows
clear = _operations.clear
fma = _operations.fma
item = _operations.item
lanes = _operations.lanes
load = _operations.load
store = _operations.store
times = _operations.times
total = _operations.total
