"""Arithmetic on a neighbour table. Autograd differentiates these as they stand."""

import math

import torch
from torch import Tensor

from torch_agtv.kernels.table import Table


def at_ends(table: Table, values: Tensor) -> Tensor:
    """The value at each edge's far end: (B, N) to (B, K, N)."""
    return values.gather(1, table.index.flatten(1).long()).view(table.index.shape)


def differences(table: Table, values: Tensor) -> Tensor:
    return at_ends(table, values) - values.unsqueeze(1)


def arriving(table: Table, flow: Tensor) -> Tensor:
    """The sum over the edges that end at each pixel: (B, K, N) to (B, N)."""
    total = flow.new_zeros(len(flow), flow.shape[2])
    for ends, part in zip(table.index.unbind(1), flow.unbind(1), strict=True):
        total = total.scatter_add(1, ends.long(), part)
    return total


def dual_step(
    table: Table,
    image: Tensor,
    dual: Tensor,
    gain: Tensor,
    radius: Tensor,
    relax: float,
    grouped: bool,
    reuse: bool = False,
) -> tuple[Tensor, Tensor]:
    """Ascend along `D image`, project on the ball of `radius`, relax; return that and `Dᵀ` of it.

    `D` is `gain * differences`. The ball is the l2 ball of each pixel's edges if `grouped`, and an
    interval for each edge if not. `image` and `radius` are (B, N); `dual` and `gain` are (B, K, N).
    """
    moved, bound = dual + gain * differences(table, image), radius.unsqueeze(1)
    if grouped:
        squares = moved.square().sum(1, keepdim=True)
        outside = squares > bound.square()
        inside = moved * torch.where(outside, bound * torch.where(outside, squares, 1).rsqrt(), 1)
    else:
        inside = clip(moved, bound)
    new = dual.lerp(inside, relax)
    flow = gain * new
    return new, arriving(table, flow) - flow.sum(1)


def distances(table: Table, points: Tensor) -> Tensor:
    """The squared distance along each edge: (B, N, C) to (B, K, N)."""
    rows = [
        (points.gather(1, ends.long().unsqueeze(2).expand_as(points)) - points).square().sum(2)
        for ends in table.index.unbind(1)
    ]
    return torch.stack(rows, 1)


def degrees(table: Table, gain: Tensor) -> Tensor:
    """The sum of `gain` squared over the edges at each pixel: (B, K, N) to (B, N)."""
    weights = gain.square()
    return weights.sum(1) + arriving(table, weights)


def rows(features: Tensor, place: Tensor) -> Tensor:
    """Join (B, C, N) and (B, A, N) as (B, N, C + A and zeros), up to a multiple of eight."""
    channels = torch.cat([features, place], 1)
    return torch.nn.functional.pad(channels.mT, (0, -channels.shape[1] % 8)).contiguous()


def clip(values: Tensor, bound: Tensor) -> Tensor:
    """Clamp to ±bound. `torch.clamp` loses the bound's gradient where the bound is zero."""
    if not (torch.is_grad_enabled() and bound.requires_grad):
        return values.clamp(min=-bound).clamp(max=bound)
    return torch.where(values.abs() > bound, values.sign() * bound, values)


def alignment(index: Tensor, size: tuple[int, ...], view: float, dtype: torch.dtype) -> Tensor:
    """For each edge of a table: 1 if it runs along the rays of that view, -1 if across them in
    its slice, and 0 if straight through the slices."""
    own = torch.arange(index.shape[2], dtype=index.dtype, device=index.device)
    (height, width), cos, sin = size[-2:], math.cos(view), math.sin(view)
    z = (index // (height * width) - own // (height * width)).to(dtype)
    y = (index // width % height - own // width % height).to(dtype)
    x = (index % width - own % width).to(dtype)
    along, across = (y * cos + x * sin).square(), (x * cos - y * sin).square()
    return (along - across) / (along + across + z.square() + 1e-6)
