# mypy: disable-error-code="no-untyped-def, assignment"
"""Backprojection by voxel; adjacent lanes read adjacent memory. See `kernels.rays`.

The views are first weighed, and framed with zeros, so that a tap is one load and the loop tests no
bounds. It has two taps or four along each axis; a wider footprint takes several passes. Slices, of
a stack or of a batch, share each position and weight. A cone alone has `ROW_TAPS`.
"""

import functools
import math

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_agtv.geometry import ConeBeam, Geometry
from torch_agtv.kernels.cache import cached
from torch_agtv.kernels.constants import constants
from torch_agtv.kernels.plain.projection import footprint_tables
from torch_agtv.kernels.rays import footprints, heights
from torch_agtv.kernels.triton.launch import (
    check_narrow,
    clamped,
    kernel,
    launch,
    packed,
    place,
    sharing,
)
from torch_agtv.kernels.triton.projection import height_tables

MARGIN = tl.constexpr(4)
"""Of zeros, on each side of a view: as many as a pass has taps at most."""


@kernel
def frame_views_kernel(
    out, items: tl.int64, sinograms, lengths, slants, count: tl.int64, run: tl.int64,
    margin: tl.int64, views: tl.int64, rows: tl.int64, bins: tl.int64, BLOCK: tl.constexpr,
):  # fmt: skip
    """A group has (views, rows, bins): a `run` of the batch's rows, with a `margin` around them."""
    group, item, real = place(items, BLOCK)
    line, across = item // (bins + 2 * MARGIN), item % (bins + 2 * MARGIN) - MARGIN
    view, own = line // (run + 2 * margin), line % (run + 2 * margin) - margin
    sample, row = (group * run + own) // rows, (group * run + own) % rows
    inside = real & (across >= 0) & (across < bins) & (own >= 0) & (own < run)
    inside &= group * run + own < count
    value = tl.load(
        sinograms + ((sample * views + view) * rows + row) * bins + across, inside, other=0
    )
    if lengths is not None:
        value *= tl.load(lengths + view * bins + across, inside, other=0)
    if slants is not None:
        value *= tl.load(slants + row * bins + across, inside, other=0)
    tl.store(out + group * items + item, value, real)


@triton.jit
def _hat(away, sharp):
    return clamped(1 - tl.abs(away) * sharp, 1)


@triton.jit
def _added(total, line, weights, FIRST: tl.constexpr, TAPS: tl.constexpr):
    for tap in tl.static_range(FIRST, TAPS):
        total += tl.load(line + tap) * weights[tap][None, :]
    return total


@kernel
def backproject_kernel(
    frames, items: tl.int64, out, per_view, sharpness, numbers, count: tl.int64, views: tl.int64,
    rows: tl.int64, bins: tl.int64, height: tl.int64, width: tl.int64, passes: tl.int64,
    lifts: tl.int64, BLOCK: tl.constexpr, SHARED: tl.constexpr, TAPS: tl.constexpr,
    ROW_TAPS: tl.constexpr, FAN: tl.constexpr, FALLOFF: tl.constexpr,
):  # fmt: skip
    """`rows` and `bins` count the margins. Scalars come in `numbers`, or they would be float32."""
    group, voxel, real = place(items, BLOCK)
    center, center_row, row_scale = tl.load(numbers), tl.load(numbers + 1), tl.load(numbers + 2)
    x = (2 * (voxel % width) - width + 1).to(center.dtype) / 2
    y = (2 * (voxel // width % height) - height + 1).to(center.dtype) / 2
    z, shrink = (voxel // (height * width)).to(center.dtype) * row_scale, 1 / row_scale
    last, last_row = (bins - MARGIN).to(center.dtype), (rows - MARGIN).to(center.dtype)
    shared, total = tl.arange(0, SHARED)[:, None], tl.zeros([SHARED, BLOCK], center.dtype)
    turn, stride = 0 * passes, bins.to(tl.int32)
    while turn < passes * lifts:
        skip, lift = (
            (turn % passes * TAPS + 1).to(x.dtype),
            (turn // passes * ROW_TAPS + 1).to(x.dtype),
        )
        frame, own, table = frames + (group * views * rows + shared) * bins, per_view, sharpness
        left = views.to(tl.int32)
        while left > 0:
            # Over the depth, this is the position.
            position = center + x * tl.load(own) + y * tl.load(own + 1)
            reach, depth, near = tl.load(own + 2), 1, 1
            if FAN:
                depth = 1 + x * tl.load(own + 5) + y * tl.load(own + 6)
                near = tl.math.rsqrt(depth * depth)
            if FALLOFF or (TAPS == 2 and not FAN):
                cell = tl.floor(clamped(position * near, last))
            else:
                cell = tl.floor(clamped((position - reach) * near + skip, last))
            at, away = cell.to(tl.int32), cell * depth - position
            if FALLOFF:
                scale = near if FALLOFF == 1 else near * near
                weights = _hat(away, near) * scale, _hat(away + depth, near) * scale
            elif FAN:
                own_ray = table + at
                weights = (
                    _hat(away, tl.load(own_ray)),
                    _hat(away + depth, tl.load(own_ray + 1)),
                    _hat(away + 2 * depth, tl.load(own_ray + 2)),
                    _hat(away + 3 * depth, tl.load(own_ray + 3)),
                )
            else:
                sharp = tl.load(own + 3)
                weights = (
                    _hat(away, sharp),
                    _hat(away + 1, sharp),
                    _hat(away + 2, sharp),
                    _hat(away + 3, sharp),
                )
            if ROW_TAPS:
                landing = center_row + (z + tl.load(own + 4)) * near
                slope = 1 if FALLOFF else depth * shrink
                lowest = landing - 1 if FALLOFF else landing - row_scale * near
                row = tl.floor(clamped(lowest + lift, last_row))
                at, away = at + row.to(tl.int32) * stride, row - landing
                for tap in tl.static_range(ROW_TAPS):
                    line = frame + (at + tap * stride)[None, :]
                    across = _added(tl.load(line) * weights[0][None, :], line, weights, 1, TAPS)
                    total += across * _hat(away + tap, slope)[None, :]
            else:
                total = _added(total, frame + at[None, :], weights, 0, TAPS)
            frame, own, table, left = frame + rows * bins, own + 7, table + bins, left - 1
        turn += 1
    image = group * SHARED + shared
    tl.store(out + image * items + voxel[None, :], total, real[None, :] & (image < count))


@cached(8)
def _tables(geometry: Geometry, device: torch.device, dtype: torch.dtype) -> list[Tensor]:
    """A row for each view, the framed sharpness of each ray, and three numbers.

    The row has the slopes in x and y of the position times the depth, the reach and its inverse,
    the first slice's height in rows, and the slopes of the depth.
    """
    f, margin = footprints(geometry.plane), MARGIN.value
    h = heights(geometry) if isinstance(geometry, ConeBeam) else None
    first, center_row, scale = (h.first, h.center, h.scale) if h else (0 * f.cos, 0, 1)
    center, nearer = f.center + margin, -f.inverse_source * np.stack([f.sin, f.cos])
    slopes = f.scale * np.stack([f.cos, -f.sin]) + center * nearer
    per_view = np.stack([*slopes, f.reach, 1 / f.reach, first * scale, *nearer], 1)
    numbers = center, center_row + margin, scale
    return constants(device, dtype, per_view, np.pad(f.sharpness, ((0, 0), (margin,) * 2)), numbers)


def volume_backproject(geometry: Geometry, sinograms: Tensor, falloff: int = 0) -> Tensor:
    """The transpose; or for a `falloff` of 1 or 2, interpolating backprojection."""
    (batch, views, rows, bins), plane, f = (
        sinograms.shape,
        geometry.plane,
        footprints(geometry.plane),
    )
    like, is_fan, margin = (sinograms.device, sinograms.dtype), f.inverse_source > 0, 0
    taps, row_taps = 2 if falloff or not (is_fan or f.reach.max() > 1) else 4, 0
    slices, count, lifts = rows, batch * rows, 1
    run = shared = sharing(count)
    if isinstance(geometry, ConeBeam):
        slices, count, margin, row_taps = geometry.image_size[0], batch, MARGIN.value, taps
        run, shared, lifts = rows, 1, 1 if falloff else math.ceil(heights(geometry).taps / taps)
    frames = sinograms.new_empty(
        math.ceil(count / shared), views, run + 2 * margin, bins + 2 * MARGIN.value
    )
    check_narrow("a view", frames.shape[2:].numel())
    weights = footprint_tables(plane, *like)[3], height_tables(geometry, sinograms)[1]
    given = *packed(sinograms), *([None] * 2 if falloff else weights)
    launch(
        frame_views_kernel,
        frames,
        frames[0].numel(),
        *given,
        batch * rows,
        run,
        margin,
        views,
        rows,
        bins,
    )

    out = sinograms.new_empty(batch, slices, *plane.image_size)
    passes = 1 if taps == 2 else math.ceil(f.taps / taps)
    sizes = count, *frames.shape[1:], *plane.image_size, passes, lifts
    kinds = {
        "SHARED": shared,
        "TAPS": taps,
        "ROW_TAPS": row_taps,
        "FAN": is_fan,
        "FALLOFF": falloff,
    }
    tables = _tables(geometry if margin else plane, *like)
    launch(
        backproject_kernel,
        frames,
        out.numel() // count,
        out,
        *tables,
        *sizes,
        **kinds,
        num_warps=1 if shared == 1 else 2,
    )
    return out


def voxel_backproject(geometry: Geometry, sinograms: Tensor, falloff: int) -> Tensor:
    return volume_backproject(geometry, sinograms.unsqueeze(2), falloff).squeeze(1)


backproject = functools.partial(voxel_backproject, falloff=0)


def cone_backproject(geometry: ConeBeam, sinograms: Tensor, voxel_driven: bool = False) -> Tensor:
    return volume_backproject(geometry, sinograms, 2 * voxel_driven)
