"""The dense parts of the neighbour search, in float32. `plain.search` states what each does."""

import numpy as np
import torch
from torch import Tensor

from torch_agtv.kernels import threads
from torch_agtv.kernels.cpu import simd
from torch_agtv.kernels.cpu.compiler import array, kernel
from torch_agtv.kernels.cpu.graph.distances import squared_distance
from torch_agtv.kernels.cpu.simd import LANES
from torch_agtv.kernels.window import window_offsets

_BAND = 16
_OUTSIDE = 1e15
_LARGEST_KEY = 2**31 - 1


@kernel
def _window(
    padded: np.ndarray,
    radius: int,
    width: int,
    shifts: np.ndarray,
    steps: np.ndarray,
    costs: np.ndarray,
    mask: int,
    top: int,
    index: np.ndarray,
    worst: np.ndarray,
) -> None:
    """Eight pixels keep their best keys sorted; a key is a distance tagged with its offset.

    Offsets go four at a time, so that they share loads and their sums do not wait for each other.
    A window's four quarters are alike, so none is left over.
    """
    _, channels, stride = padded.shape
    count = len(index)
    best = np.empty((count, LANES), np.int32)
    for row in range(len(padded) - 2 * radius):
        for column in range(0, width, LANES):
            here = (row + radius) * channels * stride + column + radius
            for slot in range(0, count * LANES, LANES):
                simd.store(best, slot, simd.splat(best, _LARGEST_KEY))
            for tag in range(0, len(costs), 4):
                a, b = simd.splat(padded, costs[tag]), simd.splat(padded, costs[tag + 1])
                c, d = simd.splat(padded, costs[tag + 2]), simd.splat(padded, costs[tag + 3])
                bar = simd.load(best, (count - 1) * LANES)
                if not simd.below(simd.sort_key(a, mask, tag), bar):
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
            for i in range(min(LANES, width - column)):
                pixel = (top + row) * width + column + i
                worst[pixel] = best[count - 1, i]
                for k in range(count):
                    index[k, pixel] = pixel + steps[best[k, i] & mask]


@kernel
def _merge(
    points: np.ndarray,
    rows: np.ndarray,
    candidates: np.ndarray,
    start: int,
    stop: int,
    index: np.ndarray,
) -> None:
    """All distances come first, in a loop with no branch, so that their cache misses overlap."""
    count, offered = len(index), candidates.shape[1]
    ends, squares = np.empty(count + offered, np.int32), np.empty(count + offered, np.float32)
    for n in range(start, stop):
        pixel = rows[n]
        for k in range(count):
            ends[k] = index[k, pixel]
        for m in range(offered):
            ends[count + m] = pixel if candidates[n, m] < 0 else candidates[n, m]
        for m in range(count + offered):
            squares[m] = squared_distance(points, pixel, ends[m])
        for m in range(1, count + offered):
            other, square = ends[m], squares[m]
            if m >= count:
                if square >= squares[count - 1]:
                    continue
                known = other == pixel
                for k in range(count):
                    known |= ends[k] == other
                if known:
                    continue
            slot = min(m, count - 1)
            while slot > 0 and squares[slot - 1] > square:
                ends[slot], squares[slot] = ends[slot - 1], squares[slot - 1]
                slot -= 1
            ends[slot], squares[slot] = other, square
        for k in range(count):
            index[k, pixel] = ends[k]


def nearest_in_window(
    features: Tensor, locality: float, k: int, radius: int
) -> tuple[Tensor, Tensor]:
    channels, height, width = features.shape
    source, offsets = features.numpy().transpose(1, 0, 2), window_offsets(radius)
    costs = (locality**2 * (offsets**2).sum(1)).astype(np.float32)
    mask = 2 ** len(offsets).bit_length() - 1
    index, worst = np.empty((k, height * width), np.int32), np.empty(height * width, np.int32)
    stride = width + 2 * radius + LANES
    moves = offsets @ (channels * stride, 1), offsets @ (width, 1)

    def task(band: int) -> None:
        first, last = _BAND * band - radius, min(_BAND * (band + 1), height) + radius
        padded = np.full((last - first, channels, stride), _OUTSIDE, "f4")
        inside = source[max(first, 0) : last]
        padded[max(-first, 0) :][: len(inside), :, radius : radius + width] = inside
        _window(padded, radius, width, *moves, costs, mask, _BAND * band, index, worst)

    threads.run(task, -(-height // _BAND), source.size * len(offsets))
    return torch.from_numpy(index), torch.from_numpy(worst.view(np.float32))


def merge_candidates(points: Tensor, rows: Tensor, candidates: Tensor, index: Tensor) -> None:
    operands = array(points), array(rows), array(candidates.int())

    def task(start: int, stop: int) -> None:
        _merge(*operands, start, stop, index.numpy())

    threads.run_blocks(task, len(rows), candidates.numel() * points.shape[1])


@kernel
def _closest(
    points: np.ndarray,
    rows: np.ndarray,
    first: np.ndarray,
    count: int,
    start: int,
    stop: int,
    out: np.ndarray,
) -> None:
    for n in range(start, stop):
        choice, least = 0, squared_distance(points, rows[n], first[n])
        for i in range(1, count):
            square = squared_distance(points, rows[n], first[n] + i)
            choice, least = i if square < least else choice, min(square, least)
        out[n] = choice


def closest(points: Tensor, rows: Tensor, first: Tensor, count: int) -> Tensor:
    operands, out = (array(points), array(rows), array(first), count), np.empty(len(rows), np.int64)
    work = len(rows) * count * points.shape[1]
    threads.run_blocks(lambda start, stop: _closest(*operands, start, stop, out), len(rows), work)
    return torch.from_numpy(out)


@kernel
def _mutual(rows: np.ndarray, start: int, stop: int, out: np.ndarray) -> None:
    count = rows.shape[1]
    for pixel in range(start, stop):
        for k in range(count):
            simd.prefetch(rows, rows[min(pixel + 2, stop - 1), k] * count)
            end, found = np.uint64(rows[pixel, k]), False
            for m in range(count):
                found |= rows[end, m] == pixel
            out[pixel, k] = found


def mutual(index: Tensor) -> Tensor:
    rows = array(index.T)
    out = np.empty(rows.shape, np.bool_)
    threads.run_blocks(lambda a, b: _mutual(rows, a, b, out), len(rows), rows.size * len(index))
    return torch.from_numpy(out).T
