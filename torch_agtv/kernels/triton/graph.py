# mypy: disable-error-code="no-untyped-def"
"""The graph's dual step: one kernel moves the dual, and one gathers its pull on each pixel."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_agtv.kernels.table import Table
from torch_agtv.kernels.triton.launch import launch


@triton.jit
def _moved(image, dual, index, gain, edge, own, real):
    far = tl.load(image + tl.load(index + edge, real, other=0), real, other=0)
    return tl.load(dual + edge, real, other=0) + tl.load(gain + edge, real, other=0) * (far - own)


@triton.jit
def ascend_kernel(
    out,
    images,
    dual,
    index,
    gain,
    radii,
    rate,
    pixels,
    count,
    blocks,
    BLOCK: tl.constexpr,
    GROUPED: tl.constexpr,
):
    sample = (tl.program_id(0) // blocks).to(tl.int64)
    pixel = tl.program_id(0) % blocks * BLOCK + tl.arange(0, BLOCK)
    real, image, first = pixel < pixels, images + sample * pixels, sample * count * pixels + pixel
    own = tl.load(image + pixel, real, other=0)
    radius = tl.load(radii + sample * pixels + pixel, real, other=0)
    squares = tl.zeros_like(own)
    if GROUPED:
        k = 0
        while k < count:
            moved = _moved(image, dual, index, gain, first + k * pixels, own, real)
            squares += moved * moved
            k += 1
    outside = squares > radius * radius
    shrink = tl.where(outside, radius / tl.sqrt(tl.where(outside, squares, 1)), 1)
    slot = 0
    while slot < count:
        edge = first + slot * pixels
        ahead = _moved(image, dual, index, gain, edge, own, real)
        inside = ahead * shrink if GROUPED else tl.minimum(tl.maximum(ahead, -radius), radius)
        before = tl.load(dual + edge, real, other=0)
        tl.store(out + edge, before + tl.load(rate) * (inside - before), real)
        slot += 1


@triton.jit
def pull_kernel(out, dual, gain, order, bounds, pixels, count, blocks, BLOCK: tl.constexpr):
    sample = (tl.program_id(0) // blocks).to(tl.int64)
    pixel = tl.program_id(0) % blocks * BLOCK + tl.arange(0, BLOCK)
    real, base = pixel < pixels, sample * count * pixels
    total = tl.zeros([BLOCK], out.dtype.element_ty)
    k = 0
    while k < count:
        leaving = base + k * pixels + pixel
        total -= tl.load(dual + leaving, real, other=0) * tl.load(gain + leaving, real, other=0)
        k += 1
    at = tl.load(bounds + sample * (pixels + 1) + pixel, real, other=0)
    stop = tl.load(bounds + sample * (pixels + 1) + pixel + 1, real, other=0)
    while tl.max(stop - at, 0) > 0:
        more = at < stop
        edge = base + tl.load(order + base + at, more, other=0)
        total += tl.load(dual + edge, more, other=0) * tl.load(gain + edge, more, other=0)
        at += 1
    tl.store(out + sample * pixels + pixel, total, real)


def dual_step(
    table: Table,
    image: Tensor,
    dual: Tensor,
    gain: Tensor,
    radius: Tensor,
    relax: float,
    grouped: bool,
    reuse: bool = False,
) -> tuple[Tensor, Tensor]:
    """See `plain.dual_step`. With `reuse`, the result may overwrite `dual`."""
    image, dual, index, gain, radius = (
        each.contiguous() for each in (image, dual, table.index, gain, radius)
    )
    _, count, pixels = index.shape
    out, pull = dual if reuse else torch.empty_like(dual), torch.empty_like(image)
    rate = image.new_full((1,), relax)
    operands = image, dual, index, gain, radius, rate, pixels, count
    launch(ascend_kernel, out, pixels, *operands, GROUPED=grouped)
    launch(pull_kernel, pull, pixels, out, gain, *table.incoming, pixels, count)
    return out, pull
