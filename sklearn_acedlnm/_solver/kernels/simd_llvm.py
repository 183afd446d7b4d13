"""The operations of `simd` as LLVM vector instructions, which LLVM translates for any processor.

No statistics happens here, and `simd_portable` does the same in plain Python. Each operation is a
numba intrinsic, which runs while a kernel is being compiled. The outer function is given the
*types* of the arguments, and returns the operation's signature. The inner one, ``emit``, is given
the arguments' *values* as LLVM knows them, and writes the instructions with ``builder``.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from llvmlite import ir
from llvmlite.ir import IRBuilder, Value
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.types import Type
from numba.core.typing import Signature
from numba.extending import models, register_model

from ..._jit import intrinsic

_FOUR = ir.VectorType(ir.DoubleType(), 4)
_EIGHT = ir.VectorType(ir.DoubleType(), 8)
_LANE = ir.IntType(32)  # the type of a lane's number
_ALIGNMENT = 8  # bytes: a vector may begin at any entry of an array

_Generator = Callable[[BaseContext, IRBuilder, Signature, Sequence[Value]], Value | None]
_Definition = tuple[Signature, _Generator]


class _QuadType(Type):
    """numba's type for a quad."""

    def __init__(self) -> None:
        super().__init__(name="acedlnm_quad")


@register_model(_QuadType)
class _QuadModel(models.PrimitiveModel):
    """Tells numba to hold a quad as an LLVM vector."""

    def __init__(self, manager: DataModelManager, numba_type: Type) -> None:
        super().__init__(manager, numba_type, _FOUR)


_QUAD, _INDEX = _QuadType(), types.intp


class _Array:
    """An array as compiled code sees it. Each field is read only if it is used."""

    def __init__(self, builder: IRBuilder, model: models.StructModel, value: Value) -> None:
        self._builder, self._model, self._value = builder, model, value

    def __getattr__(self, name: str) -> Value:
        """Return ``data`` (where the entries begin), ``shape``, ``nitems`` or ``itemsize``."""
        return self._model.get(self._builder, self._value, name)


def _generator(emit: Callable[..., Value | None]) -> _Generator:
    """Adapt ``emit`` to numba: it is passed the arguments one by one, with arrays opened."""

    def generate(
        context: BaseContext, builder: IRBuilder, signature: Signature, arguments: Sequence[Value]
    ) -> Value | None:
        opened = []
        for kind, value in zip(signature.args, arguments, strict=True):
            if isinstance(kind, types.Array):
                value = _Array(builder, context.data_model_manager[kind], value)
            opened.append(value)
        return emit(builder, *opened)

    return generate


def _address(builder: IRBuilder, array: _Array, index: Value, kind: ir.VectorType) -> Value:
    return builder.bitcast(builder.gep(array.data, [index]), kind.as_pointer())


def _load(builder: IRBuilder, array: _Array, index: Value, kind: ir.VectorType = _FOUR) -> Value:
    return builder.load(_address(builder, array, index, kind), align=_ALIGNMENT)


def _store(builder: IRBuilder, array: _Array, index: Value, vector: Value) -> None:
    builder.store(vector, _address(builder, array, index, vector.type), align=_ALIGNMENT)


def _stride(builder: IRBuilder, matrix: _Array) -> Value:
    return builder.extract_value(matrix.shape, 1)


def _lanes(builder: IRBuilder, quad: Value) -> list[Value]:
    return [builder.extract_element(quad, _LANE(lane)) for lane in range(4)]


def _vector(builder: IRBuilder, value: Value, kind: ir.VectorType = _FOUR) -> Value:
    """Return ``value`` as a vector: a number is repeated, and a tuple is packed."""
    if value.type == kind:
        return value
    if value.type == ir.DoubleType():
        numbers = [value] * kind.count
    else:
        numbers = cgutils.unpack_tuple(builder, value)
    vector = ir.Constant(kind, ir.Undefined)
    for lane, number in enumerate(numbers):
        vector = builder.insert_element(vector, number, _LANE(lane))
    return vector


def _fused(
    builder: IRBuilder, left: Value, right: Value, addend: Value, kind: ir.VectorType = _FOUR
) -> Value:
    """Return ``left * right + addend``; "contract" lets LLVM make one instruction of it."""
    left, right, addend = (_vector(builder, each, kind) for each in (left, right, addend))
    return builder.fadd(builder.fmul(left, right, flags=["contract"]), addend, flags=["contract"])


# Operations on quads


@intrinsic
def load(_: object, array: Type, index: Type) -> _Definition:
    """Return ``array.flat[index:index + 4]``."""
    return _QUAD(array, _INDEX), _generator(_load)


@intrinsic
def item(_: object, array: Type, index: Type) -> _Definition:
    """Return ``array.flat[index]``, without numba's check for a negative index."""

    def emit(builder: IRBuilder, array: _Array, index: Value) -> Value:
        return builder.load(builder.gep(array.data, [index]))

    return types.float64(array, _INDEX), _generator(emit)


@intrinsic
def store(_: object, array: Type, index: Type, value: Type) -> _Definition:
    """Do ``array.flat[index:index + 4] = value``."""

    def emit(builder: IRBuilder, array: _Array, index: Value, value: Value) -> None:
        _store(builder, array, index, _vector(builder, value))

    return types.void(array, _INDEX, value), _generator(emit)


@intrinsic
def add_to(_: object, array: Type, index: Type, left: Type, right: Type) -> _Definition:
    """Do ``array.flat[index:index + 4] += left * right``."""

    def emit(builder: IRBuilder, array: _Array, index: Value, left: Value, right: Value) -> None:
        _store(builder, array, index, _fused(builder, left, right, _load(builder, array, index)))

    return types.void(array, _INDEX, left, right), _generator(emit)


@intrinsic
def clear(_: object, array: Type) -> _Definition:
    """Do ``array.fill(0.0)``."""

    def emit(builder: IRBuilder, array: _Array) -> None:
        cgutils.memset(builder, array.data, builder.mul(array.nitems, array.itemsize), 0)

    return types.void(array), _generator(emit)


@intrinsic
def times(_: object, left: Type, right: Type) -> _Definition:
    """Return ``left * right``."""

    def emit(builder: IRBuilder, left: Value, right: Value) -> Value:
        return builder.fmul(_vector(builder, left), _vector(builder, right))

    return _QUAD(left, right), _generator(emit)


@intrinsic
def fma(_: object, left: Type, right: Type, addend: Type) -> _Definition:
    """Return ``left * right + addend``."""
    return _QUAD(left, right, addend), _generator(_fused)


@intrinsic
def total(_: object, value: Type) -> _Definition:
    """Return the sum of the four lanes."""

    def emit(builder: IRBuilder, value: Value) -> Value:
        a, b, c, d = _lanes(builder, value)
        return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))

    return types.float64(value), _generator(emit)


@intrinsic
def lanes(_: object, value: Type) -> _Definition:
    """Return the four lanes as a tuple."""

    def emit(builder: IRBuilder, value: Value) -> Value:
        return cgutils.pack_array(builder, _lanes(builder, value))

    return types.UniTuple(types.float64, 4)(value), _generator(emit)


# Operations on 4 x 4 tiles


@intrinsic
def blend_rows(
    _: object, weights: Type, array: Type, index: Type, stride: Type, addend: Type
) -> _Definition:
    """Return ``addend`` plus a 4 x 4 tile's rows, weighted by the 4-tuple ``weights``."""

    def emit(
        builder: IRBuilder, weights: Value, array: _Array, index: Value, stride: Value, sums: Value
    ) -> Value:
        for weight in cgutils.unpack_tuple(builder, weights):
            sums = _fused(builder, weight, _load(builder, array, index), sums)
            index = builder.add(index, stride)
        return sums

    return _QUAD(weights, array, _INDEX, _INDEX, addend), _generator(emit)


@intrinsic
def add_outer(
    _: object, array: Type, index: Type, stride: Type, weights: Type, value: Type
) -> _Definition:
    """Add the outer product of the 4-tuple ``weights`` and ``value`` to a 4 x 4 tile."""

    def emit(
        builder: IRBuilder, array: _Array, index: Value, stride: Value, weights: Value, value: Value
    ) -> None:
        for weight in cgutils.unpack_tuple(builder, weights):
            updated = _fused(builder, weight, value, _load(builder, array, index))
            _store(builder, array, index, updated)
            index = builder.add(index, stride)

    return types.void(array, _INDEX, _INDEX, weights, value), _generator(emit)


# Operations on runs


def _forbid_unrolling(builder: IRBuilder, last_block: ir.Block) -> None:
    """Mark the loop that ends with ``last_block`` as too short for unrolling to pay."""
    module = builder.module
    node = ir.MDValue(module, [], name=str(len(module.metadata)))
    # LLVM requires a loop's metadata to begin with a reference to itself.
    node.operands = (node, module.add_metadata(["llvm.loop.unroll.disable"]))
    last_block.terminator.set_metadata("llvm.loop", node)


class _Columns(NamedTuple):
    """The four or eight columns of a run that one turn of a loop works on."""

    builder: IRBuilder
    first: Value  # counted from the start of the run
    kind: ir.VectorType

    def load(self, array: _Array, run_start: Value) -> Value:
        return _load(self.builder, array, self.builder.add(run_start, self.first), self.kind)

    def store(self, array: _Array, run_start: Value, vector: Value) -> None:
        _store(self.builder, array, self.builder.add(run_start, self.first), vector)

    def fused(self, left: Value, right: Value, addend: Value) -> Value:
        return _fused(self.builder, left, right, addend, self.kind)

    def add_product(self, variable: Value, left: Value, right: Value) -> None:
        """Add ``left * right`` to a variable from `_zero_variable`."""
        self.builder.store(self.fused(left, right, self.builder.load(variable)), variable)


def _along_run(builder: IRBuilder, n: Value) -> Iterator[_Columns]:
    """Write a loop over ``n`` columns, eight at a time, and then a branch for any last four.

    This yields twice, so the caller writes its instructions once for each width.
    """
    n_in_eights = builder.and_(n, n.type(-8))  # n rounded down to a multiple of eight
    with cgutils.for_range_slice(builder, n.type(0), n_in_eights, n.type(8)) as (column, _):
        yield _Columns(builder, column, _EIGHT)
        last_block = builder.block
    _forbid_unrolling(builder, last_block)
    with builder.if_then(builder.icmp_signed("<", n_in_eights, n)):
        yield _Columns(builder, n_in_eights, _FOUR)


def _tile_rows(
    builder: IRBuilder, index: Value, stride: Value, weights: Value
) -> list[tuple[Value, Value]]:
    """Return the flat index at which each row of a tile begins, with that row's weight."""
    return [
        (builder.add(index, builder.mul(stride, stride.type(row))), weight)
        for row, weight in enumerate(cgutils.unpack_tuple(builder, weights))
    ]


def _zero_variable(builder: IRBuilder, kind: ir.VectorType) -> Value:
    """Return a variable for a running sum, which LLVM will keep in a register."""
    return cgutils.alloca_once_value(builder, ir.Constant(kind, None))


@intrinsic
def add_outer_run(
    _: object, array: Type, index: Type, stride: Type, weights: Type, source: Type, at: Type,
    n: Type,
) -> _Definition:  # fmt: skip
    """Do `add_outer` with ``source.flat[at:at + n]``, for any number of weights."""

    def emit(
        builder: IRBuilder, array: _Array, index: Value, stride: Value, weights: Value,
        source: _Array, at: Value, n: Value,
    ) -> None:  # fmt: skip
        rows = _tile_rows(builder, index, stride, weights)
        for columns in _along_run(builder, n):
            x = columns.load(source, at)
            for start, weight in rows:
                columns.store(array, start, columns.fused(weight, x, columns.load(array, start)))

    return types.void(array, _INDEX, _INDEX, weights, source, _INDEX, _INDEX), _generator(emit)


@intrinsic
def add_blend_run(
    _: object, array: Type, index: Type, stride: Type, weights: Type, target: Type, at: Type,
    n: Type,
) -> _Definition:  # fmt: skip
    """Add a tile's weighted rows to ``target.flat[at:at + n]``."""

    def emit(
        builder: IRBuilder, array: _Array, index: Value, stride: Value, weights: Value,
        target: _Array, at: Value, n: Value,
    ) -> None:  # fmt: skip
        rows = _tile_rows(builder, index, stride, weights)
        for columns in _along_run(builder, n):
            result = columns.load(target, at)
            for start, weight in rows:
                result = columns.fused(weight, columns.load(array, start), result)
            columns.store(target, at, result)

    return types.void(array, _INDEX, _INDEX, weights, target, _INDEX, _INDEX), _generator(emit)


@intrinsic
def blend_dot_run(
    _: object, array: Type, index: Type, stride: Type, weights: Type, source: Type, at: Type,
    n: Type,
) -> _Definition:  # fmt: skip
    """Return a quad whose `total` is a tile's weighted rows times ``source.flat[at:at + n]``."""

    def emit(
        builder: IRBuilder, array: _Array, index: Value, stride: Value, weights: Value,
        source: _Array, at: Value, n: Value,
    ) -> Value:  # fmt: skip
        rows = _tile_rows(builder, index, stride, weights)
        sums = {kind.count: _zero_variable(builder, kind) for kind in (_FOUR, _EIGHT)}
        for columns in _along_run(builder, n):
            # Adding -0.0 changes no number, not even the sign of a zero, so LLVM can drop it.
            blend = ir.Constant(columns.kind, [-0.0] * columns.kind.count)
            for start, weight in rows:
                blend = columns.fused(weight, columns.load(array, start), blend)
            columns.add_product(sums[columns.kind.count], blend, columns.load(source, at))
        # Fold the eight partial sums into the four.
        result, eight = builder.load(sums[4]), builder.load(sums[8])
        for half in ([0, 1, 2, 3], [4, 5, 6, 7]):
            mask = ir.Constant(ir.VectorType(_LANE, 4), half)
            result = builder.fadd(result, builder.shuffle_vector(eight, eight, mask))
        return result

    return _QUAD(array, _INDEX, _INDEX, weights, source, _INDEX, _INDEX), _generator(emit)


class _Submatrix(NamedTuple):
    """The part of ``matrix`` whose top left entry has the flat index ``corner``."""

    matrix: _Array
    corner: Value


def _add_products(
    builder: IRBuilder,
    left: _Submatrix,
    right: _Submatrix,
    out: _Submatrix,
    n_columns: Value,
    n_rows: Value,
    rows: _Array | None = None,
) -> None:
    """Add (four columns of ``left``)' (``n_columns`` of ``right``) to ``out``.

    The sum is over the first ``n_rows`` rows, or over those that ``rows`` lists. It is kept in
    registers, so that ``out`` is read and written once, and not once for each row.
    """
    left_stride, right_stride, out_stride = (
        _stride(builder, part.matrix) for part in (left, right, out)
    )
    for columns in _along_run(builder, n_columns):
        sums = [_zero_variable(builder, columns.kind) for _ in range(4)]
        with cgutils.for_range(builder, n_rows) as loop:
            t = loop.index if rows is None else builder.load(builder.gep(rows.data, [loop.index]))
            x = columns.load(right.matrix, builder.add(builder.mul(t, right_stride), right.corner))
            left_start = builder.add(builder.mul(t, left_stride), left.corner)
            weights = builder.gep(left.matrix.data, [left_start])
            for i, variable in enumerate(sums):
                columns.add_product(variable, builder.load(builder.gep(weights, [t.type(i)])), x)
            last_block = builder.block
        if rows is not None:
            _forbid_unrolling(builder, last_block)
        for i, variable in enumerate(sums):
            start = builder.add(builder.mul(out_stride.type(i), out_stride), out.corner)
            updated = builder.fadd(columns.load(out.matrix, start), builder.load(variable))
            columns.store(out.matrix, start, updated)


@intrinsic
def add_product_run(
    _: object, left: Type, right: Type, n_rows: Type, row: Type, column: Type, n: Type, out: Type
) -> _Definition:
    """Add the tile ``[row:row + 4, column:column + n]`` of a product to that of ``out``.

    The product is ``left[:n_rows].T @ right[:n_rows]``.
    """

    def emit(
        builder: IRBuilder, left: _Array, right: _Array, n_rows: Value, row: Value, column: Value,
        n: Value, out: _Array,
    ) -> None:  # fmt: skip
        tile = _Submatrix(out, builder.add(builder.mul(row, _stride(builder, out)), column))
        _add_products(builder, _Submatrix(left, row), _Submatrix(right, column), tile, n, n_rows)

    return types.void(left, right, _INDEX, _INDEX, _INDEX, _INDEX, out), _generator(emit)


@intrinsic
def add_gathered_run(
    _: object, out: Type, index: Type, left: Type, quad: Type, right: Type, at: Type, n: Type,
    rows: Type,
) -> _Definition:  # fmt: skip
    """Add ``left[rows, quad:quad + 4].T @ right[rows, at:at + n]`` to a tile of ``out``."""

    def emit(
        builder: IRBuilder, out: _Array, index: Value, left: _Array, quad: Value, right: _Array,
        at: Value, n: Value, rows: _Array,
    ) -> None:  # fmt: skip
        factors = _Submatrix(left, quad), _Submatrix(right, at)
        _add_products(builder, *factors, _Submatrix(out, index), n, rows.nitems, rows)

    return types.void(out, _INDEX, left, _INDEX, right, _INDEX, _INDEX, rows), _generator(emit)
