"""Large arrays on the host, whose memory serves again once they are dropped.

The C library gives such memory back to the system, and fresh pages cost more than most kernels do.
Its settings belong to the user's process, so the solver keeps what it will soon need again.
"""

import contextlib
import contextvars
import math
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_agtv.torch_internals import in_forward_mode, is_intercepted

LARGE = 2**17
"""Values in a sample, from which the passes over its memory count for more than the calls do."""
_PIECE = 2**18  # values, whose temporaries stay in the cache
_LINE = 64  # bytes
_DTYPES = {torch.float32: np.float32, torch.float64: np.float64}
_spare: contextvars.ContextVar[Any] = contextvars.ContextVar("spare", default=None)


class _Spare(list[np.ndarray]):
    """Idle memory. Unlike a list, it can be referred to weakly."""

    def take(self, size: int) -> np.ndarray:
        fitting = [(len(each), i) for i, each in enumerate(self) if size <= len(each) < 1.5 * size]
        # With some to spare, which costs nothing until it is touched, it serves padded arrays too.
        return self.pop(min(fitting)[1]) if fitting else np.empty(size + size // 16, np.uint8)


@contextlib.contextmanager
def recycling() -> Iterator[None]:
    """Within it, `empty` uses memory again. Nothing is kept beyond it, nor for a tape."""
    spare = None if torch.is_grad_enabled() else _Spare()
    token = _spare.set(spare)
    try:
        yield
    finally:
        _spare.reset(token)


def empty(shape: Sequence[int], dtype: Any = np.float32) -> np.ndarray:
    """It begins on a cache line."""
    size, spare = math.prod(shape) * np.dtype(dtype).itemsize, _spare.get()
    if spare is None or size < LARGE:
        room = np.empty(size + _LINE, np.uint8)
    else:
        memory = spare.take(size + _LINE)
        room = np.frombuffer(memory.data, np.uint8)  # the base of every view, so it outlives them
        weakref.finalize(room, _give_back, weakref.ref(spare), memory).atexit = False
    return room[-room.ctypes.data % _LINE :][:size].view(dtype).reshape(shape)


def like(values: Tensor, *shape: int) -> Tensor:
    """As `values.new_empty`."""
    return torch.from_numpy(empty(shape, _DTYPES[values.dtype]))


def _give_back(owner: Callable[[], Any], memory: np.ndarray) -> None:
    if (spare := owner()) is not None:
        spare.append(memory)


def is_large(batch: Tensor, growth: int = 1) -> bool:
    """And on the host, with nothing that records what is done to it."""
    if torch.is_grad_enabled() or torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    is_plain = (
        batch.is_cpu and batch.dtype in _DTYPES and not (is_intercepted() or in_forward_mode())
    )
    return is_plain and growth * batch.shape[1:].numel() >= LARGE


def in_pieces(
    function: Callable[..., Tensor], axis: int, *tensors: Tensor, growth: int = 1
) -> Tensor:
    """`function`, which treats each place along `axis` alone; of a large batch, a few at a time.

    The other tensors broadcast to the first. Its temporaries may be `growth` times as large.
    """
    axis = axis % tensors[0].ndim - tensors[0].ndim
    count, values = tensors[0].shape[axis], growth * tensors[0].shape[1:].numel()
    if axis == -tensors[0].ndim or values <= _PIECE or not is_large(tensors[0], growth):
        return function(*tensors)
    step, out = max(1, _PIECE * count // values), None
    for first in range(0, count, step):
        some = axis, first, min(step, count - first)
        part = function(*(v if v.shape[axis] < count else v.narrow(*some) for v in tensors))
        if out is None:
            out = like(part, *part.shape[:axis], count, *part.shape[part.ndim + axis + 1 :])
        out.narrow(*some).copy_(part)
    assert out is not None
    return out
