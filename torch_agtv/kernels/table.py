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
        self._index, self.shape = index, tuple(index.shape)

    @property
    def index(self) -> Tensor:
        return self._index

    @functools.cached_property
    def neighbours(self) -> Tensor:
        """`index`, with the pixels of the whole batch numbered in one run."""
        batch, _, pixels = self.shape
        if batch == 1:
            return self.index
        return self.index + first_pixels(batch, pixels, self.index.device)

    @functools.cached_property
    def incoming(self) -> tuple[Tensor, Tensor]:
        """(order, bounds): edges `order[:, bounds[:, i]:bounds[:, i + 1]]` end at pixel `i`."""
        batch, _, pixels = self.index.shape
        ends, order = self.index.flatten(1).sort(dim=1, stable=True)
        wanted = torch.arange(pixels + 1, dtype=ends.dtype, device=ends.device)
        bounds = torch.searchsorted(ends, wanted.expand(batch, -1).contiguous())
        return order.to(kind := _counter(order.shape[1])), bounds.to(kind)


def first_pixels(count: int, pixels: int, device: torch.device) -> Tensor:
    """Where each of `count` images begins, if all their pixels are numbered in one run."""
    stop = count * pixels
    return torch.arange(0, stop, pixels, dtype=_counter(stop), device=device).view(-1, 1, 1)


def _counter(most: int) -> torch.dtype:
    return torch.int32 if most < 2**31 else torch.int64


class Grid(Table):
    """Edges to the adjacent pixels, by rising number; at the border, padding.

    A kernel that knows the pattern needs no `index`, which is therefore made on demand.
    """

    def __init__(self, like: Tensor) -> None:
        self.size, self.device = tuple(like.shape[1:]), like.device
        self.shape = len(like), 2 * len(self.size), like.shape[1:].numel()

    @functools.cached_property
    def index(self) -> Tensor:
        axes = range(len(self.size))
        own = torch.arange(self.shape[2], dtype=torch.int32, device=self.device).view(self.size)
        places = [torch.arange(side, device=self.device) for side in self.size]
        moves = [(axis, -1) for axis in axes] + [(axis, 1) for axis in reversed(axes)]
        ends = [own.index_select(a, (places[a] + by).clamp(0, self.size[a] - 1)) for a, by in moves]
        return torch.stack(ends).flatten(1).expand(self.shape).contiguous()
