"""Eight numbers that compiled code treats as one: a lane for each of eight scan lines.

Numba does not vectorise loops that look up a table, so the kernels spell it out. LLVM maps the type
onto whatever vector registers the processor has. Lanes support + - * / with each other and with
numbers, and the functions below, inside compiled code only.

Lanes have the precision of the array that they were loaded from. As in NumPy, a plain number takes
the precision of the lanes that it meets, and single meets double in double.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from steadystem.compiled import njit

LANES = 8
_INDEX = ir.IntType(32)
_FUSE = ("contract",)
intrinsic: Any = extending.intrinsic  # callers leave out the first argument


class _Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"steadystem.Lanes({dtype})")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, LANES))


def _common(*kinds: Any) -> Any:
    """The widest of the lanes among these types."""
    lanes = [kind for kind in kinds if isinstance(kind, _Lanes)]
    return max(lanes, key=lambda kind: kind.dtype.bitwidth, default=None)


def _shuffle(builder: Any, first: Any, second: Any, picks: Any) -> Any:
    mask = ir.Constant(ir.VectorType(_INDEX, len(picks)), list(picks))
    return builder.shuffle_vector(first, second, mask)


def _converted(context: Any, builder: Any, value: Any, kind: Any, wanted: Any) -> Any:
    """A number, or lanes of any precision, as the ``wanted`` lanes."""
    vector = context.get_value_type(wanted)
    if kind == wanted:
        return value
    if isinstance(kind, _Lanes):
        return (builder.fpext if wanted.dtype == types.float64 else builder.fptrunc)(value, vector)
    number = context.cast(builder, value, kind, wanted.dtype)
    first = builder.insert_element(vector(None), number, _INDEX(0))
    return _shuffle(builder, first, first, [0] * LANES)


def _alike(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    pairs = zip(args, signature.args, strict=True)
    return [_converted(context, builder, *pair, signature.return_type) for pair in pairs]


def _define(instruction: str, *operations: Any) -> None:
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(
            *_alike(context, builder, signature, args), flags=_FUSE
        )

    for operation in operations:
        type_callable(operation)(lambda context: lambda left, right: _common(left, right))
        for operands in ((_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes)):
            lower_builtin(operation, *operands)(lower)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, args[0])
    index = [
        context.cast(builder, value, kind, types.intp)
        for value, kind in zip(cgutils.unpack_tuple(builder, args[1]), index_type, strict=True)
    ]
    offset = index[0]
    for size, place in zip(cgutils.unpack_tuple(builder, array.shape)[1:], index[1:], strict=False):
        offset = builder.add(builder.mul(offset, size), place)
    stored = context.get_value_type(_Lanes(array_type.dtype))
    return builder.gep(builder.bitcast(array.data, stored.as_pointer()), [offset], True)


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """``array[index]`` of a contiguous array whose last axis holds the lanes.

    Lanes of int32 serve only as indices for `gather` and `scatter`.
    """

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=4)

    return (_Lanes(array.dtype)(array, index), lower) if array.layout == "C" else None


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """``array[index] = value``, the reverse of `load`."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = _converted(context, builder, args[2], value, _Lanes(array.dtype))
        builder.store(lanes, _address(context, builder, signature, args), 4)
        return context.get_dummy_value()

    return (types.none(array, index, value), lower) if array.layout == "C" else None


@njit(fastmath={"contract"}, forceinline=True)
def plus(sums: Any, factor: Any, four: Any) -> Any:
    """sums + factor × four, for tuples of four lanes or numbers, which stay in registers."""
    return (
        sums[0] + factor * four[0],
        sums[1] + factor * four[1],
        sums[2] + factor * four[2],
        sums[3] + factor * four[3],
    )


@intrinsic
def zero(typing: Any, array: Any) -> Any:
    """Zero in every lane, in the precision of an array."""
    kind = _Lanes(array.dtype)
    return kind(array), lambda context, builder, _, args: context.get_value_type(kind)(None)


@intrinsic
def like(typing: Any, array: Any, value: Any) -> Any:
    """Lanes in the precision of an array."""
    kind = _Lanes(array.dtype)

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _converted(context, builder, args[1], value, kind)

    return kind(array, value), lower


def _call(builder: Any, name: str, args: Any) -> Any:
    own = args[0].type
    form = f"v{LANES}{own.element.intrinsic_name}" if hasattr(own, "count") else own.intrinsic_name
    kind, name = ir.FunctionType(own, [own]), f"llvm.{name}.{form}"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


@intrinsic
def root(typing: Any, value: Any) -> Any:
    """The square root, also of a plain float."""
    return value(value), lambda context, builder, _, args: _call(builder, "sqrt", args)


@intrinsic
def floor(typing: Any, value: Any) -> Any:
    """The largest whole number that is not above the value."""
    return value(value), lambda context, builder, _, args: _call(builder, "floor", args)


@intrinsic
def clip(typing: Any, value: Any, low: Any, high: Any) -> Any:
    """The value within two numbers. NaN becomes the lower one."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value, low, high = _alike(context, builder, signature, args)
        value = builder.select(builder.fcmp_ordered(">", value, low), value, low)
        return builder.select(builder.fcmp_ordered("<", value, high), value, high)

    return _common(value, low, high)(value, low, high), lower


@intrinsic
def flat_index(typing: Any, row: Any, column: Any, stride: Any) -> Any:
    """row × stride + column for whole numbers, as an index. Single precision would round it."""
    kind = _Lanes(types.int32)

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rows, columns = (builder.fptosi(a, context.get_value_type(kind)) for a in args[:2])
        strides = _converted(context, builder, args[2], stride, kind)
        return builder.add(builder.mul(rows, strides), columns)

    return kind(row, column, stride), lower


def _runs(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    """For each lane, a pointer to the four numbers that `gather` reads."""
    array = context.make_array(signature.args[0])(context, builder, args[0])
    offset = context.cast(builder, args[2], signature.args[2], types.intp)
    size, run = offset.type(1), ir.VectorType(context.get_data_type(signature.args[0].dtype), 4)
    for length in cgutils.unpack_tuple(builder, array.shape)[1:]:
        size = builder.mul(size, length)
    first = builder.gep(array.data, [offset])
    places = (builder.extract_element(args[1], _INDEX(lane)) for lane in range(LANES))
    places = (builder.mul(builder.zext(at, size.type), size) for at in places)
    return [builder.bitcast(builder.gep(first, [at]), run.as_pointer()) for at in places]


def _transposed(builder: Any, four: list[Any]) -> list[Any]:
    """Four vectors with each of their two 4×4 halves transposed."""
    woven = (0, 8, 1, 9, 4, 12, 5, 13), (2, 10, 3, 11, 6, 14, 7, 15)
    paired = (0, 1, 8, 9, 4, 5, 12, 13), (2, 3, 10, 11, 6, 7, 14, 15)
    mixed = [[_shuffle(builder, four[i], four[i + 1], p) for i in (0, 2)] for p in woven]
    return [_shuffle(builder, a, b, picks) for a, b in mixed for picks in paired]


@intrinsic
def gather(typing: Any, array: Any, index: Any, offset: Any) -> Any:
    """Four numbers in memory, ``offset`` beyond where each lane's ``array[index]`` begins."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        runs = [builder.load(run, align=4) for run in _runs(context, builder, signature, args)]
        joined = [_shuffle(builder, runs[i], runs[i + 4], range(LANES)) for i in range(4)]
        return context.make_tuple(builder, signature.return_type, _transposed(builder, joined))

    four = types.UniTuple(_Lanes(array.dtype), 4)
    return (four(array, index, offset), lower) if array.layout == "C" else None


@intrinsic
def scatter(typing: Any, array: Any, index: Any, offset: Any, four: Any) -> Any:
    """Add four values to those that `gather` reads. The lanes' places may overlap."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(cgutils.unpack_tuple(builder, args[3]), four, strict=True)
        values = [_converted(context, builder, *pair, _Lanes(array.dtype)) for pair in pairs]
        joined = _transposed(builder, values)
        for lane, run in enumerate(_runs(context, builder, signature, args)):
            both, begin = joined[lane % 4], lane - lane % 4
            added = _shuffle(builder, both, both, range(begin, begin + 4))
            builder.store(builder.fadd(builder.load(run, align=4), added), run, 4)
        return context.get_dummy_value()

    return (types.none(array, index, offset, four), lower) if array.layout == "C" else None
