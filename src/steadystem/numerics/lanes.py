"""Eight doubles that compiled code treats as one number: a lane for each of eight scan lines.

Numba does not vectorise loops that look up a table, so the kernels spell it out. LLVM maps the type
onto whatever vector registers the processor has. Lanes support + - * / with each other and with
numbers, and the functions below, inside compiled code only.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import extending, njit, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_FOUR = ir.VectorType(ir.DoubleType(), 4)
_FUSE = ("contract",)
intrinsic: Any = extending.intrinsic  # callers leave out the first argument


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="steadystem.Lanes")


_lanes = _Lanes()


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _constant(value: float) -> Any:
    return ir.Constant(_VECTOR, [value] * LANES)


def _widen(context: Any, builder: Any, value: Any, numba_type: Any) -> Any:
    if numba_type == _lanes:
        return value
    number = context.cast(builder, value, numba_type, types.float64)
    first = builder.insert_element(_constant(0.0), number, ir.IntType(32)(0))
    everywhere = ir.Constant(ir.VectorType(ir.IntType(32), LANES), [0] * LANES)
    return builder.shuffle_vector(first, first, everywhere)


def _define(instruction: str, *operations: Any) -> None:
    def typer(context: Any) -> Any:
        return lambda left, right: _lanes if _lanes in (left, right) else None

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pair = [_widen(context, builder, *p) for p in zip(args, signature.args, strict=True)]
        return getattr(builder, instruction)(*pair, flags=_FUSE)

    for operation in operations:
        type_callable(operation)(typer)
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
    stored = ir.VectorType(context.get_data_type(array_type.dtype), LANES)
    return builder.gep(builder.bitcast(array.data, stored.as_pointer()), [offset], True), stored


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """``array[index]`` of a contiguous float array whose last axis holds the lanes."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer, stored = _address(context, builder, signature, args)
        value = builder.load(pointer, align=4)
        return value if stored == _VECTOR else builder.fpext(value, _VECTOR)

    return (_lanes(array, index), lower) if array.layout == "C" else None


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """``array[index] = value``, the reverse of `load`."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer, stored = _address(context, builder, signature, args)
        wide = _widen(context, builder, args[2], signature.args[2])
        builder.store(wide if stored == _VECTOR else builder.fptrunc(wide, stored), pointer, 4)
        return context.get_dummy_value()

    return (types.none(array, index, value), lower) if array.layout == "C" else None


@njit(fastmath={"contract"})
def plus(sums: Any, factor: Any, four: Any) -> Any:
    """sums + factor × four, for tuples of four lanes or numbers, which stay in registers."""
    return (
        sums[0] + factor * four[0],
        sums[1] + factor * four[1],
        sums[2] + factor * four[2],
        sums[3] + factor * four[3],
    )


@intrinsic
def spread(typing: Any, number: Any) -> Any:
    """A number in every lane."""
    return _lanes(number), lambda context, builder, _, args: _widen(
        context, builder, args[0], number
    )


def _call(builder: Any, name: str, args: Any) -> Any:
    kind, name = ir.FunctionType(_VECTOR, [_VECTOR]), f"llvm.{name}.v{LANES}f64"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


@intrinsic
def root(typing: Any, value: Any) -> Any:
    """The square root."""
    return _lanes(_lanes), lambda context, builder, _, args: _call(builder, "sqrt", args)


@intrinsic
def floor(typing: Any, value: Any) -> Any:
    """The largest whole number that is not above the value."""
    return _lanes(_lanes), lambda context, builder, _, args: _call(builder, "floor", args)


@intrinsic
def clip(typing: Any, value: Any, low: Any, high: Any) -> Any:
    """The value within two numbers. NaN becomes the lower one."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value, low, high = (
            _widen(context, builder, *p) for p in zip(args, signature.args, strict=True)
        )
        value = builder.select(builder.fcmp_ordered(">", value, low), value, low)
        return builder.select(builder.fcmp_ordered("<", value, high), value, high)

    return _lanes(_lanes, low, high), lower


def _runs(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    """For each lane, a pointer to the four doubles from ``flat[index + offset]`` on."""
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    data = builder.gep(data, [context.cast(builder, args[2], signature.args[2], types.intp)])
    index = builder.fptosi(args[1], ir.VectorType(ir.IntType(32), LANES))
    places = (builder.extract_element(index, ir.IntType(32)(lane)) for lane in range(LANES))
    return [builder.bitcast(builder.gep(data, [at]), _FOUR.as_pointer()) for at in places]


def _shuffle(builder: Any, first: Any, second: Any, picks: Any) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(picks)), list(picks))
    return builder.shuffle_vector(first, second, mask)


def _transposed(builder: Any, four: list[Any]) -> list[Any]:
    """Four vectors with each of their two 4×4 halves transposed."""
    evens, odds = (0, 8, 2, 10, 4, 12, 6, 14), (1, 9, 3, 11, 5, 13, 7, 15)
    lows, highs = (0, 1, 8, 9, 4, 5, 12, 13), (2, 3, 10, 11, 6, 7, 14, 15)
    mixed = [[_shuffle(builder, four[i], four[i + 1], p) for i in (0, 2)] for p in (evens, odds)]
    return [_shuffle(builder, a, b, picks) for picks in (lows, highs) for a, b in mixed]


@intrinsic
def gather(typing: Any, flat: Any, index: Any, offset: Any) -> Any:
    """The four doubles from ``flat[index + offset]`` on, where each lane has its own index."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        runs = [builder.load(run, align=8) for run in _runs(context, builder, signature, args)]
        joined = [_shuffle(builder, runs[i], runs[i + 4], range(LANES)) for i in range(4)]
        return context.make_tuple(builder, signature.return_type, _transposed(builder, joined))

    return types.UniTuple(_lanes, 4)(flat, _lanes, offset), lower


@intrinsic
def scatter(typing: Any, flat: Any, index: Any, offset: Any, four: Any) -> Any:
    """Add four values to those that `gather` reads. The lanes' places may overlap."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        joined = _transposed(builder, cgutils.unpack_tuple(builder, args[3]))
        for lane, run in enumerate(_runs(context, builder, signature, args)):
            both, begin = joined[lane % 4], lane - lane % 4
            added = _shuffle(builder, both, both, range(begin, begin + 4))
            builder.store(builder.fadd(builder.load(run, align=8), added), run, 8)
        return context.get_dummy_value()

    return types.none(flat, _lanes, offset, four), lower
