"""The graph kernels on a `Grid`, whose neighbours are whole rows: no table, gather or scatter."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torch_agtv.kernels import threads
from torch_agtv.kernels.cpu import simd
from torch_agtv.kernels.cpu.compiler import array, kernel
from torch_agtv.kernels.cpu.simd import LANES, load, load_some, store, store_some, where_above
from torch_agtv.kernels.table import Grid

_BAND = 16  # rows, taken through all slices


@kernel
def _adjacent_rows(z: int, y: int, size: tuple[int, int, int], adjacent: np.ndarray) -> int:
    """The first pixel of a row, and in `adjacent` that of the row which each edge leads to."""
    depth, height, width = size
    row, middle = (z * height + y) * width, len(adjacent) // 2
    adjacent[0] = row - height * width * (z > 0)
    adjacent[-1] = row + height * width * (z < depth - 1)
    adjacent[middle - 2] = row - width * (y > 0)
    adjacent[middle + 1] = row + width * (y < height - 1)
    adjacent[middle - 1] = adjacent[middle] = row
    return row


@kernel
def _step(
    size: tuple[int, int, int],
    top: int,
    bottom: int,
    image: np.ndarray,
    dual: np.ndarray,
    gain: np.ndarray,
    radius: np.ndarray,
    relax: float,
    out: np.ndarray,
    adjoint: np.ndarray,
) -> None:
    """A row at a time and edge by edge, so that few streams of memory are open at once."""
    (count, pixels), width, zero = dual.shape, size[2], simd.splat(image, 0)
    adjacent, left, stride = np.empty(count, np.intp), count // 2 - 1, width + 3 * LANES
    moved = np.zeros((count, stride), image.dtype)
    line, scale, leaving = np.zeros((3, stride), image.dtype)
    for z in range(size[0]):
        for y in range(top, bottom):
            row = _adjacent_rows(z, y, size, adjacent)
            for x in range(0, width, LANES):
                store(line, x + 1, load_some(image, row + x, width - x))
                store(scale, x, zero)
                store(leaving, x, zero)
            line[0], line[width + 1] = line[1], line[width]
            for k in range(count):
                source, first = (
                    (line, 2 * (k - left)) if 0 <= k - left < 2 else (image, adjacent[k])
                )
                for x in range(0, width, LANES):
                    at, n = k * pixels + row + x, width - x
                    change = load_some(source, first + x, n) - load(line, x + 1)
                    t = load_some(dual, at, n) + load_some(gain, at, n) * change
                    store(moved, k * stride + x + 1, t)
                    store(scale, x, load(scale, x) + t * t)
            for x in range(0, width, LANES):
                r, norm = load_some(radius, row + x, width - x), simd.sqrt(load(scale, x))
                store(scale, x, where_above(norm, r, r / norm, 1))
            for k in range(count):
                for x in range(0, width, LANES):
                    at, n, slot = k * pixels + row + x, width - x, k * stride + x + 1
                    simd.prefetch(dual, at + width)
                    simd.prefetch(gain, at + width)
                    u = load_some(dual, at, n)
                    u = u + relax * (load(moved, slot) * load(scale, x) - u)
                    store_some(out, at, n, u)
                    flow = u * load_some(gain, at, n)
                    store(moved, slot, flow)
                    store(leaving, x, load(leaving, x) + flow)
                    if not 0 <= k - left < 2:
                        store_some(
                            adjoint,
                            adjacent[k] + x,
                            n,
                            load_some(adjoint, adjacent[k] + x, n) + flow,
                        )
            # At a row's borders, what would leave it comes back.
            moved[left, width + 1], moved[left + 1, 0] = moved[left + 1, width], moved[left, 1]
            for x in range(0, width, LANES):
                arriving = load(moved, left * stride + x + 2) + load(moved, (left + 1) * stride + x)
                total = load_some(adjoint, row + x, width - x) + arriving - load(leaving, x)
                store_some(adjoint, row + x, width - x, total)


@kernel
def _degrees(
    size: tuple[int, int, int], top: int, bottom: int, gain: np.ndarray, out: np.ndarray
) -> None:
    count, width = len(gain), size[2]
    adjacent = np.empty(count, np.intp)
    for z in range(size[0]):
        for y in range(top, bottom):
            row = _adjacent_rows(z, y, size, adjacent)
            total = out[row : row + width]
            total[:] = 0
            for k in range(count):
                shift = (k == count // 2) - (k == count // 2 - 1)
                # Padding is its own reverse.
                back = k if adjacent[k] == row and not shift else count - 1 - k
                first, last = max(0, -shift), width - max(0, shift)
                own, other = gain[k, row + first :], gain[back, adjacent[k] + first + shift :]
                inner = total[first:last]
                for x in range(last - first):
                    inner[x] += own[x] ** 2 + other[x] ** 2
                if shift:
                    end = 0 if shift < 0 else width - 1
                    total[end] += 2 * gain[k, row + end] ** 2


@kernel
def _distances(
    size: tuple[int, int, int], top: int, bottom: int, points: np.ndarray, out: np.ndarray
) -> None:
    """Each pair once, for both of its edges. Padding stays zero."""
    count, width = len(out), size[2]
    adjacent = np.empty(count, np.intp)
    for z in range(size[0]):
        for y in range(top, bottom):
            row = _adjacent_rows(z, y, size, adjacent)
            for k in range(count // 2, count):
                shift = int(k == count // 2)
                end = adjacent[k] + shift
                there, back = out[k, row:], out[count - 1 - k, end:]
                for x in range(width - shift if end != row else 0):
                    there[x] = back[x] = simd.squared_distance(points, row + x, end + x)


def _bands(function: Callable[..., None], grid: Grid, turns: int, *arrays: np.ndarray) -> None:
    """Call a kernel on each sample's bands; with two `turns`, adjacent ones never run at once."""
    size = (1, *grid.size)[-3:]
    for turn in range(turns):
        tops = range(turn * _BAND, size[1], turns * _BAND)

        def task(sample: int, start: int, stop: int, tops: range = tops) -> None:
            for top in tops[start:stop]:
                function(size, top, min(top + _BAND, size[1]), *(each[sample] for each in arrays))

        threads.run_ranges(task, grid.shape[0], len(tops), 4 * np.prod(grid.shape) / turns)


def dual_step(grid: Grid, out: np.ndarray, relax: float, *operands: np.ndarray) -> Tensor:
    """Write the new dual of the l2 ball to `out`, and return its adjoint term."""
    adjoint = torch.zeros(operands[0].shape, dtype=torch.from_numpy(out).dtype, device="cpu")
    _bands(_step, grid, 2, *operands, np.full(len(out), relax, out.dtype), out, adjoint.numpy())
    return adjoint


def degrees(grid: Grid, gain: Tensor) -> Tensor:
    out = gain.new_empty(len(gain), gain.shape[2])
    _bands(_degrees, grid, 1, array(gain), out.numpy())
    return out


def distances(grid: Grid, points: Tensor) -> Tensor:
    out = points.new_zeros(grid.shape)
    _bands(_distances, grid, 1, array(points), out.numpy())
    return out
