"""The wavelet transform by pytorch-wavelets' filter banks, one level and one axis at a time.

Its own modules grow odd sizes by a pixel, keep float32 filters and have wrong gradients. So it gets
even lengths only, filters in the input's dtype, and our one autograd rule.
"""

import functools
import importlib
import sys
import threading
import types
import warnings
from importlib import resources
from typing import Any

import torch
from torch import Tensor

from torch_agtv.kernels import bands

_MODE = "periodization"
_IMPORTING = threading.Lock()


@functools.cache
def _library() -> Any:
    """It imports `pkg_resources`, which setuptools has dropped, so one is lent for the import."""
    lent = types.ModuleType("pkg_resources")
    vars(lent)["resource_stream"] = lambda home, name: (resources.files(home) / name).open("rb")
    with _IMPORTING, warnings.catch_warnings(action="ignore"):
        sys.modules.setdefault("pkg_resources", lent)
        try:
            return importlib.import_module("pytorch_wavelets.dwt.lowlevel")
        except ImportError as error:
            raise ImportError(
                f"backend='pytorch_wavelets' needs that package ({error}): pip install "
                "pytorch-wavelets, or use 'auto'"
            ) from None
        finally:
            if sys.modules.get("pkg_resources") is lent:
                del sys.modules["pkg_resources"]


def _level(band: Tensor, out: Tensor, filters: Tensor, axis: int, inverse: bool) -> None:
    """See `bands.Level`."""
    # cuDNN may round float32 to TF32, which is orthonormal to only three digits.
    dtype = torch.float64 if band.is_cuda else band.dtype
    lines, (low, high) = band.movedim(axis, -1), filters.to(dtype)
    half, rows = lines.shape[-1] // 2, lines.reshape(1, 1, -1, lines.shape[-1]).to(dtype)
    if inverse:
        coarse, odd, fine = rows.split([half, rows.shape[-1] % 2, half], -1)
        parts = [_library().sfb1d(coarse, fine, low, high, _MODE, 3), odd]
    else:
        even, odd = rows.split([2 * half, rows.shape[-1] % 2], -1)
        coarse, fine = _library().afb1d(even, low, high, _MODE, 3).split(1, 1)
        parts = [coarse, odd, fine]
    out.movedim(axis, -1).copy_(torch.cat(parts, -1).view(lines.shape))


wavelet = volume_wavelet = functools.partial(bands.transform, _level)
