"""Joseph projection of a batch, with one sample in each lane: a weight then serves eight images."""

import functools

import numpy as np
import torch
from torch import Tensor

from torch_agtv.geometry import Geometry
from torch_agtv.kernels import threads
from torch_agtv.kernels.cpu import simd
from torch_agtv.kernels.cpu.compiler import kernel
from torch_agtv.kernels.cpu.ray_lists import PAD, ray_lists
from torch_agtv.kernels.cpu.simd import LANES

_BAND = 64  # rows that stay in cache
_LEAST_PIXELS = 96**2


def pays(geometry: Geometry, batch: Tensor) -> bool:
    """Whether a batch fills its lanes well enough, on an image that repays the shuffling."""
    full = len(batch) >= 6 and len(batch) >= 0.6 * (len(batch) + -len(batch) % LANES)
    large = geometry.image_size[0] * geometry.image_size[1] >= _LEAST_PIXELS
    return full and large and batch.dtype == torch.float32


@kernel
def _walk(
    image: np.ndarray,
    lines: np.ndarray,
    spans: np.ndarray,
    first: int,
    last: int,
    transpose: bool,
    data: np.ndarray,
) -> None:
    """Rows `first` to `last` of a (rows, columns, 8) image to (rays, 8) `data`, or back."""
    stride = image.shape[1]
    cells, shares = np.empty(_BAND + LANES, np.int32), np.empty(_BAND + LANES, np.float32)
    lanes = simd.load(np.arange(LANES).astype(np.float32), 0)
    for band in range(first, last, _BAND):
        for ray in range(len(lines)):
            top = max(spans[ray, 1], band)
            count = min(spans[ray, 2], band + _BAND, last) - top
            if count <= 0:
                continue
            for i in range(0, count, LANES):
                row = lanes + (top + i)
                position = row * lines[ray, 1] + lines[ray, 0]
                cell = simd.floor(position)
                simd.store(shares, i, position - cell)
                simd.store(cells, i, (simd.to_index(row) * stride + simd.to_index(cell)) * LANES)
            at = spans[ray, 0] * LANES
            if transpose:
                value = simd.load(data, at) * lines[ray, 2]
                for i in range(count):
                    here, right = cells[i], value * shares[i]
                    simd.store(image, here, simd.load(image, here) + (value - right))
                    simd.store(image, here + LANES, simd.load(image, here + LANES) + right)
            else:
                lefts = rises = simd.splat(data, 0)
                for i in range(count):
                    left = simd.load(image, cells[i])
                    lefts = lefts + left
                    rises = rises + (simd.load(image, cells[i] + np.intp(LANES)) - left) * shares[i]
                simd.store(data, at, simd.load(data, at) + (lefts + rises) * lines[ray, 2])


def _canvas(size: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """A zero image with a margin, and its inside. Rows are an odd number of cache lines apart."""
    columns = size[1] + 2 * PAD + 1
    whole = torch.zeros(
        size[0], columns + (2 - columns) % 4, LANES, dtype=torch.float32, device="cpu"
    )
    return whole, whole[:, PAD : PAD + size[1]]


def project(geometry: Geometry, images: Tensor) -> Tensor:
    out = images.new_empty(len(images), *geometry.sinogram_size)
    for given, made in zip(images.detach().split(LANES), out.split(LANES), strict=True):
        data = given.new_zeros(*geometry.sinogram_size, LANES)
        for turned, (lines, spans) in zip(
            (given, given.mT), ray_lists(geometry, np.dtype("f4")), strict=True
        ):
            whole, inside = _canvas(turned.shape[1:])
            inside[..., : len(given)] = turned.permute(1, 2, 0)
            task = functools.partial(_some_rays, whole.numpy(), lines, spans, data.numpy())
            threads.run_ranges(task, 1, len(lines), len(lines) * len(whole))
        made.copy_(data.permute(2, 0, 1)[: len(given)])
    return out


def _some_rays(
    image: np.ndarray,
    lines: np.ndarray,
    spans: np.ndarray,
    data: np.ndarray,
    _: int,
    start: int,
    stop: int,
) -> None:
    _walk(image, lines[start:stop], spans[start:stop], 0, len(image), False, data)


def backproject(geometry: Geometry, sinograms: Tensor) -> Tensor:
    out = sinograms.new_zeros(len(sinograms), *geometry.image_size)
    for given, made in zip(sinograms.detach().split(LANES), out.split(LANES), strict=True):
        data = given.new_zeros(*geometry.sinogram_size, LANES)
        data[..., : len(given)] = given.permute(1, 2, 0)
        for turned, (lines, spans) in zip(
            (made, made.mT), ray_lists(geometry, np.dtype("f4")), strict=True
        ):
            whole, inside = _canvas(turned.shape[1:])
            task = functools.partial(_some_rows, whole.numpy(), lines, spans, data.numpy())
            threads.run_ranges(task, 1, len(whole), len(lines) * len(whole))
            turned += inside.permute(2, 0, 1)[: len(given)]
    return out


def _some_rows(
    image: np.ndarray,
    lines: np.ndarray,
    spans: np.ndarray,
    data: np.ndarray,
    _: int,
    start: int,
    stop: int,
) -> None:
    _walk(image, lines, spans, start, stop, True, data)
