"""The projector for vectors whose detector columns run along the axis, with that in the lanes.

A column's rays share their path across the axis. In each plane they meet two columns of voxels,
along which they are evenly spaced.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torch_agtv.geometry import VectorGeometry
from torch_agtv.kernels import threads
from torch_agtv.kernels.cache import cached
from torch_agtv.kernels.cpu import simd
from torch_agtv.kernels.cpu.compiler import array, bare_kernel, inlined
from torch_agtv.kernels.cpu.projection.columns import BEFORE, Woven, stretch
from torch_agtv.kernels.cpu.simd import LANES
from torch_agtv.kernels.lines import lines_of
from torch_agtv.kernels.rays import crossed_rows

_PLANES = 4  # that stay in the cache while the views pass
_STEPS = 0.5, 2.0  # slices to a row, between which `stretch` has a quick case
_LEAST_RUN = 2 * LANES  # of rows that cross the volume; shorter ones waste lanes


class Paths(NamedTuple):
    """Each is (views, bins). A pair is a value in plane 0, and its change from plane to plane."""

    axis: np.ndarray
    first: np.ndarray  # the planes that the path crosses
    stop: np.ndarray
    place: np.ndarray  # across the axis
    by_place: np.ndarray
    origin: np.ndarray  # the slice of row 0
    by_origin: np.ndarray
    step: np.ndarray  # slices to a row
    by_step: np.ndarray


@cached(4)
def _table(geometry: VectorGeometry) -> np.ndarray:
    """`Paths` as (views, bins, 9), with the rows in the order in which they rise."""
    (table, favours, _), (slices, height, width) = lines_of(geometry), geometry.volume
    x, y, z, dx, dy, dz = (table[:, part, :-1] for part in range(6))
    lift, rise = table[:, 2::3, -1:].swapaxes(0, 1) * (-1 if _hangs(geometry) else 1)
    steep: np.ndarray = np.abs(dy) * favours[1] > np.abs(dx) * favours[0]
    planes, across = np.where(steep, height, width), np.where(steep, width, height)
    pace = 1 / np.where(steep, dy, dx)
    time, way = ((1 - planes) / 2 - np.where(steep, y, x)) * pace, np.where(steep, dx, dy)
    place = np.where(steep, x, y) + time * way + (across - 1) / 2, way * pace
    step, half = (lift + time * rise, rise * pace), (geometry.pixels[0] - 1) / 2
    origin = z + time * dz + (slices - 1) / 2 - half * step[0], dz * pace - half * step[1]
    return np.stack(
        Paths(steep, *crossed_rows(*place, (planes, across)), *place, *origin, *step), 2
    )


def _hangs(geometry: VectorGeometry) -> bool:
    return bool(geometry.parts[3, 0, 2] < 0)


@cached(8)
def serves(geometry: VectorGeometry) -> bool:
    """Whether it is exact, and quicker than `oblique`."""
    by_row, short = geometry.parts[3], min(geometry.volume[0], geometry.pixels[0]) < _LEAST_RUN
    leans = np.abs(by_row[:, :2]).max(1) > 1e-14 * np.abs(by_row[:, 2])
    if short or leans.any() or lines_of(geometry).majors[2].any():
        return False
    paths = Paths(*np.moveaxis(_table(geometry), 2, 0))
    steps = paths.step + np.stack([paths.first, paths.stop - 1]) * paths.by_step
    steps = steps[:, paths.first < paths.stop]
    return bool(steps.size and steps.min() > 1e-3 and _STEPS[0] < steps.mean() < _STEPS[1])


@inlined
def _span(origin: Any, pace: Any, reach: Any, sources: Any, targets: Any) -> Any:
    """The targets j for which origin + j / pace is within reach of one of the sources."""
    first = np.floor((-reach - origin) * pace) + 1
    stop = np.ceil((sources - 1 + reach - origin) * pace)
    return int(min(max(first, 0.0), targets)), int(min(max(stop, 0.0), targets))


@bare_kernel
def _sweep(
    voxels: np.ndarray,
    pixels: np.ndarray,
    column: np.ndarray,
    ramp: np.ndarray,
    table: np.ndarray,
    sizes: tuple[int, int],
    back: bool,
    axis: int,
    planes: tuple[int, int],
    views: tuple[int, int],
) -> None:
    (height, width, tall), (_, bins, long), (slices, rows) = voxels.shape, pixels.shape, sizes
    across, by_plane, by_cell = (
        (width, width * tall, tall) if axis else (height, tall, width * tall)
    )
    for block in range(planes[0], planes[1], _PLANES):
        end = min(block + _PLANES, planes[1])
        for ray in range(views[0] * bins, views[1] * bins):
            path, line = table[ray], ray * long
            if path[0] != axis:
                continue
            for plane in range(max(block, int(path[1])), min(end, int(path[2]))):
                place, origin = path[3] + plane * path[4], path[5] + plane * path[6]
                step, cell = path[7] + plane * path[8], math.floor(place)
                near, far = (
                    (1 + cell - place) * (0 <= cell < across),
                    (place - cell) * (-1 <= cell < across - 1),
                )
                one = plane * by_plane + min(max(cell, 0), across - 1) * by_cell + BEFORE
                two = plane * by_plane + min(max(cell + 1, 0), across - 1) * by_cell + BEFORE
                zoom = 1 / step
                low, high = _span(-origin * zoom, step, zoom, rows, slices)
                if low >= high:
                    continue
                if back:
                    hat, to = (-origin * zoom, zoom, step, zoom), (one, two, near, far)
                    stretch(pixels, ((line,), (0,)), rows, hat, ramp, voxels, to, (low, high))
                    continue
                nears, fars = simd.splat(column, near), simd.splat(column, far)
                for k in range(low - 2, high + 2, LANES):  # or stale values would sway the rounding
                    blend = nears * simd.load(voxels, one + k) + fars * simd.load(voxels, two + k)
                    simd.store(column, BEFORE + k, blend)
                hat, to = (origin, step, 1.0, 1.0), (line + BEFORE, 0, 1.0, 0.0)
                stretch(
                    column,
                    ((0,), (0,)),
                    slices,
                    hat,
                    ramp,
                    pixels,
                    to,
                    _span(origin, zoom, 1.0, slices, rows),
                )


@bare_kernel
def _lengthen(
    pixels: np.ndarray, table: np.ndarray, rows: int, pixel_size: float, start: int, stop: int
) -> None:
    """Multiply each ray by its length from plane to plane."""
    kind = pixels.dtype.type
    for ray in range(start, stop):
        line, flat = pixels[ray, BEFORE:], kind(1 + table[ray, 4] ** 2)
        lowest, by_row = kind(table[ray, 6]), kind(table[ray, 8])
        for row in range(rows):
            climb = lowest + kind(row) * by_row
            line[row] *= kind(pixel_size) * np.sqrt(flat + climb * climb)


def _one(geometry: VectorGeometry, volume: np.ndarray, sinogram: np.ndarray, back: bool) -> None:
    (slices, height, width), (views, rows, bins) = volume.shape, sinogram.shape
    woven, table = Woven(volume, sinogram, None), _table(geometry).reshape(views * bins, -1)
    work = views * bins * max(height, width) * min(slices, rows)

    def sweep(*share: Any) -> None:
        _sweep(woven.voxels, woven.pixels, *woven.spare(), table, (slices, rows), back, *share)

    def lengthen() -> None:
        given = woven.pixels.reshape(len(table), -1), table, rows, geometry.pixel_size
        threads.run_blocks(lambda *rays: _lengthen(*given, *rays), len(table), sinogram.size)

    def along(axis: int, planes: int) -> None:
        if back:
            threads.run_blocks(lambda *some: sweep(axis, some, (0, views)), planes, work)
        else:
            threads.run_blocks(lambda *some: sweep(axis, (0, planes), some), views, work)

    woven.copy(back, False)
    if back:
        lengthen()
    along(0, width)
    along(1, height)
    if not back:
        lengthen()
    woven.copy(not back, True)


def project(geometry: VectorGeometry, volumes: Tensor) -> Tensor:
    out = volumes.new_empty(len(volumes), *geometry.sinogram_size)
    for volume, sinogram in zip(array(volumes), array(out), strict=True):
        _one(geometry, volume, sinogram, False)
    return out.flip(2) if _hangs(geometry) else out


def backproject(geometry: VectorGeometry, sinograms: Tensor) -> Tensor:
    out = sinograms.new_empty(len(sinograms), *geometry.volume)
    sinograms = sinograms.flip(2) if _hangs(geometry) else sinograms
    for volume, sinogram in zip(array(out), array(sinograms), strict=True):
        _one(geometry, volume, sinogram, True)
    return out
