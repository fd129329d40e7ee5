"""Joseph projection of a batch, with one sample in each lane."""

import numpy as np
import torch
from torch import Tensor

from torch_agtv.geometry import Geometry
from torch_agtv.kernels import threads
from torch_agtv.kernels.cache import cached
from torch_agtv.kernels.cpu import simd
from torch_agtv.kernels.cpu.compiler import array, kernel
from torch_agtv.kernels.cpu.projection import lanes
from torch_agtv.kernels.cpu.projection.lanes import PAD
from torch_agtv.kernels.cpu.simd import LANES
from torch_agtv.kernels.rays import joseph_rays

_STRIP = 16  # rows whose transposed pixels fill a cache line


@cached(4)
def _axes(geometry: Geometry) -> list[tuple[lanes.Lines, np.ndarray]]:
    """The rays that step along rows, and those along columns, with their numbers."""
    steep, start, slope, length = (table.ravel() for table in joseph_rays(geometry))
    result = []
    for along, size in ((steep, geometry.image_size), (~steep, geometry.image_size[::-1])):
        lines = lanes.lines(start[along], slope[along], length[along], size)
        result.append((lines, along.nonzero()[0][lines.chosen].astype(np.uint32)))
    return result


@kernel
def _weave(
    images: np.ndarray, turned: bool, back: bool, first: int, last: int, canvas: np.ndarray
) -> None:
    """Fill these rows of the canvas, or with `back` add them to the images."""
    count, height, width = images.shape
    pixels, places, stride = images.reshape(count, -1), canvas.reshape(-1, LANES), canvas.shape[1]
    if not back:
        for place in range(first * stride, last * stride):
            simd.store(canvas, place * LANES, simd.splat(canvas, 0))
    last = min(last, width if turned else height)
    for top in range(first, last, _STRIP):
        rows = min(_STRIP, last - top)
        for line in range(height if turned else rows):
            pixel = line * width + top if turned else (top + line) * width
            place = top * stride + PAD + (line if turned else line * stride)
            for lane in range(count):
                for i in range(rows if turned else width):
                    here, there = (
                        np.uint64(pixel + i),
                        np.uint64(place + i * (stride if turned else 1)),
                    )
                    if back:
                        pixels[lane, here] += places[there, lane]
                    else:
                        places[there, lane] = pixels[lane, here]


@kernel
def _exchange(data: np.ndarray, rays: np.ndarray, back: bool, sums: np.ndarray) -> None:
    """Copy these rays' sums to the sinograms, or with `back` from them."""
    for i in range(len(rays)):
        if back:
            simd.store(sums, i * LANES, simd.splat(sums, 0))
        for lane in range(len(data)):
            if back:
                sums[i, lane] = data[lane, rays[i]]
            else:
                data[lane, rays[i]] = sums[i, lane]


def _axis(
    geometry: Geometry, turned: bool, back: bool, images: np.ndarray, data: np.ndarray
) -> None:
    lines, rays = _axes(geometry)[turned]
    canvas, sums = lines.canvas(), lines.sums()

    def weave(start: int, stop: int) -> None:
        _weave(images, turned, back, start, stop, canvas)

    def exchange(start: int, stop: int) -> None:
        _exchange(data, rays[start:stop], back, sums[start:stop])

    if back:
        threads.run_blocks(exchange, len(rays), 4 * sums.size)
        lines.spread(sums, canvas)
        threads.run_blocks(weave, len(canvas), 3 * canvas.size)
    else:
        threads.run_blocks(weave, len(canvas), 3 * canvas.size)
        lines.integrate(canvas, sums)
        threads.run_blocks(exchange, len(rays), 4 * sums.size)


def _run(geometry: Geometry, back: bool, images: np.ndarray, sinograms: np.ndarray) -> None:
    data = sinograms.reshape(len(sinograms), -1)

    def task(group: int) -> None:
        samples = slice(group * LANES, (group + 1) * LANES)
        for turned in (False, True):
            _axis(geometry, turned, back, images[samples], data[samples])

    work = sum(lines.work for lines, _ in _axes(geometry))
    threads.run_samples(task, -(-len(images) // LANES), work)


def project(geometry: Geometry, images: Tensor) -> Tensor:
    out = np.zeros((len(images), *geometry.sinogram_size), np.float32)
    _run(geometry, False, array(images), out)
    return torch.from_numpy(out)


def backproject(geometry: Geometry, sinograms: Tensor) -> Tensor:
    out = np.zeros((len(sinograms), *geometry.image_size), np.float32)
    _run(geometry, True, out, array(sinograms))
    return torch.from_numpy(out)
