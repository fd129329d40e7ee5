"""The layout in which the graph kernels take their edges."""

import functools

import torch
from torch import Tensor


class Table:
    """Directed edges, the same number from every pixel.

    `index` is int32 of shape (B, K, N): edge `k` of pixel `i` ends at `index[:, k, i]`. An edge
    that ends where it starts is padding. Values on edges have the shape of `index`.
    """

    def __init__(self, index: Tensor) -> None:
        self.index = index

    @functools.cached_property
    def incoming(self) -> tuple[Tensor, Tensor]:
        """(order, bounds): edges `order[:, bounds[:, i]:bounds[:, i + 1]]` end at pixel `i`."""
        batch, _, pixels = self.index.shape
        ends, order = self.index.flatten(1).sort(dim=1, stable=True)
        wanted = torch.arange(pixels + 1, dtype=ends.dtype, device=ends.device)
        return order, torch.searchsorted(ends, wanted.expand(batch, -1).contiguous())
