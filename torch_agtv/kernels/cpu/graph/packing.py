"""Builds a `Packed` graph a tile at a time: features, neighbours, distances and weights at once.

So none of the first three ever stands in memory whole. `graph.weights.heavy_tailed` is the formula.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_agtv.kernels import threads, workspace
from torch_agtv.kernels.cpu import simd
from torch_agtv.kernels.cpu.compiler import inlined, kernel
from torch_agtv.kernels.cpu.graph import candidates
from torch_agtv.kernels.cpu.simd import load_wide, store
from torch_agtv.kernels.packed import ADJACENT, BLOCK, Weighing
from torch_agtv.kernels.window import Window

_ADJACENT = len(ADJACENT)


@inlined
def _power(base: Any, exponent: Any) -> Any:
    """By polynomials for the fractions of log2 and exp2, which are finer than a bfloat16."""
    bits = simd.to_bits(base)
    m = simd.from_bits((bits & 0x7FFFFF) + 0x3F800000) - 1
    fraction = m * (
        1.4419656 + m * (-0.7096632 + m * (0.4175969 + m * (-0.1962707 + m * 0.0463857)))
    )
    log = (simd.to_float((bits >> 23) - 127) + fraction) * exponent
    log = simd.minimum(simd.maximum(log, -40), 40)  # so that no square of it is subnormal
    whole = simd.floor(log)
    f = log - whole
    rest = 1 + f * (0.6951168 + f * (0.2276450 + f * 0.0770670))
    return simd.from_bits(simd.to_bits(rest) + (simd.to_index(whole) << 23))


@inlined
def _weigh(squares: Any, scales: Any, maps: Any, numbers: Any, gains: Any, first: Any) -> None:
    """From one block's `squares`, which are used up."""
    (stretch, strength), count = maps, gains.shape[3]
    norms, stretch = simd.splat(stretch, 1e-4), stretch * numbers[2]
    for slot in range(0, count * BLOCK, BLOCK):
        weight = _power(1 + stretch * simd.maximum(load_wide(squares, slot), 0), -numbers[0])
        store(squares, slot, weight)
        norms += weight * weight
    strength = strength * _power(norms, -numbers[1] / 2)
    for slot in range(0, count * BLOCK, BLOCK):
        gain = load_wide(squares, slot) * load_wide(scales, slot) * strength
        simd.store_short(gains, first + slot, simd.to_bits(gain) + 0x8000 >> 16)


@kernel
def _tile(
    features: Any,
    maps: Any,
    size: tuple[int, int, int],
    corner: np.ndarray,
    search: Any,
    tables: np.ndarray,
    numbers: np.ndarray,
    codes: np.ndarray,
    far: np.ndarray,
    local: np.ndarray,
    worst: np.ndarray,
) -> None:
    """`search` has the adjacent offsets after its own; `tables` their costs and scales."""
    (offsets, radii, costs, mask), (sources, strides), count = search, maps, far.shape[3]
    padded, shifts, extent = candidates.filled(features, size, corner, offsets, radii)
    total, slots = costs.shape[1], max(count, 8) * BLOCK
    best, squares, scales = (
        candidates.keys(extent[2], count),
        simd.aligned(slots),
        simd.aligned(slots),
    )
    own, is_turned = simd.aligned(4 * BLOCK), (tables[1, :total] != tables[1, 0]).any()
    for z in range(corner[0], corner[0] + extent[0]):
        for y in range(corner[1], corner[1] + extent[1]):
            line = candidates.place(padded, radii, z - corner[0], y - corner[1], 0)
            candidates.keep_best(padded, line, extent[2], shifts, costs, mask, best)
            for column in range(0, extent[2], BLOCK):
                here, x = line + column, corner[2] + column
                first = ((z * size[1] + y) * far.shape[2] * BLOCK + x) * count
                for i in range(4):
                    at = z * strides[i, 0] + y * strides[i, 1] + x
                    store(own, i * BLOCK, simd.load_some_wide(sources[i], at, size[2] - x))
                for slot in range(0, count * BLOCK, BLOCK):
                    key = load_wide(best, column * count + slot)
                    code = key & mask
                    simd.store_short(codes, first + slot, code)
                    square = simd.from_bits(key - code) + simd.take(tables, 0, code)
                    store(squares, slot, square)
                    if is_turned:
                        store(scales, slot, simd.take(tables, tables.shape[1], code))
                    else:
                        store(scales, slot, simd.splat(square, tables[1, 0]))
                at = (z * size[1] + y) * size[2] + x
                simd.store_some(worst, at, size[2] - x, simd.from_bits(key))
                _weigh(
                    squares,
                    scales,
                    (load_wide(own, 0), load_wide(own, BLOCK)),
                    numbers[0],
                    far,
                    first,
                )
                for k in range(0, _ADJACENT, 4):
                    four = candidates.distances(padded, here, shifts, tables, total + k)
                    for i in range(4):
                        scale = simd.where_above(
                            four[i], candidates.OUTSIDE**2 / 2, 0, tables[1, total + k + i]
                        )
                        store(squares, (k + i) * BLOCK, four[i])
                        store(scales, (k + i) * BLOCK, scale)
                mine = load_wide(own, 2 * BLOCK), load_wide(own, 3 * BLOCK)
                _weigh(squares, scales, mine, numbers[1], local, first // count * _ADJACENT)


def pack_graph(
    channels: Sequence[tuple[Tensor, float]],
    window: Window,
    locality: float,
    far: Weighing,
    local: Weighing,
    out: tuple[Tensor, Tensor, Tensor],
) -> tuple[np.ndarray, Tensor]:
    """One sample's codes and two gains, from its features as (D, H, W) values and their weights.

    `far` goes by the window's offsets. The result has them in the order that the codes number,
    and each voxel's largest squared distance in the search.
    """
    size, (order, search) = tuple(channels[0][0].shape), candidates.plan(window, locality)
    offsets, radii, costs, mask = search
    total, found = len(offsets), len(order)
    tables = np.zeros((2, 256 + 8), np.float32)
    tables[0, :found], tables[1, :total] = far.costs[order] - costs[0, :found], far.scales[0]
    tables[1, :found] = far.scales[order]
    tables[:, total : total + _ADJACENT] = local.costs, local.scales
    search = np.r_[offsets, ADJACENT, 0 * offsets[:2]], np.maximum(radii, 1), costs, mask
    numbers = np.array([[each.tail, each.balance, each.sharpness] for each in (far, local)])
    features = (
        *candidates.sources([values for values, _ in channels]),
        np.array([w for _, w in channels], np.float32),
    )
    maps = candidates.sources([far.stretch, far.strength, local.stretch, local.strength])
    arrays = out[0].numpy(), *(each.view(torch.int16).numpy() for each in out[1:])
    corners, worst = candidates.corners(size), workspace.empty(size)

    def task(i: int) -> None:
        _tile(features, maps, size, corners[i], search, tables, numbers, *arrays, worst)

    threads.run(task, len(corners), worst.size * len(channels) * total)
    return offsets, torch.from_numpy(worst).flatten()
