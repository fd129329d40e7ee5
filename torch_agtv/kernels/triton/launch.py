"""Starts a kernel with one program for each block of each sample."""

import contextlib
import os
from typing import Any

import torch
from torch import Tensor

BLOCK = 128


def launch(kernel: Any, out: Tensor, items: int, *arguments: Any, **constants: Any) -> None:
    """Call `kernel(out, *arguments, blocks)` on `out`'s device and that device's current stream."""
    if not out.is_cuda and os.environ.get("TRITON_INTERPRET") != "1":
        raise ValueError(f"backend='triton' takes CUDA tensors, but got {out.device}; use 'auto'")
    blocks = -(-items // BLOCK)
    with torch.cuda.device(out.device) if out.is_cuda else contextlib.nullcontext():
        kernel[(blocks * len(out),)](out, *arguments, blocks, BLOCK=BLOCK, **constants)
