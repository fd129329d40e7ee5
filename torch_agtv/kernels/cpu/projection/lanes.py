"""Joseph projection of eight images at once, one in each lane, so that a weight serves all eight.

Positions are fixed-point. The scalar that says where to load and the vector that holds the weight
then advance separately, by one addition each, and still agree exactly.
"""

import math
from typing import NamedTuple

import numpy as np

from torch_agtv.kernels import threads
from torch_agtv.kernels.cpu import simd
from torch_agtv.kernels.cpu.compiler import kernel
from torch_agtv.kernels.cpu.simd import LANES
from torch_agtv.kernels.rays import crossed_rows

_UNROLL = 4  # rays start and end on multiples of this many rows
PAD = _UNROLL + 2
"""Columns of a canvas that lie left of the image; at least as many lie to its right."""
_BAND = 32  # rows that stay in cache while all rays cross them
_FRACTION, _UNIT = 2**31 - 1, 2.0**-31


class Lines(NamedTuple):
    """The rays that cross a canvas, with those that cross the same pixels close together."""

    paths: np.ndarray  # (R, 4): position in row 0 and its step; first and last + 1 row
    lengths: np.ndarray  # (R,): of a step
    chosen: np.ndarray  # (R,): each one's place in the arrays that `lines` was given
    shape: tuple[int, int, int]  # of the canvas
    steps: int

    @property
    def work(self) -> int:
        return 4 * self.steps

    def canvas(self) -> np.ndarray:
        return _aligned(self.shape)

    def sums(self) -> np.ndarray:
        """A row for each ray, and one of zeros for the rays that miss."""
        sums = _aligned((len(self.paths) + 1, LANES))
        sums[-1] = 0
        return sums

    def integrate(self, canvas: np.ndarray, sums: np.ndarray) -> None:
        def task(start: int, stop: int) -> None:
            integrate(canvas, self.paths[start:stop], self.lengths[start:stop], sums[start:stop])

        threads.run_blocks(task, len(self.paths), self.work)

    def spread(self, sums: np.ndarray, canvas: np.ndarray) -> None:
        """The transpose of `integrate`."""

        def task(start: int, stop: int) -> None:
            spread(sums, self.paths, self.lengths, start * _UNROLL, stop * _UNROLL, canvas)

        threads.run_blocks(task, len(canvas) // _UNROLL, self.work)


def _aligned(shape: tuple[int, ...]) -> np.ndarray:
    size = math.prod(shape)
    room = np.empty(size + 16, np.float32)
    return room[-room.ctypes.data % 64 // 4 :][:size].reshape(shape)


def lines(start: np.ndarray, slope: np.ndarray, length: np.ndarray, size: tuple[int, ...]) -> Lines:
    """Rays that meet row `i` of an image of `size` at `start + i * slope`."""
    top, bottom = (each.astype(np.int64) for each in crossed_rows(start, slope, size))
    (hit,) = np.nonzero(bottom > top)
    tilt, middle = slope[hit], start[hit] + slope[hit] * size[0] / 2
    chosen = hit[np.lexsort((tilt, middle // 4, tilt * size[0] // 40, middle // 64))]
    stride = size[1] + 2 * PAD
    stride += (2 - stride) % 4  # an odd number of cache lines, so that rows do not evict each other
    # Even, so that the phase, which has a bit less, loses nothing.
    fixed = 2 * np.rint(np.stack([start[chosen] + PAD, slope[chosen] + stride]) * 2**31)
    top, bottom = top[chosen] // _UNROLL * _UNROLL, bottom[chosen] + -bottom[chosen] % _UNROLL
    paths = np.stack([*fixed.astype(np.int64), top, bottom], 1)
    shape = size[0] + -size[0] % _UNROLL, stride, LANES
    return Lines(paths, length[chosen].astype(np.float32), chosen, shape, int((bottom - top).sum()))


@kernel
def integrate(canvas: np.ndarray, paths: np.ndarray, lengths: np.ndarray, sums: np.ndarray) -> None:
    zero = simd.splat(sums, 0)
    for ray in range(len(paths)):
        simd.store(sums, ray * LANES, zero)
    for band in range(0, len(canvas), _BAND):
        for ray in range(len(paths)):
            top, bottom = max(paths[ray, 2], band), min(paths[ray, 3], band + _BAND)
            if top >= bottom:
                continue
            step = paths[ray, 1]
            position = paths[ray, 0] + top * step
            phase = simd.to_index(zero) + (position >> 1)
            # Two pairs of totals take turns, so that no addition waits for the one before.
            lefts = rises = other_lefts = other_rises = zero
            for _ in range((bottom - top) // _UNROLL):
                for _ in range(_UNROLL):
                    here = (position >> 32) * LANES
                    left = simd.load(canvas, here)
                    rise = simd.load(canvas, here + LANES) - left
                    lefts, other_lefts = other_lefts, lefts + left
                    share = simd.to_float(phase & _FRACTION)
                    rises, other_rises = other_rises, rises + rise * share
                    position, phase = position + step, phase + (step >> 1)
            total = lefts + other_lefts + (rises + other_rises) * _UNIT
            simd.store(sums, ray * LANES, simd.load(sums, ray * LANES) + total * lengths[ray])


@kernel
def spread(
    sums: np.ndarray,
    paths: np.ndarray,
    lengths: np.ndarray,
    first: int,
    last: int,
    canvas: np.ndarray,
) -> None:
    zero = simd.splat(sums, 0)
    for band in range(first, last, _BAND):
        end = min(band + _BAND, last)
        for here in range(band * canvas.shape[1], end * canvas.shape[1]):
            simd.store(canvas, here * LANES, zero)
        for ray in range(len(paths)):
            top, bottom = max(paths[ray, 2], band), min(paths[ray, 3], end)
            if top >= bottom:
                continue
            step = paths[ray, 1]
            position = paths[ray, 0] + top * step
            phase = simd.to_index(zero) + (position >> 1)
            value = simd.load(sums, ray * LANES) * lengths[ray]
            unit = value * _UNIT
            for _ in range((bottom - top) // _UNROLL):
                for _ in range(_UNROLL):
                    here, right = (position >> 32) * LANES, unit * simd.to_float(phase & _FRACTION)
                    simd.store(canvas, here, simd.load(canvas, here) + (value - right))
                    simd.store(canvas, here + LANES, simd.load(canvas, here + LANES) + right)
                    position, phase = position + step, phase + (step >> 1)
