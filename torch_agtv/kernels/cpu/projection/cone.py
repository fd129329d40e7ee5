"""A cone's two projector pairs, with the axis in the lanes.

A column of voxels lands on a few columns of the detector, with the weights of its plane's pixel.
Along them it is only stretched, so the lanes read one short run.
"""

import math
from typing import Any

import numpy as np
from torch import Tensor

from torch_agtv.geometry import ConeBeam
from torch_agtv.kernels import threads
from torch_agtv.kernels.cache import cached
from torch_agtv.kernels.cpu import simd
from torch_agtv.kernels.cpu.compiler import array, bare_kernel, inlined
from torch_agtv.kernels.cpu.projection.columns import BEFORE, Woven, stretch
from torch_agtv.kernels.cpu.simd import LANES
from torch_agtv.kernels.rays import footprints, heights

_DOWN, _ACROSS = 4, 8  # a tile's columns, which stay in the cache while the views pass
_VIEWS = 8  # that are projected in one pass over the volume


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
                    paired, line = k + 1 < high, (view * bins + k) * long + BEFORE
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
                            total = total if k == low else total + simd.load(column, BEFORE + j)
                            simd.store(column, BEFORE + j, total)
                    else:
                        hat = (
                            -landing * shrink,
                            shrink,
                            zoom if voxel_driven else 1.0,
                            shrink if voxel_driven else 1.0,
                        )
                        stretch(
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
                    stretch(column, 0, rows, hat, ramp, voxels, (own + BEFORE, 0, 1.0, 0.0), span)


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
    (slices, height, width), (views, rows, _) = volume.shape, sinogram.shape
    woven = Woven(volume, sinogram, None if voxel_driven else heights(geometry).slant)

    def sweep(tiles: tuple[int, int], some: tuple[int, int]) -> None:
        _sweep(
            woven.voxels,
            woven.pixels,
            *woven.spare(),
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
    woven.copy(back, False)
    threads.run_blocks(*((some_tiles, tiles) if back else (some_views, views)), work)
    woven.copy(not back, True)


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
