"""Backprojection, pixel-driven: eight neighbouring pixels gather from each view together."""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from torch_agtv.geometry import Geometry
from torch_agtv.kernels import threads
from torch_agtv.kernels.cpu import simd
from torch_agtv.kernels.cpu.compiler import array, kernel
from torch_agtv.kernels.cpu.simd import LANES
from torch_agtv.kernels.rays import footprints

_TILE = 8  # rows that stay in cache while all views are added to them
_BITS = 28
_ONE = 2**_BITS


@kernel
def _two_taps(
    data: np.ndarray,
    views: np.ndarray,
    center: float,
    width: int,
    top: int,
    bottom: int,
    out: np.ndarray,
) -> None:
    """Parallel rays on bins at least a pixel wide, in float32: eight pixels lie within nine bins.

    Positions are fixed-point, so the scalar that says where to load and the vector that says what
    to take from there advance separately and still agree exactly.
    """
    stride, last = data.shape[1], data.shape[1] - LANES - 1
    middle = (out.shape[0] - 1) / 2
    offsets = np.empty(LANES, np.int32)
    for tile in range(top, bottom, _TILE):
        for view in range(len(data)):
            across, down, sharpness = views[view, 0], views[view, 1], 1 / views[view, 2]
            shift = min(0.0, (LANES - 1) * across)
            for i in range(LANES):
                offsets[i] = min((i * across - shift) * _ONE, (LANES - 1) * _ONE)
            ahead, step = simd.load(offsets, 0), round(LANES * across * _ONE)
            slope, late = simd.splat(data, sharpness / _ONE), simd.splat(data, 1 - sharpness)
            corner = center + shift - (width - 1) / 2 * across
            for row in range(tile, min(tile + _TILE, bottom)):
                lowest = round((corner - (row - middle) * down) * _ONE)
                phase = simd.splat(offsets, lowest)
                for here in range(row * out.shape[1], (row + 1) * out.shape[1], LANES):
                    base = lowest >> _BITS
                    if np.uint64(base) <= np.uint64(last):
                        position = (phase & (_ONE - 1)) + ahead
                        index, gone = position >> _BITS, simd.to_float(position & (_ONE - 1))
                        left = simd.take8(data, view * stride + base, index)
                        right = simd.take8(data, view * stride + base + 1, index)
                        total = simd.load(out, here) + left * simd.maximum(1 - gone * slope, 0)
                        simd.store(out, here, total + right * simd.maximum(gone * slope + late, 0))
                    lowest += step
                    phase = phase + step


@kernel
def _any_taps(
    data: np.ndarray,
    sharpness: np.ndarray,
    views: np.ndarray,
    center: float,
    falloff: int,
    width: int,
    top: int,
    bottom: int,
    out: np.ndarray,
) -> None:
    """Any geometry; see `Footprints`. `falloff` is 0 for Joseph's weights, or as in `smear`."""
    stride = data.shape[1]
    lanes = simd.load(np.arange(LANES).astype(data.dtype), 0)
    for tile in range(top, bottom, _TILE):
        for view in range(len(data)):
            across, down, reach = views[view, 0], views[view, 1], views[view, 2]
            near_x, near_y = simd.splat(data, views[view, 3]), views[view, 4]
            for row in range(tile, min(tile + _TILE, bottom)):
                y = row - (out.shape[0] - 1) / 2
                for column in range(0, width, LANES):
                    x = simd.minimum(lanes + column, width - 1) - (width - 1) / 2
                    depth = (1 - y * near_y) - x * near_x
                    zoom = 1 / depth
                    position = (x * across - y * down) * zoom + center
                    half, gain = zoom * reach, simd.splat(data, 1)
                    if falloff:
                        half, depth, gain = gain, gain, zoom * zoom if falloff == 2 else zoom
                    widest = max(simd.lane(half, 0), simd.lane(half, LANES - 1))
                    taps = min(math.ceil(2 * widest), stride - 2 * LANES)
                    cell = simd.maximum(simd.floor(position - widest) + 1, 0)
                    cell = simd.minimum(cell, stride - 2 * LANES - taps)
                    index = simd.to_index(cell)
                    one, other = simd.lane(index, 0), simd.lane(index, LANES - 1)
                    base, spread = min(one, other), abs(one - other)
                    index = simd.maximum(index - base, 0)
                    away, total = cell - position, simd.splat(data, 0)
                    for at in range(view * stride + base, view * stride + base + taps):
                        if spread < LANES - 1:
                            value = simd.take8(data, at, index)
                            sharp = simd.take8(sharpness, at, index)
                        elif spread < 2 * LANES - 1:
                            value = simd.take16(data, at, index)
                            sharp = simd.take16(sharpness, at, index)
                        else:
                            value = simd.take(data, at, index)
                            sharp = simd.take(sharpness, at, index)
                        weight = simd.maximum(1 - simd.absolute(away) * depth * sharp, 0)
                        total = total + value * weight
                        away = away + 1
                    here = row * out.shape[1] + column
                    simd.store(out, here, simd.load(out, here) + total * gain)


@kernel
def _scatter(
    image: np.ndarray,
    views: np.ndarray,
    center: float,
    falloff: int,
    first: int,
    stop: int,
    out: np.ndarray,
) -> None:
    height, width = image.shape
    for view in range(first, stop):
        across, down, _, near_x, near_y = views[view]
        line = out[view]
        for row in range(height):
            y = row - (height - 1) / 2
            for column in range(width):
                x = column - (width - 1) / 2
                zoom = 1 / (1 - x * near_x - y * near_y)
                position = (x * across - y * down) * zoom + center
                if 0 <= position < len(line) - 1:
                    cell, value = int(position), image[row, column] * zoom
                    value *= zoom if falloff == 2 else 1
                    line[cell] += value * (cell + 1 - position)
                    line[cell + 1] += value * (position - cell)


@functools.lru_cache(maxsize=16)
def _tables(geometry: Geometry, dtype: np.dtype, smooth: bool) -> tuple[np.ndarray, ...]:
    f = footprints(geometry)
    reach = np.ones_like(f.reach) if smooth else f.reach
    near = f.inverse_source
    views = np.stack([f.cos * f.scale, f.sin * f.scale, reach, f.sin * near, f.cos * near], 1)
    sharpness = np.ones((len(views), geometry.det_count + 5 * LANES), dtype)
    if not smooth:
        sharpness[:, 2 * LANES : -3 * LANES] = f.sharpness
    return views, sharpness, (np.ones(1) if smooth else f.length).astype(dtype)


def _gather(geometry: Geometry, sinograms: Tensor, falloff: int) -> Tensor:
    source = array(sinograms)
    height, width = geometry.image_size
    f = footprints(geometry)
    views, sharpness, length = _tables(geometry, source.dtype, falloff > 0)
    data = np.zeros((len(source), *sharpness.shape), source.dtype)
    np.multiply(source, length, out=data[..., 2 * LANES : -3 * LANES])
    center = f.center + 2 * LANES
    out = np.zeros((len(source), height, width + -width % LANES), source.dtype)

    def task(i: int, top: int, bottom: int) -> None:
        if f.inverse_source == 0 and f.scale <= 1 and out.dtype == np.float32:
            _two_taps(data[i], views, center, width, top, bottom, out[i])
        else:
            _any_taps(data[i], sharpness, views, center, falloff, width, top, bottom, out[i])

    threads.run_ranges(task, len(source), height, out.size * len(views))
    return torch.from_numpy(np.ascontiguousarray(out[..., :width]))


def backproject(geometry: Geometry, sinograms: Tensor) -> Tensor:
    """The exact transpose of `project`: (B, views, bins) to (B, H, W)."""
    return _gather(geometry, sinograms, falloff=0)


def smear(geometry: Geometry, sinograms: Tensor, falloff: int) -> Tensor:
    """Interpolating backprojection, weighted by 1 / depth to the power `falloff`, 1 or 2."""
    return _gather(geometry, sinograms, falloff)


def smear_transpose(geometry: Geometry, images: Tensor, falloff: int) -> Tensor:
    source = array(images)
    views = _tables(geometry, source.dtype, True)[0]
    out = np.zeros((len(source), len(views), geometry.det_count + 2), source.dtype)

    def task(i: int, first: int, stop: int) -> None:
        _scatter(source[i], views, geometry.center + 1, falloff, first, stop, out[i])

    threads.run_ranges(task, len(source), len(views), 8 * source.size * len(views))
    return torch.from_numpy(np.ascontiguousarray(out[..., 1:-1]))
