"""Tables that are computed once on the host and then kept on a device."""

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor


def constant(values: np.ndarray, device: torch.device, dtype: torch.dtype) -> Tensor:
    """A tensor that is safe to cache: an inference-mode one could not enter a later backward."""
    with torch.inference_mode(False):
        return torch.tensor(np.ascontiguousarray(values), dtype=dtype).to(device)


def per_sample(values: ArrayLike, like: Tensor) -> Tensor:
    """One number, or one for each sample, shaped as `like`. One number needs no upload."""
    if (array := np.asarray(values)).ndim == 0:
        return torch.full_like(like, array.item(), requires_grad=False)
    return constant(array, like.device, like.dtype).view(like.shape)


def constants(device: torch.device, dtype: torch.dtype, *tables: ArrayLike) -> list[Tensor]:
    """Several in one upload, since the host waits for each."""
    arrays = [np.asarray(each) for each in tables]
    with torch.inference_mode(False):
        joined = constant(np.concatenate([each.ravel() for each in arrays]), device, dtype)
        parts = joined.split([each.size for each in arrays])
        return [part.view(each.shape) for part, each in zip(parts, arrays, strict=True)]
