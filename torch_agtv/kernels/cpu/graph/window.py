"""The search within a window, in float32, a tile at a time. `plain.search` states what it does."""

import itertools

import numpy as np
import torch
from torch import Tensor

from torch_agtv.kernels import threads
from torch_agtv.kernels.cpu import simd
from torch_agtv.kernels.cpu.compiler import array, kernel
from torch_agtv.kernels.cpu.simd import LANES
from torch_agtv.kernels.window import Window

_TILE = 12, 16, 128  # slices, rows and columns; what one of its rows reads stays in cache
_NEAREST = 20
_OUTSIDE = 1e15
_LARGEST_KEY = 2**31 - 1


@kernel
def _fill(features: np.ndarray, corner: np.ndarray, padded: np.ndarray) -> None:
    """(C, D, H, W) from `corner` on, as (slices, rows, C, columns)."""
    channels, depth, height, width = features.shape
    left, right = max(0, -corner[2]), min(padded.shape[3], width - corner[2])
    for z in range(len(padded)):
        for y in range(padded.shape[1]):
            inside = 0 <= corner[0] + z < depth and 0 <= corner[1] + y < height
            for c in range(channels):
                line = padded[z, y, c]
                if not inside:
                    line[:] = _OUTSIDE
                    continue
                line[:left], line[right:] = _OUTSIDE, _OUTSIDE
                source = features[c, corner[0] + z, corner[1] + y, corner[2] + left :]
                target = line[left:]
                for x in range(right - left):
                    target[x] = source[x]


@kernel
def _row(
    padded: np.ndarray,
    first: int,
    width: int,
    shifts: np.ndarray,
    steps: np.ndarray,
    costs: np.ndarray,
    mask: int,
    pixel: int,
    best: np.ndarray,
    index: np.ndarray,
    worst: np.ndarray,
) -> None:
    """Eight pixels keep their best keys sorted; a key is a distance tagged with its offset.

    Offsets go four at a time, so that they share loads and their sums do not wait for each other.
    `costs` has each offset's own, and under it the least of all from there on.
    """
    (count, pixels), (channels, stride) = index.shape, padded.shape[2:]
    lanes, total = simd.load(best, count * LANES), len(shifts)
    for column in range(0, width, LANES):
        here = first + column
        for slot in range(0, count * LANES, LANES):
            simd.store(best, slot, simd.splat(best, _LARGEST_KEY))
        for tag in range(0, total, 4):
            a, b = simd.broadcast(costs, tag), simd.broadcast(costs, tag + 1)
            c, d = simd.broadcast(costs, tag + 2), simd.broadcast(costs, tag + 3)
            bar = simd.load(best, (count - 1) * LANES)
            if not simd.below(simd.sort_key(simd.broadcast(costs, total + tag), mask, tag), bar):
                break  # position alone rules out the rest
            i, j, k, m = shifts[tag], shifts[tag + 1], shifts[tag + 2], shifts[tag + 3]
            for at in range(here, here + channels * stride, stride):
                own = simd.load(padded, at)
                p, q = simd.load(padded, at + i) - own, simd.load(padded, at + j) - own
                r, s = simd.load(padded, at + k) - own, simd.load(padded, at + m) - own
                a, b, c, d = a + p * p, b + q * q, c + r * r, d + s * s
            w, x = simd.sort_key(a, mask, tag), simd.sort_key(b, mask, tag + 1)
            y, z = simd.sort_key(c, mask, tag + 2), simd.sort_key(d, mask, tag + 3)
            if not simd.below(simd.minimum(simd.minimum(w, x), simd.minimum(y, z)), bar):
                continue
            for slot in range(0, count * LANES, LANES):
                held = simd.load(best, slot)
                held, w = simd.minimum(held, w), simd.maximum(held, w)
                held, x = simd.minimum(held, x), simd.maximum(held, x)
                held, y = simd.minimum(held, y), simd.maximum(held, y)
                held, z = simd.minimum(held, z), simd.maximum(held, z)
                simd.store(best, slot, held)
        at, left = pixel + column, width - column
        simd.store_some(worst, at, left, simd.load(best, (count - 1) * LANES))
        for k in range(count):
            step = simd.take(steps, 0, simd.load(best, k * LANES) & mask)
            simd.store_some(index, k * pixels + at, left, step + lanes + at)


@kernel
def _tile(
    features: np.ndarray,
    corner: np.ndarray,
    offsets: np.ndarray,
    radii: np.ndarray,
    costs: np.ndarray,
    mask: int,
    index: np.ndarray,
    worst: np.ndarray,
) -> None:
    channels, depth, height, width = features.shape
    slices, rows = min(_TILE[0], depth - corner[0]), min(_TILE[1], height - corner[1])
    columns = min(_TILE[2], width - corner[2])
    stride = (columns + 2 * radii[2] + LANES + 16) // 32 * 32 + 16  # an odd number of cache lines
    padded = np.empty((slices + 2 * radii[0], rows + 2 * radii[1], channels, stride), np.float32)
    _fill(features, corner - radii, padded)
    line = channels * stride
    shifts, steps = np.empty(len(offsets), np.intp), np.zeros(mask + 1, np.int32)
    for i in range(len(offsets)):
        shifts[i] = (offsets[i, 0] * padded.shape[1] + offsets[i, 1]) * line + offsets[i, 2]
        steps[i] = (offsets[i, 0] * height + offsets[i, 1]) * width + offsets[i, 2]
    best = np.empty((len(index) + 1, LANES), np.int32)  # and the lanes' numbers
    for i in range(LANES):
        best[-1, i] = i
    for z in range(slices):
        for y in range(rows):
            first = ((z + radii[0]) * padded.shape[1] + y + radii[1]) * line + radii[2]
            pixel = ((corner[0] + z) * height + corner[1] + y) * width + corner[2]
            _row(padded, first, columns, shifts, steps, costs, mask, pixel, best, index, worst)


def nearest_in_window(
    features: Tensor, window: Window, locality: float, k: int
) -> tuple[Tensor, Tensor]:
    source, size, spare = array(features), features.shape[1:], -len(window.squares) % 4
    order, radii = np.arange(len(window.squares)), abs(window.offsets).max(0)
    if radii[0]:  # more rows than the cache holds: after the nearest, take each row once
        order[_NEAREST:] = _NEAREST + np.lexsort(window.offsets[_NEAREST:].T[::-1])
    offsets = np.pad(window.offsets[order], ((0, spare), (0, 0)))
    own = np.append(locality**2 * window.squares[order], [_OUTSIDE**2] * spare)
    costs = np.array([own, np.minimum.accumulate(own[::-1])[::-1]], np.float32)
    mask = 2 ** len(own).bit_length() - 1
    index, worst = np.empty((k, size.numel()), np.int32), np.empty(size.numel(), np.int32)
    corners = np.array(list(itertools.product(*map(range, (0, 0, 0), size, _TILE))))

    def task(i: int) -> None:
        _tile(source, corners[i], offsets, radii, costs, mask, index, worst)

    threads.run(task, len(corners), source.size * len(own))
    return torch.from_numpy(index), torch.from_numpy(worst.view(np.float32))
