"""Four doubles at a time, for use inside kernels.

A cubic B-spline has four non-zeros in a row, so every update in the kernels is four wide.
numba does not vectorize such short runs by itself. Indices are flat, into C-contiguous float64
arrays, and are not checked. An operand is a vector, a 4-tuple or a scalar, which is repeated.
The operations on runs take any multiple of four, eight at a time where the processor can.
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
fma = _operations.fma
item = _operations.item
lanes = _operations.lanes
load = _operations.load
store = _operations.store
times = _operations.times
total = _operations.total
