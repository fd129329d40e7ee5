"""The vector type, and what its operations share."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model

LANES = 8
WIDE = 16
"""One register with AVX-512, and two with AVX2."""
intrinsic: Callable[[Any], Any] = extending.intrinsic  # it drops the first argument
I32 = ir.IntType(32)
INDEX = ir.VectorType(I32, LANES)


class Vector(types.Type):
    def __init__(self, dtype: Any, lanes: int = LANES) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype}, {lanes})")

    @property
    def parts(self) -> list["Vector"]:
        """Of LLVM, which takes a vector apart lane by lane unless they are a power of two."""
        rest = self.lanes % WIDE if self.lanes > WIDE else 0
        return [Vector(self.dtype, each) for each in (self.lanes - rest, rest) if each]

    def of(self, dtype: Any) -> "Vector":
        return Vector(dtype, self.lanes)


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        parts = [ir.VectorType(element, each.lanes) for each in kind.parts]
        super().__init__(manager, kind, ir.LiteralStructType(parts) if parts[1:] else parts[0])


def apart(builder: Any, value: Any) -> list[Any]:
    is_whole = isinstance(value.type, ir.VectorType)
    return [value] if is_whole else cgutils.unpack_tuple(builder, value)


def joined(builder: Any, parts: list[Any]) -> Any:
    return cgutils.make_anonymous_struct(builder, parts) if parts[1:] else parts[0]


def as_vector(context: Any, builder: Any, value: Any, kind: Any, wanted: Vector) -> Any:
    """A scalar or a narrower vector is repeated."""
    if kind == wanted:
        return value
    if not isinstance(kind, Vector):
        blank = context.get_value_type(Vector(wanted.dtype, 1))(ir.Undefined)
        value = builder.insert_element(
            blank, context.cast(builder, value, kind, wanted.dtype), I32(0)
        )
    places = ([i % value.type.count for i in range(each.lanes)] for each in wanted.parts)
    masks = (ir.VectorType(I32, len(each))(each) for each in places)
    return joined(builder, [builder.shuffle_vector(value, value, each) for each in masks])


def call(builder: Any, name: str, *args: Any) -> Any:
    kind = ir.FunctionType(args[0].type, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


def sum_of_lanes(builder: Any, total: Any) -> Any:
    for half in (4, 2, 1):
        partner = INDEX([i ^ half for i in range(LANES)])
        total = builder.fadd(total, builder.shuffle_vector(total, total, partner))
    return builder.extract_element(total, I32(0))
