"""Splits points into equal cells of similar ones, in N log N."""

import math

import torch
from torch import Tensor

_SAMPLE = 256


def partition(points: Tensor, size: int, seed: int) -> Tensor:
    """The rows of (M, C) `points` in each cell, (cells, at most `size`); a few rows may repeat.

    Each cell is cut in four across a direction of large spread. That direction is a random one
    after a single power iteration, so that different seeds cut in different places.
    """
    depth = max(0, math.ceil(math.log2(len(points) / size)))
    total = -(-len(points) // 2**depth) * 2**depth
    rows = (torch.arange(total, device=points.device) % len(points)).unsqueeze(0)
    generator = torch.Generator().manual_seed(seed)
    while depth:
        cells = points.index_select(0, rows.flatten()).view(*rows.shape, -1)
        sample = cells[:, :: max(1, rows.shape[1] // _SAMPLE)]
        sample = sample - sample.mean(1, keepdim=True)
        start = torch.randn(len(rows), points.shape[1], 1, generator=generator, dtype=points.dtype)
        direction = sample.mT @ (sample @ start.to(points.device))
        order = (cells @ direction).squeeze(2).argsort(dim=1, stable=True)
        cuts = min(depth, 2)
        rows, depth = rows.gather(1, order).view(len(rows) << cuts, -1), depth - cuts
    return rows
