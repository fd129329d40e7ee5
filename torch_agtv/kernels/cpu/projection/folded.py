"""Joseph projection of a symmetric scan, with a mirrored copy of the image in each lane.

The canvas holds the upper half of each copy; an odd image's halves share its middle row. A pixel
and its seven mirror images fill four places of the canvas, in four orders.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torch_agtv.geometry import Geometry
from torch_agtv.kernels import threads
from torch_agtv.kernels.cpu import simd
from torch_agtv.kernels.cpu.compiler import array, kernel
from torch_agtv.kernels.cpu.projection.lanes import PAD, integrate, spread
from torch_agtv.kernels.cpu.projection.symmetry import Orbits, orbits
from torch_agtv.kernels.cpu.simd import LANES

_STRIP = 16  # rows whose transposed pixels fill a cache line
# The (row, column) steps in the image, for each lane, of one step on the canvas.
_DOWN = np.array([[1, 1, -1, -1, 0, 0, 0, 0], [0, 0, 0, 0, 1, 1, -1, -1]], np.int32)
_ACROSS = np.array([[0, 0, 0, 0, 1, -1, 1, -1], [1, -1, 1, -1, 0, 0, 0, 0]], np.int32)
_MIRRORED = np.arange(LANES, dtype=np.int32) ^ 1
_TRANSPOSED = np.array([4, 6, 5, 7, 0, 2, 1, 3], np.int32)
_TURNED = _TRANSPOSED[_MIRRORED]
_TURNED_BACK = _MIRRORED[_TRANSPOSED]


@kernel
def _fold(image: np.ndarray, back: bool, first: int, last: int, canvas: np.ndarray) -> None:
    """Fill the canvas, or with `back` the image, for these rows of one eighth of the image."""
    side, stride = len(image), canvas.shape[1] * LANES
    end, half = side - 1, (side + 1) // 2
    down = simd.load(_DOWN, 0) * side + simd.load(_DOWN, LANES)
    across = simd.load(_ACROSS, 0) * side + simd.load(_ACROSS, LANES)
    corner = (simd.maximum(0 - down, 0) + simd.maximum(0 - across, 0)) * end
    mirrored, transposed = simd.load(_MIRRORED, 0), simd.load(_TRANSPOSED, 0)
    turned = simd.load(_TURNED_BACK if back else _TURNED, 0)
    for top in range(first, last, _STRIP):
        for column in range(top, half):
            index = corner + down * top + across * column
            for row in range(top, min(top + _STRIP, last, column + 1)):
                here, there = row * stride + PAD * LANES, column * stride + PAD * LANES
                a, b = here + column * LANES, here + (end - column) * LANES
                c, d = there + row * LANES, there + (end - row) * LANES
                if back:
                    total = simd.load(canvas, a) + simd.take8(canvas, b, mirrored)
                    more = simd.take8(canvas, c, transposed) + simd.take8(canvas, d, turned)
                    simd.put(image, 0, index, total + more)
                else:
                    simd.store(canvas, a, simd.take(image, 0, index))
                    simd.store(canvas, b, simd.take8(canvas, a, mirrored))
                    simd.store(canvas, c, simd.take8(canvas, a, transposed))
                    simd.store(canvas, d, simd.take8(canvas, a, turned))
                index = index + down
    if not back:
        for row in range(first, len(canvas) if last == half else last):
            for column in range(canvas.shape[1] - (side if row < half else 0)):
                beyond = side if column >= PAD and row < half else 0
                simd.store(canvas, row * stride + (column + beyond) * LANES, simd.splat(canvas, 0))


@kernel
def _join(sums: np.ndarray, halves: np.ndarray, out: np.ndarray) -> None:
    for ray in range(len(out)):
        out[ray] = sums[halves[ray, 0]] + sums[halves[ray, 1]]


@kernel
def _deal(data: np.ndarray, slots: np.ndarray, rays: np.ndarray, sums: np.ndarray) -> None:
    """The transpose of `_join`, added to `sums`."""
    for i in range(len(slots)):
        sums[slots[i]] += data[rays[i]]


def _fold_all(image: np.ndarray, back: bool, canvas: np.ndarray) -> None:
    half = (len(image) + 1) // 2

    def task(start: int, stop: int) -> None:
        # Equal areas of a triangle.
        first, last = (half - math.isqrt(half * (half - end)) for end in (start, stop))
        if first < last:
            _fold(image, back, first, last, canvas)

    threads.run_blocks(task, half, 2 * canvas.size)


def _project(plan: Orbits, image: np.ndarray, out: np.ndarray) -> None:
    lines, half = plan.lines, (len(image) + 1) // 2
    canvas, sums = lines.canvas(), lines.sums()
    _fold_all(image, False, canvas)
    if len(image) % 2:
        canvas[half - 1] /= 2
    lines.integrate(canvas, sums)
    flat = sums.reshape(-1)
    threads.run_blocks(lambda a, b: _join(flat, plan.halves[a:b], out[a:b]), len(out), 6 * len(out))


def _backproject(plan: Orbits, data: np.ndarray, out: np.ndarray) -> None:
    lines, half = plan.lines, (len(out) + 1) // 2
    canvas, sums = lines.canvas(), lines.sums()
    flat = sums.reshape(-1)

    def deal(start: int, stop: int) -> None:
        some = slice(*plan.slots.searchsorted(np.array([start, stop], plan.slots.dtype)))
        flat[start:stop] = 0
        _deal(data, plan.slots[some], plan.rays[some], flat)

    threads.run_blocks(deal, len(flat), 5 * len(flat))
    lines.spread(sums, canvas)
    if len(out) % 2:
        canvas[half - 1] = (canvas[half - 1] + canvas[half - 1][:, np.arange(LANES) ^ 2]) / 2
    _fold_all(out, True, canvas)


@kernel
def _whole(
    images: np.ndarray,
    back: bool,
    paths: np.ndarray,
    lengths: np.ndarray,
    halves: np.ndarray,
    canvas: np.ndarray,
    sums: np.ndarray,
    data: np.ndarray,
) -> None:
    """`_project` or `_backproject` on images of even side, with no Python between the stages."""
    half, flat = images.shape[1] // 2, sums.reshape(-1)
    for i in range(len(images)):
        if back:
            flat[:] = 0
            for ray in range(len(halves)):
                flat[halves[ray, 0]] += data[i, ray]
                flat[halves[ray, 1]] += data[i, ray]
            spread(sums, paths, lengths, np.intp(0), len(canvas), canvas)
        _fold(images[i], back, np.intp(0), half, canvas)
        if not back:
            integrate(canvas, paths, lengths, sums)
            _join(flat, halves, data[i])


def _run(plan: Orbits, back: bool, images: np.ndarray, data: np.ndarray) -> None:
    lines = plan.lines

    def many(start: int, stop: int) -> None:
        fixed = lines.paths, lines.lengths, plan.halves, lines.canvas(), lines.sums()
        _whole(images[start:stop], back, *fixed, data[start:stop])

    def one(i: int) -> None:
        _backproject(plan, data[i], images[i]) if back else _project(plan, images[i], data[i])

    if len(images) >= 3 * torch.get_num_threads() and images.shape[1] % 2 == 0:
        threads.run_blocks(many, len(images), len(images) * lines.work)
    else:
        threads.run_samples(one, len(images), lines.work)


def project(geometry: Geometry, images: Tensor) -> Tensor:
    plan = orbits(geometry)
    out = np.empty((len(images), len(plan.halves)), np.float32)
    _run(plan, False, array(images), out)
    return torch.from_numpy(out).view(-1, *geometry.sinogram_size)


def backproject(geometry: Geometry, sinograms: Tensor) -> Tensor:
    out = np.empty((len(sinograms), *geometry.image_size), np.float32)
    _run(orbits(geometry), True, out, array(sinograms).reshape(len(out), -1))
    return torch.from_numpy(out)
