"""Backprojection of a batch or a stack, pixel by pixel, with one image in each of up to 32 lanes.

It serves where a pixel meets two bins at most. A tile's totals stay in the cache while the views
pass, and nothing is scattered.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_agtv.geometry import Geometry
from torch_agtv.kernels import threads, workspace
from torch_agtv.kernels.cache import cached
from torch_agtv.kernels.cpu import simd
from torch_agtv.kernels.cpu.compiler import inlined, kernel
from torch_agtv.kernels.cpu.projection import weaving
from torch_agtv.kernels.cpu.simd import LANES, load, store
from torch_agtv.kernels.rays import footprints

_ROWS, _COLUMNS = 8, 16
_PAD = 2
_SECOND, _THIRD = np.uint64(LANES), np.uint64(2 * LANES)


@inlined
def _land(views: Any, y: Any, x: Any, corners: Any) -> None:
    """For eight views, the whole bin and the fraction at which (y, x) lands, and its depth.

    Other pixels of its tile count from there, so that float32 keeps their fractions.
    """
    for i in range(LANES):
        depth = 1 - x * views[2, i] - y * views[3, i]
        shift = (x * views[0, i] - y * views[1, i]) / depth
        whole = np.floor(views[6, i] + shift)
        corners[0, i], corners[1, i], corners[2, i] = whole, views[6, i] + shift - whole, depth
        corners[3, i] = views[0, i] + shift * views[2, i]
        corners[4, i] = shift * views[3, i] - views[1, i]
        for k in range(4):
            corners[5 + k, i] = views[2 + k, i]


@inlined
def _weigh(
    corners: Any, row: Any, falloff: Any, bins: Any, lanes: Any, firsts: Any, out: Any
) -> None:
    """Each pixel's first bin and two weights in those views, for a row; see `Footprints`."""
    whole, sharpness = load(corners, 0), load(corners, 7 * LANES)
    for column in range(_COLUMNS):
        ahead = load(corners, 3 * LANES) * column + load(corners, 4 * LANES) * row
        scale = load(corners, 8 * LANES)
        if falloff:  # a tile may reach past the image, and so past the source
            nearer = load(corners, 5 * LANES) * column + load(corners, 6 * LANES) * row
            zoom = 1 / simd.maximum(load(corners, 2 * LANES) - nearer, 1e-9)
            ahead, scale = ahead * zoom, scale * (zoom * zoom if falloff == 2 else zoom)
        ahead = ahead + load(corners, LANES)
        cell = simd.floor(ahead)
        past = (ahead - cell) * sharpness
        cell = simd.to_index(simd.minimum(simd.maximum(cell + whole, 0), bins - 2))
        store(out, 3 * column * LANES, simd.from_bits(cell * lanes + firsts))
        store(out, (3 * column + 1) * LANES, simd.maximum(1 - past, 0) * scale)
        store(out, (3 * column + 2) * LANES, simd.maximum(past + (1 - sharpness), 0) * scale)


@kernel
def _gather(
    data: np.ndarray,
    views: np.ndarray,
    falloff: int,
    lanes: tuple[int, ...],
    start: int,
    stop: int,
    images: np.ndarray,
) -> None:
    """These rows of tiles, from `data` of (views, bins, lanes)."""
    (_, height, width), bins, count = images.shape, data.shape[1], len(lanes)
    zero, totals = simd.zeros(data, lanes), simd.aligned(_ROWS * _COLUMNS * count)
    corners, weights = simd.aligned(9 * LANES).reshape(9, -1), simd.aligned(3 * LANES * _COLUMNS)
    cells, numbers = weights.view(np.int32), load(np.arange(LANES).astype(np.int32), 0)
    for top in range(start * _ROWS, stop * _ROWS, _ROWS):
        rows = min(_ROWS, height - top)
        for left in range(0, width, _COLUMNS):
            totals[:] = 0
            for first in range(0, len(data), LANES):
                _land(
                    views[first // LANES], top - (height - 1) / 2, left - (width - 1) / 2, corners
                )
                firsts = simd.minimum(numbers, len(data) - 1 - first) * (bins * count)
                for row in range(rows):
                    _weigh(corners, row, falloff, bins, count, firsts, weights)
                    for column in range(_COLUMNS):
                        here = (row * _COLUMNS + column) * count
                        one, two = simd.load_like(totals, here, zero), zero
                        for i in range(LANES):
                            slot = np.uint64(3 * column * LANES + i)
                            at = first * bins * count + cells[slot]
                            one += simd.load_like(data, at, zero) * weights[slot + _SECOND]
                            two += simd.load_like(data, at + count, zero) * weights[slot + _THIRD]
                        store(totals, here, one + two)
            for row in range(rows):
                right, here = min(left + _COLUMNS, width), row * _COLUMNS * count
                weaving.weave(images, top + row, left, right, True, totals, here, count)


@cached(8)
def _views(geometry: Geometry, smooth: bool) -> np.ndarray:
    """(eights of views, 7, 8). Those that fill the last eight weigh nothing."""
    f = footprints(geometry)
    hat = (1.0, 1.0) if smooth else (1 / f.reach, f.length[:, 0])
    slopes = f.cos * f.scale, f.sin * f.scale, f.sin * f.inverse_source, f.cos * f.inverse_source
    table = np.stack(np.broadcast_arrays(*slopes, *hat, f.center + _PAD), 1)
    table = np.pad(table, ((0, -len(table) % LANES), (0, 0)))
    return table.reshape(-1, LANES, 7).swapaxes(1, 2).copy()


def serves(geometry: Geometry) -> bool:
    """For Joseph's transpose; filtered backprojection always has two taps."""
    f = footprints(geometry)
    return f.inverse_source == 0 and f.reach.max() <= 1


def backproject(geometry: Geometry, sinograms: Tensor, falloff: int = 0) -> Tensor:
    """As `gather.voxel_backproject`, in float32."""
    source, (views, bins) = weaving.rows_of(sinograms.numpy(force=True)), geometry.sinogram_size
    out = workspace.empty((len(source), *geometry.image_size))

    def group(some: slice, lanes: tuple[int, ...]) -> None:
        data = workspace.empty((views, bins + 2 * _PAD, len(lanes)))
        weaving.copy(source[some], _PAD, False, data)
        fixed = data, _views(geometry, falloff > 0), falloff, lanes
        rows, work = -(-out.shape[1] // _ROWS), out[some].size * views / 2
        threads.run_blocks(lambda start, stop: _gather(*fixed, start, stop, out[some]), rows, work)

    for each in weaving.groups(len(source)):
        group(*each)
    return torch.from_numpy(out)
