"""K nearest neighbours of pixels, by their features and their place.

A window around each pixel is searched first. Place is part of the distance, so a pixel whose K
neighbours there are nearer than the window's edge is settled; so is all of a flat region, which
would otherwise make hubs. Only the other pixels go further. In a small image, FAISS compares them
with every pixel. In a large one they meet each other, in cells: the quick search has FAISS look
within each cell, and the thorough one has it find the cells nearby, which are then probed too.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_agtv import checks, kernels
from torch_agtv.graph import engines
from torch_agtv.graph.partition import clusters, partition
from torch_agtv.graph.patches import as_points, per_axis
from torch_agtv.kernels.window import Window, ball, box

METHODS = ("auto", "faiss", "exact", "torch")
EXACT_PIXELS = 80**2
_RADIUS = 5
BALL = 84  # candidates in a volume's window
APART = 100.0
"""Slices this many pixels apart, or more, are searched one by one."""
THINNEST = 0.1
_DISTANT_IN_VOLUMES = 0.02
_CELL = 700
_CELLS_AT_ONCE = 256
_MARGIN = 1.5  # the quick search counts pixels as settled up to this multiple of the exact bound
_PROBED_CELL = 1400
_REACH = 0.5  # of `probe`; at 1, it would miss nothing in the near cells


class _Detached(torch.autograd.Function):
    """Runs a search on plain tensors, also under `torch.func`. A choice has no derivative."""

    @staticmethod
    def forward(search: Any, *tensors: Tensor) -> Tensor:
        with torch.autocast(tensors[0].device.type, enabled=False):
            return search(*tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> None:
        return None

    @staticmethod
    def vmap(*_: Any) -> None:
        """torch calls it only if the values are batched. `jacfwd` batches just their tangents."""
        raise RuntimeError(
            "the search for neighbours depends on values, so it cannot run under vmap; pass a batch"
        )


def detached(search: Any, *tensors: Tensor) -> Tensor:
    return _Detached.apply(search, *(each.detach() for each in tensors))


def check_neighbours(k: int, size: tuple[int, ...], window: int | None = None) -> None:
    """Every pixel, a corner's too, must have `k` others to choose from."""
    if k > (most := _others(size, window)):
        where = "image" if window is None else f"image with window={window}"
        raise ValueError(
            f"k is {k}, but in a {checks.by(size)} {where} a pixel may have only {most} "
            "others; lower k"
        )


class Search(NamedTuple):
    """What is asked of `nearest`."""

    k: int
    method: str = "auto"  # one of `METHODS`
    window: int | None = None  # look no further than this many pixels along each axis
    thorough: bool = False  # if not, a large image gets the quick search
    distant: float | None = None  # the most pixels, as a share, that look beyond the window
    backend: str = "auto"
    apart: bool = False  # whether some sample's slices are `APART`, which a device must be told

    def share(self, joined: bool) -> float:
        """`distant`, or its default: all, but few for the quick search among `joined` slices."""
        sparing = joined and not self.thorough and self.method != "exact"
        usual = _DISTANT_IN_VOLUMES if sparing else 1.0
        return usual if self.distant is None else self.distant

    def is_exact(self, pixels: int) -> bool:
        return self.method == "exact" or pixels <= EXACT_PIXELS

    def margin(self, pixels: int) -> float:
        """A pixel is settled if its neighbours are within this multiple of the window's edge."""
        return 1 if self.is_exact(pixels) or self.thorough else _MARGIN

    @property
    def cell(self) -> int:
        """The most pixels in one."""
        return max(_CELL, 8 * self.k)

    def fits(self, size: Sequence[int]) -> bool:
        """Whether an image of `size` has enough neighbours for every pixel."""
        return self.k <= _others(size, self.window)

    def radius(self, size: Sequence[int]) -> int:
        """Of a square window."""
        radius = self.window or _RADIUS
        while _others(size, radius) < self.k:
            radius += 1
        return radius

    def candidates(self, size: tuple[int, ...], thickness: float) -> Window:
        if len(size) == 2:
            return box((0, *[self.radius(size)] * 2))
        if self.window:
            return box((self.window,) * 3, thickness)
        return ball(BALL, thickness, size, self.k)


def nearest(
    features: Tensor,
    search: Search,
    locality: float,
    thickness: float = 1.0,
    previous: Tensor | None = None,
) -> Tensor:
    """The neighbours, (K, N) int32, of the pixels of (C, H, W) or (C, D, H, W) `features`.

    Args:
        features: In float32, and bounded as `neighbours` leaves them; so are the lengths.
        locality: What a step of one pixel adds to the distance, as one more coordinate.
        thickness: The length of a step between slices, in pixels.
        previous: An earlier result, to start from.
    """
    k, backend = search.k, search.backend
    size, device = tuple(features.shape[1:]), features.device
    if len(size) == 3 and (size[0] == 1 or thickness >= APART) and search.fits(size[1:]):
        return _slice_by_slice(features, search, locality, previous)
    engine = engines.choose(search.method, device)
    if not (features.is_cuda and engines.faiss_has_gpu()):
        features = features.cpu()
    if features.is_cpu and backend != "torch":
        backend = "auto"
    window = search.candidates(size, thickness)
    in_window = kernels.kernel("nearest_in_window", backend, features.device)
    index, worst = in_window(features.view(len(features), -1, *size[-2:]), window, locality, k)
    if len(rows := unsettled(search, worst, locality * window.edge, len(size) == 3)):
        points = as_points(features[None], per_axis(locality, thickness, len(size)), backend)[0]
        beyond = Beyond(points, rows, index, engine, backend)
        if search.is_exact(len(worst)):
            beyond.everywhere()
        else:
            if previous is not None:
                beyond.merge(points, rows, previous.to(rows.device).index_select(1, rows).T, index)
            if search.thorough:
                beyond.across_cells()
            else:
                beyond.within_cells(search.cell)
    return index.to(device)


def unsettled(search: Search, worst: Tensor, edge: float, joined: bool) -> Tensor:
    """The pixels that look beyond a window whose `edge` is so far, by their `worst` within it."""
    bound, distant = (edge * search.margin(len(worst))) ** 2, search.share(joined)
    if search.window is not None or distant == 0:
        return worst.new_empty(0, dtype=torch.long)
    if distant < 1:
        bound = max(bound, float(worst_share(worst, distant)))
    return (worst > bound).nonzero().squeeze(1)


def worst_share(found: Tensor, share: float) -> Tensor:
    """The value that this share along the last axis exceeds, estimated from a sample."""
    return found[..., :: 1 + 2 * (found.shape[-1] // 2**15)].quantile(1 - share, -1, keepdim=True)


def _slice_by_slice(
    features: Tensor, search: Search, locality: float, previous: Tensor | None
) -> Tensor:
    pixels, tables = features.shape[2:].numel(), []
    for i, each in enumerate(features.unbind(1)):
        own = None if previous is None else previous.narrow(1, i * pixels, pixels) % pixels
        tables.append(nearest(each, search, locality, previous=own) + i * pixels)
    return torch.cat(tables, 1)


def _others(size: Sequence[int], window: int | None) -> int:
    """How many a pixel in a corner can choose from."""
    return math.prod(side if window is None else min(side, window + 1) for side in size) - 1


class Beyond:
    """Improves `index[:, rows]` in place."""

    def __init__(
        self, points: Tensor, rows: Tensor, index: Tensor, engine: Any, backend: str
    ) -> None:
        self.points, self.rows, self.index, self.backend = points, rows, index, backend
        self.engine = engine
        self.merge = kernels.kernel("merge_candidates", backend, points.device)

    def everywhere(self) -> None:
        # Both engines expand the square, which loses digits far from the origin.
        points = (self.points - self.points.mean(0))[None]
        count = min(len(self.index) + 3, len(self.points))
        found = self.engine(points[:, self.rows], points, [len(self.points)], count)
        self.merge(self.points, self.rows, found[0], self.index)

    def across_cells(self) -> None:
        size = max(_PROBED_CELL, 8 * len(self.index))
        cells = clusters(self.points, self.rows, size, self.engine, self.backend)
        # What the settled pixels saved goes into a wider search.
        reach = min(1, _REACH * (len(self.points) / len(self.rows)) ** 0.3)
        probe = kernels.kernel("probe", self.backend, self.points.device)
        probe(self.points, cells, reach, self.index)

    def within_cells(self, size: int) -> None:
        cells = partition(self.points, self.rows, size, self.backend)
        for some in cells.split(_CELLS_AT_ONCE):
            self._within(some)

    def _within(self, cells: Tensor) -> None:
        """A cell holds only some of a pixel's neighbours, so only half are asked for."""
        present = cells >= 0
        points = self.points.index_select(0, cells.flatten().clamp(min=0)).view(*cells.shape, -1)
        points -= points[:, :1].clone()
        found = self.engine(None, points, present.sum(1).tolist(), len(self.index) // 2 + 1)
        (slots,) = present.flatten().nonzero(as_tuple=True)
        local = found.flatten(0, 1).index_select(0, slots).clamp_(min=0)
        places, members = local + (slots - slots % cells.shape[1]).unsqueeze(1), cells.flatten()
        neighbours = members.index_select(0, places.flatten()).view_as(places)
        self.merge(self.points, members.index_select(0, slots), neighbours, self.index)
