"""Squared feature distances along a neighbour table, without a (K, N, C) temporary."""

import numpy as np
import torch
from torch import Tensor

from torch_agtv.kernels import threads
from torch_agtv.kernels.cpu.compiler import array, kernel
from torch_agtv.kernels.cpu.scatter import scatter
from torch_agtv.kernels.table import Table

_BLOCK = 256


@kernel
def _forward(points: np.ndarray, index: np.ndarray, start: int, stop: int, out: np.ndarray) -> None:
    for a in range(start, stop, _BLOCK):
        own = points[a:]
        for k in range(len(index)):
            ends, line = index[k, a : min(a + _BLOCK, stop)], out[k, a:]
            for i in range(len(ends)):
                total = points.dtype.type(0)
                for c in range(points.shape[1]):
                    change = points[ends[i], c] - own[i, c]
                    total += change * change
                line[i] = total


@kernel
def _backward(
    points: np.ndarray, index: np.ndarray, seed: np.ndarray, start: int, stop: int, out: np.ndarray
) -> None:
    for a in range(start, stop, _BLOCK):
        own, d_own = points[a:], out[a:]
        for k in range(len(index)):
            ends, line = index[k, a : min(a + _BLOCK, stop)], seed[k, a:]
            for i in range(len(ends)):
                twice = line[i] + line[i]
                for c in range(points.shape[1]):
                    push = twice * (points[ends[i], c] - own[i, c])
                    out[ends[i], c] += push
                    d_own[i, c] -= push


def distances(table: Table, points: Tensor) -> Tensor:
    """(B, N, C) to (B, K, N)."""
    source, index = array(points), array(table.index).view(np.uint32)
    out = np.empty(index.shape, source.dtype)

    def task(i: int, start: int, stop: int) -> None:
        _forward(source[i], index[i], start, stop, out[i])

    threads.run_ranges(task, len(source), source.shape[1], source.size * index.shape[1])
    return torch.from_numpy(out)


def distances_backward(table: Table, points: Tensor, d_out: Tensor) -> tuple[Tensor]:
    source, index, seed = array(points), array(table.index).view(np.uint32), array(d_out)

    def task(i: int, start: int, stop: int, total: np.ndarray) -> None:
        _backward(source[i], index[i], seed[i], start, stop, total)

    return (scatter(task, source, source.size * index.shape[1]),)
