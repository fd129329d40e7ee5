# mypy: disable-error-code="no-untyped-def"
"""Projection by ray and backprojection by pixel; adjacent lanes read adjacent memory.

Triton reads a kernel's annotations as its own types, so kernels carry only those.
"""

import functools

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_agtv.geometry import Geometry
from torch_agtv.kernels.constants import constant
from torch_agtv.kernels.plain.projection import footprint_tables
from torch_agtv.kernels.rays import footprints, joseph_rays
from torch_agtv.kernels.triton.launch import launch


@triton.jit
def project_kernel(out, images, rays, count, height, width, blocks, BLOCK: tl.constexpr):
    """`images` holds each image and then its transpose, so every ray steps from row to row."""
    sample = (tl.program_id(0) // blocks).to(tl.int64)
    ray = tl.program_id(0) % blocks * BLOCK + tl.arange(0, BLOCK)
    real = ray < count
    steep = tl.load(rays + ray, real, other=0) > 0
    start = tl.load(rays + count + ray, real, other=0)
    slope = tl.load(rays + 2 * count + ray, real, other=0)
    rows, columns = tl.where(steep, height, width), tl.where(steep, width, height)
    image = images + (2 * sample + tl.where(steep, 0, 1)) * height * width
    total = tl.zeros_like(start)
    row = 0
    while (row < height) | (row < width):
        position = start + row * slope
        cell = tl.floor(position)
        column, inside = cell.to(tl.int32), real & (row < rows)
        at = image + row * columns + column
        left = tl.load(at, inside & (column >= 0) & (column < columns), other=0)
        right = tl.load(at + 1, inside & (column >= -1) & (column < columns - 1), other=0)
        total += left + (position - cell) * (right - left)
        row += 1
    length = tl.load(rays + 3 * count + ray, real, other=0)
    tl.store(out + sample * count + ray, total * length, real)


@triton.jit
def backproject_kernel(
    out,
    sinograms,
    cosines,
    sines,
    reaches,
    sharpness,
    numbers,
    views,
    bins,
    height,
    width,
    taps,
    blocks,
    BLOCK: tl.constexpr,
    FALLOFF: tl.constexpr,
):
    """See `Footprints`. Its scalars come in `numbers`, since float arguments would be float32."""
    sample = (tl.program_id(0) // blocks).to(tl.int64)
    pixel = tl.program_id(0) % blocks * BLOCK + tl.arange(0, BLOCK)
    real = pixel < height * width
    center, scale, inverse_source = tl.load(numbers), tl.load(numbers + 1), tl.load(numbers + 2)
    x = tl.where(real, 2 * (pixel % width) - width + 1, 0).to(center.dtype) / 2
    y = tl.where(real, 2 * (pixel // width) - height + 1, 0).to(center.dtype) / 2
    total = tl.zeros_like(x)
    view = 0
    while view < views:
        cos, sin = tl.load(cosines + view), tl.load(sines + view)
        depth = 1 - inverse_source * (x * sin + y * cos)
        position = center + scale * (x * cos - y * sin) / depth
        half = tl.load(reaches + view) / depth if FALLOFF == 0 else 1
        first = tl.maximum(tl.floor(position - half) + 1, 0)
        tap = 0
        while tap < taps:
            cell = first.to(tl.int32) + tap
            hit, away = real & (cell < bins), tl.abs(first + tap - position)
            value = tl.load(sinograms + (sample * views + view) * bins + cell, hit, other=0)
            if FALLOFF == 0:
                away *= depth * tl.load(sharpness + view * bins + cell, hit, other=0)
            elif FALLOFF == 1:
                value /= depth
            else:
                value /= depth * depth
            total += value * tl.maximum(1 - away, 0)
            tap += 1
        view += 1
    tl.store(out + sample * height * width + pixel, total, real)


@functools.lru_cache(maxsize=8)
def _tables(geometry: Geometry, device: torch.device, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    f = footprints(geometry)
    numbers = np.array([f.center, f.scale, f.inverse_source])
    return constant(np.stack(joseph_rays(geometry)), device, dtype), constant(
        numbers, device, dtype
    )


def project(geometry: Geometry, images: Tensor) -> Tensor:
    rays = _tables(geometry, images.device, images.dtype)[0]
    both = torch.stack([images.flatten(1), images.mT.flatten(1)], 1).contiguous()
    out = images.new_empty(len(images), *geometry.sinogram_size)
    count = rays.numel() // 4
    launch(project_kernel, out, count, both, rays, count, *geometry.image_size)
    return out


def smear(geometry: Geometry, sinograms: Tensor, falloff: int) -> Tensor:
    """Interpolating backprojection for a `falloff` of 1 or 2, and Joseph's transpose for 0."""
    cos, sin, reach, length, sharpness = footprint_tables(
        geometry, sinograms.device, sinograms.dtype
    )
    numbers = _tables(geometry, sinograms.device, sinograms.dtype)[1]
    data = (sinograms if falloff else sinograms * length).contiguous()
    taps = min(2 if falloff else footprints(geometry).taps, geometry.det_count)
    (height, width), out = geometry.image_size, data.new_empty(len(data), *geometry.image_size)
    launch(
        backproject_kernel,
        out,
        height * width,
        data,
        cos,
        sin,
        reach,
        sharpness,
        numbers,
        *geometry.sinogram_size,
        height,
        width,
        taps,
        FALLOFF=falloff,
    )
    return out


backproject = functools.partial(smear, falloff=0)
