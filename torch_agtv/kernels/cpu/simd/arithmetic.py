"""Operations on values in registers."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import overload

from torch_agtv.kernels.cpu.simd.vector import (
    INDEX,
    LANES,
    Vector,
    apart,
    as_vector,
    call,
    intrinsic,
    joined,
)


@intrinsic
def splat(typing: Any, like: Any, value: Any) -> Any:
    """`value` in every lane of a vector `like` this one, or of eight of this array's dtype."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return as_vector(context, builder, args[1], value, signature.return_type)

    return Vector(like.dtype, getattr(like, "lanes", LANES))(like, value), emit


@intrinsic
def zeros(typing: Any, like: Any, lanes: Any) -> Any:
    """With a lane for each entry of the tuple `lanes`, whose length is part of its type."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.get_value_type(signature.return_type)(None)

    return Vector(like.dtype, len(lanes))(like, lanes), emit


def _binary(real: Callable[..., Any], whole: Callable[..., Any] | None) -> Any:
    """A lane-wise operation; either side may be a scalar, and the right a narrower vector."""

    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        kind = left if isinstance(left, Vector) else right
        build = real if isinstance(kind.dtype, types.Float) else whole

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            assert build is not None
            pairs = zip(args, signature.args, strict=True)
            sides = (apart(builder, as_vector(context, builder, a, t, kind)) for a, t in pairs)
            return joined(builder, [build(builder, *each) for each in zip(*sides, strict=True)])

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
_arithmetic(operator.iadd, "fadd", "add")
_arithmetic(operator.sub, "fsub", "sub")
_arithmetic(operator.mul, "fmul", "mul")
_arithmetic(operator.truediv, "fdiv", "sdiv")
_arithmetic(operator.and_, "", "and_")
_arithmetic(operator.lshift, "", "shl")
_arithmetic(operator.rshift, "", "ashr")
minimum = _extreme("<")
maximum = _extreme(">")


def _unary(name: str) -> Any:
    @intrinsic
    def apply(typing: Any, vector: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return call(builder, f"llvm.{name}.v{vector.lanes}f{vector.dtype.bitwidth}", *args)

        return vector(vector), emit

    return apply


floor = _unary("floor")
sqrt = _unary("sqrt")


@intrinsic
def where_above(typing: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """`then if left > right else otherwise`, lane by lane; all but `left` may be scalars."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(args, signature.args, strict=True)
        a, b, *choices = (as_vector(context, builder, v, kind, left) for v, kind in pairs)
        return builder.select(builder.fcmp_ordered(">", a, b), *choices)

    return left(left, right, then, otherwise), emit


@intrinsic
def smallest(typing: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        least = args[0]
        for half in (4, 2, 1):
            other = builder.shuffle_vector(least, least, INDEX([i ^ half for i in range(LANES)]))
            least = builder.select(builder.fcmp_ordered("<", least, other), least, other)
        return builder.extract_element(least, INDEX.element(0))

    return vector.dtype(vector), emit


def _conversion(instruction: str, dtype: Any) -> Any:
    @intrinsic
    def apply(typing: Any, vector: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            kind = context.get_value_type(signature.return_type)
            return getattr(builder, instruction)(args[0], kind)

        return vector.of(dtype)(vector), emit

    return apply


to_index, to_float = _conversion("fptosi", types.int32), _conversion("sitofp", types.float32)
to_bits, from_bits = _conversion("bitcast", types.int32), _conversion("bitcast", types.float32)


@intrinsic
def sort_key(typing: Any, vector: Any, mask: Any, tag: Any) -> Any:
    """Integers that sort as the non-negative float32 lanes do, with `tag` in the bits of `mask`."""
    kind = vector.of(types.int32)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        low, label = (as_vector(context, builder, args[i], signature.args[i], kind) for i in (1, 2))
        bits = builder.bitcast(args[0], low.type)
        return builder.or_(builder.and_(bits, builder.not_(low)), label)

    return kind(vector, mask, tag), emit


@intrinsic
def below(typing: Any, left: Any, right: Any) -> Any:
    """A bit for each lane of `left` that is below `right`, which may be a scalar."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        real = isinstance(left.dtype, types.Float)
        compare = builder.fcmp_ordered if real else builder.icmp_signed
        lanes = compare("<", args[0], as_vector(context, builder, args[1], right, left))
        return builder.zext(builder.bitcast(lanes, ir.IntType(left.lanes)), ir.IntType(64))

    return types.int64(left, right), emit


@intrinsic
def lowest_bit(typing: Any, bits: Any) -> Any:
    """The place of the lowest bit that is set, as in a result of `below`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], cgutils.true_bit)

    return bits(bits), emit
