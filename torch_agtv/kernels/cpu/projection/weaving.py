"""Puts a few images side by side, so that each pixel is a vector with a lane for each of them."""

import itertools

import numpy as np

from torch_agtv.kernels import threads
from torch_agtv.kernels.cpu import simd
from torch_agtv.kernels.cpu.compiler import bare_kernel, kernel
from torch_agtv.kernels.cpu.simd import LANES

_MOST = 4 * LANES  # the totals of more would not fit the registers


def groups(count: int) -> list[tuple[slice, tuple[int, ...]]]:
    """Runs of about equal length, each with a tuple that is as long as its vectors are."""
    parts, vectors = -(-count // _MOST), -(-count // LANES)
    ends = [LANES * (vectors * i // parts) for i in range(parts + 1)]
    return [(slice(a, b), (0,) * (b - a)) for a, b in itertools.pairwise(ends)]


@bare_kernel
def weave(
    planes: np.ndarray,
    row: int,
    left: int,
    right: int,
    back: bool,
    woven: np.ndarray,
    at: int,
    lanes: int,
) -> None:
    """Copy `planes[:, row, left:right]` to `woven` from `at` on; or `back`.

    Only the rows of `planes` need be contiguous. Lanes beyond its count become zero.
    """
    count, size = len(planes), planes.itemsize
    step, first = planes.strides[0] // size, row * planes.strides[1] // size
    whole = left + (right - left) // LANES * LANES
    for lane in range(0, lanes, LANES):
        done = whole if lane + LANES <= count else left
        for x in range(left, done, LANES):
            here, there = first + lane * step + x, at + (x - left) * lanes + lane
            if back:
                simd.transpose(woven, there, lanes, planes, here, step)
            else:
                simd.transpose(planes, here, step, woven, there, lanes)
        for i in range(lane, min(lane + LANES, count) if back else lane + LANES):
            for x in range(done, right):
                place = np.uint64(at + (x - left) * lanes + i)
                if back:
                    planes[i, row, np.uint64(x)] = woven[place]
                else:
                    woven[place] = planes[i, row, np.uint64(x)] if i < count else 0


@kernel
def _rows(
    planes: np.ndarray, pad: int, back: bool, start: int, stop: int, woven: np.ndarray
) -> None:
    (_, places, lanes), width, flat = woven.shape, planes.shape[2], woven.reshape(-1)
    for row in range(start, stop):
        at = (row * places + pad) * lanes
        weave(planes, row, 0, width, back, flat, at, lanes)
        if not back:
            flat[at - pad * lanes : at] = 0
            flat[at + width * lanes : (row + 1) * places * lanes] = 0


def copy(planes: np.ndarray, pad: int, back: bool, woven: np.ndarray) -> None:
    """All rows, to (rows, places, lanes) from place `pad` on, with zeros around; or `back`."""
    threads.run_blocks(
        lambda a, b: _rows(planes, pad, back, a, b, woven), len(woven), 2 * woven.size
    )


def rows_of(values: np.ndarray) -> np.ndarray:
    """With contiguous rows, and otherwise as it lies."""
    return values if values.strides[-1] == values.itemsize else np.ascontiguousarray(values)
