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


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and cache on disk if any place is writable."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)


def array(tensor: Tensor) -> np.ndarray:
    """A C-ordered array that shares the tensor's memory where the tensor is contiguous."""
    return tensor.contiguous().numpy(force=True)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A part of a kernel. A real call would count references to its arrays, across threads."""
    return numba.njit(inline="always", **_OPTIONS)(function)
