"""How every CPU kernel is compiled, and how tensors reach it."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from torch import Tensor

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "nsz", "nnan", "reassoc"},
    "no_cfunc_wrapper": True,
}


def kernel(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile on first use, and cache on disk if any place is writable."""
    try:
        return numba.njit(cache=True, **_OPTIONS, **options)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS, **options)(function)


def array(tensor: Tensor) -> np.ndarray:
    """A C-ordered array that shares the tensor's memory where the tensor is contiguous."""
    return tensor.contiguous().numpy(force=True)


def bare_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """One that makes no array, and so need not count references each time it passes one on."""
    return kernel(function, _nrt=False)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A part of a kernel, whose constant arguments then fold."""
    return numba.njit(inline="always", **_OPTIONS)(function)
