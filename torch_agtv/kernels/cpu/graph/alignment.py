"""The direction of each edge of a table. `plain.alignment` is the formula."""

import math

import numpy as np
import torch
from torch import Tensor

from torch_agtv.kernels import threads
from torch_agtv.kernels.cpu.compiler import array, kernel


@kernel
def _rows(
    neighbours: np.ndarray,
    height: int,
    cos: float,
    sin: float,
    start: int,
    stop: int,
    out: np.ndarray,
) -> None:
    """Products and floors in float64 stand in for divisions, which would not be vectorised."""
    width = neighbours.shape[2]
    per_row, per_slice = 1 / width, 1 / height
    for k in range(len(neighbours)):
        for row in range(start, stop):
            line, result = neighbours[k, row], out[k, row]
            own_z, own_y = row // height, row % height
            for column in range(width):
                end_row = np.floor((line[column] + 0.5) * per_row)
                end_z = np.floor((end_row + 0.5) * per_slice)
                z, y = end_z - own_z, end_row - end_z * height - own_y
                x = line[column] - end_row * width - np.int32(column)
                along, across = (y * cos + x * sin) ** 2, (x * cos - y * sin) ** 2
                result[column] = (along - across) / (along + across + z * z + 1e-6)


def alignment(index: Tensor, size: tuple[int, ...], view: float, dtype: torch.dtype) -> Tensor:
    out = torch.empty_like(index, dtype=dtype, memory_format=torch.contiguous_format)
    neighbours, made = (
        array(each).reshape(*index.shape[:2], -1, size[-1]) for each in (index, out)
    )

    def task(i: int, start: int, stop: int) -> None:
        _rows(neighbours[i], size[-2], math.cos(view), math.sin(view), start, stop, made[i])

    threads.run_ranges(task, len(neighbours), neighbours.shape[2], 4 * neighbours.size)
    return out
