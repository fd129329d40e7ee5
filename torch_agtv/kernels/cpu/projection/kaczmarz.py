"""Kaczmarz's method, ray by ray, on Joseph's weights."""

import numpy as np
import torch
from torch import Tensor

from torch_agtv.geometry import Geometry
from torch_agtv.kernels import threads
from torch_agtv.kernels.cpu.compiler import array, kernel
from torch_agtv.kernels.rays import joseph_rays


@kernel
def _row(ray: np.ndarray, height: int, width: int, pixels: np.ndarray, weights: np.ndarray) -> int:
    """Write one row of A into `pixels` and `weights`, and return its length."""
    steep, start, slope, length = ray
    lines, cells = (height, width) if steep else (width, height)
    count = 0
    for line in range(lines):
        position = start + line * slope
        first = int(np.floor(position))
        for cell in range(max(first, 0), min(first + 2, cells)):
            pixels[count] = line * width + cell if steep else cell * width + line
            weights[count] = length * (1 - abs(position - cell))
            count += 1
    return count


@kernel
def _energies(rays: np.ndarray, height: int, width: int, out: np.ndarray) -> None:
    pixels, weights = np.empty(2 * max(height, width), np.int64), np.empty(2 * max(height, width))
    for ray in range(len(rays)):
        for i in range(_row(rays[ray], height, width, pixels, weights)):
            out[ray] += weights[i] ** 2


@kernel
def _sweep(
    rays: np.ndarray,
    height: int,
    width: int,
    order: np.ndarray,
    rates: np.ndarray,
    transpose: bool,
    data: np.ndarray,
    image: np.ndarray,
) -> None:
    pixels, weights = np.empty(2 * max(height, width), np.int64), np.empty(2 * max(height, width))
    for ray in order:
        count, seen = _row(rays[ray], height, width, pixels, weights), 0.0
        for i in range(count):
            seen += weights[i] * image[pixels[i]]
        step = rates[ray] * ((0.0 if transpose else data[ray]) - seen)
        if transpose:
            data[ray] -= step
        for i in range(count):
            image[pixels[i]] += step * weights[i]


def _rays(geometry: Geometry) -> np.ndarray:
    return np.stack(joseph_rays(geometry), -1).reshape(-1, 4)


def row_energies(geometry: Geometry) -> np.ndarray:
    """The squared norm of each row of A, flat."""
    rays = _rays(geometry)
    out = np.zeros(len(rays))
    _energies(rays, *geometry.image_size, out)
    return out


def kaczmarz(
    geometry: Geometry, batch: Tensor, orders: list[np.ndarray], rates: np.ndarray, transpose: bool
) -> Tensor:
    """From a zero image, `x += rate * (b - a·x) a` for each ray in turn; or the transpose."""
    given, rays = array(batch.double()).reshape(len(batch), -1).copy(), _rays(geometry)
    size = geometry.sinogram_size if transpose else geometry.image_size
    out = np.zeros((len(batch), size[0] * size[1]))
    data, images = (out, given) if transpose else (given, out)

    def task(i: int) -> None:
        for order in orders[::-1] if transpose else orders:
            turn = order[::-1].copy() if transpose else order
            _sweep(rays, *geometry.image_size, turn, rates, transpose, data[i], images[i])

    threads.run(task, len(batch), images.size * len(orders) * len(geometry.angles))
    return torch.from_numpy(out).view(-1, *size).to(batch.dtype)
