"""Squared feature distances along a neighbour table, without a (K, N, C) temporary."""

import numpy as np
import torch
from torch import Tensor

from torch_agtv.kernels import threads
from torch_agtv.kernels.cpu import simd
from torch_agtv.kernels.cpu.compiler import array, kernel
from torch_agtv.kernels.cpu.graph import grid
from torch_agtv.kernels.cpu.graph.scatter import scatter
from torch_agtv.kernels.cpu.simd import LANES
from torch_agtv.kernels.table import Grid, Table

_BLOCK = 32
_AHEAD = 64  # later pixels have their neighbours about as much later


@kernel
def _forward(points: np.ndarray, index: np.ndarray, start: int, stop: int, out: np.ndarray) -> None:
    for a in range(start, stop, _BLOCK):
        for k in range(len(index)):
            neighbours, line = index[k, a : min(a + _BLOCK, stop)], out[k, a:]
            for i in range(len(neighbours)):
                simd.prefetch(points, (neighbours[i] + np.uint64(_AHEAD)) * points.shape[1])
                line[i] = simd.squared_distance(points, a + i, neighbours[i])


@kernel
def _backward(
    points: np.ndarray, index: np.ndarray, seed: np.ndarray, start: int, stop: int, out: np.ndarray
) -> None:
    length = points.shape[1]
    for a in range(start, stop, _BLOCK):
        for k in range(len(index)):
            neighbours, line = index[k, a : min(a + _BLOCK, stop)], seed[k, a:]
            for i in range(len(neighbours)):
                for c in range(0, length, LANES):
                    own, other = (a + i) * length + c, neighbours[i] * length + c
                    push = (simd.load(points, other) - simd.load(points, own)) * (2 * line[i])
                    simd.store(out, other, simd.load(out, other) + push)
                    simd.store(out, own, simd.load(out, own) - push)


def distances(table: Table, points: Tensor) -> Tensor:
    """(B, N, C) to (B, K, N); C is a multiple of eight."""
    if isinstance(table, Grid):
        return grid.distances(table, points)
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
