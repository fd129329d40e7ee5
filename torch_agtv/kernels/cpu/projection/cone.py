"""A cone's two projector pairs, with the axis in the lanes.

A column of voxels lands on a few columns of the detector, with the weights of its plane's pixel.
Along them it is only stretched, so the lanes read one short run. Views that lie quarter
or half turns apart see turned columns alike, and share all of their weights.
"""

import math
from typing import Any

import numpy as np
from numba.cpython.unsafe import tuple as tuples
from torch import Tensor

from torch_agtv.geometry import ConeBeam
from torch_agtv.kernels import threads, workspace
from torch_agtv.kernels.cache import cached
from torch_agtv.kernels.cpu import simd
from torch_agtv.kernels.cpu.compiler import array, bare_kernel, inlined
from torch_agtv.kernels.cpu.projection.columns import BEFORE, Woven, stretch
from torch_agtv.kernels.cpu.projection.symmetry import turns
from torch_agtv.kernels.cpu.simd import LANES
from torch_agtv.kernels.rays import footprints, heights

_DOWN, _ACROSS = 4, 8  # a tile's columns, which stay in the cache while the views pass
_VIEWS = 8  # that are projected in one pass over the volume
_WORTH_SHARING = 2**22  # voxels times views, for which one more kernel is compiled
_with_item: Any = tuples.tuple_setitem  # a tuple stays in registers, as an array would not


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


@inlined
def _share(r: Any, c: Any, height: Any, width: Any, copies: Any) -> float:
    """Zero if a column is outside, or is the copy of another. That on the axis is its own copy."""
    down, across = 2 * r + 1 - height, 2 * c + 1 - width
    if copies == 1 or (down == 0 and across == 0):
        return (r < height and c < width) / copies
    if copies == 4:
        return 1.0 * (down <= 0 and across < 0)
    return 1.0 * (c < width and (down < 0 or (down == 0 and across < 0)))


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
    tiles: np.ndarray,
    views: np.ndarray,
    copies: tuple[int, ...],
) -> None:
    """`voxels` are (H, W, slices) and `pixels` (views, bins, rows), each with room for zeros.

    `views` has a row for each, with its `copies`, which see the volume turned further each.
    """
    (height, width, tall), (_, bins, long), (slices, rows) = voxels.shape, pixels.shape, sizes
    row_scale, limits = numbers[4], (float(slices), float(rows), float(bins))
    owns = seen = spare = copies
    for tile in range(len(tiles)):
        top, left = tiles[tile, 0], tiles[tile, 1]
        for turn in range(len(views)):
            view = np.uint64(views[turn, 0])
            for copy in range(len(copies)):
                seen = _with_item(seen, copy, views[turn, copy] * bins * long)
                spare = _with_item(spare, copy, copy * column.shape[1])
            own_view = per_view[view, 0], per_view[view, 1], per_view[view, 2], per_view[view, 3]
            corner = top - (height - 1) / 2, left - (width - 1) / 2
            _land(table, corner[0], corner[1], own_view, numbers, limits, voxel_driven)
            for i in range(_DOWN * _ACROSS):
                r, c = top + i // _ACROSS, left + i % _ACROSS
                low, high = int(table[4, i]), int(table[5, i])
                first, last = int(table[6, i]), int(table[7, i])
                share = _share(r, c, height, width, len(copies))
                if share == 0 or low >= high or first >= last:
                    continue
                for copy in range(len(copies)):
                    owns = _with_item(owns, copy, (r * width + c) * tall)
                    r, c = (
                        (width - 1 - c, r) if len(copies) == 4 else (height - 1 - r, width - 1 - c)
                    )
                depth, near, place, landing = table[0, i], table[1, i], table[2, i], table[3, i]
                zoom, shrink = row_scale * near, depth * (1 / row_scale)
                first -= first % LANES  # a store across 32 bytes takes twice as long
                for k in range(low, high, 2):  # two bins at a time, which is usually all
                    paired, line = k + 1 < high, k * long + BEFORE
                    one = share * _weight(per_ray, view, k, place, depth, near, voxel_driven)
                    two = _weight(per_ray, view, k + paired, place, depth, near, voxel_driven)
                    two, other = two * share * paired, line + paired * long
                    if not back:
                        sharp, reach = (zoom, shrink) if voxel_driven else (1.0, 1.0)
                        hat, to = (
                            (-landing * shrink, shrink, sharp, reach),
                            (line, other * paired, one, two),
                        )
                        stretch(voxels, (owns, seen), slices, hat, ramp, pixels, to, (first, last))
                        continue
                    ones, twos = simd.splat(column, one), simd.splat(column, two)
                    for j in range(first, last, LANES):
                        for copy in range(len(copies)):
                            at = spare[copy] + BEFORE + j
                            total = ones * simd.load(pixels, seen[copy] + line + j)
                            total += twos * simd.load(pixels, seen[copy] + other + j)
                            simd.store(
                                column, at, total if k == low else total + simd.load(column, at)
                            )
                if back:
                    sharp, reach = (1.0, 1.0) if voxel_driven else (shrink, zoom)
                    hat = landing, zoom, sharp, reach
                    span = int(table[8, i]) // LANES * LANES, int(table[9, i])
                    stretch(
                        column, (spare, owns), rows, hat, ramp, voxels, (BEFORE, 0, 1.0, 0.0), span
                    )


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

    def sweep(tiles: np.ndarray, some: np.ndarray) -> None:
        spare = *woven.spare(some.shape[1]), np.empty((10, _DOWN * _ACROSS))
        fixed = (slices, rows), *_tables(geometry), back, voxel_driven
        for first in range(0, len(some), _VIEWS):
            part = tiles, some[first : first + _VIEWS], (0,) * some.shape[1]
            _sweep(woven.voxels, woven.pixels, *spare, *fixed, *part)

    def sweep_all(orbits: np.ndarray) -> None:
        """A thread has its own tiles with their copies, or its own views with theirs."""
        copies, work = orbits.shape[1], volume.size * orbits.size / 2
        down, across = (
            math.ceil(n / 2) if copies > least else n for n, least in ((height, 1), (width, 2))
        )
        tiles = np.mgrid[:down:_DOWN, :across:_ACROSS].reshape(2, -1).T.copy()
        some = np.stack([np.roll(orbits, -i, 1) for i in range(copies)], 1).reshape(-1, copies)
        if back:
            threads.run_blocks(lambda a, b: sweep(tiles[a:b], some), len(tiles), work)
        else:
            threads.run_blocks(
                lambda a, b: sweep(tiles, some[a * copies : b * copies]), len(orbits), work
            )

    shares = geometry.pitch == 0 and volume.size * views >= _WORTH_SHARING
    woven.copy(back, False)
    for orbits in turns(geometry.plane, (4 if height == width else 2) if shares else 1):
        sweep_all(orbits)
    woven.copy(not back, True)


def cone_project(geometry: ConeBeam, volumes: Tensor, voxel_driven: bool = False) -> Tensor:
    out = workspace.like(volumes, len(volumes), *geometry.sinogram_size)
    for volume, sinogram in zip(array(volumes), array(out), strict=True):
        _one(geometry, volume, sinogram, False, voxel_driven)
    return out


def cone_backproject(geometry: ConeBeam, sinograms: Tensor, voxel_driven: bool = False) -> Tensor:
    out = workspace.like(sinograms, len(sinograms), *geometry.image_size)
    for volume, sinogram in zip(array(out), array(sinograms), strict=True):
        _one(geometry, volume, sinogram, True, voxel_driven)
    return out
