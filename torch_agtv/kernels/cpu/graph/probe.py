"""Searches a point's own cell and those whose border is near. `plain.probe` states the rule."""

import numpy as np
from torch import Tensor

from torch_agtv.kernels import threads
from torch_agtv.kernels.cells import Cells
from torch_agtv.kernels.cpu import simd
from torch_agtv.kernels.cpu.compiler import array, kernel
from torch_agtv.kernels.cpu.graph.distances import distances
from torch_agtv.kernels.cpu.simd import LANES
from torch_agtv.kernels.table import Table

_TILE = 4 * LANES


@kernel
def _askers(
    columns: np.ndarray,
    first: int,
    last: int,
    own: np.ndarray,
    other: np.ndarray,
    reach: float,
    bars: np.ndarray,
    out: np.ndarray,
) -> int:
    """List the points whose bar reaches the border between two centres, and count them."""
    channels, stride = columns.shape
    gap, count = np.float32(0), 0
    for c in range(channels):
        gap += (own[c] - other[c]) ** 2
    for i in range(first, last, LANES):
        margin = simd.splat(columns, gap)
        for c in range(channels):
            margin = margin + (simd.load(columns, c * stride + i) - own[c]) * (
                2 * (own[c] - other[c])
            )
        margin = simd.maximum(margin, 0)
        hits = simd.below(margin * margin, simd.load(bars, i - first) * (4 * reach**2 * gap))
        hits &= (1 << min(LANES, last - i)) - 1
        while hits:
            out[count], hits, count = i + simd.lowest_bit(hits), hits & hits - 1, count + 1
    return count


@kernel
def _probe(
    columns: np.ndarray,
    members: np.ndarray,
    bounds: np.ndarray,
    centres: np.ndarray,
    near: np.ndarray,
    home: int,
    reach: float,
    neighbours: np.ndarray,
    squares: np.ndarray,
) -> None:
    """`neighbours` and `squares` are (M, K), in the order of `members`, and nearest first."""
    channels, stride = columns.shape
    first, last, count = bounds[home], bounds[home + 1], neighbours.shape[1]
    bars, found = np.empty(last - first + LANES, np.float32), np.empty(_TILE, np.float32)
    askers, asking, zero = np.empty(last - first, np.intp), last - first, simd.splat(columns, 0)
    for n in range(asking):
        askers[n] = first + n
    for cell in near[home]:
        start, stop = bounds[cell], bounds[cell + 1]
        if cell != home:
            own, other = centres[home], centres[cell]
            asking = _askers(columns, first, last, own, other, reach, bars, askers)
        for n in range(asking):
            i = max(askers[n], 0)  # spares numba its test for a negative index
            bar = squares[i, count - 1]
            for tile in range(start // LANES * LANES, stop, _TILE):  # aligned
                w = x = y = z = zero
                for at in range(0, channels * stride, stride):
                    value = simd.broadcast(columns, at + i)
                    p = simd.load(columns, at + tile) - value
                    q = simd.load(columns, at + tile + LANES) - value
                    r = simd.load(columns, at + tile + 2 * LANES) - value
                    s = simd.load(columns, at + tile + 3 * LANES) - value
                    w, x, y, z = w + p * p, x + q * q, y + r * r, z + s * s
                hits = simd.below(w, bar) | simd.below(x, bar) << LANES
                hits |= simd.below(y, bar) << 2 * LANES | simd.below(z, bar) << 3 * LANES
                if not hits:
                    continue
                hits &= (1 << min(_TILE, stop - tile)) - (1 << max(0, start - tile))
                simd.store(found, 0, w)
                simd.store(found, LANES, x)
                simd.store(found, 2 * LANES, y)
                simd.store(found, 3 * LANES, z)
                while hits:
                    j, hits = simd.lowest_bit(hits), hits & hits - 1
                    end, square = members[np.uint64(tile + j)], found[np.uint64(j)]
                    known = tile + j == i or square >= bar
                    for k in range(count):
                        known |= neighbours[i, k] == end
                    if known:
                        continue
                    for k in range(count):  # an insertion with no branch to mispredict
                        held, its = squares[i, k], neighbours[i, k]
                        squares[i, k] = min(held, square)
                        neighbours[i, k] = end if square < held else its
                        square, end = max(held, square), its if square < held else end
                    bar = squares[i, count - 1]
            bars[i - first] = bar


def probe(points: Tensor, cells: Cells, reach: float, index: Tensor) -> None:
    members = cells.members
    own = points.index_select(0, members)
    used = max([0, *(own.new_ones(len(own)) @ own.abs()).nonzero().flatten().tolist()]) + 1
    # An odd number of cache lines to a row, so that the channels do not evict each other.
    columns = own.new_zeros(used, (len(own) + _TILE + 16) // 32 * 32 + 16)
    columns[:, : len(own)] = own[:, :used].T
    neighbours, squares = (
        each.T.contiguous().index_select(0, members)
        for each in (index, distances(Table(index[None]), points[None])[0])
    )
    fixed = [
        array(each) for each in (columns, members.int(), cells.bounds, cells.centres, cells.near)
    ]
    state = np.float32(reach), neighbours.numpy(), squares.numpy()
    threads.run(lambda home: _probe(*fixed, home, *state), len(cells.near), 1000 * own.numel())
    index.index_copy_(1, members, neighbours.T)
