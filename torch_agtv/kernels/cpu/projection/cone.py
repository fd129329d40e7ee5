"""A cone's two projector pairs, with the axis in the lanes.

A column of voxels lands on a few columns of the detector, with the weights of its plane's pixel.
Along them it is only stretched, so the lanes read a short run and permute it.
"""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_agtv.geometry import ConeBeam
from torch_agtv.kernels import threads
from torch_agtv.kernels.cpu import simd
from torch_agtv.kernels.cpu.compiler import array, inlined, kernel
from torch_agtv.kernels.cpu.simd import LANES
from torch_agtv.kernels.rays import footprints, heights

_BEFORE, _AFTER = 8, 32  # zeros around each column, which a run may read
_TILE = 8  # columns along each side, which stay in the cache while the views pass
_VIEWS = 8  # that are projected in one pass over the volume


def _stretcher(take: Any, taps: int) -> Any:
    """Adds to `out[j]` the hat's taps of `source`, which begin just past `start + j * step`."""

    @inlined
    def stretch(
        source: Any,
        at: Any,
        start: Any,
        step: Any,
        sharp: Any,
        ramp: Any,
        out: Any,
        to: Any,
        first: Any,
        last: Any,
    ) -> None:
        steps, one = simd.load(ramp, 0) * step, simd.splat(out, sharp)
        for j in range(first, last, LANES):
            low = start + _BEFORE + j * step
            base = int(low)
            ahead = steps + (low - base)
            whole = simd.floor(ahead)
            index, past = simd.to_index(whole), (ahead - whole) * one
            total = simd.load(out, to + j)
            if taps == 2:  # so `sharp` is at least one
                total = total + take(source, at + base + 1, index) * simd.maximum(
                    simd.minimum(one - past, past + (2 - one)), 0
                )
                total = total + take(source, at + base + 2, index) * simd.maximum(
                    past + (2 - 2 * one), 0
                )
            else:
                for tap in range(1, taps + 1):
                    rise = tap * one - past
                    weight = simd.maximum(simd.minimum(rise, 2 - rise), 0)
                    total = total + take(source, at + base + tap, index) * weight
            simd.store(out, to + j, total)

    return stretch


_two_of_8, _two_of_16, _three_of_16, _four_of_16 = (
    _stretcher(*each)
    for each in ((simd.take8, 2), (simd.take16, 2), (simd.take16, 3), (simd.take16, 4))
)


@inlined
def _stretch(
    source: Any,
    at: Any,
    count: Any,
    origin: Any,
    step: Any,
    sharp: Any,
    ramp: Any,
    out: Any,
    to: Any,
    first: Any,
    last: Any,
) -> None:
    """`out[to + j] += Σ source[at + k] hat((k - origin - j * step) * sharp)`, for `count` k."""
    start = origin - 1 / sharp
    if sharp >= 1 and step < 0.9999:
        _two_of_8(source, at, start, step, sharp, ramp, out, to, first, last)
    elif sharp >= 1 and step < 2.14:
        _two_of_16(source, at, start, step, sharp, ramp, out, to, first, last)
    elif sharp >= 2 / 3 and step < 2.14:
        _three_of_16(source, at, start, step, sharp, ramp, out, to, first, last)
    elif sharp >= 0.5 and step < 2.14:
        _four_of_16(source, at, start, step, sharp, ramp, out, to, first, last)
    else:
        for j in range(first, last):
            middle, total = origin + j * step, 0.0
            for k in range(
                max(0, math.ceil(middle - 1 / sharp)),
                min(count, math.floor(middle + 1 / sharp) + 1),
            ):
                total += source[at + _BEFORE + k] * (1 - abs(k - middle) * sharp)
            out[to + j] += total


@kernel
def _sweep(
    volume: np.ndarray,
    detector: np.ndarray,
    sizes: tuple[int, int],
    per_view: np.ndarray,
    per_ray: np.ndarray,
    numbers: tuple[float, ...],
    back: bool,
    smear: bool,
    tiles: tuple[int, int],
    views: tuple[int, int],
) -> None:
    """`volume` is (H, W, slices) and `detector` (views, bins, rows), each with room for zeros."""
    (height, width, tall), (_, bins, long), (slices, rows) = volume.shape, detector.shape, sizes
    center, scale, inverse_source, center_row, row_scale = numbers
    voxels, pixels = volume.reshape(-1), detector.reshape(-1)
    column, ramp = np.zeros(long, volume.dtype), np.arange(LANES).astype(volume.dtype)
    across = -(-width // _TILE)
    for tile in range(*tiles):
        top, left = tile // across * _TILE, tile % across * _TILE
        for view in range(*views):
            cos, sin, reach, lowest = per_view[view]
            for r in range(top, min(top + _TILE, height)):
                for c in range(left, min(left + _TILE, width)):
                    x, y = c - (width - 1) / 2, r - (height - 1) / 2
                    depth = 1 - inverse_source * (x * sin + y * cos)
                    near = 1 / depth
                    place, spread = (
                        center + scale * (x * cos - y * sin) * near,
                        1.0 if smear else reach * near,
                    )
                    low, high = (
                        max(0, math.floor(place - spread) + 1),
                        min(bins, math.ceil(place + spread)),
                    )
                    # Slice k lands on row `landing + k * zoom`.
                    zoom, shrink = row_scale * near, depth * (1 / row_scale)
                    landing, fringe = center_row + lowest * zoom, 1.0 if smear else zoom
                    first = max(0, math.floor(landing - fringe) + 1)
                    last = min(rows, math.ceil(landing + (slices - 1) * zoom + fringe))
                    if low >= high or first >= last:
                        continue
                    own = (r * width + c) * tall
                    if not back:
                        sharp = zoom if smear else 1.0
                        _stretch(
                            voxels,
                            own,
                            slices,
                            -landing * shrink,
                            shrink,
                            sharp,
                            ramp,
                            column,
                            _BEFORE,
                            first,
                            last,
                        )
                    for k in range(low, high):
                        away = abs(k - place)
                        if smear:
                            weight = (1 - away) * near * near
                        else:
                            weight = (1 - away * depth * per_ray[view, k, 1]) * per_ray[view, k, 0]
                        if weight <= 0:
                            continue
                        line, lanes = (view * bins + k) * long, simd.splat(column, weight)
                        if back:
                            for j in range(first + _BEFORE, last + _BEFORE, LANES):
                                simd.store(
                                    column,
                                    j,
                                    simd.load(column, j) + lanes * simd.load(pixels, line + j),
                                )
                        else:
                            for j in range(first + _BEFORE, last + _BEFORE, LANES):
                                simd.store(
                                    pixels,
                                    line + j,
                                    simd.load(pixels, line + j) + lanes * simd.load(column, j),
                                )
                    if back:
                        begin = max(0, math.floor((-fringe - landing) * shrink) + 1)
                        end = min(slices, math.ceil((rows - 1 + fringe - landing) * shrink))
                        sharp = 1.0 if smear else shrink
                        _stretch(
                            column,
                            0,
                            rows,
                            landing,
                            zoom,
                            sharp,
                            ramp,
                            voxels,
                            own + _BEFORE,
                            begin,
                            end,
                        )
                    for j in range(first + _BEFORE, last + _BEFORE, LANES):
                        simd.store(column, j, simd.splat(column, 0))


@kernel
def _weave(
    flat: np.ndarray, factors: np.ndarray, back: bool, start: int, stop: int, columns: np.ndarray
) -> None:
    """Copy (count, length, places) to (count, places, length) with zeros around; or `back`."""
    (_, length, places), spans = flat.shape, -(-flat.shape[2] // 16)
    for ticket in range(start, stop):
        plane, lines, left = flat[ticket // spans], columns[ticket // spans], ticket % spans * 16
        for top in range(0, length, 8):
            for place in range(left, min(left + 16, places)):
                for k in range(top, min(top + 8, length)):
                    factor = factors[k, place] if len(factors) else 1
                    if back:
                        plane[k, place] = lines[place, _BEFORE + k] * factor
                    else:
                        lines[place, _BEFORE + k] = plane[k, place] * factor


@functools.lru_cache(maxsize=4)
def _tables(geometry: ConeBeam) -> tuple[np.ndarray, np.ndarray, tuple[float, ...]]:
    f, h = footprints(geometry.plane), heights(geometry)
    numbers = tuple(map(float, (f.center, f.scale, f.inverse_source, h.center, h.scale)))
    return (
        np.stack([f.cos, f.sin, f.reach, h.first], 1),
        np.stack([f.length, f.sharpness], 2),
        numbers,
    )


def _one(
    geometry: ConeBeam, volume: np.ndarray, sinogram: np.ndarray, back: bool, smear: bool
) -> None:
    (slices, height, width), (views, rows, bins) = volume.shape, sinogram.shape
    columns, detector = (
        torch.zeros(*size, _BEFORE + length + _AFTER, dtype=torch.from_numpy(volume).dtype).numpy()
        for *size, length in ((height, width, slices), (views, bins, rows))
    )
    slant = heights(geometry).slant.astype(volume.dtype)
    ends = [
        (volume.reshape(1, slices, -1), slant[:0], columns.reshape(1, height * width, -1)),
        (sinogram, slant[:0] if smear else slant, detector),
    ]

    def weave(end: int, out: bool) -> None:
        flat, factors, woven = ends[end]
        tickets = len(flat) * -(-flat.shape[2] // 16)
        threads.run_blocks(
            lambda a, b: _weave(flat, factors, out, a, b, woven), tickets, 4 * flat.size
        )

    def sweep(tiles: tuple[int, int], some: tuple[int, int]) -> None:
        _sweep(columns, detector, (slices, rows), *_tables(geometry), back, smear, tiles, some)

    def some_views(start: int, stop: int) -> None:
        for first in range(start, stop, _VIEWS):
            sweep((0, tiles), (first, min(first + _VIEWS, stop)))

    def some_tiles(start: int, stop: int) -> None:
        for first in range(0, views, _VIEWS):
            sweep((start, stop), (first, min(first + _VIEWS, views)))

    tiles, work = math.ceil(height / _TILE) * math.ceil(width / _TILE), volume.size * views
    weave(back, False)
    threads.run_blocks(*((some_tiles, tiles) if back else (some_views, views)), work)
    weave(not back, True)


def cone_project(geometry: ConeBeam, volumes: Tensor, smear: bool = False) -> Tensor:
    out = volumes.new_empty(len(volumes), *geometry.sinogram_size)
    for volume, sinogram in zip(array(volumes), array(out), strict=True):
        _one(geometry, volume, sinogram, False, smear)
    return out


def cone_backproject(geometry: ConeBeam, sinograms: Tensor, smear: bool = False) -> Tensor:
    out = sinograms.new_empty(len(sinograms), *geometry.image_size)
    for volume, sinogram in zip(array(out), array(sinograms), strict=True):
        _one(geometry, volume, sinogram, True, smear)
    return out
