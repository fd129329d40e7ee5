"""Arithmetic on a neighbour table. Autograd differentiates these as they stand."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_agtv.kernels.plain.memory import part, pieces
from torch_agtv.kernels.table import Table
from torch_agtv.torch_internals import in_forward_mode


def _indices(neighbours: Tensor) -> Tensor:
    """Flat. Under `jacfwd`, torch 2.6 takes 64-bit ones only."""
    return neighbours.flatten().long() if in_forward_mode() else neighbours.flatten()


def at_neighbours(table: Table, values: Tensor) -> Tensor:
    """The value at each edge's far end: (B, N) to (B, K, N)."""
    return values.flatten().index_select(0, _indices(table.neighbours)).view(table.shape)


def differences(table: Table, values: Tensor) -> Tensor:
    return at_neighbours(table, values) - values.unsqueeze(1)


def arriving(table: Table, flow: Tensor) -> Tensor:
    """The sum over the edges that end at each pixel: (B, K, N) to (B, N)."""
    total = flow.new_zeros(len(flow) * flow.shape[2])
    return total.index_add(0, _indices(table.neighbours), flow.flatten()).view(len(flow), -1)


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
    """The dual update, and `Dᵀ` of it: step along `D image`, project on a ball, and relax.

    `D` is `gain * differences`. The ball is the l2 ball of each pixel's edges if `grouped`, and an
    interval for each edge if not. `image` and `radius` are (B, N); `dual` and `gain` are (B, K, N).
    """
    moved, bound = dual.addcmul(gain, differences(table, image)), radius.unsqueeze(1)
    new = dual.lerp(_in_ball(moved, bound) if grouped else clip(moved, bound), relax)
    flow = gain * new
    return new, arriving(table, flow) - flow.sum(1)


def scaled_dual_step(table: Table, scale: Tensor, image: Tensor, *rest: Any, **reuse: Any) -> Any:
    """`dual_step` on the image times `scale`, which is (B, 1)."""
    return dual_step(table, scale * image, *rest, **reuse)


def _in_ball(values: Tensor, bound: Tensor) -> Tensor:
    if not torch.is_grad_enabled():  # half the launches, but no derivative where both are zero
        norms = torch.linalg.vector_norm(values, dim=1, keepdim=True)
        return values * (bound / norms.maximum(bound).clamp_min_(1e-30))
    squares = values.square().sum(1, keepdim=True)
    outside = squares > bound.square()
    return values * torch.where(outside, bound * torch.where(outside, squares, 1).rsqrt(), 1)


def distances(table: Table, points: Tensor) -> Tensor:
    """The squared distance along each edge: (B, N, C) to (B, K, N)."""
    flat, own, found = points.flatten(0, 1), points.unsqueeze(1), []
    for some in pieces(table.shape[1], points.numel(), points):
        neighbours = part(table.neighbours, 1, some)
        far = flat.index_select(0, _indices(neighbours)).view(*neighbours.shape, -1)
        found.append((far - own).square().sum(3))
    return found[0] if len(found) == 1 else torch.cat(found, 1)


def edge_weights(
    squares: Tensor,
    stretch: Tensor,
    tail: Tensor,
    balance: Tensor | None,
    scale: Tensor,
    strength: Tensor,
) -> Tensor:
    """(1 + stretch squares) to the power -tail, times `scale` and `strength`.

    With a `balance`, each pixel's weights are divided by that power of their norm. `squares` is
    (B, K, N), and may be used up. `stretch` and `strength` are (B, 1, N); `scale` is (B, K, 1) or,
    like the rest, (B, 1, 1).
    """
    squares = times(squares, stretch)
    weights = times(squares.log1p() if torch.is_grad_enabled() else squares.log1p_(), -tail).exp_()
    if balance is None:
        return times(times(weights, scale), strength)
    norms = weights.square().sum(1, keepdim=True)
    evened = ((norms + 1e-4).log() * (-balance / 2)).exp()  # `pow` rounds by the thread count
    return times(weights, scale * evened * strength)


def times(values: Tensor, factor: Tensor) -> Tensor:
    """In place without autograd: fresh memory for a large table costs more than the product."""
    return values * factor if torch.is_grad_enabled() else values.mul_(factor)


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
    height, width = size[-2:]
    z = (index // (height * width) - own // (height * width)).to(dtype)
    y = (index // width % height - own // width % height).to(dtype)
    x = (index % width - own % width).to(dtype)
    return along_view(z, y, x, view)


def along_view(z: Any, y: Any, x: Any, view: float) -> Any:
    """The `alignment` of such offsets."""
    cos, sin = math.cos(view), math.sin(view)
    along, across = (y * cos + x * sin) ** 2, (x * cos - y * sin) ** 2
    return (along - across) / (along + across + z**2 + 1e-6)
