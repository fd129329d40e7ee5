"""The periodised wavelet transform, with every inner loop on contiguous memory."""

import numpy as np
import torch
from torch import Tensor

from torch_agtv.kernels import threads
from torch_agtv.kernels.bands import band_sizes
from torch_agtv.kernels.cpu.compiler import array, kernel
from torch_agtv.kernels.cpu.wavelets import haar


@kernel
def _filter_row(
    source: np.ndarray, bank: np.ndarray, inverse: bool, phases: np.ndarray, target: np.ndarray
) -> None:
    """One level along a row. `phases` holds its even and odd samples, wrapped at the end."""
    taps, size = bank.shape[1], len(source)
    half, spare = size // 2, size % 2
    first = (1 - taps // 2) % (2 * half)
    direct = (2 * half - first) // 2
    even, odd = phases[0], phases[1]
    if inverse:
        low, high, line = source[:half], source[half + spare :], target[first:]
        phases[:, : half + taps // 2] = 0
        for j in range(taps):
            phase, a, b = phases[j % 2, j // 2 :], bank[0, j], bank[1, j]
            for i in range(half):
                phase[i] += a * low[i] + b * high[i]
        for i in range(taps // 2 - 1):
            even[i] += even[half + i]
            odd[i] += odd[half + i]
        for i in range(direct):
            line[2 * i], line[2 * i + 1] = even[i], odd[i]
        wrapped = target[first % 2 :]
        if first % 2:
            target[2 * half - 1], target[0] = even[direct], odd[direct]
            direct += 1
        even, odd = even[direct:], odd[direct:]
        for i in range(half - direct):
            wrapped[2 * i], wrapped[2 * i + 1] = even[i], odd[i]
        if spare:
            target[size - 1] = source[half]
    else:
        low, high, line = target[:half], target[half + spare :], source[first:]
        for i in range(direct):
            even[i], odd[i] = line[2 * i], line[2 * i + 1]
        at = first + 2 * direct
        for i in range(direct, half + taps // 2 - 1):
            at = at - 2 * half if at >= 2 * half else at
            even[i], odd[i] = source[at], source[at + 1 if at + 1 < 2 * half else 0]
            at += 2
        target[:] = 0
        for j in range(taps):
            phase, a, b = phases[j % 2, j // 2 :], bank[0, j], bank[1, j]
            for i in range(half):
                low[i] += a * phase[i]
                high[i] += b * phase[i]
        if spare:
            target[half] = source[size - 1]


@kernel
def _filter_columns(
    source: np.ndarray, bank: np.ndarray, inverse: bool, rows: int, width: int, target: np.ndarray
) -> None:
    taps, half, spare = bank.shape[1], rows // 2, rows % 2
    for row in range(rows):
        target[row, :width] = 0
    for i in range(half):
        for j in range(taps):
            row, a, b = (2 * i + j + 1 - taps // 2) % (2 * half), bank[0, j], bank[1, j]
            if inverse:
                line, low, high = target[row], source[i], source[half + spare + i]
                for c in range(width):
                    line[c] += a * low[c] + b * high[c]
            else:
                line, low, high = source[row], target[i], target[half + spare + i]
                for c in range(width):
                    low[c] += a * line[c]
                    high[c] += b * line[c]
    if spare:
        origin, goal = (half, rows - 1) if inverse else (rows - 1, half)
        for c in range(width):
            target[goal, c] = source[origin, c]


@kernel
def _transform(image: np.ndarray, bank: np.ndarray, levels: int, inverse: bool) -> None:
    scratch = np.empty_like(image)
    phases = np.empty((2, image.shape[1] + bank.shape[1]), image.dtype)
    for step in range(levels):
        shrink = 2 ** (levels - 1 - step if inverse else step)
        rows, width = -(-image.shape[0] // shrink), -(-image.shape[1] // shrink)
        _filter_columns(image, bank, inverse, rows, width, scratch)
        for row in range(rows):
            _filter_row(scratch[row, :width], bank, inverse, phases, image[row, :width])


def wavelet(images: Tensor, bank: np.ndarray, levels: int, inverse: bool) -> Tensor:
    """Transform (B, H, W); `bank` is the (2, taps) low-pass and high-pass synthesis filters."""
    if haar.fits(images, bank, levels):
        return haar.transform(images, levels, inverse)
    out = array(images).copy()
    filters = bank.astype(out.dtype)
    threads.run(lambda i: _transform(out[i], filters, levels, inverse), len(out), 8 * out.size)
    return torch.from_numpy(out)


def volume_wavelet(volumes: Tensor, bank: np.ndarray, levels: int, inverse: bool) -> Tensor:
    """As `wavelet`, for (B, D, H, W): one level, and then the rest on its low band."""
    if levels == 0:
        return volumes.clone()
    low = (slice(None), *map(slice, band_sizes(volumes.shape[1:], bank, 2)[1]))
    deeper = volume_wavelet(volumes[low], bank, levels - 1, True) if inverse else None
    if haar.fits(volumes.flatten(0, 1), bank, 1):
        out = haar.volume_level(volumes, deeper)
    else:
        out = volumes.clone(memory_format=torch.contiguous_format)
        if deeper is not None:
            out[low] = deeper
        out = _across(wavelet(out.flatten(0, 1), bank, 1, inverse).view_as(out), bank, inverse)
    if not inverse and levels > 1:
        out[low] = volume_wavelet(out[low], bank, levels - 1, False)
    return out


def _across(volumes: Tensor, bank: np.ndarray, inverse: bool) -> Tensor:
    """One level from slice to slice."""
    if volumes.shape[1] < bank.shape[1]:
        return volumes
    source = array(volumes).reshape(*volumes.shape[:2], -1)
    out, filters = np.empty_like(source), bank.astype(source.dtype)

    def task(i: int) -> None:
        _filter_columns(source[i], filters, inverse, *source.shape[1:], out[i])

    threads.run(task, len(out), 4 * out.size)
    return torch.from_numpy(out).view(volumes.shape)
