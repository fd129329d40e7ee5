"""The transpose of Joseph projection, one image at a time: by pixel where it can, else by ray."""

import numpy as np
import torch
from torch import Tensor

from torch_agtv.geometry import Geometry
from torch_agtv.kernels import threads
from torch_agtv.kernels.cpu import simd
from torch_agtv.kernels.cpu.compiler import array, kernel
from torch_agtv.kernels.cpu.projection.gather import has_two_taps, voxel_backproject
from torch_agtv.kernels.cpu.projection.ray_lists import PAD, ray_lists
from torch_agtv.kernels.cpu.simd import LANES

_BAND = 64  # rows that stay in cache


@kernel
def _spread(
    data: np.ndarray, lines: np.ndarray, spans: np.ndarray, first: int, last: int, image: np.ndarray
) -> None:
    """Each ray adds to eight rows at once, which cannot collide as eight rays in one row would."""
    lanes = simd.load(np.arange(LANES).astype(data.dtype), 0)
    for band in range(first, last, _BAND):
        for ray in range(len(lines)):
            bottom = min(spans[ray, 2], band + _BAND, last)
            value = simd.splat(data, data[spans[ray, 0]] * lines[ray, 2])
            start, slope = simd.splat(data, lines[ray, 0]), simd.splat(data, lines[ray, 1])
            for top in range(max(spans[ray, 1], band), bottom, LANES):
                row = lanes + top
                if top + LANES > bottom:  # spare lanes add nothing, to the last row
                    value = value * simd.maximum(simd.minimum(bottom - row, 1), 0)
                    row = simd.minimum(row, bottom - 1)
                position = row * slope + start
                cell = simd.floor(position)
                right = value * (position - cell)
                index = simd.to_index(row) * image.shape[1] + simd.to_index(cell)
                simd.add_pairs(image, 0, index, value - right, right)


def _by_ray(geometry: Geometry, sinograms: Tensor) -> Tensor:
    source = array(sinograms).reshape(len(sinograms), -1)
    lists, sizes = (
        ray_lists(geometry, source.dtype),
        (geometry.image_size, geometry.image_size[::-1]),
    )
    # An odd number of cache lines to a row, so that a ray's rows do not evict each other.
    canvases = [
        np.zeros((len(source), h, (w + 2 * PAD + 16) // 32 * 32 + 16), source.dtype)
        for h, w in sizes
    ]

    def task(i: int, start: int, stop: int) -> None:
        for (lines, spans), canvas in zip(lists, canvases, strict=True):
            first, last = (canvas.shape[1] * end // _BAND for end in (start, stop))
            _spread(source[i], lines, spans, first, last, canvas[i])

    threads.run_ranges(task, len(source), _BAND, 4 * source.size * max(geometry.image_size))
    upright, turned = (
        torch.from_numpy(c[..., PAD : PAD + w]) for c, (_, w) in zip(canvases, sizes, strict=True)
    )
    return upright + turned.mT


def backproject(geometry: Geometry, sinograms: Tensor) -> Tensor:
    """(B, views, bins) to (B, H, W)."""
    if has_two_taps(geometry, sinograms.dtype):
        return voxel_backproject(geometry, sinograms, falloff=0)
    return _by_ray(geometry, sinograms)
