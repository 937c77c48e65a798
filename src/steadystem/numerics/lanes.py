"""Eight doubles that compiled code treats as one number: a lane for each of eight scan lines.

Numba does not vectorise loops that call ``exp``, so the kernels spell it out. LLVM maps the type
onto whatever vector registers the processor has. Lanes support + - * / with each other and with
numbers, and the functions below, inside compiled code only.
"""

import math
import operator
from typing import Any

from llvmlite import ir
from numba import extending, njit, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(64), LANES)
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
        sums[0] + factor * four[0], sums[1] + factor * four[1],
        sums[2] + factor * four[2], sums[3] + factor * four[3],
    )  # fmt: skip


@intrinsic
def spread(typing: Any, number: Any) -> Any:
    """A number in every lane."""
    return _lanes(number), lambda context, builder, _, args: _widen(
        context, builder, args[0], number
    )


@intrinsic
def total(typing: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector, size = args[0], LANES
        while size > 1:
            size //= 2
            picks = ir.VectorType(ir.IntType(32), size)
            low, high = (ir.Constant(picks, list(range(at, at + size))) for at in (0, size))
            halves = [builder.shuffle_vector(vector, vector, half) for half in (low, high)]
            vector = builder.fadd(*halves)
        return builder.extract_element(vector, ir.IntType(32)(0))

    return types.float64(_lanes), lower


@intrinsic
def root(typing: Any, value: Any) -> Any:
    """The square root."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        name = f"llvm.sqrt.v{LANES}f64"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)

    return _lanes(_lanes), lower


@intrinsic
def bell(typing: Any, square: Any) -> Any:
    """exp(-square / 2) to eleven digits, for square ≥ 0. It levels off at e⁻³⁰."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        far = _constant(60.0)
        capped = builder.select(builder.fcmp_ordered("<", args[0], far), args[0], far)
        power = builder.fmul(capped, _constant(-0.5 / math.log(2)))
        # Adding this rounds to a whole number, and leaves its biased exponent in the low bits.
        magic = _constant(1.5 * 2.0**52 + 1023)
        rounded = builder.fadd(power, magic)
        rest = builder.fsub(power, builder.fsub(rounded, magic))
        series = _constant(0.0)
        for n in range(9, -1, -1):
            term = _constant(math.log(2) ** n / math.factorial(n))
            series = builder.fadd(builder.fmul(series, rest, flags=_FUSE), term, flags=_FUSE)
        bits = builder.shl(builder.bitcast(rounded, _INTEGERS), _INTEGERS([52] * LANES))
        return builder.fmul(series, builder.bitcast(bits, _VECTOR))

    return _lanes(_lanes), lower
