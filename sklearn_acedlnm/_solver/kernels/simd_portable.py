"""The operations of `simd` on plain tuples, which run with or without the compiler.

`simd` says what each one does.
"""

from collections.abc import Callable

from numba.core import types
from numba.extending import overload, register_jitable

from ..._common.aliases import Array
from ..._splines import Four

Operand = Four | float  # a quad, or one number for all four lanes
Weights = tuple[float, ...]  # one for each row of a tile


def lanes(value: Operand) -> Four:
    return value if isinstance(value, tuple) else (value, value, value, value)


@overload(lanes, strict=False)
def _compiled_lanes(value: types.Type) -> Callable[..., Four]:
    """Choose the branch of `lanes` by the argument's type, when a kernel is compiled."""

    def same(value: Four) -> Four:
        return value

    def repeated(value: float) -> Four:
        return value, value, value, value

    return same if isinstance(value, types.BaseTuple) else repeated


@register_jitable
def load(array: Array, index: int) -> Four:
    flat = array.flat
    return flat[index], flat[index + 1], flat[index + 2], flat[index + 3]


@register_jitable
def item(array: Array, index: int) -> float:
    return array.flat[index]


@register_jitable
def store(array: Array, index: int, value: Operand) -> None:
    flat = array.flat
    flat[index], flat[index + 1], flat[index + 2], flat[index + 3] = lanes(value)


@register_jitable
def clear(array: Array) -> None:
    array[...] = 0.0


@register_jitable
def times(left: Operand, right: Operand) -> Four:
    a, b = lanes(left), lanes(right)
    return a[0] * b[0], a[1] * b[1], a[2] * b[2], a[3] * b[3]


@register_jitable
def fma(left: Operand, right: Operand, addend: Operand) -> Four:
    a, b = times(left, right), lanes(addend)
    return a[0] + b[0], a[1] + b[1], a[2] + b[2], a[3] + b[3]


@register_jitable
def add_to(array: Array, index: int, left: Operand, right: Operand) -> None:
    store(array, index, fma(left, right, load(array, index)))


@register_jitable
def total(value: Four) -> float:
    return (value[0] + value[2]) + (value[1] + value[3])


@register_jitable
def blend_rows(weights: Four, array: Array, index: int, stride: int, addend: Operand) -> Four:
    result = lanes(addend)
    for row in range(4):
        result = fma(weights[row], load(array, index + row * stride), result)
    return result


@register_jitable
def add_outer(array: Array, index: int, stride: int, weights: Four, value: Operand) -> None:
    for row in range(4):
        add_to(array, index + row * stride, weights[row], value)


@register_jitable
def add_outer_run(
    array: Array, index: int, stride: int, weights: Weights, source: Array, at: int, n: int
) -> None:
    for row in range(len(weights)):
        for j in range(0, n, 4):
            add_to(array, index + row * stride + j, weights[row], load(source, at + j))


@register_jitable
def add_blend_run(
    array: Array, index: int, stride: int, weights: Weights, target: Array, at: int, n: int
) -> None:
    for row in range(len(weights)):
        add_outer_run(target, at, 0, (weights[row],), array, index + row * stride, n)


@register_jitable
def blend_dot_run(
    array: Array, index: int, stride: int, weights: Weights, source: Array, at: int, n: int
) -> Four:
    result = lanes(0.0)
    for row in range(len(weights)):
        for j in range(0, n, 4):
            x = times(weights[row], load(array, index + row * stride + j))
            result = fma(x, load(source, at + j), result)
    return result


@register_jitable
def add_product_run(
    left: Array, right: Array, n_rows: int, row: int, column: int, n: int, out: Array
) -> None:
    for t in range(n_rows):
        weights, stride = load(left, t * left.shape[1] + row), out.shape[1]
        at = t * right.shape[1] + column
        add_outer_run(out, row * stride + column, stride, weights, right, at, n)


@register_jitable
def add_gathered_run(
    out: Array, index: int, left: Array, quad: int, right: Array, at: int, n: int, rows: Array
) -> None:
    for t in rows:
        weights = load(left, t * left.shape[1] + quad)
        add_outer_run(out, index, out.shape[1], weights, right, t * right.shape[1] + at, n)
