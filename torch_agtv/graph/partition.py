"""Splits points into small cells of similar ones, in N log N.

A cell that is too large is shared out among a few of its own points, each taking those nearest to
it. Which points do so is fixed by their pixels alone. A rounding error in the image therefore moves
a few points between cells, where cuts at a median or along a fitted direction would move them all.
"""

import torch
from torch import Tensor

from torch_agtv import kernels

_PIVOTS = 8
_DEEPEST = 14


def _ranks(sorted_labels: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For each entry: its run's number, the run's length, and the entry's place in it."""
    _, run, lengths = sorted_labels.unique_consecutive(return_inverse=True, return_counts=True)
    starts = lengths.cumsum(0) - lengths
    return run, lengths[run], torch.arange(len(run), device=run.device) - starts[run]


def partition(points: Tensor, rows: Tensor, size: int, seed: int, backend: str) -> Tensor:
    """These `rows` of (N, C) `points` as (cells, `size`), each cell filled up with -1."""
    closest = kernels.kernel("closest", backend, points.device)
    scrambled = (rows + 1 + 7919 * seed) * 2654435761 % 2**31
    rows = rows[(scrambled * (scrambled >> 9 | 1) % 2**31).argsort(stable=True)]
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
