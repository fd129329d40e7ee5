"""An eight-lane vector type for numba, lowered to portable LLVM vector instructions.

LLVM will not vectorise a loop that reads or writes at computed positions, so the kernels do.
"""

from torch_agtv.kernels.cpu.simd.arithmetic import (
    below,
    floor,
    lowest_bit,
    maximum,
    minimum,
    smallest,
    sort_key,
    splat,
    sqrt,
    to_float,
    to_index,
    where_above,
)
from torch_agtv.kernels.cpu.simd.memory import (
    add_at,
    add_pairs,
    add_quads,
    broadcast,
    load,
    load_some,
    prefetch,
    put,
    squared_distance,
    store,
    store_some,
    take,
    take8,
    take16,
    take_quads,
)
from torch_agtv.kernels.cpu.simd.vector import LANES

__all__ = [
    "LANES",
    "add_at",
    "add_pairs",
    "add_quads",
    "below",
    "broadcast",
    "floor",
    "load",
    "load_some",
    "lowest_bit",
    "maximum",
    "minimum",
    "prefetch",
    "put",
    "smallest",
    "sort_key",
    "splat",
    "sqrt",
    "squared_distance",
    "store",
    "store_some",
    "take",
    "take8",
    "take16",
    "take_quads",
    "to_float",
    "to_index",
    "where_above",
]
