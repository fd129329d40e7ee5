# mypy: disable-error-code="no-untyped-def"
"""Projection by ray and backprojection by voxel; adjacent lanes read adjacent memory.

One pair serves slices, stacks of them and cones, which alone bring `firsts`. See `kernels.rays`.
"""

import functools
from typing import Any

import numpy as np
import torch
import triton.language as tl
from torch import Tensor

from torch_agtv.geometry import ConeBeam, Geometry
from torch_agtv.kernels.cache import cached
from torch_agtv.kernels.constants import constant
from torch_agtv.kernels.plain import cone
from torch_agtv.kernels.plain.projection import footprint_tables, tap_count
from torch_agtv.kernels.rays import heights, joseph_rays
from torch_agtv.kernels.triton.launch import kernel, launch, packed, place


@kernel
def project_kernel(
    out, items: tl.int64, images, turned, rays, cosines, sines, numbers, firsts, slants, rises,
    views: tl.int64, rows: tl.int64, bins: tl.int64,
    slices: tl.int64, height: tl.int64, width: tl.int64, BLOCK: tl.constexpr,
):  # fmt: skip
    """`turned` holds each slice's transpose, so that every ray steps from line to line.

    Programs go by detector row, so those that run together keep a few slices in the cache.
    """
    sample, item, real = place(items, BLOCK)
    count, plane = views * bins, height * width
    row, ray = item // count, item % count
    view, across = ray // bins, ray % bins
    steep = tl.load(rays + ray) > 0
    start, slope = tl.load(rays + count + ray), tl.load(rays + 2 * count + ray)
    length = tl.load(rays + 3 * count + ray)
    lines = tl.where(real, tl.where(steep, height, width), 0).to(tl.int32)
    columns = tl.where(steep, width, height).to(tl.int32)
    image = tl.where(steep, images + 0 * item, turned + 0 * item) + sample * slices * plane
    if firsts is None:
        image += row * plane
    else:
        inverse_source, first = tl.load(numbers + 2), tl.load(firsts + view)
        cos, sin = inverse_source * tl.load(cosines + view), inverse_source * tl.load(sines + view)
        corner = 1 + ((width - 1) * sin + (height - 1) * cos) / 2
        by_line, by_column = tl.where(steep, cos, sin), tl.where(steep, sin, cos)
        rise = (row - tl.load(rises)) / tl.load(rises + 1)
        length *= tl.load(slants + row * bins + across, real, other=0)
    total = tl.zeros_like(start)
    line = 0
    while line < tl.maximum(height, width):
        position = start + line * slope
        for side in tl.static_range(2):
            cell = tl.floor(position) + side
            column = cell.to(tl.int32)
            hit = (line < lines) & (cell >= 0) & (column < columns)
            if firsts is None:
                value = tl.load(image + column, hit, other=0)
            else:
                at = rise * (corner - line * by_line - cell * by_column) - first
                hit, below = hit & (at > -1) & (at < slices), tl.floor(at)
                voxel = image + column + below.to(tl.int64) * plane
                low = tl.load(voxel, hit & (below >= 0), other=0)
                high = tl.load(voxel + plane, hit & (below < slices - 1), other=0)
                value = low + (at - below) * (high - low)
            total += value * (1 - tl.abs(position - cell))
        image += columns
        line += 1
    tl.store(out + ((sample * views + view) * rows + row) * bins + across, total * length, real)


@kernel
def backproject_kernel(
    out, items: tl.int64, sinograms, cosines, sines, reaches, lengths, sharpness, numbers,
    firsts, slants, rises, views: tl.int64, rows: tl.int64, bins: tl.int64,
    height: tl.int64, width: tl.int64, taps: tl.int64, row_taps: tl.int64,
    BLOCK: tl.constexpr, FALLOFF: tl.constexpr,
):  # fmt: skip
    """Its scalars come in `numbers` and `rises`, since float arguments would be float32."""
    sample, voxel, real = place(items, BLOCK)
    center, scale, inverse_source = tl.load(numbers), tl.load(numbers + 1), tl.load(numbers + 2)
    z = voxel // (height * width)
    x = (2 * (voxel % width) - width + 1).to(center.dtype) / 2
    y = (2 * (voxel // width % height) - height + 1).to(center.dtype) / 2
    total = tl.zeros_like(x)
    view = 0
    while view < views:
        sinogram = sinograms + (sample * views + view) * rows * bins
        cos, sin = tl.load(cosines + view), tl.load(sines + view)
        depth = 1 - inverse_source * (x * sin + y * cos)
        position = center + scale * (x * cos - y * sin) / depth
        half = tl.load(reaches + view) / depth if FALLOFF == 0 else 1
        lowest = tl.maximum(tl.floor(position - half) + 1, 0)
        if firsts is not None:
            stretch = tl.load(rises + 1) / depth
            landing = tl.load(rises) + (z + tl.load(firsts + view)) * stretch
            tall = stretch if FALLOFF == 0 else 1
            top = tl.maximum(tl.floor(landing - tall) + 1, 0)
        tap = 0
        while tap < taps:
            cell = lowest.to(tl.int32) + tap
            hit, away = real & (lowest + tap < bins), tl.abs(lowest + tap - position)
            if FALLOFF == 0:
                away *= depth * tl.load(sharpness + view * bins + cell, hit, other=0)
                weight = tl.load(lengths + view * bins + cell, hit, other=0)
            else:
                weight = 1 / depth if FALLOFF == 1 else 1 / (depth * depth)
            weight *= tl.maximum(1 - away, 0)
            if firsts is None:
                total += weight * tl.load(sinogram + z * bins + cell, hit, other=0)
            else:
                lift = 0
                while lift < row_taps:
                    row = top + lift
                    share = 1 - tl.abs(row - landing) / tall
                    seen, ray = hit & (share > 0) & (row < rows), row.to(tl.int64) * bins + cell
                    if FALLOFF == 0:
                        share *= tl.load(slants + ray, seen, other=0)
                    total += weight * share * tl.load(sinogram + ray, seen, other=0)
                    lift += 1
            tap += 1
        view += 1
    tl.store(out + sample * items + voxel, total, real)


@cached(8)
def _rays(plane: Geometry, device: torch.device, dtype: torch.dtype) -> Tensor:
    return constant(np.stack(joseph_rays(plane)), device, dtype)


def _height_tables(geometry: Geometry, like: Tensor) -> list[Any]:
    is_cone = isinstance(geometry, ConeBeam)
    return cone.height_tables(geometry, like.device, like.dtype) if is_cone else [None] * 3


def volume_project(geometry: Geometry, volumes: Tensor) -> Tensor:
    """(B, D, H, W) to (B, views, rows, bins), by a cone or by the geometry of a slice."""
    plane, like = geometry.plane, (volumes.device, volumes.dtype)
    (views, bins), (cos, sin, *_, numbers) = plane.sinogram_size, footprint_tables(plane, *like)
    rows = geometry.row_count if isinstance(geometry, ConeBeam) else volumes.shape[1]
    out = volumes.new_empty(len(volumes), views, rows, bins)
    tables = _rays(plane, *like), cos, sin, numbers, *_height_tables(geometry, volumes)
    sizes = views, rows, bins, *volumes.shape[1:]
    launch(project_kernel, out, views * rows * bins, *packed(volumes, volumes.mT), *tables, *sizes)
    return out


def volume_backproject(geometry: Geometry, sinograms: Tensor, falloff: int = 0) -> Tensor:
    """The transpose; or for a `falloff` of 1 or 2, interpolating backprojection."""
    plane, slices, row_taps = geometry.plane, sinograms.shape[2], 1
    if isinstance(geometry, ConeBeam):
        slices, row_taps = geometry.image_size[0], 2 if falloff else heights(geometry).taps
    out = sinograms.new_empty(len(sinograms), slices, *plane.image_size)
    tables = *footprint_tables(plane, out.device, out.dtype), *_height_tables(geometry, out)
    sizes = *sinograms.shape[1:], *plane.image_size, tap_count(plane, falloff), row_taps
    items = out.shape[1:].numel()
    launch(backproject_kernel, out, items, *packed(sinograms), *tables, *sizes, FALLOFF=falloff)
    return out


def project(geometry: Geometry, images: Tensor) -> Tensor:
    return volume_project(geometry, images.unsqueeze(1)).squeeze(2)


def voxel_backproject(geometry: Geometry, sinograms: Tensor, falloff: int) -> Tensor:
    return volume_backproject(geometry, sinograms.unsqueeze(2), falloff).squeeze(1)


backproject = functools.partial(voxel_backproject, falloff=0)


def cone_project(geometry: ConeBeam, volumes: Tensor, voxel_driven: bool = False) -> Tensor:
    """The transpose of FDK's last step runs once for each graph, and only in backward."""
    if voxel_driven:
        return cone.cone_project(geometry, volumes, True)
    return volume_project(geometry, volumes)


def cone_backproject(geometry: ConeBeam, sinograms: Tensor, voxel_driven: bool = False) -> Tensor:
    return volume_backproject(geometry, sinograms, 2 * voxel_driven)
