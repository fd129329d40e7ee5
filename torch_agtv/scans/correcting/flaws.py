"""Takes the flaws that a calibration found out of binned rows, (rows, views, bins)."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_agtv.fitting.terms import SinogramTerm
from torch_agtv.scans import images
from torch_agtv.scans.correcting import stripes

_SPLINE_REACH = 8  # rows, beyond which one has under 1e-4 of its weight
_BLOCK = 2**20  # values that are resampled at a time


@dataclasses.dataclass(frozen=True, eq=False)
class Flaws:
    """Attributes:
    terms: Of a copy that was binned by `factor`, from the `window` of the rows.
    stripes: The axis's bin and the views' order by angle, if fine stripes are removed.
    landings: (views, 3, 3): where each pixel of the ideal detector lies on the real one, as a
        homography of (bin, row, 1) from the window's middle. It is (views, 2, 2) if rows stay.
    """

    terms: Sequence[SinogramTerm] = ()
    factor: int = 1
    window: range = range(0)
    stripes: tuple[float, np.ndarray] | None = None
    landings: np.ndarray | None = None

    def needed(self, rows: range, total: int, bins: int) -> range:
        """The rows that these are made from."""
        if self.landings is None or self.landings.shape[1] == 2:
            return rows
        corners = self._places(slice(None), [rows[0], rows[-1]], [0, bins - 1], bins)[..., 1]
        start, stop = math.floor(corners.min()), math.ceil(corners.max()) + 1
        start, stop = min(start, rows.start) - _SPLINE_REACH, max(stop, rows.stop) + _SPLINE_REACH
        return range(max(start, 0), min(stop, total))

    def removed(
        self, values: np.ndarray, given: range, wanted: range, views: np.ndarray
    ) -> np.ndarray:
        """`views` are the places of those in `values`, among all that are used."""
        sinograms = torch.from_numpy(values)
        if self.stripes is not None:
            axis, angles = self.stripes
            order = np.argsort(angles[views], kind="stable")
            found = [stripes.offsets(rows[:, order], axis)[0] for rows in sinograms.split(8)]
            sinograms = sinograms - torch.cat(found)
        for term in self.terms:
            sinograms = sinograms - self._flaw(term, sinograms, given, views)
        return self.moved(sinograms.numpy(), given, wanted, views)

    def _flaw(
        self, term: SinogramTerm, sinograms: Tensor, rows: range, views: np.ndarray
    ) -> Tensor:
        flaw = term.flaw(sinograms, term.values.detach().to(sinograms))
        if not term.is_additive:
            return flaw
        flaw = flaw.reshape((1, 1, *flaw.shape)[-len(term.sinogram_size) :])
        flaw = flaw[None] if flaw.ndim == 2 else flaw.transpose(0, 1)
        flaw = flaw[:, views] if flaw.shape[1] > 1 else flaw
        places = torch.tensor(rows) - self.window.start, torch.arange(sinograms.shape[2])
        for axis, fine in zip((0, 2), places, strict=True):
            if (count := flaw.shape[axis]) > 1:
                coarse = ((fine + 0.5) / self.factor - 0.5).clamp(0, count - 1)
                low, high = (
                    flaw.index_select(axis, f(coarse).long()) for f in (torch.floor, torch.ceil)
                )
                flaw = low.lerp(high, coarse.frac().view(-1, *[1] * (2 - axis)))
        return flaw

    def moved(
        self, values: np.ndarray, given: range, wanted: range, views: np.ndarray
    ) -> np.ndarray:
        if self.landings is None:
            return np.ascontiguousarray(values)
        sinograms = torch.from_numpy(values).float()
        bins, found = sinograms.shape[2], sinograms.new_empty(len(wanted), *sinograms.shape[1:])
        for first in range(0, len(views), step := max(1, _BLOCK // (len(given) * bins))):
            some = slice(first, first + step)
            places = self._places(views[some], wanted, range(bins), bins)
            places[..., 1] -= given.start
            found[:, some] = images.sampled(sinograms[:, some].transpose(0, 1), places).transpose(
                0, 1
            )
        return found.numpy()

    def _places(self, views: Any, rows: Sequence[int], some: Sequence[int], bins: int) -> Tensor:
        """(views, rows, some bins, 2): the bin and the row on the real detector."""
        assert self.landings is not None
        landings = torch.from_numpy(self.landings[views]).float()[..., None, None]
        middle = (bins - 1) / 2, (self.window.start + self.window.stop - 1) / 2
        u, v = torch.tensor(some) - middle[0], torch.tensor(rows)[:, None] - middle[1]
        if landings.shape[1] == 2:
            across, depth = (landings[:, :, 0] * u + landings[:, :, 1]).unbind(1)
            along = v * depth
        else:
            mapped = landings[:, :, 0] * u + landings[:, :, 1] * v + landings[:, :, 2]
            across, along, depth = mapped.unbind(1)
        places = torch.broadcast_tensors(across / depth + middle[0], along / depth + middle[1])
        return torch.stack(places, -1)
