# mypy: disable-error-code="no-untyped-def"
"""Starts a kernel with one program for each block of each sample.

Triton reads a kernel's annotations as its own types, so kernels carry only those. Every size is
declared `tl.int64`, so no product with one can overflow, however large the volume.
"""

import contextlib
import inspect
import os
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor


def kernel(function: Any) -> Any:
    """`triton.jit`, with one build for all sizes, and wherever in its storage a tensor begins."""
    parameters = inspect.signature(function).parameters.values()
    sizes = [each.name for each in parameters if each.annotation is tl.int64]
    tensors = [each.name for each in parameters if each.annotation is each.empty]
    return triton.jit(function, do_not_specialize=sizes, do_not_specialize_on_alignment=tensors)


@triton.jit
def place(items, BLOCK: tl.constexpr):
    """This program's sample, its adjacent items, and which of those exist."""
    program, blocks = tl.program_id(0).to(tl.int64), (items + BLOCK - 1) // BLOCK
    item = program % blocks * BLOCK + tl.arange(0, BLOCK)
    return program // blocks, item, item < items


@triton.jit
def clamped(values, most):
    """Between zero and `most`."""
    return tl.minimum(tl.maximum(values, 0), most)


def check_narrow(what: str, values: int) -> None:
    """Where a loop counts within it in 32 bits, which takes half the instructions."""
    if values >= 2**31:
        raise ValueError(f"{what} has {values:,} values, too many for Triton; use backend='torch'")


def sharing(count: int) -> int:
    """How many of so many slices a thread takes. With under five, it would mostly idle."""
    return 8 if count >= 5 else 1


def tile(*lengths: int) -> tuple[int, ...]:
    """The lengths as powers of two, and then a `BLOCK` with which such tiles fit the registers."""
    powers = [1 << (each - 1).bit_length() for each in lengths]
    return *powers, min(max(4096 // max(powers), 8), 128)


def launch(
    function: Any, out: Tensor, items: int, *arguments: Any, BLOCK: int = 128, **constants: Any
) -> None:
    """Call `function(out, items, *arguments)` on `out`'s device and its current stream."""
    if not out.is_cuda and os.environ.get("TRITON_INTERPRET") != "1":
        raise ValueError(f"backend='triton' takes CUDA tensors, but got {out.device}; use 'auto'")
    programs = -(-items // BLOCK) * len(out)
    with torch.cuda.device(out.device) if out.is_cuda else contextlib.nullcontext():
        function[(programs,)](
            out, items, *arguments, BLOCK=BLOCK, enable_fp_fusion=True, **constants
        )


def packed(*tensors: Any) -> list[Any]:
    """Each contiguous, with no pending negation; None stays None."""
    return [None if each is None else each.resolve_neg().contiguous() for each in tensors]
