"""Hands freed memory back to the system. glibc cannot reuse all the holes that tensors leave."""

import ctypes
import functools
import sys
from collections.abc import Callable, Sequence

from torch import Tensor

_LEAST_BYTES = 2**21  # below this, the holes do not repay the page faults


@functools.cache
def _malloc_trim() -> Callable[[ctypes.c_size_t], int] | None:
    return getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


def trim_after(tensors: Sequence[Tensor]) -> None:
    """To call when many tensors like these have just been freed."""
    if sum(each.nbytes for each in tensors if each.is_cpu) > _LEAST_BYTES and (
        trim := _malloc_trim()
    ):
        trim(ctypes.c_size_t(0))
