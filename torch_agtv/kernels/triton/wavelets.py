# mypy: disable-error-code="no-untyped-def"
"""Haar's whole dual step within tiles, and a level of any wavelet along one axis."""

import functools
import math
from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from torch_agtv.kernels import bands
from torch_agtv.kernels.triton.launch import kernel, launch, packed, place

_SIDE = 2**bands.TILED_LEVELS


@triton.jit
def _butterfly(values, position, size, low, LEVEL: tl.constexpr, STRIDE: tl.constexpr):
    """Sums and differences of the `low` band's pairs along one axis, in place; its own inverse."""
    count: tl.constexpr = values.shape[0]
    pairs = tl.reshape(values, [count // (2 * STRIDE), 2, STRIDE])
    second = tl.arange(0, 2)[None, :, None] == 1
    sums = tl.sum(pairs, 1)[:, None, :]
    differences = tl.sum(tl.where(second, -pairs, pairs), 1)[:, None, :]
    made = tl.reshape(tl.where(second, differences, sums), [count]) * 0.7071067811865476
    return tl.where(low & ((position | (1 << LEVEL)) < size), made, values)


@triton.jit
def _haar_level(
    values, z, y, x, slices, height, width,
    LEVEL: tl.constexpr, DEEP: tl.constexpr, TALL: tl.constexpr, WIDE: tl.constexpr,
):  # fmt: skip
    low = ((z | y | x) & ((1 << LEVEL) - 1)) == 0
    values = _butterfly(values, x, width, low, LEVEL, 1 << LEVEL)
    values = _butterfly(values, y, height, low, LEVEL, WIDE << LEVEL)
    if DEEP > 1:
        values = _butterfly(values, z, slices, low, LEVEL, (TALL * WIDE) << LEVEL)
    return values


@triton.jit
def _in_bands(position, size, level, LEVELS: tl.constexpr):
    """Where the coefficient that a tile holds at `position` is stored, along one axis."""
    index, lows = position >> level, (size + (2 << level) - 1) >> (level + 1)
    return tl.where(level == LEVELS, index, (index >> 1) + (index & 1) * lows)


@kernel
def haar_kernel(
    out, items: tl.int64, adjoints, images, duals, steps, bounds,
    slices: tl.int64, height: tl.int64, width: tl.int64, BLOCK: tl.constexpr, RELAX: tl.constexpr,
    LEVELS: tl.constexpr, DEEP: tl.constexpr, TALL: tl.constexpr, WIDE: tl.constexpr,
):  # fmt: skip
    """A program transforms one tile, steps its coefficients, and transforms them back."""
    sample, item, _ = place(items, BLOCK)
    index, within = item // BLOCK, tl.arange(0, BLOCK)
    across, down = (width + WIDE - 1) // WIDE, (height + TALL - 1) // TALL
    x = index % across * WIDE + within % WIDE
    y = index // across % down * TALL + within // WIDE % TALL
    z = index // (across * down) * DEEP + within // (TALL * WIDE)
    real, first = (z < slices) & (y < height) & (x < width), sample * slices
    voxel = ((first + z) * height + y) * width + x
    values, level = tl.load(images + voxel, real, other=0), tl.zeros_like(x)
    for up in tl.static_range(LEVELS):
        values = _haar_level(values, z, y, x, slices, height, width, up, DEEP, TALL, WIDE)
        level += (((z | y | x) & ((2 << up) - 1)) == 0).to(level.dtype)
    at = (first + _in_bands(z, slices, level, LEVELS)) * height
    at = (at + _in_bands(y, height, level, LEVELS)) * width + _in_bands(x, width, level, LEVELS)
    before, bound = tl.load(duals + at, real, other=0), tl.load(bounds + sample)
    inside = tl.minimum(tl.maximum(before + tl.load(steps + sample) * values, -bound), bound)
    values = before + RELAX * (inside - before)
    tl.store(out + at, values, real)
    for back in tl.static_range(LEVELS - 1, -1, -1):
        values = _haar_level(values, z, y, x, slices, height, width, back, DEEP, TALL, WIDE)
    tl.store(adjoints + voxel, values, real)


def wavelet_step(
    wavelet: Any, image: Tensor, dual: Tensor, step: Tensor, bound: Tensor, relax: float
) -> tuple[Tensor, Tensor]:
    """For Haar's `wavelet` alone, with up to `bands.TILED_LEVELS`."""
    size = (1, *image.shape[1:])[-3:]
    out, adjoint = image.new_empty(image.shape), image.new_empty(image.shape)
    sides = (_SIDE, _SIDE, 32) if size[0] > 1 else (1, _SIDE, 64)
    items = math.prod(-(-length // side) * side for length, side in zip(size, sides, strict=True))
    settings: dict[str, Any] = dict(zip(("DEEP", "TALL", "WIDE"), sides, strict=True))
    settings |= {"BLOCK": math.prod(sides), "LEVELS": wavelet.depth(image.shape[1:])}
    operands = adjoint, *packed(image, dual, step, bound), *size
    launch(haar_kernel, out, items, *operands, RELAX=relax, **settings)
    return out, adjoint


@kernel
def level_kernel(
    out, items: tl.int64, band, filters, taps: tl.int64, height: tl.int64, width: tl.int64,
    length: tl.int64, spacing: tl.int64, stride: tl.int64,
    out_sample: tl.int64, out_slice: tl.int64, out_row: tl.int64,
    in_sample: tl.int64, in_slice: tl.int64, in_row: tl.int64,
    BLOCK: tl.constexpr, INVERSE: tl.constexpr,
):  # fmt: skip
    """A step along the axis is `spacing` in items, and `stride` in `band`."""
    sample, item, real = place(items, BLOCK)
    z, y, x = item // (height * width), item // width % height, item % width
    own, half, spare = item // spacing % length, length // 2, length % 2
    line = band + sample * in_sample + z * in_slice + y * in_row + x - own * stride
    carried = own == tl.where(spare == 1, 2 * half if INVERSE else half, -1)
    total = tl.load(line + (half if INVERSE else 2 * half) * stride, real & carried, other=0)
    live, reach = real & ~carried, taps // 2 - 1
    tap = 0
    while tap < taps:
        if INVERSE:  # the taps take turns at the low band and the high one
            high, delay = tap % 2, tap // 2
            at = ((own + reach) // 2 - delay + half) % half + high * (half + spare)
            weight = tl.load(filters + high * taps + tap - high + (own + reach) % 2)
        else:
            upper = (own >= half).to(tl.int64)
            at = (2 * (own - upper * (half + spare) + half) + tap - reach) % (2 * half)
            weight = tl.load(filters + upper * taps + tap)
        total += weight * tl.load(line + at * stride, live, other=0)
        tap += 1
    tl.store(out + sample * out_sample + z * out_slice + y * out_row + x, total, real)


def _level(band: Tensor, out: Tensor, filters: Tensor, axis: int, inverse: bool) -> None:
    along = band.shape[axis], band.shape[axis + 1 :].numel(), band.stride(axis)
    strides = (each.stride(at) for each in (out, band) for at in (0, -3, -2))
    operands = band, filters, filters.shape[1], *band.shape[-2:], *along, *strides
    launch(level_kernel, out, band.shape[1:].numel(), *operands, INVERSE=inverse)


wavelet = volume_wavelet = functools.partial(bands.transform, _level)
