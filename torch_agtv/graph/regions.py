"""Adapts the graph to what each region of the image is like: flat, sharp, smooth or textured.

A few statistics of the iterate, over cells of 4 x 4 pixels and their surroundings, go through one
hidden layer. Its coefficients are learned with the other constants; zeros change nothing.
"""

import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torch_agtv.graph.options import GraphScales
from torch_agtv.graph.patches import blurred, by_slices, mirrored, mixed

_CELL = 4
_STATISTICS = ("slope", "root_slope", "bend", "trend", "value_in_spreads", "value")
INPUTS = (
    *(f"{reach}_{name}" for reach in ("cell", "near", "wide") for name in _STATISTICS),
    *("one", "noise", "rays", "missing", "early", "coupling"),
)


class Factors(NamedTuple):
    """Each is (B, *size), and one where the region is ordinary."""

    far: Tensor  # on the strength of the K-NN edges
    local: Tensor  # and of the edges to adjacent pixels
    far_distance: Tensor  # on their squared distances
    local_distance: Tensor
    residual: Tensor  # on the guide's share of the residual


COLUMNS = (*INPUTS, *Factors._fields)
"""Of the coefficients, which have a row for each hidden unit."""


def _silu(values: Tensor) -> Tensor:
    """torch's own rounds the end of each thread's share differently; `tanh` does not."""
    half = values / 2
    return torch.addcmul(half, half, half.tanh())


def _in_cells(images: Tensor) -> Tensor:
    """(B, H, W) or (B, D, H, W) to the means of its cells."""
    cell = [min(_CELL, side) for side in images.shape[-2:]]
    return functional.avg_pool2d(images, cell, ceil_mode=True)


def _statistics(image: Tensor, s: GraphScales) -> Tensor:
    """(B, 6, *cells): measures of slope and curvature in spreads, then of the value."""
    padded = mirrored(image / s.spread, 1)
    down, across = padded[..., 1:-1].diff(dim=-2), padded[..., 1:-1, :].diff(dim=-1)
    slope = down[..., 1:, :].square().addcmul(across[..., 1:], across[..., 1:]) + 1e-3
    bend = _in_cells((down.diff(dim=-2) + across.diff(dim=-1)).square()) + 1e-3
    value = _in_cells(image)
    trend = ((value - blurred(value)) / s.spread).square() + 1e-3
    powers = [_in_cells(slope), _in_cells(slope.sqrt()).square(), bend, trend]
    values = [(value / s.spread).asinh() / 2, value.asinh()]
    return torch.stack([*(each.log() / 3 + 0.5 for each in powers), *values], 1)


def factors(image: Tensor, s: GraphScales) -> Factors:
    own = by_slices(functools.partial(_statistics, s=s), image)
    if s.slices is not None:
        own = mixed(own, 2 * s.slices.coupling.unsqueeze(1))
    of_cells = functools.partial(_of_cells, s=s)
    planes = of_cells(own) if s.slices is None else by_slices(of_cells, own, growth=_CELL**2 // 2)
    return Factors._make(planes[..., : image.shape[-2], : image.shape[-1]].unbind(1))


def _of_cells(own: Tensor, s: GraphScales) -> Tensor:
    """From their statistics to the factors, along axis 1."""
    one = torch.ones_like(own[:, 0])
    near = blurred(own)
    wide = blurred(blurred(blurred(blurred(near))))
    noise, rays, *_, early = s.conditions
    told: list[Any] = [
        1,
        noise,
        rays,
        3 * s.missing,
        early,
        0 if s.slices is None else s.slices.coupling,
    ]
    inputs = torch.cat([own - near, near, wide - near, torch.stack([one * v for v in told], 1)], 1)
    hidden = _silu(inputs.movedim(1, -1) @ s.regional[:, : len(INPUTS)].T)
    made = (2 * (hidden @ s.regional[:, len(INPUTS) :] / 2).tanh()).exp().movedim(-1, 1)
    planes = made.flatten(1, -3).contiguous()
    planes = functional.interpolate(planes, scale_factor=_CELL, mode="bilinear")
    return planes.unflatten(1, made.shape[1:-2])
