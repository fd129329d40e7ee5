# mypy: disable-error-code="no-untyped-def"
"""From the features at an edge's ends to its weight. A pixel's features are one row, read whole."""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_agtv.kernels.table import Table
from torch_agtv.kernels.triton.launch import kernel, launch, packed, place, tile


@triton.jit
def rows_at(points, rows, real, channels, WIDTH: tl.constexpr):
    """Of (N, channels) points, as a tile of (rows, WIDTH)."""
    channel = tl.arange(0, WIDTH)[None, :]
    where = points + rows[:, None].to(tl.int64) * channels + channel
    return tl.load(where, real[:, None] & (channel < channels), other=0)


@kernel
def distances_kernel(
    out, pixels: tl.int64, batch, index, count: tl.int64, channels: tl.int64,
    BLOCK: tl.constexpr, WIDTH: tl.constexpr,
):  # fmt: skip
    sample, pixel, real = place(pixels, BLOCK)
    points = batch + sample * pixels * channels
    own = rows_at(points, pixel, real, channels, WIDTH)
    k = 0
    while k < count:
        edge = (sample * count + k) * pixels + pixel
        away = rows_at(points, tl.load(index + edge, real, other=0), real, channels, WIDTH) - own
        tl.store(out + edge, tl.sum(away * away, 1), real)
        k += 1


@kernel
def distances_backward_kernel(
    out, pixels: tl.int64, batch, seeds, index, order, bounds, count: tl.int64, channels: tl.int64,
    BLOCK: tl.constexpr, WIDTH: tl.constexpr,
):  # fmt: skip
    """A pixel takes its own edges, and then those that end at it."""
    sample, pixel, real = place(pixels, BLOCK)
    points, base = batch + sample * pixels * channels, sample * count * pixels
    own = rows_at(points, pixel, real, channels, WIDTH)
    at = tl.load(bounds + sample * (pixels + 1) + pixel, real, other=0)
    arriving = tl.load(bounds + sample * (pixels + 1) + pixel + 1, real, other=0) - at
    total, steps = tl.zeros_like(own), count + tl.max(arriving, 0)
    k = 0
    while k < steps:
        live, comes = real & (k < count + arriving), k + 0 * at >= count
        edge = tl.load(order + base + at + (k - count), live & comes, other=0)
        edge = tl.where(comes, edge, k * pixels + pixel)
        other = tl.where(comes, edge % pixels, tl.load(index + base + edge, live, other=0))
        seed = tl.load(seeds + base + edge, live, other=0)
        total += 2 * seed[:, None] * (own - rows_at(points, other, live, channels, WIDTH))
        k += 1
    channel = tl.arange(0, WIDTH)[None, :]
    where = out + (sample * pixels + pixel[:, None]) * channels + channel
    tl.store(where, total, real[:, None] & (channel < channels))


@triton.jit
def _falling(squares, edge, real, stretch, tail):
    return tl.exp(-tail * tl.log(1 + stretch * tl.load(squares + edge, real, other=0)))


@kernel
def weights_kernel(
    out, pixels: tl.int64, squares, stretches, tails, balances, scales, strengths, count: tl.int64,
    BLOCK: tl.constexpr,
):  # fmt: skip
    sample, pixel, real = place(pixels, BLOCK)
    first, tail = sample * count * pixels + pixel, tl.load(tails + sample)
    stretch = tl.load(stretches + sample * pixels + pixel, real, other=0)
    strength = tl.load(strengths + sample * pixels + pixel, real, other=0)
    if balances is not None:
        norms = tl.zeros_like(stretch)
        k = 0
        while k < count:
            each = _falling(squares, first + k * pixels, real, stretch, tail)
            norms += each * each
            k += 1
        strength *= tl.exp(tl.log(norms + 1e-4) * tl.load(balances + sample) / -2)
    slot = 0
    while slot < count:
        weight = _falling(squares, first + slot * pixels, real, stretch, tail) * strength
        tl.store(
            out + first + slot * pixels, weight * tl.load(scales + sample * count + slot), real
        )
        slot += 1


@kernel
def alignment_kernel(
    out, edges: tl.int64, index, cosine, sine, pixels: tl.int64, height: tl.int64,
    width: tl.int64, BLOCK: tl.constexpr,
):  # fmt: skip
    sample, edge, real = place(edges, BLOCK)
    own, end = edge % pixels, tl.load(index + sample * edges + edge, real, other=0)
    cos, sin = tl.load(cosine), tl.load(sine)
    z = (end // (height * width) - own // (height * width)).to(cos.dtype)
    y = (end // width % height - own // width % height).to(cos.dtype)
    x = (end % width - own % width).to(cos.dtype)
    along, across = y * cos + x * sin, x * cos - y * sin
    value = (along * along - across * across) / (x * x + y * y + z * z + 1e-6)
    tl.store(out + sample * edges + edge, value, real)


def distances(table: Table, points: Tensor) -> Tensor:
    out, (_, count, pixels), channels = points.new_empty(table.shape), table.shape, points.shape[2]
    operands, (width, block) = packed(points, table.index), tile(channels)
    launch(distances_kernel, out, pixels, *operands, count, channels, BLOCK=block, WIDTH=width)
    return out


def distances_backward(table: Table, points: Tensor, seed: Tensor) -> tuple[Tensor]:
    out, (_, pixels, channels) = points.new_empty(points.shape), points.shape
    operands = *packed(points, seed, table.index, *table.incoming), table.shape[1], channels
    width, block = tile(channels)  # of which it holds twice as many
    launch(distances_backward_kernel, out, pixels, *operands, BLOCK=block // 2, WIDTH=width)
    return (out,)


def edge_weights(
    squares: Tensor,
    stretch: Tensor,
    tail: Tensor,
    balance: Tensor | None,
    scale: Tensor,
    strength: Tensor,
) -> Tensor:
    out, (_, count, pixels) = squares.new_empty(squares.shape), squares.shape
    operands = packed(squares, stretch, tail, balance, scale.expand(-1, count, -1), strength)
    launch(weights_kernel, out, pixels, *operands, count)
    return out


def alignment(index: Tensor, size: tuple[int, ...], view: float, dtype: torch.dtype) -> Tensor:
    out, (_, count, pixels) = index.new_empty(index.shape, dtype=dtype), index.shape
    direction = (out.new_full((1,), each(view)) for each in (math.cos, math.sin))
    operands = *packed(index), *direction, pixels, *size[-2:]
    launch(alignment_kernel, out, count * pixels, *operands)
    return out
