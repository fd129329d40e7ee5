"""Operations on values in registers."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import overload

from torch_agtv.kernels.cpu.simd.vector import INDEX, LANES, Vector, as_vector, call, intrinsic


@intrinsic
def splat(typing: Any, like: Any, value: Any) -> Any:
    """`value` in every lane, in the dtype of the array or vector `like`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return as_vector(context, builder, args[1], value, signature.return_type)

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
            return build(builder, *(as_vector(context, builder, a, t, kind) for a, t in pairs))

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
            return call(builder, f"llvm.{name}.v{LANES}f{vector.dtype.bitwidth}", *args)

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


@intrinsic
def to_index(typing: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fptosi(args[0], INDEX)

    return Vector(types.int32)(vector), emit


@intrinsic
def to_float(typing: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.sitofp(args[0], ir.VectorType(ir.FloatType(), LANES))

    return Vector(types.float32)(vector), emit


@intrinsic
def sort_key(typing: Any, vector: Any, mask: Any, tag: Any) -> Any:
    """Integers that sort as the non-negative float32 lanes do, with `tag` in the bits of `mask`."""
    kind = Vector(types.int32)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        low, label = (as_vector(context, builder, args[i], signature.args[i], kind) for i in (1, 2))
        return builder.or_(builder.and_(builder.bitcast(args[0], INDEX), builder.not_(low)), label)

    return kind(vector, mask, tag), emit


@intrinsic
def below(typing: Any, left: Any, right: Any) -> Any:
    """A bit for each lane of `left` that is below `right`, which may be a scalar."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        real = isinstance(left.dtype, types.Float)
        compare = builder.fcmp_ordered if real else builder.icmp_signed
        lanes = compare("<", args[0], as_vector(context, builder, args[1], right, left))
        return builder.zext(builder.bitcast(lanes, ir.IntType(LANES)), ir.IntType(64))

    return types.int64(left, right), emit


@intrinsic
def lowest_bit(typing: Any, bits: Any) -> Any:
    """The place of the lowest bit that is set, as in a result of `below`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], cgutils.true_bit)

    return bits(bits), emit
