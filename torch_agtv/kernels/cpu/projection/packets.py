"""Joseph projection, ray-driven: eight neighbouring rays walk down the image together."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_agtv.geometry import Geometry
from torch_agtv.kernels import threads
from torch_agtv.kernels.cache import cached
from torch_agtv.kernels.cpu import simd
from torch_agtv.kernels.cpu.compiler import array, kernel
from torch_agtv.kernels.cpu.simd import LANES
from torch_agtv.kernels.rays import crossed_rows, joseph_rays

_PAD = 24  # zeros beside each row, so that a packet may overhang the image
_BAND = 64  # rows that stay in cache while all views cross them
_FIXED = 2**32


class Packets(NamedTuple):
    """Groups of eight rays that step along one image axis, in the order of the sinogram."""

    lines: np.ndarray  # (P, 3, 8): position in row 0, slope, and length per step
    spans: np.ndarray  # (P, 6): output offset, first and last + 1 row, narrow, and a lower line
    first: np.ndarray  # (views + 1,): where each view's packets start


@cached(8)
def _packets(geometry: Geometry, dtype: np.dtype) -> tuple[Packets, Packets]:
    views, bins = geometry.sinogram_size
    rays = joseph_rays(geometry.padded(0, -bins % LANES))
    steep, start, slope, length = (table.reshape(-1, LANES) for table in rays)
    result = []
    for along, (rows, columns) in (
        (steep, geometry.image_size),
        (~steep, geometry.image_size[::-1]),
    ):
        (packet,) = np.nonzero(along.any(1))
        active = along[packet]
        # A lane that steps along the other axis shadows an active one, and has no length.
        donor = np.where(active, np.arange(LANES), active.argmax(1)[:, None])
        a, b = (np.take_along_axis(table[packet], donor, 1) for table in (start, slope))
        enter, leave = crossed_rows(a, b, (rows, columns))
        top = np.where(leave > enter, enter, rows).min(1)
        bottom = np.where(leave > enter, leave, 0).max(1)
        # The lowest lane is concave in the row and the highest convex: the ends bound both.
        ends = np.stack([a + b * top[:, None], a + b * bottom[:, None]])
        low = ends.min(2) - 0.05
        in_row = (low > 1 - _PAD) & (low < columns + _PAD - 2 * LANES - 2)
        narrow = ((ends.max(2) - low < 14.9) & in_row).all(0)
        rise = (low[1] - low[0]) / np.maximum(bottom - top, 1)
        base = (low[0] - rise * top + _PAD) * _FIXED
        spans = np.stack([packet * LANES, top, bottom, narrow, base, rise * _FIXED], 1)
        lines = np.stack([a + _PAD, b, length[packet] * active], 1)
        hit = bottom > top
        first = np.searchsorted(packet[hit], np.arange(views + 1) * (len(steep) // views))
        result.append(Packets(lines[hit].astype(dtype), spans[hit].astype(np.int64), first))
    return result[0], result[1]


@kernel
def _walk(
    image: np.ndarray, lines: np.ndarray, spans: np.ndarray, begin: int, end: int, out: np.ndarray
) -> None:
    rows, stride = image.shape
    for band in range(0, rows, _BAND):
        for p in range(begin, end):
            top, bottom = max(spans[p, 1], band), min(spans[p, 2], band + _BAND)
            if top >= bottom:
                continue
            start, slope = simd.load(lines, 3 * LANES * p), simd.load(lines, (3 * p + 1) * LANES)
            total, row = simd.splat(image, 0), simd.splat(image, top)
            if spans[p, 3]:
                rise = spans[p, 5]
                lower = spans[p, 4] + top * rise
                for offset in range(top * stride, bottom * stride, stride):
                    position = start + row * slope
                    cell = simd.floor(position)
                    base = lower >> 32
                    index = simd.to_index(cell) - base
                    left = simd.take16(image, offset + base, index)
                    right = simd.take16(image, offset + base + 1, index)
                    total = total + (left + (position - cell) * (right - left))
                    row = row + 1
                    lower += rise
            else:
                for offset in range(top * stride, bottom * stride, stride):
                    position = simd.minimum(simd.maximum(start + row * slope, 0), stride - 2)
                    cell = simd.floor(position)
                    left = simd.take(image, offset, simd.to_index(cell))
                    right = simd.take(image, offset + 1, simd.to_index(cell))
                    total = total + (left + (position - cell) * (right - left))
                    row = row + 1
            total = total * simd.load(lines, (3 * p + 2) * LANES)
            simd.store(out, spans[p, 0], simd.load(out, spans[p, 0]) + total)


@kernel
def _pad(image: np.ndarray, transpose: bool, out: np.ndarray) -> None:
    height, width = image.shape
    out[:, :_PAD] = 0
    out[:, -_PAD:] = 0
    if transpose:
        for top in range(0, height, LANES):
            for column in range(width):
                source, target = image[top : top + LANES, column], out[column, _PAD + top :]
                for i in range(len(source)):
                    target[i] = source[i]
    else:
        for row in range(height):
            target = out[row, _PAD:]
            for i in range(width):
                target[i] = image[row, i]


def project(geometry: Geometry, images: Tensor) -> Tensor:
    """(B, H, W) to (B, views, bins)."""
    source = array(images)
    views, bins = geometry.sinogram_size
    height, width = geometry.image_size
    packets = _packets(geometry, source.dtype)
    out = np.zeros((len(source), views, bins + -bins % LANES), source.dtype)

    def project_one(sample: int) -> None:
        padded = [
            np.empty((rows, columns + 2 * _PAD), source.dtype)
            for rows, columns in ((height, width), (width, height))
        ]

        def walk(start: int, stop: int) -> None:
            for image, (lines, spans, first) in zip(padded, packets, strict=True):
                _walk(image, lines, spans, first[start], first[stop], out[sample])

        threads.run(
            lambda axis: _pad(source[sample], axis == 1, padded[axis]), 2, 8 * height * width
        )
        threads.run_blocks(walk, views, work)

    work = 2 * height * width * views
    threads.run_samples(project_one, len(source), work)
    return torch.from_numpy(np.ascontiguousarray(out[..., :bins]))
