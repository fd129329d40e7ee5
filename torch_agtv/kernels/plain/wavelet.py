"""The wavelet transform on pytorch-wavelets' filter banks.

Only its one periodised level on an even length is used, which is exactly orthonormal. An odd last
row or column passes through a level unchanged and joins the low band.
"""

import functools
import importlib
import sys
import threading
import types
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_agtv.kernels.constants import constant

_IMPORT_LOCK = threading.Lock()


@functools.cache
def _filter_banks() -> Any:
    """Import pytorch-wavelets, lending it the `pkg_resources` that setuptools no longer has."""

    def resource_stream(package: str, name: str) -> Any:
        return (
            importlib.import_module("importlib.resources").files(package).joinpath(name).open("rb")
        )

    with _IMPORT_LOCK, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        stand_in = types.ModuleType("pkg_resources")
        stand_in.__dict__["resource_stream"] = resource_stream
        lent = sys.modules.setdefault("pkg_resources", stand_in) is stand_in
        try:
            return importlib.import_module("pytorch_wavelets.dwt.lowlevel")
        finally:
            if lent:
                del sys.modules["pkg_resources"]


@functools.lru_cache(maxsize=32)
def _filters(bank: bytes, device: torch.device, dtype: torch.dtype) -> tuple[Tensor, ...]:
    return tuple(constant(row, device, dtype) for row in np.frombuffer(bank).reshape(2, -1))


def _level(band: Tensor, filters: tuple[Tensor, ...], dim: int, inverse: bool) -> Tensor:
    half, spare = divmod(band.shape[dim], 2)
    if inverse:
        low, carried, high = band.split([half, spare, half], dim)
        merged = _filter_banks().sfb1d(low, high, *filters, mode="periodization", dim=dim)
        return torch.cat([merged, carried], dim)
    even, carried = band.split([2 * half, spare], dim)
    low, high = _filter_banks().afb1d(even, *filters, mode="periodization", dim=dim).split(1, 1)
    return torch.cat([low, carried, high], dim)


def wavelet(images: Tensor, bank: np.ndarray, levels: int, inverse: bool) -> Tensor:
    """Transform (B, H, W); `bank` is the (2, taps) low-pass and high-pass synthesis filters."""
    filters = _filters(bank.tobytes(), images.device, images.dtype)
    out = images.unsqueeze(1).clone(memory_format=torch.contiguous_format)
    for level in reversed(range(levels)) if inverse else range(levels):
        rows, width = (-(-side // 2**level) for side in images.shape[1:])
        band = out.narrow(2, 0, rows).narrow(3, 0, width)
        band.copy_(_level(_level(band, filters, 2, inverse), filters, 3, inverse))
    return out.squeeze(1)


def volume_wavelet(volumes: Tensor, bank: np.ndarray, levels: int, inverse: bool) -> Tensor:
    """As `wavelet`, for (B, D, H, W)."""
    filters = _filters(bank.tobytes(), volumes.device, volumes.dtype)
    out = volumes.clone(memory_format=torch.contiguous_format)
    for depth, rows, width in band_sizes(volumes.shape[1:], bank, levels)[:: -1 if inverse else 1]:
        band = out.narrow(1, 0, depth).narrow(2, 0, rows).narrow(3, 0, width)
        made = wavelet(band.flatten(0, 1), bank, 1, inverse).reshape(len(out), 1, depth, -1)
        made = _level(made, filters, 2, inverse) if depth >= bank.shape[1] else made
        band.copy_(made.reshape(band.shape))
    return out


def band_sizes(size: Sequence[int], bank: np.ndarray, levels: int) -> list[tuple[int, ...]]:
    """Of the band that each level splits."""
    sizes = [tuple(size)]
    while len(sizes) < levels:
        depth, rows, width = (-(-side // 2) for side in sizes[-1])
        sizes.append((depth if sizes[-1][0] >= bank.shape[1] else sizes[-1][0], rows, width))
    return sizes[:levels]
