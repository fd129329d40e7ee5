"""A large volume's graph in five bytes an edge; a `Table` with its gain and dual has twelve."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_agtv.kernels.table import Table

BLOCK = 16
"""Voxels of a row, whose edges lie together."""
MOST_OFFSETS, MOST_REACH = 252, 8
"""Of a window: as many as a byte can number, in fours; and half a band of rows."""
ADJACENT = np.r_[-np.eye(3, dtype=int), np.eye(3, dtype=int)[::-1]]
"""The offsets of a `Grid`."""
DUAL_UNIT = 2.0**-12
"""Of an int16 dual, as a share of its voxel's radius. Relaxation keeps it within six radii."""


class Distant(NamedTuple):
    """The edges of the few voxels that looked beyond their window."""

    rows: Tensor  # (B, M), rising, and then -1 for padding
    ends: Tensor  # (B, M, K)
    gain: Tensor


class Packed(NamedTuple):
    """Values on edges have the shape (B, D, H, blocks, K, BLOCK), and are zero beyond a row."""

    size: tuple[int, ...]
    offsets: list[np.ndarray]  # each sample's, (M, 3)
    codes: Tensor | None  # uint8: each edge's offset. Without them, edge k has offset k.
    gain: Tensor  # bfloat16; zero on an edge that would leave the volume
    distant: Distant | None = None  # in place of those voxels' packed edges

    def plain(self, values: Tensor) -> Tensor:
        """Values on edges as (B, K, N)."""
        return values.movedim(4, 1).flatten(-2)[..., : self.size[2]].flatten(2)

    def table(self) -> Table:
        (_, height, width), gain = self.size, self.plain(self.gain)
        index = torch.empty_like(gain, dtype=torch.int32)
        for sample, offsets in enumerate(self.offsets):
            steps = torch.from_numpy(offsets @ (height * width, width, 1)).int()
            if self.codes is None:
                index[sample] = steps.unsqueeze(1) * (gain[sample] != 0)
            else:
                codes = self.plain(self.codes[sample, None])[0]
                for k, each in enumerate(codes):
                    index[sample, k] = steps[each.int()]
        index += torch.arange(gain.shape[2], dtype=torch.int32, device="cpu")
        return Table(
            index if self.distant is None else self._with_distant(index, self.distant.ends)
        )

    def gains(self) -> Tensor:
        gain = self.plain(self.gain).float()
        return gain if self.distant is None else self._with_distant(gain, self.distant.gain)

    def _with_distant(self, values: Tensor, others: Tensor) -> Tensor:
        assert self.distant is not None
        for own, rows, other in zip(values, self.distant.rows, others, strict=True):
            own[:, rows[rows >= 0]] = other[rows >= 0].T.to(own.dtype)
        return values


class Weighing(NamedTuple):
    """One sample's arguments of `edge_weights`, with what depends on an edge's offset apart."""

    costs: np.ndarray  # (M,): what each adds to the squared distance
    scales: np.ndarray  # (M,)
    stretch: Tensor  # (D, H, W)
    strength: Tensor
    tail: float
    balance: float
    sharpness: float = 1.0  # a factor on `stretch`
