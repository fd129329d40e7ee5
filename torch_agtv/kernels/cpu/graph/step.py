"""The fused dual step on a neighbour table, and its derivative. `plain.dual_step` is the formula.

Pixels go in blocks that stay in cache between the pass that finds their norms and the pass that
uses them. The table's rows are often a power of two apart, and then evict each other, so forward
takes one at a time and keeps copies. The second pass asks for the next block. In backward, lanes
past the last pixel have zero gain, so what they add to pixel 0 is zero.
"""

import numpy as np
import torch
from torch import Tensor

from torch_agtv.kernels.cpu import simd
from torch_agtv.kernels.cpu.compiler import array, kernel
from torch_agtv.kernels.cpu.graph import grid
from torch_agtv.kernels.cpu.graph.scatter import scatter
from torch_agtv.kernels.cpu.simd import LANES, load, load_some, store, store_some, where_above
from torch_agtv.kernels.table import Grid, Table

_BLOCK, _RUN = 64, 256  # pixels, in backward and in forward


@kernel
def _forward(
    image: np.ndarray,
    dual: np.ndarray,
    index: np.ndarray,
    gain: np.ndarray,
    radius: np.ndarray,
    relax: float,
    grouped: bool,
    start: int,
    stop: int,
    out: np.ndarray,
    adjoint: np.ndarray,
) -> None:
    count, pixels = index.shape
    moved, before, gains = np.empty((3, count, _RUN), image.dtype)
    scale, leaving, line = np.empty((3, _RUN), image.dtype)
    zero = simd.splat(image, 0)
    for first in range(start, stop, _RUN):
        length = min(_RUN, stop - first)
        scale[:], leaving[:], line[:] = 0, 0, 0
        for k in range(count):
            neighbours = index[k, first : first + length]
            for i in range(0, length - LANES + 1, LANES):
                store(line, i, simd.take(image, 0, load(neighbours, i)))
            for i in range(length - length % LANES, length):
                line[i] = image[neighbours[i]]
            for i in range(0, length, LANES):
                at, n, slot = k * pixels + first + i, length - i, k * _RUN + i
                u, c = load_some(dual, at, n), load_some(gain, at, n)
                t = u + c * (load(line, i) - load_some(image, first + i, n))
                store(moved, slot, t)
                store(before, slot, u)
                store(gains, slot, c)
                store(scale, i, load(scale, i) + t * t)
        for i in range(0, length, LANES):
            r, norm = load_some(radius, first + i, length - i), simd.sqrt(load(scale, i))
            store(scale, i, where_above(norm, r, r / norm, 1) if grouped else r)
        for k in range(count):
            for i in range(0, length, LANES):
                at, slot = k * pixels + first + i, k * _RUN + i
                simd.prefetch(index, at + _RUN)
                simd.prefetch(dual, at + _RUN)
                simd.prefetch(gain, at + _RUN)
                t, u, s = load(moved, slot), load(before, slot), load(scale, i)
                inside = t * s if grouped else simd.minimum(simd.maximum(t, zero - s), s)
                u = u + relax * (inside - u)
                store_some(out, at, length - i, u)
                flow = u * load(gains, slot)
                store(line, i, flow)
                store(leaving, i, load(leaving, i) + flow)
            neighbours = index[k, first : first + length]
            for i in range(length):
                adjoint[np.uint32(neighbours[i])] += line[i]
        own = adjoint[first : first + length]
        for i in range(length):
            own[i] -= leaving[i]


@kernel
def _backward(
    image: np.ndarray,
    dual: np.ndarray,
    index: np.ndarray,
    gain: np.ndarray,
    radius: np.ndarray,
    relax: float,
    grouped: bool,
    d_out: np.ndarray,
    d_adjoint: np.ndarray,
    start: int,
    stop: int,
    d_dual: np.ndarray,
    d_gain: np.ndarray,
    d_radius: np.ndarray,
    d_image: np.ndarray,
) -> None:
    count, pixels = index.shape
    changes, echoes, moved, seeds = np.empty((4, count, _BLOCK), image.dtype)
    zero = simd.splat(image, 0)
    for block in range(start, stop, _BLOCK):
        end = min(block + _BLOCK, stop)
        for k in range(count):
            for i in range(block, end, LANES):
                at, n, slot = k * pixels + i, end - i, k * _BLOCK + i - block
                neighbours, c = load_some(index, at, n), load_some(gain, at, n)
                change = simd.take(image, 0, neighbours) - load_some(image, i, n)
                echo = simd.take(d_adjoint, 0, neighbours) - load_some(d_adjoint, i, n)
                store(changes, slot, change)
                store(echoes, slot, echo)
                store(moved, slot, load_some(dual, at, n) + c * change)
                store(seeds, slot, load_some(d_out, at, n) + c * echo)
        for i in range(block, end, LANES):
            n, squares, along, leaving = end - i, zero, zero, zero
            for slot in range(i - block, count * _BLOCK, _BLOCK):
                t = load(moved, slot)
                squares, along = squares + t * t, along + t * load(seeds, slot)
            r, norm = load_some(radius, i, n), simd.sqrt(squares)
            inverse, shrink = where_above(norm, r, 1 / norm, 0), where_above(norm, r, r / norm, 1)
            d_r = relax * along * inverse if grouped else zero
            along = d_r * shrink * inverse
            for k in range(count):
                at, slot = k * pixels + i, k * _BLOCK + i - block
                simd.prefetch(index, at + _BLOCK)
                simd.prefetch(dual, at + _BLOCK)
                simd.prefetch(gain, at + _BLOCK)
                simd.prefetch(d_out, at + _BLOCK)
                t, seed, u = load(moved, slot), load(seeds, slot), load_some(dual, at, n)
                push = relax * seed
                if grouped:
                    inside, d_t = t * shrink, push * shrink - along * t
                else:
                    inside = simd.minimum(simd.maximum(t, 0 - r), r)
                    up, down = where_above(t, r, push, 0), where_above(0 - r, t, push, 0)
                    d_r, d_t = d_r + (up - down), push - up - down
                new = u + relax * (inside - u)
                store_some(d_dual, at, n, seed - push + d_t)
                store_some(d_gain, at, n, new * load(echoes, slot) + d_t * load(changes, slot))
                flow = d_t * load_some(gain, at, n)
                simd.add_at(d_image, 0, load_some(index, at, n), flow)
                leaving = leaving + flow
            store_some(d_radius, i, n, d_r)
            store_some(d_image, i, n, load_some(d_image, i, n) - leaving)


def _operands(
    table: Table, image: Tensor, dual: Tensor, gain: Tensor, radius: Tensor
) -> list[np.ndarray]:
    return [array(each) for each in (image, dual, table.index, gain, radius)]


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
    dual = dual.resolve_neg().contiguous()
    out = array(dual) if reuse else np.empty_like(array(dual))
    rate = out.dtype.type(relax)

    def task(i: int, start: int, stop: int, adjoint: np.ndarray) -> None:
        _forward(*(each[i] for each in operands), rate, grouped, start, stop, out[i], adjoint)

    if isinstance(table, Grid) and grouped:
        adjoint = grid.dual_step(table, out, relax, *map(array, (image, dual, gain, radius)))
    else:
        operands = _operands(table, image, dual, gain, radius)
        adjoint = scatter(task, operands[0], 8 * out.size)
    # Wrapping a reused array again would keep a chain of wrappers alive, one for each step.
    return dual if reuse else torch.from_numpy(out), adjoint


def dual_step_backward(
    table: Table,
    image: Tensor,
    dual: Tensor,
    gain: Tensor,
    radius: Tensor,
    relax: float,
    grouped: bool,
    d_out: Tensor,
    d_adjoint: Tensor,
) -> tuple[Tensor, ...]:
    """The gradients of `image`, `dual`, `gain` and `radius`."""
    operands = _operands(table, image, dual, gain, radius)
    seeds = array(d_out), array(d_adjoint)
    outs = [np.empty_like(operands[i]) for i in (1, 3, 4)]
    rate = outs[0].dtype.type(relax)

    def task(i: int, start: int, stop: int, d_image: np.ndarray) -> None:
        given, wanted = (each[i] for each in seeds), (each[i] for each in outs)
        inputs = (each[i] for each in operands)
        _backward(*inputs, rate, grouped, *given, start, stop, *wanted, d_image)

    return scatter(task, operands[0], 16 * outs[0].size), *map(torch.from_numpy, outs)
