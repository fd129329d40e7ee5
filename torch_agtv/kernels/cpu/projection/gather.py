"""Backprojection by pixel: eight neighbouring pixels gather from each view together."""

import numpy as np
import torch
from torch import Tensor

from torch_agtv.geometry import Geometry
from torch_agtv.kernels import threads
from torch_agtv.kernels.cache import cached
from torch_agtv.kernels.cpu import simd
from torch_agtv.kernels.cpu.compiler import array, kernel
from torch_agtv.kernels.cpu.simd import LANES
from torch_agtv.kernels.rays import footprints

_TILE = 8  # rows that stay in cache while all views are added to them
_PAD = 2 * LANES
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
def _interpolate(
    data: np.ndarray,
    views: np.ndarray,
    center: float,
    falloff: int,
    width: int,
    top: int,
    bottom: int,
    out: np.ndarray,
) -> None:
    """Any geometry and precision; see `Footprints`."""
    stride = data.shape[1]
    lanes = simd.load(np.arange(LANES).astype(data.dtype), 0)
    for tile in range(top, bottom, _TILE):
        for view in range(len(data)):
            across, down, _, near_x, near_y = views[view]
            for row in range(tile, min(tile + _TILE, bottom)):
                y = row - (out.shape[0] - 1) / 2
                for column in range(0, width, LANES):
                    x = simd.minimum(lanes + column, width - 1) - (width - 1) / 2
                    zoom = 1 / ((1 - y * near_y) - x * near_x)
                    position = (x * across - y * down) * zoom + center
                    position = simd.minimum(simd.maximum(position, 0), stride - 2)
                    cell = simd.floor(position)
                    left = simd.take(data, view * stride, simd.to_index(cell))
                    right = simd.take(data, view * stride + 1, simd.to_index(cell))
                    value = (left + (position - cell) * (right - left)) * zoom
                    value = value * zoom if falloff == 2 else value
                    here = row * out.shape[1] + column
                    simd.store(out, here, simd.load(out, here) + value)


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


@cached(16)
def _views(geometry: Geometry, smooth: bool) -> np.ndarray:
    f = footprints(geometry)
    reach, near = np.ones_like(f.reach) if smooth else f.reach, f.inverse_source
    return np.stack([f.cos * f.scale, f.sin * f.scale, reach, f.sin * near, f.cos * near], 1)


def has_two_taps(geometry: Geometry, dtype: torch.dtype) -> bool:
    f = footprints(geometry)
    return f.inverse_source == 0 and f.scale <= 1 and dtype == torch.float32


def voxel_backproject(geometry: Geometry, sinograms: Tensor, falloff: int) -> Tensor:
    """Voxel-driven backprojection over the depth to the power `falloff`, 1 or 2.

    Where `has_two_taps`, a `falloff` of 0 gives Joseph's transpose.
    """
    source, (height, width) = array(sinograms), geometry.image_size
    views, center = _views(geometry, falloff > 0), geometry.center + _PAD
    data = np.zeros((len(source), len(views), geometry.det_count + 2 * _PAD), source.dtype)
    lengths = 1 if falloff else footprints(geometry).length.astype(source.dtype)
    np.multiply(source, lengths, out=data[..., _PAD:-_PAD])
    out = np.zeros((len(source), height, width + -width % LANES), source.dtype)
    two_taps = has_two_taps(geometry, sinograms.dtype)

    def task(i: int, top: int, bottom: int) -> None:
        if two_taps:
            _two_taps(data[i], views, center, width, top, bottom, out[i])
        else:
            _interpolate(data[i], views, center, falloff, width, top, bottom, out[i])

    threads.run_ranges(task, len(source), height, 2 * out.size * len(views))
    return torch.from_numpy(np.ascontiguousarray(out[..., :width]))


def voxel_project(geometry: Geometry, images: Tensor, falloff: int) -> Tensor:
    source = array(images)
    views = _views(geometry, True)
    out = np.zeros((len(source), len(views), geometry.det_count + 2), source.dtype)

    def task(i: int, first: int, stop: int) -> None:
        _scatter(source[i], views, geometry.center + 1, falloff, first, stop, out[i])

    threads.run_ranges(task, len(source), len(views), 8 * source.size * len(views))
    return torch.from_numpy(np.ascontiguousarray(out[..., 1:-1]))
