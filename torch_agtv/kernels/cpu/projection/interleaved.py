"""Joseph projection of a batch or a stack, ray by ray, with one image in each of up to 32 lanes.

All rays cross one band of lines before the next, and in it one strip after another, so what they
read stays in the nearest cache. Positions are fixed-point, as in `lanes`.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_agtv.geometry import Geometry
from torch_agtv.kernels import threads, workspace
from torch_agtv.kernels.cache import cached
from torch_agtv.kernels.cpu import simd
from torch_agtv.kernels.cpu.compiler import array, bare_kernel
from torch_agtv.kernels.cpu.projection import weaving
from torch_agtv.kernels.rays import crossed_rows, joseph_rays

_BAND, _STRIP = 64, 16
_PAD = 2
_FRACTION, _ONE = 2**31 - 1, 2.0**31


class _Axis(NamedTuple):
    """The rays that step along rows, or those along columns; by view, and then by position."""

    paths: np.ndarray  # (R, 5): position in line 0 and its step; first and last + 1 line; number
    lengths: np.ndarray  # (R,): of a step
    bounds: np.ndarray  # where each view's rays begin
    steps: int


@cached(4)
def _axes(geometry: Geometry) -> list[_Axis]:
    steep, start, slope, length = (table.ravel() for table in joseph_rays(geometry))
    result = []
    for along, size in ((steep, geometry.image_size), (~steep, geometry.image_size[::-1])):
        top, bottom = crossed_rows(start, slope, size)
        (rays,) = np.nonzero(along & (bottom > top))
        views = rays // geometry.det_count
        rays = rays[np.lexsort(((start + slope * size[0] / 2)[rays], views))]
        # Even, so that the phase, which has a bit less, loses nothing.
        fixed = 2 * np.rint(np.stack([start[rays] + _PAD, slope[rays]]) * _ONE)
        paths = np.stack([*fixed, top[rays], bottom[rays], rays], 1).astype(np.int64)
        bounds = np.flatnonzero(np.diff(views, prepend=-1, append=-1))
        result.append(_Axis(paths, length[rays], bounds, int((bottom - top)[rays].sum())))
    return result


@bare_kernel
def _cross(
    canvas: np.ndarray,
    strides: tuple[int, int],
    lines: tuple[int, int],
    width: int,
    paths: np.ndarray,
    lengths: np.ndarray,
    bounds: np.ndarray,
    waiting: np.ndarray,
    lanes: tuple[int, ...],
    back: bool,
    sums: np.ndarray,
) -> None:
    """Add these lines' share to the rays' `sums`; or `back`. `waiting` has room for each view."""
    (down, across), zero = strides, simd.zeros(sums, lanes)
    counts = simd.to_index(simd.splat(sums, 0))
    for band in range(lines[0], lines[1], _BAND):
        end = min(band + _BAND, lines[1])
        for view in range(len(bounds) - 1):
            waiting[view] = bounds[view]
        for edge in range(_STRIP, width + _STRIP, _STRIP):
            limit = edge << 32 if edge < width else 2**62
            for view in range(len(bounds) - 1):
                ray = np.uint64(waiting[view])
                while ray < bounds[view + 1]:
                    start, step = paths[ray, 0], paths[ray, 1]
                    if start + (band + _BAND // 2) * step >= limit:
                        break
                    top, bottom = max(paths[ray, 2], band), min(paths[ray, 3], end)
                    at, length = paths[ray, 4] * len(lanes), lengths[ray] / _ONE
                    ray += np.uint64(1)
                    if top >= bottom:
                        continue
                    position, line = start + top * step, (top + _PAD) * down
                    phase, total = counts + (position >> 1), simd.load_like(sums, at, zero)
                    lefts, rights, value = zero, zero, total * length
                    for _ in range(bottom - top):
                        here = line + (position >> 32) * across
                        left = simd.load_like(canvas, here, zero)
                        right = simd.load_like(canvas, here + across, zero)
                        share = simd.to_float(phase & _FRACTION)
                        if back:
                            simd.store(canvas, here, left + value * (_ONE - share))
                            simd.store(canvas, here + across, right + value * share)
                        else:
                            lefts, rights = lefts + left * (_ONE - share), rights + right * share
                        position, phase, line = position + step, phase + (step >> 1), line + down
                    if not back:
                        simd.store(sums, at, total + (lefts + rights) * length)
                waiting[view] = ray


def _group(geometry: Geometry, lanes: Any, back: bool, images: Any, sinograms: Any) -> None:
    (height, width), count = geometry.image_size, len(lanes)
    canvas = workspace.empty((height + 2 * _PAD, (width + 2 * _PAD) | 1, count))
    sums, inner = workspace.empty((*geometry.sinogram_size, count)), canvas[_PAD:-_PAD]

    def cross(axis: _Axis, strides: tuple[int, ...], size: tuple[int, ...]) -> None:
        pieces = -(-size[0] // _BAND) if back else len(axis.bounds) - 1
        # In a projection, each part reads the whole canvas, so there is one for each thread.
        parts = pieces if back else min(pieces, torch.get_num_threads())

        def task(part: int) -> None:
            start, stop = pieces * part // parts, pieces * (part + 1) // parts
            lines = (start * _BAND, min(stop * _BAND, size[0])) if back else (0, size[0])
            bounds = axis.bounds if back else axis.bounds[start : stop + 1]
            tables = axis.paths, axis.lengths, bounds, bounds.copy()
            _cross(canvas, strides, lines, size[1], *tables, lanes, back, sums)

        threads.run(task, max(parts, 0), axis.steps * len(lanes) / 2)

    weaving.copy(*(sinograms, 0, False, sums) if back else (images, _PAD, False, inner))
    canvas[:_PAD] = canvas[-_PAD:] = 0
    torch.from_numpy(canvas if back else sums).zero_()
    for axis, order in zip(_axes(geometry), (1, -1), strict=True):
        cross(axis, (canvas[0].size, count)[::order], (height, width)[::order])
    weaving.copy(*(images, _PAD, True, inner) if back else (sinograms, 0, True, sums))


def _run(geometry: Geometry, back: bool, images: np.ndarray, sinograms: np.ndarray) -> None:
    for some, lanes in weaving.groups(len(images)):
        _group(geometry, lanes, back, images[some], sinograms[some])


def project(geometry: Geometry, images: Tensor) -> Tensor:
    """The result lies view by view, as a volume's sinogram does."""
    views, bins = geometry.sinogram_size
    out = workspace.empty((views, len(images), bins)).swapaxes(0, 1)
    _run(geometry, False, array(images), out)
    return torch.from_numpy(out)


def backproject(geometry: Geometry, sinograms: Tensor) -> Tensor:
    out = workspace.empty((len(sinograms), *geometry.image_size))
    _run(geometry, True, out, weaving.rows_of(sinograms.numpy(force=True)))
    return torch.from_numpy(out)
