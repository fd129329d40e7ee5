"""The candidates in a window, for sixteen pixels of a tile at a time and in float32."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torch_agtv.kernels.cpu import simd
from torch_agtv.kernels.cpu.compiler import bare_kernel, inlined, kernel
from torch_agtv.kernels.cpu.simd import WIDE, load_wide, maximum, minimum, sort_key
from torch_agtv.kernels.window import LARGEST, Window

OUTSIDE = 1e15
_TILE = 12, 16, 128  # slices, rows and columns; what one of its rows reads stays in cache
_NEAREST = 20
_LARGEST_KEY = 2**31 - 1


def corners(size: Sequence[int]) -> np.ndarray:
    return np.array(list(itertools.product(*map(range, (0, 0, 0), size, _TILE))))


def plan(window: Window, locality: float) -> tuple[np.ndarray, tuple[Any, ...]]:
    """The order in which its offsets are tried; and so ordered and filled up to fours, those
    offsets, their reach, their costs, and the mask of the bits that number them.

    Under each offset's own cost is the least of all from there on.
    """
    order, radii = np.arange(len(window.squares)), abs(window.offsets).max(0)
    if radii[0]:  # more rows than the cache holds: after the nearest, take each row once
        order[_NEAREST:] = _NEAREST + np.lexsort(window.offsets[_NEAREST:].T[::-1])
    spare = -len(order) % 4
    own = np.append(locality**2 * window.squares[order], [OUTSIDE**2] * spare)
    costs = np.array([own, np.minimum.accumulate(own[::-1])[::-1]], np.float32)
    offsets = np.pad(window.offsets[order], ((0, spare), (0, 0)))
    return order, (offsets, radii, costs, 2 ** len(own).bit_length() - 1)


def sources(volumes: Sequence[Tensor]) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """Where each (D, H, W) view begins, and its strides from slice to slice and row to row."""
    volumes = [each if each.stride(2) == 1 else each.contiguous() for each in volumes]
    firsts = tuple(each[0, 0, :1].numpy(force=True) for each in volumes)
    return firsts, np.array([each.stride()[:2] for each in volumes])


@kernel
def filled(features: Any, size: Any, corner: Any, offsets: Any, radii: Any) -> Any:
    """A tile and its margins as (slices, rows, C, columns), the offsets in it, and its extent.

    `features` are `sources`, and a weight for each.
    """
    (firsts, strides, weights), margin = features, -(-radii[2] // WIDE) * WIDE
    slices, rows = min(_TILE[0], size[0] - corner[0]), min(_TILE[1], size[1] - corner[1])
    columns = min(_TILE[2], size[2] - corner[2])
    stride = (-(-(columns + 2 * margin) // WIDE) | 1) * WIDE  # an odd number of cache lines
    shape = slices + 2 * radii[0], rows + 2 * radii[1], len(weights), stride
    padded = simd.aligned(shape[0] * shape[1] * shape[2] * stride, False).reshape(shape)
    outside = simd.splat(load_wide(padded, 0), OUTSIDE)
    lanes = load_wide(np.arange(WIDE).astype(np.float32), 0)
    for i in range(shape[0]):
        for j in range(shape[1]):
            z, y = corner[0] - radii[0] + i, corner[1] - radii[1] + j
            width = size[2] if 0 <= z < size[0] and 0 <= y < size[1] else -margin
            for c in range(len(weights)):
                source, row = firsts[c], z * strides[c, 0] + y * strides[c, 1]
                line = ((i * shape[1] + j) * shape[2] + c) * stride + margin - corner[2]
                for x in range(corner[2] - margin, corner[2] - margin + stride, WIDE):
                    value = outside
                    if 0 <= x < width:
                        value = simd.load_some_wide(source, row + x, width - x) * weights[c]
                        value = minimum(maximum(value, -LARGEST), LARGEST)
                        value = simd.where_above(lanes, width - x - 1, outside, value)
                    simd.store(padded, line + x, value)
    shifts = (offsets[:, 0] * shape[1] + offsets[:, 1]) * (shape[2] * stride) + offsets[:, 2]
    return padded, shifts, (slices, rows, columns)


@inlined
def place(padded: Any, radii: Any, z: Any, y: Any, x: Any) -> Any:
    _, rows, channels, stride = padded.shape
    return ((z + radii[0]) * rows + y + radii[1]) * channels * stride + x - -radii[2] // WIDE * WIDE


@inlined
def distances(padded: Any, here: Any, shifts: Any, costs: Any, tag: Any) -> Any:
    """Squared, to four candidates, which share loads and whose sums do not wait for each other."""
    (channels, stride), own = padded.shape[2:], load_wide(padded, here)
    a, b = simd.splat(own, costs[0, tag]), simd.splat(own, costs[0, tag + 1])
    c, d = simd.splat(own, costs[0, tag + 2]), simd.splat(own, costs[0, tag + 3])
    i, j, k, m = shifts[tag], shifts[tag + 1], shifts[tag + 2], shifts[tag + 3]
    at = here
    for _ in range(channels):
        own = load_wide(padded, at)
        p, q = own - load_wide(padded, at + i), own - load_wide(padded, at + j)
        r, s = own - load_wide(padded, at + k), own - load_wide(padded, at + m)
        a, b, c, d, at = a + p * p, b + q * q, c + r * r, d + s * s, at + stride
    return a, b, c, d


@bare_kernel
def keep_best(
    padded: Any, first: int, columns: int, shifts: Any, costs: Any, mask: int, best: Any
) -> None:
    """The least keys of a row's pixels, in order. A key is a distance tagged with its offset.

    The whole row meets four candidates before the next four, so that it reads along the rows.
    """
    like, count = load_wide(padded, first), best.shape[1]
    for slot in range(0, best.size, WIDE):
        simd.store(best, slot, simd.splat(simd.to_bits(like), _LARGEST_KEY))
    for tag in range(0, costs.shape[1], 4):
        least = sort_key(simd.splat(like, costs[1, tag]), mask, tag)
        for column in range(0, columns, WIDE):
            slot = column * count
            if not simd.below(least, load_wide(best, slot + (count - 1) * WIDE)):
                continue  # position alone rules them out
            a, b, c, d = distances(padded, first + column, shifts, costs, tag)
            w, x = sort_key(a, mask, tag), sort_key(b, mask, tag + 1)
            y, z = sort_key(c, mask, tag + 2), sort_key(d, mask, tag + 3)
            for _ in range(count):
                held = load_wide(best, slot)
                held, w = minimum(held, w), maximum(held, w)
                held, x = minimum(held, x), maximum(held, x)
                held, y = minimum(held, y), maximum(held, y)
                held, z = minimum(held, z), maximum(held, z)
                simd.store(best, slot, held)
                slot += WIDE


@kernel
def keys(columns: int, count: int) -> np.ndarray:
    """Room for `keep_best`."""
    blocks = -(-columns // WIDE)
    return simd.aligned(blocks * count * WIDE).view(np.int32).reshape(blocks, count, WIDE)
