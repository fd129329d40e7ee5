"""The dense parts of the neighbour search, in float32. `plain.search` states what each does."""

import numpy as np
import torch
from torch import Tensor

from torch_agtv.kernels import threads
from torch_agtv.kernels.cpu import simd
from torch_agtv.kernels.cpu.compiler import array, kernel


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
    neighbours, squares = np.empty(count + offered, np.int32), np.empty(count + offered, np.float32)
    for n in range(start, stop):
        pixel = rows[n]
        for k in range(count):
            neighbours[k] = index[k, pixel]
        for m in range(offered):
            neighbours[count + m] = pixel if candidates[n, m] < 0 else candidates[n, m]
        for m in range(count + offered):
            squares[m] = simd.squared_distance(points, pixel, neighbours[m])
        for m in range(1, count + offered):
            other, square = neighbours[m], squares[m]
            if m >= count:
                if square >= squares[count - 1]:
                    continue
                known = other == pixel
                for k in range(count):
                    known |= neighbours[k] == other
                if known:
                    continue
            slot = min(m, count - 1)
            while slot > 0 and squares[slot - 1] > square:
                neighbours[slot], squares[slot] = neighbours[slot - 1], squares[slot - 1]
                slot -= 1
            neighbours[slot], squares[slot] = other, square
        for k in range(count):
            index[k, pixel] = neighbours[k]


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
        choice, least = 0, simd.squared_distance(points, rows[n], first[n])
        for i in range(1, count):
            square = simd.squared_distance(points, rows[n], first[n] + i)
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
