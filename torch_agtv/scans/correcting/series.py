"""Views that had to be handled whole, kept in a temporary file from which slabs read rows."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torch_agtv.scans import images
from torch_agtv.scans.images import axis_of, upright_size
from torch_agtv.scans.scratch import Spool


class Series:
    """Line integrals, (views, rows, bins), that are moved once and then binned.

    Args:
        transforms: IMOD's, in stored pixels; None leaves the views where they are.
        repaired: How many values of each stored row were.
    """

    def __init__(
        self,
        stored: Spool,
        transforms: np.ndarray | None,
        binning: int,
        repaired: np.ndarray,
        folder: Path | None,
    ) -> None:
        self.transforms, self.binning, self._stored = transforms, binning, stored.shape[1:]
        self.size = self._stored
        """The rows and the bins before binning."""
        if transforms is not None:
            self.size = upright_size(self._stored, axis_of(transforms))
        self._step = min(binning, self.size[0])
        shape = (stored.shape[0], self.size[0] // self._step, self.size[1] // binning)
        self._spool, self.shape = Spool(shape, folder), shape
        rows = np.arange(len(repaired)) * shape[1] // len(repaired)
        self._repaired = np.bincount(rows, repaired, shape[1]).astype(int)
        for view in range(shape[0]):
            image = torch.from_numpy(stored.read([view]))
            if transforms is not None:
                image = images.moved(image, transforms[[view]], self.size)
            self._spool.write(images.binned(image, binning).numpy(), view)

    def _seen(self, views: list[int], rows: range) -> Tensor:
        if self.transforms is None:
            return torch.ones(len(views), len(rows), self.shape[2])
        wanted = slice(rows.start * self._step, rows.stop * self._step)
        inside = images.inside(self.transforms[views], self._stored, self.size, wanted)
        return (images.binned(inside, self.binning) > 0.999).float()

    def view(self, index: int) -> tuple[Tensor, Tensor]:
        """And which of its pixels come from within the stored view."""
        values = torch.from_numpy(self._spool.read([index]))
        return values[0], self._seen([index], range(self.shape[1]))[0]

    def change(self, function: Callable[[int, Tensor, Tensor], Tensor]) -> None:
        """Replace each view by `function(index, *view)`."""
        for index in range(self.shape[0]):
            self._spool.write(function(index, *self.view(index))[None].numpy(), index)

    def rows(self, rows: range) -> tuple[np.ndarray, np.ndarray]:
        """Binned ones as (rows, views, bins), and how many values of each were repaired."""
        values = self._spool.read(range(self.shape[0]), rows).transpose(1, 0, 2)
        return np.ascontiguousarray(values), self._repaired[rows.start : rows.stop]

    def weights(self, rows: range) -> np.ndarray:
        return self._seen(list(range(self.shape[0])), rows).transpose(0, 1).contiguous().numpy()
