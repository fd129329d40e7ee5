"""The Haar transform of an image whose sides every level halves: strips of it are independent."""

import numpy as np
import torch
from torch import Tensor

from torch_agtv.kernels import threads
from torch_agtv.kernels.cpu.compiler import array, kernel


@kernel
def _strips(
    image: np.ndarray, bands: np.ndarray, levels: int, inverse: bool, start: int, stop: int
) -> None:
    """The averages of each level but the last stay in a strip's own buffer."""
    (height, width), half = image.shape, image.dtype.type(0.5)
    buffer = np.empty((1 << levels, width), image.dtype)
    for strip in range(start, stop):
        for step in range(levels):
            level = levels - step if inverse else step + 1
            rows, columns = 1 << levels - level, width >> level
            for i in range(rows):
                row = strip * rows + i
                fine, at = (image, 2 * row) if level == 1 else (buffer, 2 * (rows + i))
                top, bottom, lower = fine[at], fine[at + 1], bands[(height >> level) + row]
                mean = bands[row] if level == levels else buffer[rows + i]
                across, down, both = bands[row, columns:], lower, lower[columns:]
                if inverse:
                    for j in range(columns):
                        a, b = mean[j] + down[j], across[j] + both[j]
                        c, d = mean[j] - down[j], across[j] - both[j]
                        top[2 * j], top[2 * j + 1] = half * (a + b), half * (a - b)
                        bottom[2 * j], bottom[2 * j + 1] = half * (c + d), half * (c - d)
                else:
                    for j in range(columns):
                        a, b = top[2 * j] + top[2 * j + 1], top[2 * j] - top[2 * j + 1]
                        c, d = bottom[2 * j] + bottom[2 * j + 1], bottom[2 * j] - bottom[2 * j + 1]
                        mean[j], down[j] = half * (a + c), half * (a - c)
                        across[j], both[j] = half * (b + d), half * (b - d)


def fits(images: Tensor, bank: np.ndarray, levels: int) -> bool:
    return bank.shape[1] == 2 and levels > 0 and all(n % 2**levels == 0 for n in images.shape[1:])


def transform(images: Tensor, levels: int, inverse: bool) -> Tensor:
    source = array(images)
    out = np.empty_like(source)
    pixels, bands = (out, source) if inverse else (source, out)

    def task(i: int, start: int, stop: int) -> None:
        _strips(pixels[i], bands[i], levels, inverse, start, stop)

    threads.run_ranges(task, len(out), out.shape[1] >> levels, 3 * out.size)
    return torch.from_numpy(out)
