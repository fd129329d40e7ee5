"""The weights of each penalty's edges, from the features of the pixels that they join."""

import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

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
from torch_agtv.torch_internals import tree_map_only

_PIXELS_AT_ONCE = 2**15  # a megabyte for each temporary, which the C heap can soon use again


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


def says_of(own: Tensor, lent: Tensor, count: int) -> Tensor:
    """(objects, components, components): how far each one's edges follow each one's features."""
    is_own = torch.eye(count, dtype=torch.bool, device=own.device)
    return torch.where(is_own, own.view(-1, count, 1), lent.view(-1, 1, count))


def heavy_tailed(
    run: Callable[..., Any],
    options: GraphOptions,
    backend: str,
    near: Table,
    grid: Grid,
    features: Features,
    s: GraphScales,
    says: Tensor | None,
) -> tuple[TableGradient, ...]:
    """The default's two terms: on each pixel's K nearest, and on the adjacent pixels."""
    s = tree_map_only(Tensor, lambda each: each.reshape(-1, 1, 1), s)
    (values, strengths, stretch, _), z = features, s.slices
    localities = per_axis(s.locality, 1 if z is None else z.thickness, len(grid.size))
    points = as_points(values, localities, backend)
    far, local = (fused.distances(backend, table, points) for table in (near, grid))
    del points
    if says is not None:  # only those that took the same neighbours have the same edges
        leaders = says.argmax(2, keepdim=True)
        far, local = _borrowed(far, says * (leaders == leaders.mT)), _borrowed(local, says)
    inputs: tuple[Tensor | None, ...] = far, stretch[0], s.tail, s.balance, s.far, strengths[0]
    far = _edge_weights(run, backend, inputs)
    if (wedge := s.wedge) is not None:
        along = _alignment(near, grid, wedge.mean_view, s.far, backend)
        far = times(far, times(along, wedge.power * s.along_wedge.log()).exp_())
    scale = adjacent_scales(options, s)
    inputs = local, stretch[1] / s.local_width**2, s.local_tail, None, scale, strengths[1]
    local = _edge_weights(run, backend, inputs)
    return TableGradient(near, far, True, backend), TableGradient(grid, local, True, backend)


def adjacent_scales(options: GraphOptions, s: GraphScales) -> Tensor:
    """Of each edge of a `Grid`, along axis 1."""
    ways = [torch.ones_like(s.local)] * 2  # down a column, and along a row
    if (wedge := s.wedge) is not None:
        ways = [s.local_along_wedge ** (sign * wedge.power * wedge.cosine) for sign in (1, -1)]
    ways = ways if s.slices is None else [s.slices.across, *ways]
    return torch.cat([*ways, *ways[::-1]], 1) * (s.local * options.local)


def _borrowed(distances: Tensor, shares: Tensor) -> Tensor:
    shares = shares / shares.sum(2, keepdim=True)
    return (shares @ distances.reshape(*shares.shape[:2], -1)).view(distances.shape)


def _edge_weights(run: Callable[..., Any], backend: str, inputs: tuple[Any, ...]) -> Tensor:
    """Where backward recomputes, some pixels at a time, so that their tape stays small."""
    formula = functools.partial(fused.formula, "edge_weights", backend)
    if run is operator.call or not (inputs[0].is_cpu and inputs[0].requires_grad):
        return formula(inputs)
    pixels = inputs[0].shape[2]
    parts = (
        each.split(_PIXELS_AT_ONCE, 2)
        if each is not None and each.shape[2] == pixels
        else itertools.repeat(each)
        for each in inputs
    )
    return torch.cat([run(formula, part) for part in zip(*parts, strict=False)], 2)


def _alignment(table: Table, grid: Grid, mean_view: Any, like: Tensor, backend: str) -> Tensor:
    find, views = kernels.kernel("alignment", backend, grid.device), np.ravel(mean_view).tolist()

    def of_all(index: Tensor, like: Tensor) -> Tensor:
        parts = zip(index.chunk(len(views)), views, strict=True)
        found = [find(some, grid.size, view, like.dtype) for some, view in parts]
        return found[0] if len(found) == 1 else torch.cat(found)

    return detached(of_all, table.index, like)
