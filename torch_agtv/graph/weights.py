"""The weights of each penalty's edges, from the features at their ends."""

import math

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torch_agtv import kernels
from torch_agtv.graph.features import Features
from torch_agtv.graph.gradient import TableGradient
from torch_agtv.graph.graph import root
from torch_agtv.graph.options import GraphOptions, GraphScales
from torch_agtv.graph.patches import as_points, per_axis
from torch_agtv.graph.search import detached
from torch_agtv.kernels.plain.graph import times
from torch_agtv.kernels.table import Grid, Table
from torch_agtv.operators import fused


def shares(table: Table, backend: str) -> Tensor:
    """Factors that average W with its transpose, and keep each edge in one direction only."""
    index = table.index
    find = kernels.kernel("mutual", backend, index.device)
    mutual = detached(lambda tables: torch.stack([find(each) for each in tables]), index)
    own = torch.arange(index.shape[2], dtype=index.dtype, device=index.device)
    return torch.where(mutual, index > own, 0.5)


def gaussian(table: Table, points: Tensor, width: Tensor | float, backend: str) -> Tensor:
    """The paper's exp(-d²/σ²), where σ is `width` times the mean distance to a neighbour."""
    squares = fused.distances(backend, table, points)
    sigma = width * root(squares).mean((1, 2), keepdim=True)
    return torch.exp(-squares / sigma.square().clamp(min=1e-18))


def heavy_tailed(
    options: GraphOptions, backend: str, near: Table, grid: Grid, features: Features, s: GraphScales
) -> tuple[TableGradient, ...]:
    """The default's two terms: on each pixel's K nearest, and on the adjacent pixels."""
    s = tree_map_only(Tensor, lambda each: each.reshape(-1, 1, 1), s)
    (values, strengths, stretch, _), z = features, s.slices
    localities = per_axis(s.locality, 1 if z is None else z.thickness, len(grid.size))
    points = as_points(values, localities, backend)
    far, local = (fused.distances(backend, table, points) for table in (near, grid))
    del points
    inputs: tuple[Tensor | None, ...] = far, stretch[0], s.tail, s.balance, s.far, strengths[0]
    far = fused.formula("edge_weights", backend, inputs)
    ways = [torch.ones_like(s.local)] * 2  # down a column, and along a row
    if s.missing > 0.01:
        power = min(3 * s.missing, 1.5)
        far = times(
            far, times(_alignment(near, grid, s, backend), power * s.along_wedge.log()).exp_()
        )
        ways = [
            s.local_along_wedge ** (sign * power * math.cos(2 * s.mean_view)) for sign in (1, -1)
        ]
    ways = ways if z is None else [z.across, *ways]
    scale = torch.cat([*ways, *ways[::-1]], 1) * (s.local * options.local)
    inputs = local, stretch[1] / s.local_width**2, s.local_tail, None, scale, strengths[1]
    local = fused.formula("edge_weights", backend, inputs)
    return TableGradient(near, far, True, backend), TableGradient(grid, local, True, backend)


def _alignment(table: Table, grid: Grid, s: GraphScales, backend: str) -> Tensor:
    find = kernels.kernel("alignment", backend, grid.device)
    return detached(
        lambda index, like: find(index, grid.size, s.mean_view, like.dtype), table.index, s.far
    )
