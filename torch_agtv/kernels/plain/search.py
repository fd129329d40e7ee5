"""The dense parts of the neighbour search, in bounded memory."""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_agtv.kernels.cells import Cells
from torch_agtv.kernels.constants import constant
from torch_agtv.kernels.plain.memory import at_once, part, pieces
from torch_agtv.kernels.table import first_pixels
from torch_agtv.kernels.window import Window


def search_windows(
    features: Tensor, offsets: Tensor, costs: Tensor, k: int
) -> tuple[Tensor, Tensor]:
    """Each pixel's `k` nearest candidates, as (B, K, N) in order, and the last one's distance².

    `features` is (B, C, D, H, W). `offsets`, int32 of shape (B, M, 3), lead from a pixel to its
    candidates, and add `costs`, (B, M), to their squared distances. A pixel that has too few at a
    finite distance gets itself in their place.
    """
    batch, channels, *size = features.shape
    pixels, points = math.prod(size), features.flatten(2).mT.contiguous()
    own = torch.arange(pixels, dtype=torch.int32, device=features.device).unsqueeze(1)
    firsts = first_pixels(batch, pixels, features.device)
    z, y, x = offsets.unsqueeze(1).unbind(3)
    steps, found = (z * size[1] + y) * size[2] + x, []
    for some in pieces(pixels, costs.numel() * channels, features):
        here = part(own, 0, some)
        places = here // (size[1] * size[2]) + z, here // size[2] % size[1] + y, here % size[2] + x
        slices, rows, columns = (p.clamp(0, n - 1) != p for p, n in zip(places, size, strict=True))
        outside = slices | rows | columns
        neighbours = torch.where(outside, here, here + steps)
        in_a_run = (neighbours + firsts).flatten()
        far = points.flatten(0, 1).index_select(0, in_a_run).view(*neighbours.shape, -1)
        squares = far.sub_(part(points, 1, some).unsqueeze(2)).square_().sum(3)
        squares = squares.add_(costs.unsqueeze(1)).masked_fill_(outside, torch.inf)
        best, order = squares.topk(k, largest=False)
        found.append(
            (torch.where(best < torch.inf, neighbours.gather(2, order), here).mT, best[..., -1])
        )
    index, worst = zip(*found, strict=True)
    return torch.cat(index, 2).contiguous(), torch.cat(worst, 1)


def in_one_window(
    search: Callable[..., Any], features: Tensor, window: Window, locality: float, k: int
) -> tuple[Tensor, Tensor]:
    """A `search_windows` on one sample, (C, D, H, W), where a step of a pixel adds `locality`."""
    offsets = constant(window.offsets[None], features.device, torch.int32)
    costs = constant(window.squares[None] * locality**2, features.device, features.dtype)
    index, worst = search(features[None], offsets, costs, k)
    return index[0], worst[0]


nearest_in_window = functools.partial(in_one_window, search_windows)


def ranking(queries: Tensor, points: Tensor) -> Tensor:
    """(L, Q, C) and (L, M, C) to (L, Q, M): squared distances, less the query's squared norm.

    Each factor is split into its leading 11 bits and the rest, so the product keeps its digits
    even where matrix products round their inputs to TF32.
    """
    (a, small_a), (b, small_b) = _split(queries), _split(points)
    left, right = torch.cat([a, a, small_a], 2), torch.cat([b, small_b, b], 2)
    return torch.baddbmm(points.square().sum(2).unsqueeze(1), left, right.mT, alpha=-2)


def _split(values: Tensor) -> tuple[Tensor, Tensor]:
    """Veltkamp's."""
    scaled = values * (2**13 + 1)
    leading = scaled - (scaled - values)
    return leading, values - leading


def merge_candidates(points: Tensor, rows: Tensor, candidates: Tensor, index: Tensor) -> None:
    """Improve `index[:, rows]` in place with `candidates`, which is (len(rows), M).

    Repeats, the pixel itself and negative entries are ignored.
    """
    for some in pieces(len(rows), (candidates.shape[1] + len(index)) * points.shape[1], points):
        own, more = rows[some], candidates[some]
        neighbours = torch.cat([index.index_select(1, own).T, more.int()], 1).sort(1).values
        far = points.index_select(0, neighbours.clamp(min=0).flatten()).view(*neighbours.shape, -1)
        squares = far.sub_(points.index_select(0, own).unsqueeze(1)).square_().sum(2)
        useless = (neighbours < 0) | (neighbours == own[:, None])
        useless[:, 1:].logical_or_(neighbours[:, 1:] == neighbours[:, :-1])
        best, order = squares.masked_fill_(useless, torch.inf).topk(len(index), largest=False)
        kept = torch.where(best < torch.inf, neighbours.gather(1, order), own[:, None].int())
        index.scatter_(1, own.expand(len(index), -1), kept.T)


def closest(points: Tensor, rows: Tensor, first: Tensor, count: int) -> Tensor:
    """For each of `rows`, which of the `count` points from its `first` on is nearest."""
    found, more = [], torch.arange(count, device=rows.device)
    for some in pieces(len(rows), count * points.shape[1], points):
        others = points.index_select(0, (first[some, None] + more).flatten())
        own = points.index_select(0, rows[some]).unsqueeze(1)
        found.append(others.view(len(own), count, -1).sub_(own).square_().sum(2).argmin(1))
    return found[0] if len(found) == 1 else torch.cat(found)


def search_runs(points: Tensor, first: Tensor, stop: Tensor, size: int, k: int) -> Tensor:
    """For each of (M, C) points, the `k` nearest in its run, `first` to `stop`, as (M, K) int32.

    No run is longer than `size`. A point whose run is shorter than `k` gets itself again.
    """
    count, step = len(points), size // 4 + 1
    # The ranking expands the square, which loses digits far from the origin.
    margins = size, size + -count % step
    points = pad(points - points.index_select(0, first), (0, 0, *margins))
    tables = points, pad(first.int(), margins, value=-1)
    bands, labels = (each.unfold(0, step + 2 * size, step) for each in tables)
    own, found = torch.arange(len(bands) * step, device=first.device).view(-1, step, 1), []
    for some in pieces(len(bands), step * labels.shape[1], points):
        known, runs = bands[some].mT, labels[some]
        scores = ranking(known.narrow(1, size, step), known)
        scores.masked_fill_(runs.narrow(1, size, step).unsqueeze(2) != runs.unsqueeze(1), torch.inf)
        best, order = scores.topk(k, largest=False)
        found.append(torch.where(best < torch.inf, order + (own[some, :1] - size), own[some]).int())
    return torch.cat(found).flatten(0, 1)[:count]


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
        for some in rows.split(max(1, at_once(points) // len(known))):
            lengths = ranking((points[some] - centres[cell])[None], known[None])[0]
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
    return torch.stack([(rows.index_select(0, neighbours) == own).any(1) for neighbours in index])
