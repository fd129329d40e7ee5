"""The neighbour search for a GPU: the whole batch at once, and no shape that depends on a value.

So the host never waits. It makes the choices of `search` and finds the same neighbours, but masks
the settled pixels where that drops them, and splits its cells a fixed number of times. The thorough
search differs: it splits into cells in several ways, and then tries neighbours' neighbours.
"""

import functools
import math

import torch
from torch import Tensor

from torch_agtv import kernels
from torch_agtv.graph.partition import runs
from torch_agtv.graph.patches import as_points, per_axis
from torch_agtv.graph.search import APART, BALL, THINNEST, Search, worst_share
from torch_agtv.kernels.constants import constant
from torch_agtv.kernels.plain.memory import part, pieces
from torch_agtv.kernels.plain.search import ranking
from torch_agtv.kernels.table import first_pixels
from torch_agtv.kernels.window import ball_sizes, box, reach_of

_SPLITS, _HOPS = 4, 2  # rounds of the thorough search
_SPARE = 1.25  # room for more than the share of pixels that a sample of them puts past a bound


def nearest(
    features: Tensor, search: Search, locality: Tensor, thickness: Tensor, previous: Tensor | None
) -> Tensor:
    """As `search.nearest`, for a batch: (B, K, N). `locality` and `thickness` are (B,)."""
    joined = _nearest(features, search, locality, thickness, previous)
    if not (search.apart and features.ndim == 5 and search.fits(features.shape[3:])):
        return joined
    (batch, _, slices), pixels = features.shape[:3], features.shape[3:].numel()
    if previous is not None:
        previous = previous.unflatten(2, (slices, -1)).transpose(1, 2).flatten(0, 1) % pixels
    step = locality.unsqueeze(1).expand(-1, slices).flatten()
    alone = _nearest(features.transpose(1, 2).flatten(0, 1), search, step, 0 * step, previous)
    firsts = first_pixels(slices, pixels, alone.device)[:, 0]
    alone = alone.unflatten(0, (batch, slices)).transpose(1, 2) + firsts
    return torch.where((thickness >= APART).view(-1, 1, 1), alone.flatten(2), joined).contiguous()


def _nearest(
    features: Tensor, search: Search, locality: Tensor, thickness: Tensor, previous: Tensor | None
) -> Tensor:
    batch, channels, *size = features.shape
    locality, thickness = locality.float().unsqueeze(1), thickness.float().unsqueeze(1)
    offsets, squares, edge = _window(tuple(size), search, thickness)
    unit = locality.square().clamp_(min=1e-36)
    index, worst = kernels.kernel("search_windows", search.backend, features.device)(
        features.view(batch, channels, -1, *size[-2:]), offsets, squares * unit, search.k
    )
    if search.window is not None or (share := search.share(len(size) == 3 and size[0] > 1)) == 0:
        return index
    pixels = worst.shape[1]
    bound, rows = unit * edge * search.margin(pixels) ** 2, torch.arange(pixels, device=unit.device)
    if share < 1:
        bound = bound.maximum(worst_share(worst, share))
        worst, rows = worst.topk(min(pixels, math.ceil(_SPARE * share * pixels)), sorted=False)
    points = as_points(features, per_axis(locality, thickness, len(size)), search.backend)
    beyond = _Beyond(points, index, rows.expand_as(worst), worst > bound, search)
    if search.is_exact(pixels):
        beyond.everywhere()
    else:
        beyond.within_cells(previous)
    return beyond.result()


@functools.lru_cache(maxsize=16)
def _box(radii: tuple[int, ...], device: torch.device) -> Tensor:
    return constant(box(radii).offsets, device, torch.int32)


def _window(
    size: tuple[int, ...], search: Search, thickness: Tensor
) -> tuple[Tensor, Tensor, Tensor | float]:
    """Each sample's offsets, their squared lengths (infinite if spare), and that of its edge."""
    counts, sides = ball_sizes(BALL, search.k), (1, *size)[-3:]
    is_ball = sides[0] > 1 and search.window is None
    radii = reach_of(counts[-1], THINNEST) if is_ball else (search.radius(size),) * 3
    within = tuple(min(radius, side - 1) for radius, side in zip(radii, sides, strict=True))
    offsets = _box(within, thickness.device)
    squares = (offsets[:, 0] * thickness).square_().add_(offsets[:, 1:].square().sum(1))
    if not is_ball or len(offsets) <= BALL:
        return offsets.expand(len(squares), -1, -1), squares, (radii[1] + 1) ** 2
    ranked, order = squares.sort(dim=1, stable=True)
    squares, order = ranked[:, : counts[-1]], order[:, : counts[-1]]
    offsets = offsets.index_select(0, order.flatten()).view(*order.shape, 3)

    def edge_of(count: int) -> Tensor:
        reach = reach_of(count, THINNEST)[1] ** 2
        if count >= ranked.shape[1]:
            return torch.full_like(thickness, reach)
        return ranked[:, count, None].clamp(max=reach)

    # As `window.ball` does, take the smallest ball that leaves a corner enough candidates.
    edge = edge_of(counts[-1])
    for smaller in map(edge_of, counts[-2::-1]):
        in_corner = ((squares < smaller) & (offsets >= 0).all(2)).sum(1, keepdim=True)
        edge = torch.where(in_corner >= search.k, smaller, edge)
    # All that are as far as the edge go, so that no side is favoured.
    return offsets, squares.masked_fill(squares >= edge, torch.inf), edge


class _Beyond:
    """Improves the neighbours of the `asking` among `rows`, which are both (B, M).

    Within, the pixels of the whole batch are numbered in one run.
    """

    def __init__(
        self, points: Tensor, index: Tensor, rows: Tensor, asking: Tensor, search: Search
    ) -> None:
        batch, _, pixels = index.shape
        self.firsts = first_pixels(batch, pixels, index.device)
        self.points, self.index, self.search = points, self._in_a_run(index), search
        self.local, self.rows = rows, (rows + self.firsts[:, 0]).flatten()
        self.asking = asking.flatten()

    def result(self) -> Tensor:
        index = self.index.unflatten(1, (len(self.firsts), -1)).transpose(0, 1)
        return (index - self.firsts).contiguous()

    def everywhere(self) -> None:
        # The ranking expands the square, which loses digits far from the origin.
        points, found = self.points - self.points.mean(1, keepdim=True), []
        for some in pieces(self.local.shape[1], points.shape[:2].numel(), points):
            rows = part(self.local, 1, some).unsqueeze(2).expand(-1, -1, points.shape[2])
            scores = ranking(points.gather(1, rows), points)
            neighbours = scores.topk(min(self.search.k + 3, points.shape[1]), largest=False).indices
            found.append(neighbours + self.firsts)
        self._merge(torch.cat(found, 1).flatten(0, 1))

    def within_cells(self, previous: Tensor | None) -> None:
        k, thorough = self.search.k, self.search.thorough
        found = [self._cell_mates(turn) for turn in range(_SPLITS if thorough else 1)]
        if previous is not None:
            found.append(self._in_a_run(previous).index_select(1, self.rows).T)
        self._merge(torch.cat(found, 1))
        for _ in range(_HOPS * thorough):
            known = self.index.T.contiguous()
            for some in pieces(len(self.rows), k**2, known):
                near = known.index_select(0, self.rows[some])
                self._merge(known.index_select(0, near.flatten()).view(len(near), -1), some)

    def _cell_mates(self, turn: int) -> Tensor:
        search, points, rows, local = self.search, self.points.flatten(0, 1), self.rows, self.local
        # A sample's group goes by its first pixel; a pixel that does not ask is alone in its own.
        groups = torch.where(self.asking, rows - local.flatten(), ~rows)
        names, size = local.flatten() + turn * self.points.shape[1], search.cell
        order, first, stop = runs(points, rows, names, groups, local.shape[1], size, search.backend)
        members = rows.index_select(0, order)
        count = (search.k if search.thorough else search.k // 2) + 1
        places = kernels.kernel("search_runs", search.backend, rows.device)(
            points.index_select(0, members), first, stop, size, count
        )
        mates = members.int().index_select(0, places.flatten()).view_as(places)
        return torch.empty_like(mates).scatter_(0, order.unsqueeze(1).expand_as(mates), mates)

    def _in_a_run(self, index: Tensor) -> Tensor:
        return (index + self.firsts).transpose(0, 1).reshape(index.shape[1], -1)

    def _merge(self, candidates: Tensor, some: slice = slice(None)) -> None:
        merge = kernels.kernel("merge_candidates", self.search.backend, self.index.device)
        candidates = torch.where(self.asking[some, None], candidates, -1)
        merge(self.points.flatten(0, 1), self.rows[some], candidates, self.index)
