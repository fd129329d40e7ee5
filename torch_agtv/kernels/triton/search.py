# mypy: disable-error-code="no-untyped-def"
"""The neighbour search. Each lane keeps its best candidates in registers, and distances are sums of
squared differences, never matrix products."""

import functools

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_agtv.kernels.plain.search import in_one_window
from torch_agtv.kernels.triton.launch import kernel, launch, packed, place, tile
from torch_agtv.kernels.triton.weights import rows_at


@triton.jit
def _none_yet(own, like, k, SLOTS: tl.constexpr):
    """(SLOTS, lanes) distances and neighbours. A slot beyond `k` is never the worst, so idles."""
    slot = tl.arange(0, SLOTS)[:, None]
    best = tl.where(slot < k, float("inf"), -1.0).to(like.dtype) + tl.zeros_like(like)[None, :]
    return best, (own[None, :] + tl.zeros_like(slot)).to(tl.int32)


@triton.jit
def _offered(best, neighbours, squares, end, real, SLOTS: tl.constexpr):
    worst, at = tl.max(best, 0, return_indices=True)
    taken = (tl.arange(0, SLOTS)[:, None] == at[None, :]) & (real & (squares < worst))[None, :]
    return tl.where(taken, squares[None, :], best), tl.where(
        taken, end.to(tl.int32)[None, :], neighbours
    )


@triton.jit
def _store_in_order(out, stride, best, neighbours, own, real, k, SLOTS: tl.constexpr):
    best = tl.where(best < 0, float("inf"), best)
    rank = 0
    while rank < k:
        least, at = tl.min(best, 0, return_indices=True)
        chosen = tl.arange(0, SLOTS)[:, None] == at[None, :]
        end = tl.where(least < float("inf"), tl.sum(tl.where(chosen, neighbours, 0), 0), own)
        tl.store(out + rank * stride, end.to(tl.int32), real)
        best = tl.where(chosen, float("inf"), best)
        rank += 1


@kernel
def window_kernel(
    out, pixels: tl.int64, worst, features, offsets, costs, candidates: tl.int64, k: tl.int64,
    channels: tl.int64, slices: tl.int64, height: tl.int64, width: tl.int64,
    BLOCK: tl.constexpr, WIDTH: tl.constexpr, SLOTS: tl.constexpr,
):  # fmt: skip
    """All lanes take the same offset at a time, so they read a run of each channel."""
    sample, pixel, real = place(pixels, BLOCK)
    z, y, x = pixel // (height * width), pixel // width % height, pixel % width
    channel = tl.arange(0, WIDTH)[:, None]
    planes, used = features + (sample * channels + channel) * pixels, channel < channels
    planes += pixel[None, :]  # so that a compiler sees the runs, and lays its lanes along them
    own = tl.load(planes, used & real[None, :], other=0)
    best, neighbours = _none_yet(pixel, tl.sum(own, 0), k, SLOTS)
    turn = 0
    while turn < candidates:
        offset = offsets + 3 * (sample * candidates + turn)
        deep, down, across = z + tl.load(offset), y + tl.load(offset + 1), x + tl.load(offset + 2)
        inside = real & (deep >= 0) & (deep < slices) & (down >= 0) & (down < height)
        inside &= (across >= 0) & (across < width)
        step = (tl.load(offset) * height + tl.load(offset + 1)) * width + tl.load(offset + 2)
        end = pixel + step
        away = tl.load(planes + step, used & inside[None, :], other=0) - own
        squares = tl.sum(away * away, 0) + tl.load(costs + sample * candidates + turn)
        best, neighbours = _offered(best, neighbours, squares, end, inside, SLOTS)
        turn += 1
    tl.store(worst + sample * pixels + pixel, tl.max(best, 0), real)
    _store_in_order(
        out + sample * k * pixels + pixel, pixels, best, neighbours, pixel, real, k, SLOTS
    )


@kernel
def runs_kernel(
    out, count: tl.int64, points, rows, firsts, stops, length: tl.int64, k: tl.int64,
    channels: tl.int64, BLOCK: tl.constexpr, WIDTH: tl.constexpr, SLOTS: tl.constexpr,
):  # fmt: skip
    """A run ends at its `stops`, or has that `length`. Lanes of one run read the same point."""
    _, item, real = place(count, BLOCK)
    row = item if rows is None else tl.load(rows + item, real, other=0)
    own = rows_at(points, row, real, channels, WIDTH)
    at = tl.load(firsts + item, real, other=0)
    stop = at + length if stops is None else tl.load(stops + item, real, other=0)
    best, neighbours = _none_yet(row, tl.sum(own, 1), k, SLOTS)
    left = tl.max(stop - at, 0)
    while left > 0:
        live = real & (at < stop)
        away = rows_at(points, at, live, channels, WIDTH) - own
        best, neighbours = _offered(best, neighbours, tl.sum(away * away, 1), at, live, SLOTS)
        at += 1
        left -= 1
    _store_in_order(out + item * k, 1, best, neighbours, row, real, k, SLOTS)


def search_windows(
    features: Tensor, offsets: Tensor, costs: Tensor, k: int
) -> tuple[Tensor, Tensor]:
    batch, pixels = len(features), features.shape[2:].numel()
    index = features.new_empty(batch, k, pixels, dtype=torch.int32)
    worst, (width, slots, block) = features.new_empty(batch, pixels), tile(features.shape[1], k)
    operands = worst, *packed(features, offsets, costs), costs.shape[1], k, *features.shape[1:]
    launch(window_kernel, index, pixels, *operands, BLOCK=block, WIDTH=width, SLOTS=slots)
    return index, worst


nearest_in_window = functools.partial(in_one_window, search_windows)


def _in_runs(
    points: Tensor, rows: Tensor | None, first: Tensor, stop: Tensor | None, length: int, k: int
) -> Tensor:
    out = first.new_empty(1, len(first), k, dtype=torch.int32)
    operands = *packed(points, rows, first, stop), length, k, points.shape[1]
    width, slots, block = tile(points.shape[1], k)
    launch(runs_kernel, out, len(first), *operands, BLOCK=block, WIDTH=width, SLOTS=slots)
    return out[0]


def search_runs(points: Tensor, first: Tensor, stop: Tensor, size: int, k: int) -> Tensor:
    return _in_runs(points, None, first, stop, size, k)


def closest(points: Tensor, rows: Tensor, first: Tensor, count: int) -> Tensor:
    return _in_runs(points, rows, first, None, count, 1).squeeze(1) - first
