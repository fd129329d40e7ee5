"""The weight at each pixel of a neighbour table. `plain.degrees` is the formula."""

import numpy as np
from torch import Tensor

from torch_agtv.kernels.cpu.compiler import array, kernel
from torch_agtv.kernels.cpu.graph import grid
from torch_agtv.kernels.cpu.graph.scatter import scatter
from torch_agtv.kernels.plain.graph import at_neighbours
from torch_agtv.kernels.table import Grid, Table


@kernel
def _degrees(index: np.ndarray, gain: np.ndarray, start: int, stop: int, out: np.ndarray) -> None:
    own = out[start:stop]
    for k in range(len(index)):
        neighbours, line = index[k, start:stop], gain[k, start:stop]
        for i in range(len(neighbours)):
            own[i] += line[i] ** 2
        for i in range(len(neighbours)):
            out[neighbours[i]] += line[i] ** 2


def degrees(table: Table, gain: Tensor) -> Tensor:
    if isinstance(table, Grid):
        return grid.degrees(table, gain)
    index, source = array(table.index).view(np.uint32), array(gain)

    def task(i: int, start: int, stop: int, total: np.ndarray) -> None:
        _degrees(index[i], source[i], start, stop, total)

    return scatter(task, source[:, 0], 4 * source.size)


def degrees_backward(table: Table, gain: Tensor, d_out: Tensor) -> tuple[Tensor]:
    return (at_neighbours(table, d_out).add_(d_out.unsqueeze(1)).mul_(gain).mul_(2),)
