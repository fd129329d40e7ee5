"""The vector type, and what its operations share."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model

LANES = 8
intrinsic: Callable[[Any], Any] = extending.intrinsic  # it drops the first argument
I32 = ir.IntType(32)
INDEX = ir.VectorType(I32, LANES)


class Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, LANES))


def as_vector(context: Any, builder: Any, value: Any, kind: Any, wanted: Vector) -> Any:
    if isinstance(kind, Vector):
        return value
    blank = context.get_value_type(wanted)(ir.Undefined)
    first = builder.insert_element(blank, context.cast(builder, value, kind, wanted.dtype), I32(0))
    return builder.shuffle_vector(first, blank, INDEX(None))


def call(builder: Any, name: str, *args: Any) -> Any:
    kind = ir.FunctionType(args[0].type, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


def sum_of_lanes(builder: Any, total: Any) -> Any:
    for half in (4, 2, 1):
        partner = INDEX([i ^ half for i in range(LANES)])
        total = builder.fadd(total, builder.shuffle_vector(total, total, partner))
    return builder.extract_element(total, I32(0))
