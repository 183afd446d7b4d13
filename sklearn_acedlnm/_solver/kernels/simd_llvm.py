"""The operations of `simd`, as LLVM vector instructions, which it lowers on any processor."""

from collections.abc import Iterator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, register_model

from ..._jit import intrinsic

_VECTOR = ir.VectorType(ir.DoubleType(), 4)
_WIDE = ir.VectorType(ir.DoubleType(), 8)


class _QuadType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="acedlnm_quad")


@register_model(_QuadType)
class _QuadModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


_QUAD, _INDEX = _QuadType(), types.intp


def _address(
    context: Any, builder: Any, array_type: Any, array: Any, index: Any, kind: Any = _VECTOR
) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), kind.as_pointer())


def _vector(builder: Any, value: Any, kind: Any = _VECTOR) -> Any:
    """Return ``value`` as a vector: a scalar is repeated, a 4-tuple is packed."""
    if value.type == kind:
        return value
    scalar = value.type == ir.DoubleType()
    lanes = [value] * kind.count if scalar else cgutils.unpack_tuple(builder, value)
    vector = ir.Constant(kind, ir.Undefined)
    for lane, number in enumerate(lanes):
        vector = builder.insert_element(vector, number, ir.IntType(32)(lane))
    return vector


def _fused(builder: Any, left: Any, right: Any, addend: Any, kind: Any = _VECTOR) -> Any:
    left, right, addend = (_vector(builder, each, kind) for each in (left, right, addend))
    return builder.fadd(builder.fmul(left, right, flags=["contract"]), addend, flags=["contract"])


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


def _not_unrolled(module: Any) -> Any:
    """Return the metadata of a loop too short for unrolling to pay. It must refer to itself."""
    node = ir.MDValue(module, [], name=str(len(module.metadata)))
    node.operands = (node, module.add_metadata(["llvm.loop.unroll.disable"]))
    return node


class _Runs:
    """Builds the code for runs of columns: eight at a time, and then any last four."""

    def __init__(self, context: Any, builder: Any) -> None:
        self.context, self.builder = context, builder

    def over(self, n: Any) -> Iterator[None]:
        """Yield once for each width, in a loop whose columns `load` and `store` then reach."""
        builder, n_wide = self.builder, self.builder.and_(n, n.type(-8))
        with cgutils.for_range_slice(builder, n.type(0), n_wide, n.type(8)) as (self.column, _):
            self.kind = _WIDE
            yield
            last = builder.block
        last.terminator.set_metadata("llvm.loop", _not_unrolled(builder.module))
        with builder.if_then(builder.icmp_signed("<", n_wide, n)):
            self.column, self.kind = n_wide, _VECTOR
            yield

    def rows(self, index: Any, stride: Any, weights: Any) -> list[tuple[Any, Any]]:
        """Return where each row of a tile begins, with its weight."""
        builder, weights = self.builder, cgutils.unpack_tuple(self.builder, weights)
        starts = (builder.mul(stride, stride.type(row)) for row in range(len(weights)))
        return [(builder.add(index, start), w) for start, w in zip(starts, weights, strict=True)]

    def _pointer(self, array: tuple[Any, Any], index: Any) -> Any:
        at = self.builder.add(index, self.column)
        return _address(self.context, self.builder, *array, at, self.kind)

    def load(self, array: tuple[Any, Any], index: Any) -> Any:
        return self.builder.load(self._pointer(array, index), align=8)

    def store(self, array: tuple[Any, Any], index: Any, value: Any) -> None:
        self.builder.store(value, self._pointer(array, index), align=8)

    def fused(self, left: Any, right: Any, addend: Any) -> Any:
        return _fused(self.builder, left, right, addend, self.kind)

    def zero_sum(self, kind: Any) -> Any:
        return cgutils.alloca_once_value(self.builder, ir.Constant(kind, None))

    def add(self, sums: Any, left: Any, right: Any) -> None:
        self.builder.store(self.fused(left, right, self.builder.load(sums)), sums)


@intrinsic
def add_outer_run(
    _: Any, array: Any, index: Any, stride: Any, weights: Any, source: Any, at: Any, n: Any
) -> Any:
    """Do `add_outer` with ``source.flat[at:at + n]``, for a tuple of any length."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        runs, tile = _Runs(context, builder), (array, args[0])
        rows = runs.rows(*args[1:4])
        for _ in runs.over(args[6]):
            x = runs.load((source, args[4]), args[5])
            for start, weight in rows:
                runs.store(tile, start, runs.fused(weight, x, runs.load(tile, start)))

    return types.void(array, _INDEX, _INDEX, weights, source, _INDEX, _INDEX), generate


@intrinsic
def add_blend_run(
    _: Any, array: Any, index: Any, stride: Any, weights: Any, target: Any, at: Any, n: Any
) -> Any:
    """Add a tile's weighted rows to ``target.flat[at:at + n]``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        runs, run = _Runs(context, builder), (target, args[4])
        rows = runs.rows(*args[1:4])
        for _ in runs.over(args[6]):
            result = runs.load(run, args[5])
            for start, weight in rows:
                result = runs.fused(weight, runs.load((array, args[0]), start), result)
            runs.store(run, args[5], result)

    return types.void(array, _INDEX, _INDEX, weights, target, _INDEX, _INDEX), generate


@intrinsic
def blend_dot_run(
    _: Any, array: Any, index: Any, stride: Any, weights: Any, source: Any, at: Any, n: Any
) -> Any:
    """Return a vector whose `total` is a tile's weighted rows times ``source.flat[at:at + n]``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        runs = _Runs(context, builder)
        rows, sums = runs.rows(*args[1:4]), {4: runs.zero_sum(_VECTOR), 8: runs.zero_sum(_WIDE)}
        for _ in runs.over(args[6]):
            blend = ir.Constant(runs.kind, [-0.0] * runs.kind.count)
            for start, weight in rows:
                blend = runs.fused(weight, runs.load((array, args[0]), start), blend)
            runs.add(sums[runs.kind.count], blend, runs.load((source, args[4]), args[5]))
        result, wide = builder.load(sums[4]), builder.load(sums[8])
        for half in ([0, 1, 2, 3], [4, 5, 6, 7]):
            mask = ir.Constant(ir.VectorType(ir.IntType(32), 4), half)
            result = builder.fadd(result, builder.shuffle_vector(wide, wide, mask))
        return result

    return _QUAD(array, _INDEX, _INDEX, weights, source, _INDEX, _INDEX), generate


def _add_products(
    runs: _Runs, left: Any, right: Any, out: Any, n: Any, n_terms: Any, rows: Any = None
) -> None:
    """Add up outer products of four entries of ``left`` and ``n`` of ``right``, in registers.

    Each matrix comes as its type, its value and a flat offset. The products are those of the first
    ``n_terms`` rows, or of as many from the pointer ``rows``.
    """
    builder = runs.builder
    views = [runs.context.make_array(m[0])(runs.context, builder, m[1]) for m in (left, right, out)]
    n_left, n_right, stride = (builder.extract_value(view.shape, 1) for view in views)
    for _ in runs.over(n):
        sums = [runs.zero_sum(runs.kind) for _ in range(4)]
        with cgutils.for_range(builder, n_terms) as loop:
            t = loop.index if rows is None else builder.load(builder.gep(rows, [loop.index]))
            x = runs.load(right[:2], builder.add(builder.mul(t, n_right), right[2]))
            items = builder.gep(views[0].data, [builder.add(builder.mul(t, n_left), left[2])])
            for i, own in enumerate(sums):
                runs.add(own, builder.load(builder.gep(items, [t.type(i)])), x)
            last = builder.block
        if rows is not None:
            last.terminator.set_metadata("llvm.loop", _not_unrolled(builder.module))
        for i, own in enumerate(sums):
            at = builder.add(builder.mul(stride.type(i), stride), out[2])
            runs.store(out[:2], at, builder.fadd(runs.load(out[:2], at), builder.load(own)))


@intrinsic
def add_product_run(
    _: Any, left: Any, right: Any, n_rows: Any, row: Any, column: Any, n: Any, out: Any
) -> Any:
    """Add four rows and ``n`` columns of ``left[:n_rows].T @ right[:n_rows]`` to ``out``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        row, column = args[3:5]
        stride = builder.extract_value(context.make_array(out)(context, builder, args[6]).shape, 1)
        at = builder.add(builder.mul(row, stride), column)
        matrices = (left, args[0], row), (right, args[1], column), (out, args[6], at)
        _add_products(_Runs(context, builder), *matrices, args[5], args[2])

    return types.void(left, right, _INDEX, _INDEX, _INDEX, _INDEX, out), generate


@intrinsic
def add_gathered_run(
    _: Any, out: Any, index: Any, left: Any, four: Any, right: Any, at: Any, n: Any, rows: Any
) -> Any:
    """Add ``left[rows, four:four + 4].T @ right[rows, at:at + n]`` to a tile of ``out``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        chosen = context.make_array(rows)(context, builder, args[7])
        matrices = (left, *args[2:4]), (right, *args[4:6]), (out, *args[:2])
        _add_products(_Runs(context, builder), *matrices, args[6], chosen.nitems, chosen.data)

    return types.void(out, _INDEX, left, _INDEX, right, _INDEX, _INDEX, rows), generate
