"""An eight-lane vector type for numba, lowered to portable LLVM vector instructions.

LLVM will not vectorise a loop that interpolates at computed positions, and hardware gathers are
slow. Neighbouring lanes read neighbouring values, though, so `take8` and `take16` load a short run
and permute it in registers. Where that instruction is missing they fall back on `take`.
Arrays are C-ordered and indexed flat, with no bounds check.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

LANES = 8
intrinsic: Callable[[Any], Any] = extending.intrinsic  # it drops the first argument
_I32 = ir.IntType(32)
_INDEX = ir.VectorType(_I32, LANES)


class Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, LANES))


def _as_vector(context: Any, builder: Any, value: Any, kind: Any, wanted: Vector) -> Any:
    if isinstance(kind, Vector):
        return value
    blank = context.get_value_type(wanted)(ir.Undefined)
    first = builder.insert_element(blank, context.cast(builder, value, kind, wanted.dtype), _I32(0))
    return builder.shuffle_vector(first, blank, _INDEX(None))


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """The address of `array[offset]`, for the first two arguments."""
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.gep(data, [context.cast(builder, args[1], signature.args[1], types.intp)])


def _load(builder: Any, address: Any, kind: Any) -> Any:
    return builder.load(builder.bitcast(address, kind.as_pointer()), align=4)


def _call(builder: Any, name: str, *args: Any) -> Any:
    kind = ir.FunctionType(args[0].type, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


@intrinsic
def load(typing: Any, array: Any, offset: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = context.get_value_type(signature.return_type)
        return _load(builder, _address(context, builder, signature, args), kind)

    return Vector(array.dtype)(array, offset), emit


@intrinsic
def store(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, signature, args)
        builder.store(args[2], builder.bitcast(address, args[2].type.as_pointer()), align=4)

    return types.none(array, offset, Vector(array.dtype)), emit


def _full(builder: Any, count: Any) -> Any:
    return builder.if_else(builder.icmp_signed(">=", count, count.type(LANES)), likely=True)


@intrinsic
def load_some(typing: Any, array: Any, offset: Any, count: Any) -> Any:
    """As `load`, but lanes from `count` on are zero, and their memory is not touched."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = context.get_value_type(signature.return_type)
        address = _address(context, builder, signature, args)
        result, spare = (cgutils.alloca_once(builder, kind) for _ in range(2))
        with _full(builder, args[2]) as (whole, part):
            with whole:
                builder.store(_load(builder, address, kind), result)
            with part:
                builder.store(kind(None), spare)
                cgutils.raw_memcpy(builder, spare, address, args[2], array.dtype.bitwidth // 8)
                builder.store(builder.load(spare), result)
        return builder.load(result)

    return Vector(array.dtype)(array, offset, types.intp), emit


@intrinsic
def store_some(typing: Any, array: Any, offset: Any, count: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address, kind = _address(context, builder, signature, args), args[3].type
        spare = cgutils.alloca_once(builder, kind)
        with _full(builder, args[2]) as (whole, part):
            with whole:
                builder.store(args[3], builder.bitcast(address, kind.as_pointer()), align=4)
            with part:
                builder.store(args[3], spare)
                cgutils.raw_memcpy(builder, address, spare, args[2], array.dtype.bitwidth // 8)

    return types.none(array, offset, types.intp, Vector(array.dtype)), emit


@intrinsic
def prefetch(typing: Any, array: Any, offset: Any) -> Any:
    """A hint, which may point past the array's end."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = builder.bitcast(_address(context, builder, signature, args), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, _I32, _I32, _I32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _I32(0), _I32(2), _I32(1)])

    return types.none(array, offset), emit


@intrinsic
def splat(typing: Any, like: Any, value: Any) -> Any:
    """`value` in every lane, in the dtype of the array or vector `like`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _as_vector(context, builder, args[1], value, signature.return_type)

    return Vector(like.dtype)(like, value), emit


def _binary(real: Callable[..., Any], whole: Callable[..., Any] | None) -> Any:
    """A lane-wise operation; either side may be a scalar."""

    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        kind = left if isinstance(left, Vector) else right
        build = real if isinstance(kind.dtype, types.Float) else whole

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            assert build is not None
            pairs = zip(args, signature.args, strict=True)
            return build(builder, *(_as_vector(context, builder, a, t, kind) for a, t in pairs))

        return kind(left, right), emit

    return apply


def _arithmetic(symbol: Any, real: str, whole: str) -> None:
    apply = _binary(
        lambda builder, a, b: getattr(builder, real)(a, b, flags=["contract"]),
        lambda builder, a, b: getattr(builder, whole)(a, b),
    )

    @overload(symbol)
    def _(left, right):  # type: ignore[no-untyped-def]  # numba compares the two signatures
        if isinstance(left, Vector) or isinstance(right, Vector):
            return lambda left, right: apply(left, right)


def _extreme(comparison: str) -> Any:
    return _binary(
        lambda builder, a, b: builder.select(builder.fcmp_ordered(comparison, a, b), a, b),
        lambda builder, a, b: builder.select(builder.icmp_signed(comparison, a, b), a, b),
    )


_arithmetic(operator.add, "fadd", "add")
_arithmetic(operator.sub, "fsub", "sub")
_arithmetic(operator.mul, "fmul", "mul")
_arithmetic(operator.truediv, "fdiv", "sdiv")
_arithmetic(operator.and_, "", "and_")
_arithmetic(operator.rshift, "", "ashr")
minimum = _extreme("<")
maximum = _extreme(">")


def _unary(name: str) -> Any:
    @intrinsic
    def apply(typing: Any, vector: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return _call(builder, f"llvm.{name}.v{LANES}f{vector.dtype.bitwidth}", *args)

        return vector(vector), emit

    return apply


floor = _unary("floor")
sqrt = _unary("sqrt")


@intrinsic
def where_above(typing: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """`then if left > right else otherwise`, lane by lane; all but `left` may be scalars."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(args, signature.args, strict=True)
        a, b, *choices = (_as_vector(context, builder, v, kind, left) for v, kind in pairs)
        return builder.select(builder.fcmp_ordered(">", a, b), *choices)

    return left(left, right, then, otherwise), emit


@intrinsic
def to_index(typing: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fptosi(args[0], _INDEX)

    return Vector(types.int32)(vector), emit


@intrinsic
def to_float(typing: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.sitofp(args[0], ir.VectorType(ir.FloatType(), LANES))

    return Vector(types.float32)(vector), emit


@intrinsic
def add_lanes(typing: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (total,) = args
        for half in (4, 2, 1):
            partner = _INDEX([i ^ half for i in range(LANES)])
            total = builder.fadd(total, builder.shuffle_vector(total, total, partner))
        return builder.extract_element(total, _I32(0))

    return vector.dtype(vector), emit


@intrinsic
def sort_key(typing: Any, vector: Any, mask: Any, tag: Any) -> Any:
    """Integers that sort as the non-negative float32 lanes do, with `tag` in the bits of `mask`."""
    kind = Vector(types.int32)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        low, label = (
            _as_vector(context, builder, args[i], signature.args[i], kind) for i in (1, 2)
        )
        return builder.or_(builder.and_(builder.bitcast(args[0], _INDEX), builder.not_(low)), label)

    return kind(vector, mask, tag), emit


@intrinsic
def any_below(typing: Any, left: Any, right: Any) -> Any:
    """Whether any integer lane of `left` is below its lane of `right`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(builder.icmp_signed("<", *args), ir.IntType(LANES))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(left, right), emit


@intrinsic
def add_pairs(typing: Any, array: Any, offset: Any, index: Any, left: Any, right: Any) -> Any:
    """Lane by lane, add `left` to `array[offset + index]` and `right` to the value after it."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        start = _address(context, builder, signature, args)
        for i in range(LANES):
            pair = builder.shuffle_vector(args[3], args[4], ir.VectorType(_I32, 2)([i, LANES + i]))
            address = builder.gep(start, [builder.extract_element(args[2], _I32(i))])
            total = builder.fadd(_load(builder, address, pair.type), pair)
            builder.store(total, builder.bitcast(address, pair.type.as_pointer()), align=4)

    return types.none(array, offset, index, left, right), emit


def _putter(add: bool) -> Any:
    """Lane by lane, set or add to `array[offset + index]`."""

    @intrinsic
    def apply(typing: Any, array: Any, offset: Any, index: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
            start = _address(context, builder, signature, args)
            for i in map(_I32, range(LANES)):
                address = builder.gep(start, [builder.extract_element(args[2], i)])
                new = builder.extract_element(args[3], i)
                builder.store(builder.fadd(builder.load(address), new) if add else new, address)

        return types.none(array, offset, index, value), emit

    return apply


put = _putter(add=False)
add_at = _putter(add=True)


def _taker(reach: int | None) -> Any:
    """`array[offset + index]` for lanes of `index` that lie in [0, reach)."""

    @intrinsic
    def apply(typing: Any, array: Any, offset: Any, index: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            kind = context.get_value_type(signature.return_type)
            start = _address(context, builder, signature, args)
            if reach and array.dtype == types.float32 and "+avx2" in _features(context):
                runs = [builder.gep(start, [_I32(i)]) for i in range(0, reach, LANES)]
                parts = [
                    _call(builder, "llvm.x86.avx2.permps", _load(builder, run, kind), args[2])
                    for run in runs
                ]
                in_last = builder.icmp_signed(">", args[2], _INDEX([LANES - 1] * LANES))
                return builder.select(in_last, parts[-1], parts[0])
            result = kind(ir.Undefined)
            for i in map(_I32, range(LANES)):
                value = builder.load(builder.gep(start, [builder.extract_element(args[2], i)]))
                result = builder.insert_element(result, value, i)
            return result

        return Vector(array.dtype)(array, offset, index), emit

    return apply


def _features(context: Any) -> str:
    return context.codegen().magic_tuple()[2]


take = _taker(None)
take8 = _taker(8)
take16 = _taker(16)
