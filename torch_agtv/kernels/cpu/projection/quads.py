"""Bilinear interpolation in a stack of planes with one load for each sample, and its transpose.

A cell's quad holds the coefficients of 1, p, q and pq within it. Quads take four times the memory,
so they are made for a block of planes at a time.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from torch_agtv.kernels import threads
from torch_agtv.kernels.cpu import simd
from torch_agtv.kernels.cpu.compiler import bare_kernel, inlined

MARGIN = 2
"""Cells before a plane's first value. The outermost cells hold nothing, so positions can clamp."""
_BLOCK_BYTES, _FEWEST, _MOST = 2**23, 8, 64  # of planes: enough to pay for setting up a ray


class Planes(NamedTuple):
    """Value (plane, q, p) of a flat array is at the sum of those times the strides."""

    values: np.ndarray
    shape: tuple[int, ...]
    strides: tuple[int, ...]

    @classmethod
    def of(cls, stack: np.ndarray, axis: int = 0) -> "Planes":
        """Those across that axis of a C-ordered array."""
        order = axis, *(each for each in range(3) if each != axis)
        strides = stack.shape[1] * stack.shape[2], stack.shape[2], 1
        shape = tuple(stack.shape[each] for each in order)
        return cls(stack.reshape(-1), shape, tuple(strides[each] for each in order))

    def block(self, share: int = 1) -> np.ndarray:
        """Room for the quads of a block. Its size never depends on the threads."""
        cells = [side + MARGIN + 1 for side in self.shape[1:]]
        fitting = _BLOCK_BYTES // (share * 4 * self.values.itemsize * math.prod(cells))
        blocks = math.ceil(self.shape[0] / min(max(fitting, _FEWEST), _MOST))
        return np.empty((math.ceil(self.shape[0] / blocks), *cells, 4), self.values.dtype)


@bare_kernel
def _fill(quads: np.ndarray, planes: Planes, first: int, start: int, stop: int) -> None:
    (values, (_, height, width), (by_plane, by_q, by_p)), zero = planes, quads.dtype.type(0)
    for q in range(start - MARGIN, stop - MARGIN):
        has_low, has_high = 0 <= q < height, -1 <= q < height - 1
        for plane in range(len(quads)):
            line, at = quads[plane, q + MARGIN], (first + plane) * by_plane + q * by_q
            low = high = zero
            for cell in range(len(line)):
                p = cell - MARGIN + 1
                next_low = next_high = zero
                if 0 <= p < width:
                    next_low = values[np.uint64(at + p * by_p)] if has_low else zero
                    next_high = values[np.uint64(at + p * by_p + by_q)] if has_high else zero
                line[cell, 0], line[cell, 1], line[cell, 2] = low, next_low - low, high - low
                line[cell, 3] = (next_high - high) - (next_low - low)
                low, high = next_low, next_high


@bare_kernel
def _fold(quads: np.ndarray, planes: Planes, first: int) -> None:
    """Add the transpose of `_fill`."""
    values, (_, height, width), (by_plane, by_q, by_p) = planes
    for q in range(height):
        for plane in range(len(quads)):
            own, under = quads[plane, q + MARGIN], quads[plane, q + MARGIN - 1]
            at = (first + plane) * by_plane + q * by_q
            for p in range(width):
                cell, left = np.uint64(p + MARGIN), np.uint64(p + MARGIN - 1)
                total = (own[cell, 0] - own[cell, 1]) - (own[cell, 2] - own[cell, 3])
                total += (own[left, 1] - own[left, 3]) + (under[cell, 2] - under[cell, 3])
                values[np.uint64(at + p * by_p)] += total + under[left, 3]


@inlined
def locate(quads: Any, p: Any, q: Any) -> Any:
    """The places of the cells within a plane, and the fractions. Positions count from cell 0."""
    p = simd.minimum(simd.maximum(p, 0.5), quads.shape[2] - 0.5)
    q = simd.minimum(simd.maximum(q, 0.5), quads.shape[1] - 0.5)
    places = (simd.to_index(q) * quads.shape[2] + simd.to_index(p)) * 4
    return places, p - simd.floor(p), q - simd.floor(q)


@inlined
def plane_start(quads: Any, plane: Any) -> Any:
    return plane * quads.shape[1] * quads.shape[2] * 4


@inlined
def sample(quads: Any, plane: Any, p: Any, q: Any) -> Any:
    places, p, q = locate(quads, p, q)
    level, by_p, by_q, by_both = simd.take_quads(quads, plane_start(quads, plane), places)
    return level + p * by_p + q * (by_q + p * by_both)


@inlined
def spread(quads: Any, plane: Any, p: Any, q: Any, value: Any) -> None:
    """The transpose of `sample`."""
    places, p, q = locate(quads, p, q)
    parts = value, value * p, value * q, value * q * p
    simd.add_quads(quads, plane_start(quads, plane), places, parts)


Task = Callable[[np.ndarray, int, int, int], None]
"""Takes a block's quads, its first plane, and the start and the stop of its share of tickets."""


def read(planes: Planes, task: Task, tickets: int, work: float) -> None:
    """The threads share each block, and divide the tickets."""
    room, count = planes.block(), planes.shape[0]

    def one_block(first: int) -> None:
        quads = room[: count - first]
        threads.run_blocks(
            lambda *some: _fill(quads, planes, first, *some), len(room[0]), quads.size
        )
        threads.run_blocks(
            lambda *some: task(quads, first, *some), tickets, work * len(quads) / count
        )

    for first in range(0, count, len(room)):
        one_block(first)


def write(planes: Planes, task: Task, tickets: int, work: float) -> None:
    """The threads divide the planes, and each runs all tickets."""

    def some_planes(start: int, stop: int) -> None:
        room = planes._replace(shape=(stop - start, *planes.shape[1:])).block(2)
        for first in range(start, stop, len(room)):
            (quads := room[: stop - first]).fill(0)
            task(quads, first, 0, tickets)
            _fold(quads, planes, first)

    threads.run_blocks(some_planes, planes.shape[0], work)
