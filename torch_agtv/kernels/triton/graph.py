# mypy: disable-error-code="no-untyped-def"
"""The graph's dual step: one kernel moves the dual, and one gathers its adjoint term."""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from torch_agtv.kernels.table import Grid, Table
from torch_agtv.kernels.triton.launch import kernel, launch, packed, place


@triton.jit
def _edge(image, own, scale, dual, index, gain, edge, real):
    """Its far end, the image's difference along it, its gain, and its dual before and after."""
    end = tl.load(index + edge, real, other=0)
    difference = scale * (tl.load(image + end, real, other=0) - own)
    weight, before = tl.load(gain + edge, real, other=0), tl.load(dual + edge, real, other=0)
    return end, difference, weight, before, before + weight * difference


@triton.jit
def _shrinkage(squares, radius):
    outside = squares > radius * radius
    return outside, tl.where(outside, radius / tl.sqrt(tl.where(outside, squares, 1)), 1)


@kernel
def dual_update_kernel(
    out, pixels: tl.int64, scales, images, dual, gain, radii, index, count: tl.int64,
    BLOCK: tl.constexpr, RELAX: tl.constexpr, GROUPED: tl.constexpr,
):  # fmt: skip
    sample, pixel, real = place(pixels, BLOCK)
    image, first = images + sample * pixels, sample * count * pixels + pixel
    own = tl.load(image + pixel, real, other=0)
    radius = tl.load(radii + sample * pixels + pixel, real, other=0)
    scale = tl.load(scales + sample)
    if GROUPED:
        squares = tl.zeros_like(own)
        k = 0
        while k < count:
            moved = _edge(image, own, scale, dual, index, gain, first + k * pixels, real)[4]
            squares += moved * moved
            k += 1
        shrink = _shrinkage(squares, radius)[1]
    slot = 0
    while slot < count:
        edge = first + slot * pixels
        _, _, _, before, ahead = _edge(image, own, scale, dual, index, gain, edge, real)
        inside = ahead * shrink if GROUPED else tl.minimum(tl.maximum(ahead, -radius), radius)
        tl.store(out + edge, before + RELAX * (inside - before), real)
        slot += 1


@kernel
def dual_update_backward_kernel(
    d_moved, pixels: tl.int64, d_dual, d_gain, d_radii, scales, images, dual, gain, radii,
    d_out, d_adjoints, index, count: tl.int64,
    BLOCK: tl.constexpr, RELAX: tl.constexpr, GROUPED: tl.constexpr,
):  # fmt: skip
    sample, pixel, real = place(pixels, BLOCK)
    image, d_adjoint = images + sample * pixels, d_adjoints + sample * pixels
    own, d_own = tl.load(image + pixel, real, other=0), tl.load(d_adjoint + pixel, real, other=0)
    radius = tl.load(radii + sample * pixels + pixel, real, other=0)
    scale = tl.load(scales + sample)
    first, d_radius = sample * count * pixels + pixel, tl.zeros_like(own)
    if GROUPED:
        squares, along = tl.zeros_like(own), tl.zeros_like(own)
        k = 0
        while k < count:
            at = first + k * pixels
            far, _, factor, _, moved = _edge(image, own, scale, dual, index, gain, at, real)
            seed = factor * (tl.load(d_adjoint + far, real, other=0) - d_own)
            along += RELAX * (seed + tl.load(d_out + at, real, other=0)) * moved
            squares += moved * moved
            k += 1
        outside, shrink = _shrinkage(squares, radius)
        along = tl.where(outside, along / tl.where(outside, squares, 1), 0)
        d_radius = along * tl.sqrt(squares)
    slot = 0
    while slot < count:
        edge = first + slot * pixels
        end, step, weight, before, ahead = _edge(image, own, scale, dual, index, gain, edge, real)
        d_flow = tl.load(d_adjoint + end, real, other=0) - d_own
        d_new = tl.load(d_out + edge, real, other=0) + weight * d_flow
        if GROUPED:
            inside, d_ahead = ahead * shrink, shrink * (RELAX * d_new - ahead * along)
        else:
            inside = tl.minimum(tl.maximum(ahead, -radius), radius)
            d_ahead = tl.where(inside == ahead, RELAX * d_new, 0)
            d_radius += tl.where(ahead > 0, 1, -1) * (RELAX * d_new - d_ahead)
        tl.store(d_moved + edge, d_ahead, real)
        tl.store(d_dual + edge, d_new - RELAX * d_new + d_ahead, real)
        new = before + RELAX * (inside - before)
        tl.store(d_gain + edge, new * d_flow + d_ahead * step, real)
        slot += 1
    tl.store(d_radii + sample * pixels + pixel, d_radius, real)


@triton.jit
def _product(values, gain, edge, real):
    return tl.load(values + edge, real, other=0) * tl.load(gain + edge, real, other=0)


@kernel
def gather_kernel(
    out, pixels: tl.int64, values, gain, index, order, bounds, count: tl.int64,
    BLOCK: tl.constexpr, LEAVING: tl.constexpr,
):  # fmt: skip
    """On a `Grid`, which brings no `order`, each edge comes back in the mirrored slot."""
    sample, pixel, real = place(pixels, BLOCK)
    base, total = sample * count * pixels, tl.zeros([BLOCK], out.dtype.element_ty)
    k = 0
    while k < count:
        edge = base + k * pixels + pixel
        total += LEAVING * _product(values, gain, edge, real)
        if order is None:
            end = tl.load(index + edge, real, other=0)
            back = tl.where(end == pixel, edge, base + (count - 1 - k) * pixels + end)
            total += _product(values, gain, back, real)
        k += 1
    if order is not None:
        at = tl.load(bounds + sample * (pixels + 1) + pixel, real, other=0)
        stop = tl.load(bounds + sample * (pixels + 1) + pixel + 1, real, other=0)
        left = tl.max(stop - at, 0)
        while left > 0:
            arriving = base + tl.load(order + base + at, at < stop, other=0)
            total += _product(values, gain, arriving, at < stop)
            at += 1
            left -= 1
    tl.store(out + sample * pixels + pixel, total, real)


def _gathered(table: Table, values: Tensor, gain: Tensor, leaving: int) -> Tensor:
    """`values * gain` over the edges that arrive at each pixel, and `leaving` times the others."""
    batch, count, pixels = table.shape
    incoming = (None, None) if isinstance(table, Grid) else table.incoming
    out, operands = gain.new_empty(batch, pixels), packed(values, gain, table.index, *incoming)
    launch(gather_kernel, out, pixels, *operands, count, LEAVING=leaving)
    return out


def degrees(table: Table, gain: Tensor) -> Tensor:
    return _gathered(table, gain, gain, 1)


def scaled_dual_step(
    table: Table,
    scale: Tensor,
    image: Tensor,
    dual: Tensor,
    gain: Tensor,
    radius: Tensor,
    relax: float,
    grouped: bool,
    reuse: bool = False,
) -> tuple[Tensor, Tensor]:
    """See `plain.scaled_dual_step`. With `reuse`, the result may overwrite `dual`."""
    operands, (_, count, pixels) = (
        packed(scale, image, dual, gain, radius, table.index),
        table.shape,
    )
    out = operands[2] if reuse else dual.new_empty(table.shape)
    launch(dual_update_kernel, out, pixels, *operands, count, RELAX=relax, GROUPED=grouped)
    return out, _gathered(table, out, operands[3], -1)


def scaled_dual_step_backward(table: Table, *arguments: Any) -> tuple[Tensor, ...]:
    """Takes the step's arguments and two seeds; gives the gradients of its five tensors."""
    scale, image, dual, gain, radius, relax, grouped, *seeds = arguments
    operands = packed(scale, image, dual, gain, radius, *seeds, table.index)
    (_, count, pixels), d_moved = table.shape, dual.new_empty(table.shape)
    found = [each.new_empty(each.shape) for each in (dual, gain, radius)]
    settings = {"RELAX": relax, "GROUPED": grouped}
    launch(dual_update_backward_kernel, d_moved, pixels, *found, *operands, count, **settings)
    d_scaled = _gathered(table, d_moved, gain, -1)
    return (d_scaled * image).sum(1, keepdim=True), d_scaled * scale, *found
