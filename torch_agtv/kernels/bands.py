"""The wavelet transform's levels, for a back end that can filter along one axis.

An odd last row, column or slice passes through a level unchanged and joins the low band, so the
transform is orthonormal at every size.
"""

import functools
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torch_agtv.kernels.constants import constant

TILED_LEVELS = 3
"""The most that a back end's `wavelet_step` must take, and only of Haar's wavelet."""
Level = Callable[[Tensor, Tensor, Tensor, int, bool], None]
"""Takes a band, the place for its result, the filters, the axis, and whether it is the inverse."""


def band_sizes(size: Sequence[int], bank: np.ndarray, levels: int) -> list[tuple[int, ...]]:
    """Of the band that each level splits. An axis that is shorter than the filter stays whole."""
    sizes = [tuple(size)]
    while len(sizes) < levels:
        sizes.append(tuple(-(-side // 2) if side >= bank.shape[1] else side for side in sizes[-1]))
    return sizes[:levels]


@functools.lru_cache(maxsize=32)
def _filters(bank: bytes, device: torch.device, dtype: torch.dtype) -> Tensor:
    return constant(np.frombuffer(bank).reshape(2, -1), device, dtype)


def transform(level: Level, images: Tensor, bank: np.ndarray, levels: int, inverse: bool) -> Tensor:
    """Of (B, H, W) or (B, D, H, W); `bank` is the (2, taps) low and high synthesis filters."""
    filters = _filters(bank.tobytes(), images.device, images.dtype)
    if inverse or not levels or images.stride(-1) != 1 or images.is_neg():
        images = out = images.clone(memory_format=torch.contiguous_format)
    else:  # the first level fills all of it
        out = images.new_empty(images.shape)
    for size in band_sizes(images.shape[1:], bank, levels)[:: -1 if inverse else 1]:
        home = out.as_strided((len(out), *size), out.stride())
        band = images if size == images.shape[1:] else home
        axes = [axis for axis, side in enumerate(size, 1) if side >= bank.shape[1]]
        for axis in axes:
            made = home if axis == axes[-1] else band.new_empty(band.shape)
            level(band, made, filters, axis, inverse)
            band = made
    return out
