"""kernels."""

from . import determinant, hessian, passes
from .arrays import aligned_zeros, as_slice, distinct, padded_size, take_rows, widened
from .products import CACHED_ROWS, add_gram, add_product, tall_gram, tall_product
from .simd import (
    add_blend_run,
    add_outer_run,
    add_product_run,
    add_to,
    blend_dot_run,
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
    "determinant",
    "distinct",
    "hessian",
    "item",
    "lanes",
    "load",
    "padded_size",
    "passes",
    "store",
    "take_rows",
    "tall_gram",
    "tall_product",
    "times",
    "total",
    "widened",
]
