"""The operations of `simd`, as LLVM vector instructions, which it lowers on any processor."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, register_model

from .._jit import intrinsic

_VECTOR = ir.VectorType(ir.DoubleType(), 4)


class _QuadType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="acedlnm_quad")


@register_model(_QuadType)
class _QuadModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


_QUAD = _QuadType()


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), _VECTOR.as_pointer())


def _vector(builder: Any, value: Any) -> Any:
    """Return ``value`` as a vector: a scalar is repeated, a 4-tuple is packed."""
    if value.type == _VECTOR:
        return value
    lanes = [value] * 4 if value.type == ir.DoubleType() else cgutils.unpack_tuple(builder, value)
    vector = ir.Constant(_VECTOR, ir.Undefined)
    for lane, scalar in enumerate(lanes):
        vector = builder.insert_element(vector, scalar, ir.IntType(32)(lane))
    return vector


def _fused(builder: Any, left: Any, right: Any, addend: Any) -> Any:
    product = builder.fmul(_vector(builder, left), _vector(builder, right), flags=["contract"])
    return builder.fadd(product, _vector(builder, addend), flags=["contract"])


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Return ``array.flat[index:index + 4]``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, *args), align=8)

    return _QUAD(array, types.intp), generate


@intrinsic
def item(_: Any, array: Any, index: Any) -> Any:
    """Return ``array.flat[index]``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        return builder.load(builder.gep(data, [args[1]]))

    return types.float64(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Do ``array.flat[index:index + 4] = value``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, array, *args[:2])
        builder.store(_vector(builder, args[2]), address, align=8)

    return types.void(array, types.intp, value), generate


@intrinsic
def add_to(_: Any, array: Any, index: Any, left: Any, right: Any) -> Any:
    """Do ``array.flat[index:index + 4] += left * right``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, array, *args[:2])
        updated = _fused(builder, args[2], args[3], builder.load(address, align=8))
        builder.store(updated, address, align=8)

    return types.void(array, types.intp, left, right), generate


@intrinsic
def times(_: Any, left: Any, right: Any) -> Any:
    """Return ``left * right``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fmul(_vector(builder, args[0]), _vector(builder, args[1]))

    return _QUAD(left, right), generate


@intrinsic
def fma(_: Any, left: Any, right: Any, addend: Any) -> Any:
    """Return ``left * right + addend``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _fused(builder, *args)

    return _QUAD(left, right, addend), generate


@intrinsic
def total(_: Any, value: Any) -> Any:
    """Return the sum of the four lanes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, b, c, d = (builder.extract_element(args[0], ir.IntType(32)(i)) for i in range(4))
        return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))

    return types.float64(value), generate


@intrinsic
def blend_rows(_: Any, weights: Any, array: Any, index: Any, stride: Any, addend: Any) -> Any:
    """Return ``addend`` plus a 4 x 4 tile's rows, weighted by the 4-tuple ``weights``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        result, at = args[4], args[2]
        for weight in cgutils.unpack_tuple(builder, args[0]):
            row = builder.load(_address(context, builder, array, args[1], at), align=8)
            result = _fused(builder, weight, row, result)
            at = builder.add(at, args[3])
        return result

    return _QUAD(weights, array, types.intp, types.intp, addend), generate


@intrinsic
def add_outer(_: Any, array: Any, index: Any, stride: Any, weights: Any, value: Any) -> Any:
    """Add the outer product of the 4-tuple ``weights`` and ``value`` to a 4 x 4 tile."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        at = args[1]
        for weight in cgutils.unpack_tuple(builder, args[3]):
            address = _address(context, builder, array, args[0], at)
            updated = _fused(builder, weight, args[4], builder.load(address, align=8))
            builder.store(updated, address, align=8)
            at = builder.add(at, args[2])

    return types.void(array, types.intp, types.intp, weights, value), generate


@intrinsic
def lanes(_: Any, value: Any) -> Any:
    """Return the four lanes as a tuple."""
    result = types.UniTuple(types.float64, 4)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = [builder.extract_element(args[0], ir.IntType(32)(i)) for i in range(4)]
        return context.make_tuple(builder, result, parts)

    return result(value), generate
