"""The projector for any vectors, its transpose and its slopes, with adjacent bins in the lanes."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_agtv.geometry import VectorGeometry
from torch_agtv.kernels.cache import cached
from torch_agtv.kernels.cpu import simd
from torch_agtv.kernels.cpu.compiler import array, bare_kernel, inlined
from torch_agtv.kernels.cpu.projection import quads as cells
from torch_agtv.kernels.cpu.projection.quads import MARGIN, locate, plane_start, sample, spread
from torch_agtv.kernels.cpu.simd import LANES
from torch_agtv.kernels.lines import KINK, lines_of

_VIEWS = 8  # take each row in turn, since their rays cross the same part of a block
_FAR = 1e9


@inlined
def _magnitude(value: Any) -> Any:
    return simd.maximum(value, 0 - value)


@inlined
def _line(lines: Any, view: Any, part: Any, first_bin: Any, height: Any) -> Any:
    at, last = (view * 6 + part) * lines.shape[2], lines.shape[2] - 1
    return simd.load(lines, at + first_bin) + simd.broadcast(lines, at + last) * height


@inlined
def _within(start: Any, slope: Any, last: Any) -> Any:
    """The planes between which a position is off the outermost cells."""
    inverse = 1 / simd.where_above(_magnitude(slope), 1 / _FAR, slope, 1 / _FAR)
    one, other = (0.5 - start) * inverse, (last + 0.5 - start) * inverse
    return simd.minimum(one, other), simd.maximum(one, other)


@inlined
def _packet(scan: Any, quads: Any, first: Any, view: Any, row: Any, first_bin: Any) -> Any:
    """The block's planes that some adjacent rays cross, and what marching through them needs."""
    lines, numbers, _, axis, planes, rows = scan
    height = row - (rows - 1) / 2
    x = _line(lines, view, 3, first_bin, height)
    y = _line(lines, view, 4, first_bin, height)
    z = _line(lines, view, 5, first_bin, height)
    on_x, on_y = _magnitude(x) * numbers[0], _magnitude(y) * numbers[1]
    flat = simd.where_above(on_y, on_x, 1, 0)
    major = simd.where_above(_magnitude(z) * numbers[2], simd.maximum(on_x, on_y), 2, flat)
    is_other = _magnitude(major - axis)
    way = (x, y, z) if axis == 0 else (y, x, z) if axis == 1 else (z, x, y)
    pace = simd.where_above(is_other, 0.5, 0, 1 / way[0])  # the time from plane to plane
    time = ((1 - planes) / 2 - _line(lines, view, axis, first_bin, height)) * pace
    last_p, last_q = quads.shape[2] - 1, quads.shape[1] - 1
    p = _line(lines, view, 1 if axis == 0 else 0, first_bin, height) + time * way[1]
    q = _line(lines, view, 1 if axis == 2 else 2, first_bin, height) + time * way[2]
    p, q = p + (last_p + MARGIN - 1) / 2, q + (last_q + MARGIN - 1) / 2
    by_p, by_q = way[1] * pace, way[2] * pace
    (enter_p, leave_p), (enter_q, leave_q) = _within(p, by_p, last_p), _within(q, by_q, last_q)
    enter = simd.maximum(simd.maximum(enter_p, enter_q), first)
    leave = simd.minimum(simd.minimum(leave_p, leave_q) + 1, first + len(quads))
    leave = simd.where_above(is_other, 0.5, -1, leave)
    start = int(simd.smallest(simd.where_above(leave, enter, enter, _FAR)))
    stop = int(-simd.smallest(simd.where_above(leave, enter, 0 - leave, 0)))
    length = simd.sqrt(x * x + y * y + z * z) * _magnitude(pace) * numbers[3]
    return (start, stop), (p, by_p, q, by_q), length, (time, pace, way)


@inlined
def _add(out: Any, at: Any, count: Any, value: Any) -> None:
    simd.store_some(out, at, count, simd.load_some(out, at, count) + value)


@inlined
def _project(quads: Any, first: Any, packet: Any, scan: Any, out: Any, at: Any, count: Any) -> None:
    (start, stop), (p, by_p, q, by_q), length, _ = packet
    total, step = simd.splat(quads, 0), simd.splat(quads, start)
    for plane in range(start - first, stop - first):
        total = total + sample(quads, plane, p + step * by_p, q + step * by_q)
        step = step + 1
    _add(out, at, count, total * length)


@inlined
def _back(quads: Any, first: Any, packet: Any, scan: Any, given: Any, at: Any, count: Any) -> None:
    (start, stop), (p, by_p, q, by_q), length, _ = packet
    value, step = simd.load_some(given, at, count) * length, simd.splat(quads, start)
    for plane in range(start - first, stop - first):
        spread(quads, plane, p + step * by_p, q + step * by_q, value)
        step = step + 1


@inlined
def _with_slopes(quads: Any, plane: Any, cell: Any, shift: Any) -> Any:
    """The value and both slopes, in a cell that was located by a shifted position."""
    level, by_p, by_q, by_both = simd.take_quads(quads, plane_start(quads, plane), cell[0])
    p, q = cell[1] - shift, cell[2] - shift
    along_q = by_q + p * by_both
    return level + p * by_p + q * along_q, by_p + q * by_both, along_q


@inlined
def _slopes(quads: Any, first: Any, packet: Any, scan: Any, out: Any, at: Any, count: Any) -> None:
    (start, stop), (p, by_p, q, by_q), length, (time, pace, way) = packet
    axis, kink, step = scan[3], scan[1][4], simd.splat(quads, start)
    total = sum_p = sum_q = timed_p = timed_q = simd.splat(quads, 0)
    for plane in range(start - first, stop - first):
        here_p, here_q = p + step * by_p, q + step * by_q
        cell = locate(quads, here_p + kink, here_q + kink)
        value, slope_p, slope_q = _with_slopes(quads, plane, cell, kink)
        if simd.below(simd.minimum(cell[1], cell[2]), 2 * kink):
            before = locate(quads, here_p - kink, here_q - kink)
            _, low_p, low_q = _with_slopes(quads, plane, before, -kink)
            slope_p = low_p + (slope_p - low_p) * simd.minimum(cell[1] * (0.5 / kink), 1)
            slope_q = low_q + (slope_q - low_q) * simd.minimum(cell[2] * (0.5 / kink), 1)
        total, sum_p, sum_q = total + value, sum_p + slope_p, sum_q + slope_q
        timed_p, timed_q = timed_p + step * slope_p, timed_q + step * slope_q
        step = step + 1
    each, on_p, on_q = out.size // 6, 1 if axis == 0 else 0, 1 if axis == 2 else 2
    sum_p, sum_q = sum_p * length, sum_q * length
    timed_p, timed_q = (
        time * sum_p + pace * length * timed_p,
        time * sum_q + pace * length * timed_q,
    )
    stretch = total * length / (way[0] * way[0] + way[1] * way[1] + way[2] * way[2])
    timed = total * length * pace + by_p * timed_p + by_q * timed_q
    _add(out, at + axis * each, count, 0 - by_p * sum_p - by_q * sum_q)
    _add(out, at + on_p * each, count, sum_p)
    _add(out, at + on_q * each, count, sum_q)
    _add(out, at + (3 + axis) * each, count, stretch * way[0] - timed)
    _add(out, at + (3 + on_p) * each, count, stretch * way[1] + timed_p)
    _add(out, at + (3 + on_q) * each, count, stretch * way[2] + timed_q)


_PROJECT, _BACK, _SLOPES = range(3)


@bare_kernel
def _march(
    task: int, scan: Any, data: np.ndarray, quads: np.ndarray, first: int, start: int, stop: int
) -> None:
    """A ticket is one row of a group of those views that have rays along the scan's axis."""
    views, (_, rows, bins) = scan[2], data.shape
    for ticket in range(start, stop):
        group, row = ticket // rows * _VIEWS, ticket % rows
        for view in views[group : group + _VIEWS]:
            for first_bin in range(0, bins, LANES):
                packet = _packet(scan, quads, first, view, row, first_bin)
                if packet[0][0] >= packet[0][1]:
                    continue
                at, count = (view * rows + row) * bins + first_bin, bins - first_bin
                if task == _PROJECT:
                    _project(quads, first, packet, scan, data, at, count)
                elif task == _BACK:
                    _back(quads, first, packet, scan, data, at, count)
                else:
                    _slopes(quads, first, packet, scan, data, at, count)


@cached(8)
def _scans(geometry: VectorGeometry, dtype: torch.dtype) -> list[tuple[Any, ...]]:
    """One for each major axis. Spare lanes repeat the last bin."""
    (table, favours, majors), (rows, bins) = lines_of(geometry), geometry.pixels
    kind = np.float32 if dtype == torch.float32 else np.float64
    columns = np.append(np.arange(bins + -bins % LANES).clip(max=bins - 1), bins)
    lines = np.ascontiguousarray(table[..., columns], kind)
    numbers = np.array([*favours, geometry.pixel_size, KINK[dtype]], kind)
    return [
        (lines, numbers, np.flatnonzero(views), axis, geometry.volume[2 - axis], rows)
        for axis, views in enumerate(majors)
        if views.any()
    ]


def _run(task: int, geometry: VectorGeometry, volumes: Tensor, sinograms: Tensor) -> None:
    rows, bins = geometry.pixels
    for volume, data in zip(array(volumes), array(sinograms), strict=True):
        for scan in _scans(geometry, volumes.dtype):
            _, _, views, axis, planes, _ = scan
            (cells.write if task == _BACK else cells.read)(
                cells.Planes.of(volume, 2 - axis),
                functools.partial(_march, task, scan, data),
                -(-len(views) // _VIEWS) * rows,
                4 * len(views) * rows * bins * planes,
            )


def project(geometry: VectorGeometry, volumes: Tensor) -> Tensor:
    out = volumes.new_zeros(len(volumes), geometry.sinogram_size[0], *geometry.pixels)
    _run(_PROJECT, geometry, volumes, out)
    return out


def backproject(geometry: VectorGeometry, sinograms: Tensor) -> Tensor:
    out = sinograms.new_zeros(len(sinograms), *geometry.volume)
    _run(_BACK, geometry, out, sinograms)
    return out


def vector_slopes(geometry: VectorGeometry, volumes: Tensor) -> Tensor:
    out = volumes.new_zeros(len(volumes), 6 * geometry.sinogram_size[0], *geometry.pixels)
    _run(_SLOPES, geometry, volumes, out)
    return out
