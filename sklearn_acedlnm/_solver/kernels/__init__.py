"""The compiled loops over rows, in which a fit spends most of its time.

The kernels know arrays only, and add their results to arrays that the caller provides. Read `simd`
first: it explains the operations on four numbers at a time in which the kernels are written, and
`simd_llvm` and `simd_portable` implement them. `jacobian` says how a chunk's rows are stored, and
computes the linear predictor and products with its Jacobian J. `hessian` adds up the gradient and
the Hessian of the log-likelihood, and `determinant` the derivatives of the Hessian's log
determinant. `scatter` moves matrices between a chunk's columns and the model's. `products`
multiplies tall, narrow matrices, and `arrays` pads, aligns and keeps arrays as the kernels need.
"""

from . import determinant, hessian, jacobian, scatter
from .arrays import aligned_zeros, as_slice, distinct, padded_size, take_rows, widened
from .products import CACHED_ROWS, add_gram, add_product, tall_gram, tall_product
from .simd import (
    add_blend_run,
    add_outer_run,
    add_product_run,
    add_to,
    blend_dot_run,
    clear,
    item,
    lanes,
    load,
    store,
    times,
    total,
)

__all__ = [
    "CACHED_ROWS",
    "add_blend_run",
    "add_gram",
    "add_outer_run",
    "add_product",
    "add_product_run",
    "add_to",
    "aligned_zeros",
    "as_slice",
    "blend_dot_run",
    "clear",
    "determinant",
    "distinct",
    "hessian",
    "item",
    "jacobian",
    "lanes",
    "load",
    "padded_size",
    "scatter",
    "store",
    "take_rows",
    "tall_gram",
    "tall_product",
    "times",
    "total",
    "widened",
]
