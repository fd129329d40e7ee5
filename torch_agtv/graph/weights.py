"""The weights of each penalty's edges, from the features at their ends."""

import math

import torch
from torch import Tensor

from torch_agtv import kernels
from torch_agtv.graph.features import Features
from torch_agtv.graph.gradient import TableGradient
from torch_agtv.graph.graph import root
from torch_agtv.graph.options import GraphOptions, GraphScales
from torch_agtv.graph.patches import as_points, coordinates
from torch_agtv.graph.search import detached
from torch_agtv.kernels.plain.graph import differences
from torch_agtv.kernels.table import Table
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
    options: GraphOptions,
    backend: str,
    near: Table,
    grid: Table,
    features: Features,
    s: GraphScales,
) -> tuple[TableGradient, ...]:
    """The default's two terms: on each pixel's K nearest, and on the adjacent pixels."""
    values, strengths = features
    points = as_points(values, s.locality.unsqueeze(1), backend)
    far = _falling(fused.distances(backend, near, points), s.tail)
    scale = s.far * (far.square().sum(1, keepdim=True) + 1e-4) ** (-s.balance / 2)
    far = _times(far, scale * strengths[:, :1])
    local = _falling(
        _times(fused.distances(backend, grid, points), s.local_width**-2), s.local_tail
    )
    local = _times(local, s.local * options.local * strengths[:, -1:])
    if s.missing > 0.01:
        far = far * _directional(values[:, 0], near, s.along_wedge, s)
        local = local * _directional(values[:, 0], grid, s.local_along_wedge, s)
    return TableGradient(near, far, True, backend), TableGradient(grid, local, True, backend)


def _times(values: Tensor, factor: Tensor) -> Tensor:
    """In place without autograd: fresh memory for a large table costs more than the product."""
    return values * factor if torch.is_grad_enabled() else values.mul_(factor)


def _falling(squares: Tensor, tail: Tensor) -> Tensor:
    """(1 + squares) to the power -tail; it may use up `squares`."""
    return _times(squares.log1p() if torch.is_grad_enabled() else squares.log1p_(), -tail).exp_()


def _directional(images: Tensor, table: Table, ratio: Tensor, s: GraphScales) -> Tensor:
    """`ratio` for edges along the mean ray, its inverse across; less for a narrow wedge."""
    row, column = coordinates(images).flatten(1)
    cos, sin = math.cos(s.mean_view), math.sin(s.mean_view)
    along, across = (
        differences(table, axis.expand(len(images), -1)).square()
        for axis in (row * cos + column * sin, column * cos - row * sin)
    )
    alignment = (along - across) / (along + across + 1e-6)
    return torch.exp(alignment * (ratio.log() * min(3 * s.missing, 1.5)))
