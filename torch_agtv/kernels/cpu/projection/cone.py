"""A cone's two projector pairs, with the axis in the lanes.

A column of voxels lands on a few columns of the detector, with the weights of its plane's pixel.
Along them it is only stretched, so the lanes read one short run.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_agtv.geometry import ConeBeam
from torch_agtv.kernels import threads
from torch_agtv.kernels.cache import cached
from torch_agtv.kernels.cpu import simd
from torch_agtv.kernels.cpu.compiler import array, bare_kernel, inlined, kernel
from torch_agtv.kernels.cpu.simd import LANES
from torch_agtv.kernels.rays import footprints, heights

_BEFORE, _AFTER = 8, 32  # zeros around each column, which a run may read
_BITS = 44  # of a fraction; the rest can count to the longest column
_DOWN, _ACROSS = 4, 8  # a tile's columns, which stay in the cache while the views pass
_VIEWS = 8  # that are projected in one pass over the volume


@inlined
def _add(total: Any, out: Any, to: Any, j: Any) -> None:
    simd.store(out, to[0] + j, simd.load(out, to[0] + j) + to[2] * total)
    if to[1]:
        simd.store(out, to[1] + j, simd.load(out, to[1] + j) + to[3] * total)


def _slider(taps: int) -> Any:
    """`_stretch` for a step near one: the lanes drift by under a place, so plain loads serve."""

    @inlined
    def stretch(source: Any, at: Any, hat: Any, ramp: Any, out: Any, to: Any, span: Any) -> None:
        origin, step, sharp, reach = hat
        back = min(0.0, (LANES - 1) * (step - 1))
        slope, unit = simd.splat(out, sharp), simd.splat(out, sharp * 2.0**-_BITS)
        drifts = (simd.load(ramp, 0) * (step - 1) - back) * slope
        lines = to[0], to[1], simd.splat(out, to[2]), simd.splat(out, to[3])
        # In fixed point, which splits into its whole and its fraction without a conversion.
        low = int((origin - reach + _BEFORE + span[0] * step + back) * 2.0**_BITS)
        stride = int(LANES * step * 2.0**_BITS)
        for j in range(span[0], span[1], LANES):
            run = at + (low >> _BITS)
            past = drifts + simd.splat(out, low & (2**_BITS - 1)) * unit
            first, second, third = (
                simd.load(source, run + 1),
                simd.load(source, run + 2),
                simd.load(source, run + 3),
            )
            if taps == 0:  # linear interpolation
                part = simd.minimum(past, 1)
                total = first + (second - first) * part + (third - second) * (past - part)
            else:
                one, two = slope - past, simd.minimum(2 * slope - past, past + (2 - 2 * slope))
                three = past + (2 - 3 * slope)
                if taps == 3:  # so the slope is above one
                    one, two = simd.minimum(one, 2 - one), simd.maximum(two, 0)
                else:
                    three = simd.minimum(three, 2 - three)
                total = first * simd.maximum(one, 0) + second * two + third * simd.maximum(three, 0)
                if taps == 4:
                    total = total + simd.load(source, run + 4) * simd.maximum(
                        past + (2 - 4 * slope), 0
                    )
            _add(total, out, lines, j)
            low += stride

    return stretch


def _permuter(taps: int) -> Any:
    """`_stretch` for a step of up to two, and a hat of so many taps."""

    @inlined
    def stretch(source: Any, at: Any, hat: Any, ramp: Any, out: Any, to: Any, span: Any) -> None:
        origin, step, sharp, reach = hat
        steps, slope = simd.load(ramp, 0) * step, simd.splat(out, sharp)
        lines = to[0], to[1], simd.splat(out, to[2]), simd.splat(out, to[3])
        for j in range(span[0], span[1], LANES):
            low = origin - reach + _BEFORE + j * step
            ahead = steps + (low - int(low))
            whole, total = simd.floor(ahead), simd.splat(out, 0)
            for tap in range(1, taps + 1):
                rise = (whole - ahead + tap) * slope
                value = simd.take16(source, at + int(low) + tap, simd.to_index(whole))
                total = total + value * simd.maximum(simd.minimum(rise, 2 - rise), 0)
            _add(total, out, lines, j)

    return stretch


_slide_linear, _slide_3, _slide_4 = map(_slider, (0, 3, 4))
_permute_2, _permute_4 = map(_permuter, (2, 4))


@inlined
def _stretch(
    source: Any, at: Any, count: Any, hat: Any, ramp: Any, out: Any, to: Any, span: Any
) -> None:
    """For each j of `span`, Σ source[at + k] hat((k - origin - j * step) * sharp) over `count` k.

    It is added to one or two lines of `out`; `to` has their starts and their weights.
    """
    origin, step, sharp, reach = hat  # the last is 1 / sharp
    gentle = abs(step - 1) < 0.1428 and sharp > 0.8
    if gentle and sharp == 1:
        _slide_linear(source, at, hat, ramp, out, to, span)
    elif gentle and 1 < sharp < 1.2:
        _slide_3(source, at, hat, ramp, out, to, span)
    elif gentle and sharp < 1:
        _slide_4(source, at, hat, ramp, out, to, span)
    elif sharp >= 1 and step < 2.14:
        _permute_2(source, at, hat, ramp, out, to, span)
    elif sharp >= 0.5 and step < 2.14:
        _permute_4(source, at, hat, ramp, out, to, span)
    else:
        for j in range(span[0], span[1]):
            middle, total = origin + j * step, 0.0
            low, high = math.ceil(middle - reach), math.floor(middle + reach)
            for k in range(max(0, low), min(count, high + 1)):
                total += source.flat[at + _BEFORE + k] * (1 - abs(k - middle) * sharp)
            out.flat[to[0] + j] += to[2] * total
            if to[1]:
                out.flat[to[1] + j] += to[3] * total


@inlined
def _weight(
    per_ray: Any, view: Any, k: Any, place: Any, depth: Any, near: Any, voxel_driven: Any
) -> Any:
    own, away = np.uint64(k), abs(k - place)
    if voxel_driven:
        return max(1 - away, 0.0) * near * near
    return max(1 - away * depth * per_ray[view, own, 1], 0.0) * per_ray[view, own, 0]


@inlined
def _land(
    table: Any, y: Any, x: Any, view: Any, numbers: Any, sizes: Any, voxel_driven: Any
) -> None:
    """Where each column of the tile from (y, x) lands. Apart from the rest, this is vectorised."""
    (cos, sin, reach, lowest), (slices, rows, bins) = view, sizes
    center, scale, inverse_source, center_row, row_scale = numbers
    for i in range(_DOWN * _ACROSS):
        down, across = y + i // _ACROSS, x + i % _ACROSS
        # A tile may reach past the volume, and so past the source.
        depth = max(1 - inverse_source * (across * sin + down * cos), 1e-9)
        near = 1 / depth
        place, spread = (
            center + scale * (across * cos - down * sin) * near,
            1.0 if voxel_driven else reach * near,
        )
        zoom, shrink = row_scale * near, depth * (1 / row_scale)
        landing, fringe = center_row + lowest * zoom, 1.0 if voxel_driven else zoom  # of slice 0
        table[0, i], table[1, i], table[2, i], table[3, i] = depth, near, place, landing
        table[4, i] = max(0.0, np.floor(place - spread) + 1)
        table[5, i] = min(bins, np.ceil(place + spread))
        table[6, i] = max(0.0, np.floor(landing - fringe) + 1)
        table[7, i] = min(rows, np.ceil(landing + (slices - 1) * zoom + fringe))
        table[8, i] = max(0.0, np.floor((-fringe - landing) * shrink) + 1)
        table[9, i] = min(slices, np.ceil((rows - 1 + fringe - landing) * shrink))


@bare_kernel
def _sweep(
    voxels: np.ndarray,
    pixels: np.ndarray,
    column: np.ndarray,
    ramp: np.ndarray,
    table: np.ndarray,
    sizes: tuple[int, int],
    per_view: np.ndarray,
    per_ray: np.ndarray,
    numbers: tuple[float, ...],
    back: bool,
    voxel_driven: bool,
    tiles: tuple[int, int],
    views: tuple[int, int],
) -> None:
    """`voxels` are (H, W, slices) and `pixels` (views, bins, rows), each with room for zeros."""
    (height, width, tall), (_, bins, long), (slices, rows) = voxels.shape, pixels.shape, sizes
    across, row_scale, limits = (
        -(-width // _ACROSS),
        numbers[4],
        (float(slices), float(rows), float(bins)),
    )
    for tile in range(*tiles):
        top, left = tile // across * _DOWN, tile % across * _ACROSS
        for view in range(*views):
            own_view = per_view[view, 0], per_view[view, 1], per_view[view, 2], per_view[view, 3]
            _land(
                table,
                top - (height - 1) / 2,
                left - (width - 1) / 2,
                own_view,
                numbers,
                limits,
                voxel_driven,
            )
            for i in range(_DOWN * _ACROSS):
                r, c, low, high = (
                    top + i // _ACROSS,
                    left + i % _ACROSS,
                    int(table[4, i]),
                    int(table[5, i]),
                )
                first, last = int(table[6, i]), int(table[7, i])
                if r >= height or c >= width or low >= high or first >= last:
                    continue
                depth, near, place, landing = table[0, i], table[1, i], table[2, i], table[3, i]
                own, zoom, shrink = (
                    (r * width + c) * tall,
                    row_scale * near,
                    depth * (1 / row_scale),
                )
                k = low
                while k < high:  # two bins at a time, which is usually all
                    paired, line = k + 1 < high, (view * bins + k) * long + _BEFORE
                    one = _weight(per_ray, np.uint64(view), k, place, depth, near, voxel_driven)
                    two = paired * _weight(
                        per_ray, np.uint64(view), k + paired, place, depth, near, voxel_driven
                    )
                    other = line + paired * long
                    if back:
                        ones, twos = simd.splat(column, one), simd.splat(column, two)
                        for j in range(first, last, LANES):
                            total = ones * simd.load(pixels, line + j)
                            total = total + twos * simd.load(pixels, other + j)
                            total = total if k == low else total + simd.load(column, _BEFORE + j)
                            simd.store(column, _BEFORE + j, total)
                    else:
                        hat = (
                            -landing * shrink,
                            shrink,
                            zoom if voxel_driven else 1.0,
                            shrink if voxel_driven else 1.0,
                        )
                        _stretch(
                            voxels,
                            own,
                            slices,
                            hat,
                            ramp,
                            pixels,
                            (line, other, one, two),
                            (first, last),
                        )
                    k += 2
                if back:
                    hat = (
                        landing,
                        zoom,
                        1.0 if voxel_driven else shrink,
                        1.0 if voxel_driven else zoom,
                    )
                    span = int(table[8, i]), int(table[9, i])
                    _stretch(column, 0, rows, hat, ramp, voxels, (own + _BEFORE, 0, 1.0, 0.0), span)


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


@cached(4)
def _tables(geometry: ConeBeam) -> tuple[np.ndarray, np.ndarray, tuple[float, ...]]:
    f, h = footprints(geometry.plane), heights(geometry)
    numbers = tuple(map(float, (f.center, f.scale, f.inverse_source, h.center, h.scale)))
    return (
        np.stack([f.cos, f.sin, f.reach, h.first], 1),
        np.stack([f.length, f.sharpness], 2),
        numbers,
    )


def _one(
    geometry: ConeBeam, volume: np.ndarray, sinogram: np.ndarray, back: bool, voxel_driven: bool
) -> None:
    (slices, height, width), (views, rows, bins) = volume.shape, sinogram.shape
    columns, detector = (
        torch.zeros(*size, _BEFORE + length + _AFTER, dtype=torch.from_numpy(volume).dtype).numpy()
        for *size, length in ((height, width, slices), (views, bins, rows))
    )
    slant = heights(geometry).slant.astype(volume.dtype)
    ends = [
        (volume.reshape(1, slices, -1), slant[:0], columns.reshape(1, height * width, -1)),
        (sinogram, slant[:0] if voxel_driven else slant, detector),
    ]

    def weave(end: int, out: bool) -> None:
        flat, factors, woven = ends[end]
        tickets = len(flat) * -(-flat.shape[2] // 16)
        threads.run_blocks(
            lambda a, b: _weave(flat, factors, out, a, b, woven), tickets, 4 * flat.size
        )

    def sweep(tiles: tuple[int, int], some: tuple[int, int]) -> None:
        spare = np.zeros(detector.shape[2], volume.dtype), np.arange(LANES, dtype=volume.dtype)
        _sweep(
            columns,
            detector,
            *spare,
            np.empty((10, _DOWN * _ACROSS)),
            (slices, rows),
            *_tables(geometry),
            back,
            voxel_driven,
            tiles,
            some,
        )

    def some_views(start: int, stop: int) -> None:
        for first in range(start, stop, _VIEWS):
            sweep((0, tiles), (first, min(first + _VIEWS, stop)))

    def some_tiles(start: int, stop: int) -> None:
        for first in range(0, views, _VIEWS):
            sweep((start, stop), (first, min(first + _VIEWS, views)))

    tiles, work = math.ceil(height / _DOWN) * math.ceil(width / _ACROSS), volume.size * views
    weave(back, False)
    threads.run_blocks(*((some_tiles, tiles) if back else (some_views, views)), work)
    weave(not back, True)


def cone_project(geometry: ConeBeam, volumes: Tensor, voxel_driven: bool = False) -> Tensor:
    out = volumes.new_empty(len(volumes), *geometry.sinogram_size)
    for volume, sinogram in zip(array(volumes), array(out), strict=True):
        _one(geometry, volume, sinogram, False, voxel_driven)
    return out


def cone_backproject(geometry: ConeBeam, sinograms: Tensor, voxel_driven: bool = False) -> Tensor:
    out = sinograms.new_empty(len(sinograms), *geometry.image_size)
    for volume, sinogram in zip(array(out), array(sinograms), strict=True):
        _one(geometry, volume, sinogram, True, voxel_driven)
    return out
