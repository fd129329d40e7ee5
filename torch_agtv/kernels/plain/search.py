"""The dense parts of the neighbour search, in bounded memory."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_agtv.kernels.cells import Cells
from torch_agtv.kernels.window import Window

_CHUNK = 2**23


def nearest_in_window(
    features: Tensor, window: Window, locality: float, k: int
) -> tuple[Tensor, Tensor]:
    """Each pixel's `k` nearest within a window, as (K, N), and the last one's distance².

    `features` is (C, D, H, W); a step of one pixel adds `locality` as one more coordinate does.
    """
    size, radii = features.shape[1:], abs(window.offsets).max(0).tolist()
    padded = pad(
        features, [each for radius in radii[::-1] for each in (radius, radius)], value=1e15
    )
    candidates = list(zip(window.offsets.tolist(), window.squares.tolist(), strict=True))
    best = features.new_empty(0, size.numel())
    steps = torch.empty_like(best, dtype=torch.int32)
    for first in range(0, len(candidates), max(k, 16)):
        found, taken = [best], [steps]
        for offset, length in candidates[first : first + max(k, 16)]:
            other, step = padded, 0
            for axis in range(3):
                other = other.narrow(axis + 1, radii[axis] + offset[axis], size[axis])
                step = step * size[axis] + offset[axis]
            found.append((other - features).square().sum(0).view(1, -1) + locality**2 * length)
            taken.append(torch.full_like(found[-1], step, dtype=torch.int32))
        best, order = torch.cat(found).topk(k, dim=0, largest=False)
        steps = torch.cat(taken).gather(0, order)
    return steps + torch.arange(size.numel(), dtype=torch.int32, device=steps.device), best[-1]


def merge_candidates(points: Tensor, rows: Tensor, candidates: Tensor, index: Tensor) -> None:
    """Improve `index[:, rows]` in place with `candidates`, which is (len(rows), M).

    Repeats, the pixel itself and negative entries are ignored.
    """
    step = max(1, _CHUNK // ((candidates.shape[1] + len(index)) * points.shape[1]))
    for own, more in zip(rows.split(step), candidates.split(step), strict=True):
        ends = torch.cat([index[:, own].T.long(), more.long()], 1).sort(1).values
        squares = (points[ends] - points[own, None]).square().sum(2)
        useless = (ends < 0) | (ends == own[:, None])
        useless[:, 1:] |= ends[:, 1:] == ends[:, :-1]
        order = squares.masked_fill(useless, torch.inf).topk(len(index), largest=False).indices
        index[:, own] = ends.gather(1, order).T.int()


def closest(points: Tensor, rows: Tensor, first: Tensor, count: int) -> Tensor:
    """For each of `rows`, which of the `count` points from its `first` on is nearest."""
    own = points[rows]
    return torch.stack([(points[first + i] - own).square().sum(1) for i in range(count)], 1).argmin(
        1
    )


def probe(points: Tensor, cells: Cells, reach: float, index: Tensor) -> None:
    """Improve `index[:, cells.members]` in place, whose neighbours come nearest first.

    A point searches its own cell, then each near cell whose border, the plane halfway between the
    two centres, is within `reach` times the distance of its farthest neighbour. A back end may
    shorten that distance as it finds nearer ones.
    """
    members, bounds, centres, near = cells
    home, own = torch.repeat_interleave(bounds.diff()), points[members]
    inside = members.split(bounds.diff().tolist())

    def search(cell: int, rows: Tensor) -> None:
        known, count = points[inside[cell]] - centres[cell], min(len(index) + 3, len(inside[cell]))
        for some in rows.split(max(1, _CHUNK // len(known))):
            lengths = torch.cdist(points[some] - centres[cell], known)
            merge_candidates(
                points, some, inside[cell][lengths.topk(count, largest=False)[1]], index
            )

    for cell, rows in enumerate(inside):
        search(cell, rows)
    limits = 4 * reach**2 * (points[index[-1, members]] - own).square().sum(1)
    for cell, b in enumerate(centres):
        (asking,) = (near[:, 1:] == cell).any(1)[home].nonzero(as_tuple=True)
        a = centres[home[asking]]
        margin = ((2 * own[asking] - (a + b)) * (a - b)).sum(1).relu()
        close = margin.square() < (a - b).square().sum(1) * limits[asking]
        search(cell, members[asking[close]])


def mutual(index: Tensor) -> Tensor:
    """Whether each edge of a (K, N) table is there in the other direction too."""
    rows = index.T.contiguous()
    own = torch.arange(len(rows), dtype=rows.dtype, device=rows.device).unsqueeze(1)
    return torch.stack([(rows.index_select(0, ends) == own).any(1) for ends in index])
