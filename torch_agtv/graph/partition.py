"""Splits points into small cells of similar ones, in N log N.

A cell that is too large is shared out among a few of its own points, each taking those nearest to
it. Which points do so is fixed by their pixels alone. A rounding error in the image therefore moves
a few points between cells, where cuts at a median or along a fitted direction would move them all.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_agtv import kernels
from torch_agtv.kernels.cells import Cells

_PIVOTS = 8
_DEEPEST = 14
_ROUNDS = 3
_RIVALS = 16  # the cells that a point may move to in one round
_NEAR = 1024  # a pixel on an edge is far from every centre, so its neighbours lie in many cells


def _ranks(sorted_labels: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For each entry: its run's number, the run's length, and the entry's place in it."""
    _, run, lengths = sorted_labels.unique_consecutive(return_inverse=True, return_counts=True)
    starts = lengths.cumsum(0) - lengths
    return run, lengths[run], torch.arange(len(run), device=run.device) - starts[run]


def _scrambled(names: Tensor) -> Tensor:
    mixed = (names + 1) * 2654435761 & 2**31 - 1
    return mixed * (mixed // 512 | 1) & 2**31 - 1


def partition(points: Tensor, rows: Tensor, size: int, backend: str) -> Tensor:
    """These `rows` of (N, C) `points` as (cells, `size`), each cell filled up with -1."""
    closest = kernels.kernel("closest", backend, points.device)
    rows = rows[_scrambled(rows).argsort(stable=True)]
    labels, finished, count = torch.zeros_like(rows), [], 0
    for depth in range(_DEEPEST + 1):
        cell, length, place = _ranks(labels)
        if depth == _DEEPEST:  # only equal points get here, and any split of them will do
            cell, length, place = _ranks(cell * len(rows) + place // size)
        small = length <= size
        done, (large,) = _ranks(cell[small])[0], (~small).nonzero(as_tuple=True)
        finished.append((rows[small], (count + done) * size + place[small]))
        count += int(done[-1]) + 1 if len(done) else 0
        if len(large) == 0:
            break
        choice = closest(points.index_select(0, rows), large, large - place[large], _PIVOTS)
        labels, order = (cell[large] * _PIVOTS + choice).int().sort(stable=True)
        rows = rows[large[order]]
    members, slots = (torch.cat(each) for each in zip(*finished, strict=True))
    return members.new_full((count * size,), -1).index_copy_(0, slots, members).view(count, size)


def runs(
    points: Tensor, rows: Tensor, names: Tensor, groups: Tensor, most: int, size: int, backend: str
) -> tuple[Tensor, Tensor, Tensor]:
    """A `partition` of each of the `groups`, in shapes that do not depend on the points.

    The `names` fix the pivots, and no group has more than `most` of the `rows`. Gives an order of
    the rows in which every cell is a run, and in that order, where each row's run starts and stops.
    """
    closest = kernels.kernel("closest", backend, points.device)
    places = torch.arange(len(rows), device=rows.device)
    order = _scrambled(names).argsort(stable=True)
    labels = groups.index_select(0, order)
    # The largest of a cell's parts seldom has half of it.
    depth = min(_DEEPEST, max(0, math.ceil(math.log2(most / size))) + 1) if most > size else 0
    for level in range(depth + 2):
        labels, moved = labels.sort(stable=True)
        order = order.index_select(0, moved)
        first, stop = (torch.searchsorted(labels, labels, right=side) for side in (False, True))
        if level < depth:
            members, pivots = rows.index_select(0, order), first.clamp(max=len(rows) - _PIVOTS)
            choice = closest(points.index_select(0, members), places, pivots, _PIVOTS)
            labels = first + choice * (stop - first > size)
        elif level == depth:
            labels = places - (places - first) % size
    return order, first, stop


def clusters(
    points: Tensor, rows: Tensor, size: int, engine: Callable[..., Tensor], backend: str
) -> Cells:
    """A `partition` after a few rounds of k-means, which make its cells compact."""
    closest = kernels.kernel("closest", backend, points.device)
    table = partition(points, rows, size, backend)
    home, slot = (table >= 0).nonzero().unbind(1)
    members = table[home, slot]
    own = points.index_select(0, members)
    for left in range(_ROUNDS, -1, -1):
        sizes = home.bincount()
        home, sizes = ((sizes > 0).cumsum(0) - 1)[home], sizes[sizes > 0]
        centres = own.new_zeros(len(sizes), own.shape[1]).index_add_(0, home, own) / sizes[:, None]
        count = min(len(sizes), _RIVALS if left else _NEAR)
        near = _nearest_first(centres, count, engine)
        if left:
            pool = torch.cat([own, centres[near.flatten()]])
            everyone = torch.arange(len(own), device=own.device)
            home = near[home, closest(pool, everyone, len(own) + count * home, count)]
    bounds = torch.cat([sizes.new_zeros(1), sizes.cumsum(0)])
    return Cells(members[home.int().argsort(stable=True)], bounds, centres, near)


def _nearest_first(centres: Tensor, count: int, engine: Callable[..., Tensor]) -> Tensor:
    """Each centre itself, even among equal ones, and then its `count - 1` nearest."""
    near = engine(None, (centres - centres.mean(0))[None], [len(centres)], count)[0]
    own = torch.arange(len(centres), device=centres.device).unsqueeze(1)
    own_last = (near == own).byte().argsort(dim=1, stable=True)
    return torch.cat([own, near.gather(1, own_last[:, :-1])], 1)
