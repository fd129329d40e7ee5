# mypy: disable-error-code="no-untyped-def"
"""Projection by ray; adjacent lanes read adjacent memory. See `kernels.rays`.

The images are first framed with zeros, so that the loop tests no bounds. Slices, of a stack or of a
batch, share each position and weight. A cone alone brings `firsts`.
"""

import math
from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_agtv.geometry import ConeBeam, Geometry
from torch_agtv.kernels.cache import cached
from torch_agtv.kernels.constants import constant
from torch_agtv.kernels.plain import cone
from torch_agtv.kernels.plain.projection import footprint_tables
from torch_agtv.kernels.rays import joseph_rays
from torch_agtv.kernels.triton.launch import (
    check_narrow,
    clamped,
    kernel,
    launch,
    packed,
    place,
    sharing,
)

UNROLL = tl.constexpr(4)


@kernel
def frame_images_kernel(
    out, items: tl.int64, images, count: tl.int64, run: tl.int64, margin: tl.int64,
    height: tl.int64, width: tl.int64, BLOCK: tl.constexpr,
):  # fmt: skip
    """A frame holds an image and then its transpose, so that every ray steps from line to line.

    Zeros fill one column before each line and two after it, and a last line. There are as many
    frames of zeros, times `margin`, around each `run` of images.
    """
    frame, item, real = place(items, BLOCK)
    turned = item >= (height + 1) * (width + 3)
    own = tl.where(turned, item - (height + 1) * (width + 3), item)
    stride = tl.where(turned, height, width) + 3
    line, column = own // stride, own % stride - 1
    y, x = tl.where(turned, column, line), tl.where(turned, line, column)
    z = frame % (run + 3 * margin) - margin + 0 * item
    image = frame // (run + 3 * margin) * run + z
    inside = (column >= 0) & (y < height) & (x < width) & (z >= 0) & (z < run) & (image < count)
    value = tl.load(images + (image * height + y) * width + x, real & inside, other=0)
    tl.store(out + frame * items + item, value, real)


@triton.jit
def _between_slices(column, height, slices, frame):
    height = clamped(height, slices)
    below = tl.floor(height)
    column += below.to(tl.int32).to(tl.int64) * frame
    low = tl.load(column)
    return low + (height - below) * (tl.load(column + frame) - low)


@kernel
def project_kernel(
    frames, items: tl.int64, out, rays, cosines, sines, numbers, firsts, slants, rises,
    count: tl.int64, views: tl.int64, rows: tl.int64, bins: tl.int64, slices: tl.int64,
    height: tl.int64, width: tl.int64, frame: tl.int64, BLOCK: tl.constexpr, SHARED: tl.constexpr,
):  # fmt: skip
    """A cone's programs go by detector row, so those that run together keep few slices in cache."""
    group, item, real = place(items, BLOCK)
    row, ray = tl.minimum(item, items - 1) // (views * bins), item % (views * bins)
    view, across = ray // bins, ray % bins
    steep = tl.load(rays + ray) > 0
    start, slope = tl.load(rays + views * bins + ray) + 1, tl.load(rays + 2 * views * bins + ray)
    length = tl.load(rays + 3 * views * bins + ray)
    stride = tl.where(steep, width, height).to(tl.int32) + 3
    at, edge = tl.where(steep, 0, (height + 1) * (width + 3)), (stride - 2).to(start.dtype)
    at, last = at.to(tl.int32), (at + tl.where(steep, height, width) * stride).to(tl.int32)
    shared = tl.arange(0, SHARED)[:, None]
    if firsts is None:
        frames += (group * SHARED + shared) * frame
    else:
        frames += group * (slices + 3) * frame
        inverse_source, top = tl.load(numbers + 2), (slices + 1).to(start.dtype)
        cos, sin = inverse_source * tl.load(cosines + view), inverse_source * tl.load(sines + view)
        rise = (row - tl.load(rises)) / tl.load(rises + 1)
        by_line, by_column = rise * tl.where(steep, cos, sin), rise * tl.where(steep, sin, cos)
        corner = rise * (1 + ((width - 1) * sin + (height - 1) * cos) / 2)
        corner += by_column + 1 - tl.load(firsts + view)
        length *= tl.load(slants + row * bins + across)
    total, line = tl.zeros([SHARED, BLOCK], start.dtype), tl.zeros([], start.dtype)
    lines = tl.maximum(height, width).to(start.dtype)
    while line < lines:
        for step in tl.static_range(UNROLL):
            position = clamped(start + (line + step) * slope, edge)
            cell = tl.floor(position)
            column = frames + (at + cell.to(tl.int32))[None, :]
            if firsts is None:
                left, right = tl.load(column), tl.load(column + 1)
            else:
                level = (corner - (line + step) * by_line - cell * by_column)[None, :]
                left = _between_slices(column, level, top, frame)
                right = _between_slices(column + 1, level - by_column[None, :], top, frame)
            total += left * (cell + 1 - position)[None, :]
            total += right * (position - cell)[None, :]
            at = tl.minimum(at + stride, last)
        line += UNROLL
    image = group * SHARED + shared
    sample, row = (image // rows, image % rows) if firsts is None else (image, row[None, :])
    where = ((sample * views + view[None, :]) * rows + row) * bins + across[None, :]
    tl.store(out + where, total * length[None, :], real[None, :] & (image < count))


@cached(8)
def _rays(plane: Geometry, device: torch.device, dtype: torch.dtype) -> Tensor:
    return constant(np.stack(joseph_rays(plane)), device, dtype)


def height_tables(geometry: Geometry, like: Tensor) -> list[Any]:
    is_cone = isinstance(geometry, ConeBeam)
    return cone.height_tables(geometry, like.device, like.dtype) if is_cone else [None] * 3


def volume_project(geometry: Geometry, volumes: Tensor) -> Tensor:
    """(B, D, H, W) to (B, views, rows, bins), by a cone or by the geometry of a slice."""
    plane, like, is_cone = (
        geometry.plane,
        (volumes.device, volumes.dtype),
        isinstance(geometry, ConeBeam),
    )
    (batch, slices, height, width), (views, bins) = volumes.shape, plane.sinogram_size
    rows, count = (geometry.sinogram_size[1], batch) if is_cone else (slices, batch * slices)
    shared, frame = (
        1 if is_cone else sharing(count),
        (height + 1) * (width + 3) + (width + 1) * (height + 3),
    )
    check_narrow("a slice with its transpose", frame)
    run = slices if is_cone else shared
    frames = volumes.new_empty(math.ceil(count / shared), run + 3 * is_cone, frame)
    sizes = batch * slices, run, int(is_cone), height, width
    launch(frame_images_kernel, frames.flatten(0, 1), frame, *packed(volumes), *sizes)
    cos, sin, *_, numbers = footprint_tables(plane, *like)
    tables = _rays(plane, *like), cos, sin, numbers, *height_tables(geometry, volumes)
    out, sizes = volumes.new_empty(batch, views, rows, bins), (count, views, rows, bins, slices)
    items = views * bins * (rows if is_cone else 1)
    launch(project_kernel, frames, items, out, *tables, *sizes, height, width, frame, SHARED=shared)
    return out


def project(geometry: Geometry, images: Tensor) -> Tensor:
    return volume_project(geometry, images.unsqueeze(1)).squeeze(2)


def cone_project(geometry: ConeBeam, volumes: Tensor, voxel_driven: bool = False) -> Tensor:
    """The transpose of FDK's last step runs once for each graph, and only in backward."""
    if voxel_driven:
        return cone.cone_project(geometry, volumes, True)
    return volume_project(geometry, volumes)
