"""The Haar transform where every level halves the slices' sides: strips are independent."""

import numpy as np
import torch
from torch import Tensor

from torch_agtv.kernels import threads, workspace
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
    out = workspace.empty(source.shape, source.dtype)
    pixels, bands = (out, source) if inverse else (source, out)

    def task(i: int, start: int, stop: int) -> None:
        _strips(pixels[i], bands[i], levels, inverse, start, stop)

    threads.run_ranges(task, len(out), out.shape[1] >> levels, 3 * out.size)
    return torch.from_numpy(out)


@kernel
def _cubes(
    volume: np.ndarray, bands: np.ndarray, low: np.ndarray, inverse: bool, start: int, stop: int
) -> None:
    """One level, on these pairs of rows. An odd last slice is paired with nothing.

    The inverse takes the low band from `low`.
    """
    depth, height, width = volume.shape
    rows, columns, lows = height // 2, width // 2, (depth + 1) // 2
    spare = np.zeros((4, width), volume.dtype)
    for ticket in range(start, stop):
        z, y = ticket // rows, ticket % rows
        alone = 2 * z + 1 == depth
        scale = volume.dtype.type(0.5 if alone else 0.5**1.5)
        p, q = volume[2 * z, 2 * y], volume[2 * z, 2 * y + 1]
        t, u = bands[z, y], bands[z, rows + y]
        if alone:
            r, s, v, w = spare[0], spare[1], spare[2], spare[3]
            spare[:] = 0
        else:
            r, s = volume[2 * z + 1, 2 * y], volume[2 * z + 1, 2 * y + 1]
            v, w = bands[lows + z, y], bands[lows + z, rows + y]
        t1, u1, v1, w1 = t[columns:], u[columns:], v[columns:], w[columns:]
        if inverse:
            t = low[z, y]
            for j in range(columns):
                a, b, c, d = t[j] + v[j], t1[j] + v1[j], u[j] + w[j], u1[j] + w1[j]
                p[2 * j], p[2 * j + 1] = scale * (a + c + b + d), scale * (a + c - b - d)
                q[2 * j], q[2 * j + 1] = scale * (a - c + b - d), scale * (a - c - b + d)
            for j in range(columns):
                a, b, c, d = t[j] - v[j], t1[j] - v1[j], u[j] - w[j], u1[j] - w1[j]
                r[2 * j], r[2 * j + 1] = scale * (a + c + b + d), scale * (a + c - b - d)
                s[2 * j], s[2 * j + 1] = scale * (a - c + b - d), scale * (a - c - b + d)
            continue
        for j in range(columns):
            a, b = p[2 * j] + r[2 * j], p[2 * j + 1] + r[2 * j + 1]
            c, d = q[2 * j] + s[2 * j], q[2 * j + 1] + s[2 * j + 1]
            t[j], t1[j] = scale * (a + c + b + d), scale * (a + c - b - d)
            u[j], u1[j] = scale * (a - c + b - d), scale * (a - c - b + d)
        for j in range(columns):
            a, b = p[2 * j] - r[2 * j], p[2 * j + 1] - r[2 * j + 1]
            c, d = q[2 * j] - s[2 * j], q[2 * j + 1] - s[2 * j + 1]
            v[j], v1[j] = scale * (a + c + b + d), scale * (a + c - b - d)
            w[j], w1[j] = scale * (a - c + b - d), scale * (a - c - b + d)


def volume_level(volumes: Tensor, low: Tensor | None) -> Tensor:
    """One level of (B, D, H, W) with even H and W; its inverse if the `low` band is given."""
    source, inverse = array(volumes), low is not None
    out = workspace.empty(source.shape, source.dtype)
    lows = source if low is None else array(low)
    voxels, bands = (out, source) if inverse else (source, out)

    def task(i: int, start: int, stop: int) -> None:
        _cubes(voxels[i], bands[i], lows[i], inverse, start, stop)

    threads.run_ranges(task, len(out), (out.shape[1] + 1) // 2 * (out.shape[2] // 2), 3 * out.size)
    return torch.from_numpy(out)
