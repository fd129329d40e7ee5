"""The search within a window, a tile at a time. `plain.search` states what it does."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_agtv.kernels import threads
from torch_agtv.kernels.cpu import simd
from torch_agtv.kernels.cpu.compiler import array, kernel
from torch_agtv.kernels.cpu.graph import candidates
from torch_agtv.kernels.cpu.simd import WIDE, load_wide
from torch_agtv.kernels.window import Window


@kernel
def _tile(
    features: Any,
    size: tuple[int, int, int],
    corner: np.ndarray,
    search: Any,
    steps: np.ndarray,
    index: np.ndarray,
    worst: np.ndarray,
) -> None:
    (offsets, radii, costs, mask), (count, pixels) = search, index.shape
    padded, shifts, (slices, rows, columns) = candidates.filled(
        features, size, corner, offsets, radii
    )
    best = candidates.keys(columns, count)
    lanes = load_wide(np.arange(WIDE).astype(np.int32), 0)
    for z in range(slices):
        for y in range(rows):
            first = candidates.place(padded, radii, z, y, 0)
            candidates.keep_best(padded, first, columns, shifts, costs, mask, best)
            for x in range(0, columns, WIDE):
                at = ((corner[0] + z) * size[1] + corner[1] + y) * size[2] + corner[2] + x
                simd.store_some(
                    worst, at, columns - x, load_wide(best, x * count + (count - 1) * WIDE)
                )
                for k in range(count):
                    step = simd.take(steps, 0, load_wide(best, x * count + k * WIDE) & mask)
                    simd.store_some(index, k * pixels + at, columns - x, step + lanes + at)


def nearest_in_window(
    features: Tensor, window: Window, locality: float, k: int
) -> tuple[Tensor, Tensor]:
    (channels, *size), search = features.shape, candidates.plan(window, locality)[1]
    strides, (offsets, *_, mask) = (size[1] * size[2], size[2], 1), search
    source, corners = array(features).reshape(channels, -1), candidates.corners(size)
    read = source, np.tile(strides[:2], (channels, 1)), np.ones(channels, np.float32)
    steps = np.pad(offsets @ strides, (0, mask + 1 - len(offsets))).astype(np.int32)
    index, worst = np.empty((k, source.shape[1]), np.int32), np.empty(source.shape[1], np.int32)

    def task(i: int) -> None:
        _tile(read, tuple(size), corners[i], search, steps, index, worst)

    threads.run(task, len(corners), source.size * len(offsets))
    return torch.from_numpy(index), torch.from_numpy(worst.view(np.float32))
