"""Views that had to be handled whole, kept in a temporary file from which slabs read rows."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_agtv.scans import images
from torch_agtv.scans.correcting.rays import FAULTS, Rays
from torch_agtv.scans.images import axis_of, upright_size
from torch_agtv.scans.scratch import Spool


class Stored(NamedTuple):
    """The fields of `Rays`, for all the stored rows, as (views, rows, bins)."""

    values: Spool
    faults: np.ndarray
    shares: dict[str, Spool]  # "blind" and "starved", if any ray is


class Series:
    """Line integrals, (views, rows, bins), that are moved once and then binned.

    Args:
        transforms: IMOD's, in stored pixels; None leaves the views where they are.
        columns: Those of the moved views that are kept.
    """

    def __init__(
        self,
        stored: Stored,
        transforms: np.ndarray | None,
        binning: int,
        columns: slice,
        folder: Path | None,
    ) -> None:
        self.transforms, self.binning, self._columns = transforms, binning, columns
        self._stored = self._upright = stored.values.shape[1:]
        if transforms is not None:
            self._upright = upright_size(self._stored, axis_of(transforms))
        self.size = self._upright[0], len(range(self._upright[1])[columns])
        """The rows and the bins before binning."""
        self.middle = (self._upright[1] - 1) / 2 - (columns.start or 0)
        """The bin at which the middle of the moved views lies."""
        self._step = min(binning, self.size[0])
        self.shape = stored.values.shape[0], self.size[0] // self._step, self.size[1] // binning
        self._faults = np.zeros((self.shape[1], len(FAULTS)), int)
        rows = np.arange(len(stored.faults)) * self.shape[1] // len(stored.faults)
        np.add.at(self._faults, rows, stored.faults)
        self._spool = self._moved(stored.values, False, folder)
        self._shares = {name: self._moved(s, True, folder) for name, s in stored.shares.items()}

    def _moved(self, stored: Spool, smooth: bool, folder: Path | None) -> Spool:
        spool = Spool(self.shape, folder)
        for view in range(self.shape[0]):
            image = torch.from_numpy(stored.read([view]))
            if self.transforms is not None:
                image = images.moved(image, self.transforms[[view]], self._upright, smooth)
            spool.write(images.binned(image[..., self._columns], self.binning).numpy(), view)
        return spool

    def _blind(self, views: list[int], rows: range) -> np.ndarray | None:
        """Pixels from outside a view are, too."""
        blind = self._shares["blind"].read(views, rows) if "blind" in self._shares else None
        if self.transforms is None:
            return blind
        wanted = slice(rows.start * self._step, rows.stop * self._step)
        inside = images.inside(self.transforms[views], self._stored, self._upright, wanted)
        outside = (images.binned(inside[..., self._columns], self.binning) < 0.999).float().numpy()
        return outside if blind is None else np.maximum(blind, outside)

    def view(self, index: int) -> tuple[Tensor, Tensor]:
        """And which of its pixels were measured."""
        rays = self.rows(range(self.shape[1]), np.array([index]))
        values = torch.from_numpy(rays.values[:, 0])
        seen = rays.weights
        return values, torch.ones_like(values) if seen is None else torch.from_numpy(seen[:, 0])

    def change(self, function: Callable[[int, Tensor, Tensor], Tensor]) -> None:
        """Replace each view by `function(index, *view)`."""
        for index in range(self.shape[0]):
            self._spool.write(function(index, *self.view(index))[None].numpy(), index)

    def rows(self, rows: range, only: np.ndarray | None = None) -> Rays:
        """Binned ones, of all views or of `only` some."""
        views = list(range(self.shape[0])) if only is None else only.tolist()
        starved = self._shares["starved"].read(views, rows) if "starved" in self._shares else None
        values, blind, starved = (
            None if each is None else np.ascontiguousarray(each.transpose(1, 0, 2))
            for each in (self._spool.read(views, rows), self._blind(views, rows), starved)
        )
        assert values is not None
        return Rays(values, self._faults[rows.start : rows.stop], blind, starved)
