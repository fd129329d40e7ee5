"""Builds the default graph of a large volume as a `Packed` one, in a third of the memory.

It is the graph of `search.nearest` and `weights.heavy_tailed`, rounded to sixteen bits.
"""

import functools
import math
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torch_agtv import kernels
from torch_agtv.graph import engines, weights
from torch_agtv.graph.features import Channels
from torch_agtv.graph.gradient import PackedGradient
from torch_agtv.graph.options import GraphOptions, GraphScales
from torch_agtv.graph.regions import Factors
from torch_agtv.graph.search import APART, THINNEST, Beyond, Search, unsettled
from torch_agtv.kernels import workspace
from torch_agtv.kernels.packed import (
    ADJACENT,
    BLOCK,
    MOST_OFFSETS,
    MOST_REACH,
    Distant,
    Packed,
    Weighing,
)
from torch_agtv.kernels.plain.graph import along_view, edge_weights
from torch_agtv.kernels.table import Table
from torch_agtv.kernels.window import LARGEST, Window
from torch_agtv.operators import fused


class Packing(NamedTuple):
    options: GraphOptions
    search: Search
    scales: GraphScales
    thicknesses: list[float]  # as the search takes them
    windows: list[Window]

    @classmethod
    def of(
        cls, options: GraphOptions, search: Search, s: GraphScales, images: Tensor
    ) -> Self | None:
        """None if these images' graph cannot be packed."""
        is_ours = search.backend in ("auto", "numba") and images.dtype == torch.float32
        if not (is_ours and s.slices and workspace.is_large(images)):
            return None
        thicknesses = s.slices.thickness.flatten().clamp(min=THINNEST).tolist()
        if not all(each < APART for each in thicknesses):
            return None
        windows = [search.candidates(tuple(images.shape[1:]), each) for each in thicknesses]
        for offsets, *_ in windows:
            if len(offsets) > MOST_OFFSETS or abs(offsets[:, 1:]).max() > MOST_REACH:
                return None
        return cls(options, search, s, thicknesses, windows)

    def graph(
        self, channels: Channels, region: Factors, localities: Tensor, previous: Distant | None
    ) -> tuple[PackedGradient, PackedGradient]:
        (count, *size), found, distant = region.far.shape, [], []
        shape = count, *size[:2], math.ceil(size[2] / BLOCK)
        codes, far, local = (
            torch.from_numpy(workspace.empty((*shape, k, BLOCK), kind))
            for k, kind in ((self.search.k, "u1"), (self.search.k, "i2"), (len(ADJACENT), "i2"))
        )
        far, local = far.view(torch.bfloat16), local.view(torch.bfloat16)
        pack = kernels.kernel("pack_graph", "numba", far.device)
        for i, window in enumerate(self.windows):
            own = [(values[i], _number(weight, i)) for values, weight in channels]
            sample = _Sample(
                self, i, own, Factors._make(v[i] for v in region), _number(localities, i)
            )
            offsets, worst = pack(
                own, window, sample.locality, *sample.weighings(), (codes[i], far[i], local[i])
            )
            found.append(offsets)
            rows = unsettled(self.search, worst, sample.locality * window.edge, True)
            z, y, x = _places(rows, size)
            edges = z, y, x // BLOCK, slice(None), x % BLOCK
            steps = torch.from_numpy(offsets @ (size[1] * size[2], size[2], 1))
            distant.append(
                sample.distant(rows, rows[:, None] + steps[codes[i][edges].long()], previous)
            )
            far[i][edges] = 0
        beyond = Distant._make(
            pad_sequence(list(each), True, -1) for each in zip(*distant, strict=True)
        )
        return (
            PackedGradient(
                Packed(tuple(size), found, codes, far, beyond if beyond.rows.numel() else None)
            ),
            PackedGradient(Packed(tuple(size), [ADJACENT] * count, None, local)),
        )


def _number(values: Tensor, sample: int) -> float:
    return float(values.flatten()[sample % values.numel()])


def _places(voxels: Tensor, size: list[int]) -> tuple[Tensor, Tensor, Tensor]:
    """As `torch.unravel_index`, which loads SymPy."""
    rows = voxels // size[2]
    return (z := rows // size[1]), rows - z * size[1], voxels - rows * size[2]


class _Sample(NamedTuple):
    packing: Packing
    number: int
    channels: list[tuple[Tensor, float]]
    region: Factors
    locality: float  # of the search

    def own(self, values: Tensor) -> float:
        return _number(values, self.number)

    def lengths(self) -> np.ndarray:
        """What a step along each axis adds to the distance that sets an edge's weight."""
        s = self.packing.scales
        assert s.slices is not None
        return self.own(s.locality) * np.array([self.own(s.slices.thickness), 1, 1])

    def scales(self, offsets: np.ndarray) -> np.ndarray:
        """Of the edges to the nearest, at these offsets: (3, ...)."""
        s = self.packing.scales
        if (wedge := s.wedge) is None:
            return np.full(offsets.shape[1:], self.own(s.far))
        views = np.ravel(wedge.mean_view)
        z, y, x = offsets
        along = along_view(z, y, x, views[self.number * len(views) // len(s.far)])
        return self.own(s.far) * self.own(s.along_wedge) ** (self.own(wedge.power) * along)

    def weighings(self) -> tuple[Weighing, Weighing]:
        (options, _, s, _, windows), own, region = self.packing, self.own, self.region
        offsets = windows[self.number].offsets
        costs = [np.square(each * self.lengths()).sum(1) for each in (offsets, ADJACENT)]
        adjacent = weights.adjacent_scales(options, s)[self.number].flatten().numpy()
        far = region.far_distance, region.far, own(s.tail), own(s.balance)
        local = region.local_distance, region.local, own(s.local_tail), 0, own(s.local_width) ** -2
        return Weighing(costs[0], self.scales(offsets.T), *far), Weighing(
            costs[1], adjacent, *local
        )

    def distant(self, rows: Tensor, near: Tensor, previous: Distant | None) -> Distant:
        """For these voxels, whose neighbours in their windows are `near`, (M, K).

        The search sees them alone, with their present and earlier neighbours.
        """
        if not len(rows):
            return Distant(rows, near.int(), near.float())
        earlier = near if previous is None else self._earlier(rows, near, previous)
        size, (_, search, s, thicknesses, _) = list(self.region.far.shape), self.packing
        numbers = torch.zeros(math.prod(size), dtype=torch.int32, device="cpu")
        for each in (rows, near, earlier):
            numbers[each] = 1
        (voxels,) = numbers.nonzero(as_tuple=True)
        numbers[voxels] = torch.arange(len(voxels), dtype=torch.int32, device="cpu")
        places, some = _places(voxels, size), numbers[rows].long()
        features = torch.stack([values[places].mul_(weight) for values, weight in self.channels])
        where = torch.stack(places).float()
        points_by = functools.partial(
            _points, features.nan_to_num_().clamp_(-LARGEST, LARGEST), where
        )
        points = points_by(self.locality * np.array([thicknesses[self.number], 1, 1]))
        index = numbers[voxels].repeat(search.k, 1)
        index[:, some] = numbers[near].T
        beyond = Beyond(points, some, index, engines.choose(search.method, rows.device), "auto")
        if previous is not None:
            beyond.merge(points, some, numbers[earlier], index)
        beyond.within_cells(search.cell)
        del points, beyond

        squares = fused.distances("auto", Table(index[None]), points_by(self.lengths())[None])
        ends, at = index[:, some], _places(rows, size)
        scales = self.scales((where[:, ends] - where[:, None, some]).numpy())
        stretch, strength = (each[at] for each in (self.region.far_distance, self.region.far))
        tail, balance = (each.flatten()[self.number] for each in (s.tail, s.balance))
        gain = edge_weights(
            squares[..., some], stretch, tail, balance, torch.from_numpy(scales).float(), strength
        )
        return Distant(rows, voxels[ends].T.int(), gain[0].T)

    def _earlier(self, rows: Tensor, near: Tensor, previous: Distant) -> Tensor:
        """Those that were in the window cannot be better than its best are now."""
        before, index, _ = (each[self.number] for each in previous)
        if not (count := int((before >= 0).sum())):
            return near
        at = torch.searchsorted(before[:count], rows).clamp_(max=count - 1)
        return torch.where((before[at] == rows)[:, None], index[at], near)


def _points(features: Tensor, places: Tensor, lengths: np.ndarray) -> Tensor:
    middle = places.mean(1, keepdim=True).round()
    scaled = (places - middle) * torch.from_numpy(lengths).float()[:, None]
    return fused.rows("auto", features[None], scaled[None])[0]
