"""The dual step on a `Packed` graph. `plain.dual_step` is the formula.

A band of rows goes through all slices. The few that its edges reach are held in a ring, whose rows
do not evict each other from the cache as a volume's own often do.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_agtv.kernels import threads, workspace
from torch_agtv.kernels.cpu import simd
from torch_agtv.kernels.cpu.compiler import array, kernel
from torch_agtv.kernels.cpu.simd import load_wide, store
from torch_agtv.kernels.packed import BLOCK, DUAL_UNIT, MOST_REACH, Packed

_BAND = 2 * MOST_REACH
_AHEAD = 8  # distant voxels, whose scattered neighbours are fetched early
_ROUNDER = 1.5 * 2**23  # the low bits of a sum with it are the nearest integer


@kernel
def _band(
    image: np.ndarray,
    radius: np.ndarray,
    offsets: np.ndarray,
    codes: np.ndarray,
    gains: np.ndarray,
    duals: np.ndarray,
    step: float,
    relax: float,
    top: int,
    out: np.ndarray,
) -> None:
    """Add the adjoint term of the rows from `top` to `out`; without `duals`, their degrees."""
    (depth, height, width), (blocks, count) = out.shape, gains.shape[2:4]
    deep, down = np.abs(offsets[:, 0]).max(), np.abs(offsets[:, 1]).max()
    bottom, slots, stride = min(top + _BAND, height), 2 * deep + 1, (blocks + 2 | 1) * BLOCK
    rows, plane = (
        range(max(top - down, 0), min(bottom + down, height)),
        (_BAND + 2 * down | 1) * stride,
    )
    values, sums = simd.aligned(slots * plane), simd.aligned(slots * plane)
    leaving, flows = simd.aligned(stride), simd.aligned(count * BLOCK)
    shifts, corner = np.zeros(256, np.intp), (down - top) * stride + BLOCK
    zero, steps = load_wide(flows, 0), len(duals) > 0
    for z in range(-deep, depth + deep):
        if steps and z + deep < depth:
            for y in rows:
                at, to = ((z + deep) * height + y) * width, (z + deep) % slots * plane + corner
                for x in range(0, width, BLOCK):
                    line = simd.load_some_wide(image, at + x, width - x)
                    store(values, to + y * stride + x, line * step)
        for i in range(len(offsets)):
            across = (z + offsets[i, 0]) % slots - z % slots
            shifts[i] = across * plane + offsets[i, 1] * stride + offsets[i, 2]
        for y in range(top, bottom if 0 <= z < depth else top):
            row, line = z * height + y, z % slots * plane + corner + y * stride
            for x in range(0, width, BLOCK):
                here, first = line + x, (row * blocks * BLOCK + x) * count
                if len(radius) > 1:
                    bound = simd.load_some_wide(radius, row * width + x, width - x)
                else:
                    bound = simd.splat(zero, radius[0])
                own, unit, squares, total = load_wide(values, here), bound * DUAL_UNIT, zero, zero
                for k in range(count if steps else 0):
                    at = first + k * BLOCK
                    if len(codes):
                        other = simd.take_coded(values, here, shifts, codes, at)
                    else:
                        other = load_wide(values, here + shifts[k])
                    moved = simd.to_float(simd.load_short(duals, at)) * unit
                    moved += simd.from_bits(simd.load_short(gains, at) << 16) * (other - own)
                    store(flows, k * BLOCK, moved)
                    squares += moved * moved
                scale = relax / DUAL_UNIT / simd.maximum(simd.sqrt(squares), bound + 1e-18)
                for k in range(count):
                    at = first + k * BLOCK
                    gain = simd.from_bits(simd.load_short(gains, at) << 16)
                    if steps:
                        dual = simd.to_float(simd.load_short(duals, at)) * (1 - relax)
                        dual += load_wide(flows, k * BLOCK) * scale
                        simd.store_short(duals, at, simd.to_bits(dual + _ROUNDER))
                        flow = dual * unit * gain
                    else:
                        flow = gain * gain
                    store(flows, k * BLOCK, flow)
                    total += flow
                store(leaving, x, zero - total if steps else total)
                for k in range(count):
                    if len(codes):
                        simd.add_coded(
                            sums, here, shifts, codes, first + k * BLOCK, flows, k * BLOCK
                        )
                    else:
                        at = here + shifts[k]
                        store(sums, at, load_wide(sums, at) + load_wide(flows, k * BLOCK))
            for x in range(0, width, BLOCK):
                store(sums, line + x, load_wide(sums, line + x) + load_wide(leaving, x))
        if z >= deep:
            for y in rows:
                to, at = ((z - deep) * height + y) * width, (z - deep) % slots * plane + corner
                for x in range(0, width, BLOCK):
                    total = simd.load_some_wide(out, to + x, width - x)
                    simd.store_some(
                        out, to + x, width - x, total + load_wide(sums, at + y * stride + x)
                    )
                    store(sums, at + y * stride + x, zero)


@kernel
def _distant_duals(
    image: np.ndarray,
    radius: np.ndarray,
    rows: np.ndarray,
    ends: np.ndarray,
    gains: np.ndarray,
    duals: np.ndarray,
    step: float,
    relax: float,
) -> None:
    moved = np.empty(ends.shape[1], np.float32)
    for i in range((rows >= 0).sum()):
        own, squares = rows[i], 0.0
        for k in range(len(moved)):
            simd.prefetch(image, ends[min(i + _AHEAD, len(rows) - 1), k])
            moved[k] = duals[i, k] + gains[i, k] * step * (
                image[np.uint32(ends[i, k])] - image[own]
            )
            squares += moved[k] ** 2
        bound = radius[min(own, len(radius) - 1)]
        scale = bound / max(np.sqrt(squares), bound + 1e-18)
        for k in range(len(moved)):
            duals[i, k] += relax * (moved[k] * scale - duals[i, k])


@kernel
def _distant_flows(
    rows: np.ndarray,
    ends: np.ndarray,
    gains: np.ndarray,
    values: np.ndarray,
    sign: int,
    out: np.ndarray,
) -> None:
    """Add `values * gains` where each edge ends, and with the `sign` where it starts."""
    for i in range((rows >= 0).sum()):
        total = np.float32(0)
        for k in range(ends.shape[1]):
            simd.prefetch(out, ends[min(i + _AHEAD, len(rows) - 1), k])
            out[np.uint32(ends[i, k])] += gains[i, k] * values[i, k]
            total += gains[i, k] * values[i, k]
        out[rows[i]] += sign * total


def _sweep(
    graph: Packed, image: Tensor, radius: Tensor, duals: Any, steps: list[float], relax: float
) -> Tensor:
    """Adjacent bands add to each other's rows, so they take turns."""
    gains, images, radii = array(graph.gain.view(torch.int16)), array(image), array(radius)
    codes = (
        np.empty((len(gains), 0, 0, 0, 0, 0), np.uint8)
        if graph.codes is None
        else array(graph.codes)
    )
    out, (near, *far) = workspace.empty((len(gains), *graph.size)), map(array, duals)
    result = torch.from_numpy(out).zero_()
    for turn in range(2):
        tops = range(turn * _BAND, graph.size[1], 2 * _BAND)

        def task(i: int, start: int, stop: int, tops: range = tops) -> None:
            edges = graph.offsets[i], codes[i], gains[i], near[i]
            for top in tops[start:stop]:
                _band(images[i], radii[i], *edges, steps[i], relax, top, out[i])

        threads.run_ranges(task, len(out), len(tops), 2 * gains.size)
    if graph.distant is not None:
        rows, ends, weights = map(array, graph.distant)

        def move(i: int, start: int, stop: int) -> None:
            some = (each[i, start:stop] for each in (rows, ends, weights, *far))
            _distant_duals(images[i], radii[i], *some, steps[i], relax)

        if far:
            threads.run_ranges(move, len(rows), rows.shape[1], 16 * ends.size)
        for i, total in enumerate(out.reshape(len(out), -1)):
            values, sign = (far[0], -1) if far else (weights, 1)
            _distant_flows(rows[i], ends[i], weights[i], values[i], sign, total)
    return result.flatten(1)


def packed_step(
    graph: Packed,
    step: Tensor,
    image: Tensor,
    duals: tuple[Tensor, ...],
    radius: Tensor,
    relax: float,
) -> Tensor:
    """Overwrite the duals of the packed and of any distant edges, and return their adjoint term."""
    return _sweep(graph, image, radius, duals, step.flatten().tolist(), relax)


def packed_degrees(graph: Packed) -> Tensor:
    none = graph.gain[:, :0]
    flat = none.flatten(1).float()
    duals = [none.view(torch.int16)]
    return _sweep(graph, flat, flat.new_zeros(len(flat), 1), duals, [0.0] * len(none), 0.0)
