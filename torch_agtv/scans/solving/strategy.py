"""What the plan asks of each kind of scan."""

import dataclasses
import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torch_agtv.fitting.terms import Angles, Center, GeometryTerm, OrbitRow
from torch_agtv.geometry import Geometry
from torch_agtv.geometry.circular import realigned
from torch_agtv.operators.protocol import BaseOperator
from torch_agtv.operators.radon import Radon
from torch_agtv.scans import memory
from torch_agtv.scans.choices import Choices
from torch_agtv.scans.correcting.preparation import Preparation, Sample
from torch_agtv.scans.correcting.rays import Rays
from torch_agtv.scans.solving import grid, slabs

_OF_A_CIRCLE = Angles, Center, OrbitRow
_FBP_SLICES = 64  # in a slab, which is enough to read a cone's rows about once
_FBP_VOXEL_BYTES, _FBP_RAY_BYTES = 16, 64  # with the padded spectra

Slab = tuple[np.ndarray, np.ndarray]
"""Its slices, and how many of its values had each of `FAULTS`."""


class Rows(NamedTuple):
    """What some slices are solved from. Slices and rows are counted after binning."""

    slices: range
    rows: range
    sinograms: np.ndarray  # (rows, views, bins)
    faults: np.ndarray  # in each row
    weights: np.ndarray | None
    starved: np.ndarray | None
    views: Any = None  # their places among those that are used, unless they are all

    @classmethod
    def of(cls, slices: range, rows: range, rays: Rays, views: Any = None) -> "Rows":
        return cls(slices, rows, rays.values, rays.faults, rays.weights, rays.is_starved, views)

    def of_views(self, views: np.ndarray) -> "Rows":
        if self.views is not None:
            views = np.flatnonzero(np.isin(self.views, views))
        return self._replace(
            sinograms=self.sinograms[:, views],
            weights=None if self.weights is None else self.weights[:, views],
            starved=None if self.starved is None else self.starved[:, views],
            views=None if self.views is None else self.views[views],
        )


class Survey(NamedTuple):
    """What a strategy may look at, to make its choices."""

    preparation: Preparation
    sample: Sample
    slices: range  # that are wanted
    device: str
    dry: bool  # only look: select no weights, and guess the slabs' overlap
    channels: int = 1  # that a slab must have room for


def by_view(rows: np.ndarray) -> Tensor:
    """(rows, views, bins) to a volume's sinogram."""
    return torch.from_numpy(rows).transpose(0, 1).contiguous()


@dataclasses.dataclass(frozen=True, eq=False)
class Strategy(ABC):
    """Holds no part of the scan, so it can travel to a worker.

    Attributes:
        geometry: Of the whole volume, which may be wider than what is kept of it.
        kept: The size of the middle of a slice that goes into the result.
    """

    geometry: Geometry
    kept: tuple[int, int]
    choices: Choices

    @classmethod
    def filtered(cls, preparation: Preparation) -> Preparation:
        """With the views as this strategy needs them."""
        return preparation

    @classmethod
    @abstractmethod
    def of(cls, preparation: Preparation, choices: Choices) -> Self:
        """For views that have been `filtered`."""

    @abstractmethod
    def choose(self, survey: Survey) -> Self:
        """With what all slabs share: the `cut`, and the model's parameters."""

    @abstractmethod
    def reconstruct(self, rows: Rows, device: str) -> Tensor:
        """All of `rows.slices`."""

    @property
    def plane(self) -> Geometry:
        """The scan of one slice, or the circular one that is nearest to it."""
        return self.geometry.plane

    @property
    def cut(self) -> slabs.Cut:
        if self.choices.cut:
            return slabs.Cut(*self.choices.cut)
        return slabs.separate(self.geometry.image_size[1:])

    def facts(self) -> dict[str, str]:
        """Its lines of a dry run."""
        return {}

    def of_views(self, views: np.ndarray) -> Self:
        return dataclasses.replace(self, geometry=self.geometry.with_views(views))

    @property
    def has_air(self) -> bool:
        """Whether the volume is held non-negative."""
        return False

    def taking(self, terms: list[GeometryTerm]) -> tuple[Self, list[GeometryTerm]]:
        """With the terms that its geometry can express; and the others."""
        own = {type(each): each.values.flatten().numpy() for each in terms}
        turns, bins, rows = (own.get(kind, np.zeros(1)) for kind in _OF_A_CIRCLE)
        geometry = realigned(self.geometry, np.radians(turns), bins.item(), rows.item())
        rest = [each for each in terms if not isinstance(each, _OF_A_CIRCLE)]
        return dataclasses.replace(self, geometry=geometry), rest

    def with_choices(self, **made: Any) -> Self:
        return dataclasses.replace(self, choices=dataclasses.replace(self.choices, **made))

    def operator(self, slices: range) -> Any:
        return Radon(self.geometry).slab(slices.start, slices.stop)

    def read(self, preparation: Preparation, slices: range, offset: int = 0) -> Rows:
        """`offset` is the stored row at which binning begins."""
        rows = Radon(self.geometry).rows_for(slices.start, slices.stop)
        stored = [offset + row * preparation.row_binning for row in (rows.start, rows.stop)]
        return Rows.of(slices, rows, preparation.rays(*stored))

    @torch.no_grad()
    def solve(self, rows: Rows, wanted: range, device: str) -> Slab:
        return self.slab(self.reconstruct(rows, device), rows, wanted)

    def slab(self, images: Tensor, rows: Rows, wanted: range) -> Slab:
        """From all of `rows.slices`."""
        images = images[wanted.start - rows.slices.start :][: len(wanted)]
        return self._cropped(images), self._faults(rows, wanted)

    def backproject(self, rows: Rows, wanted: range, device: str) -> Slab:
        """As `solve`, by FBP alone."""
        images = self.fbp(rows, device)[wanted.start - rows.slices.start :][: len(wanted)]
        return images, self._faults(rows, wanted)

    def _faults(self, rows: Rows, wanted: range) -> np.ndarray:
        """Slabs may share rows, so each counts those at its own slices' height."""
        return rows.faults[np.isin(rows.rows, wanted)].sum(0)

    def fbp_cut(self, survey: Survey) -> slabs.Cut:
        """Slabs that need no overlap, and as many slices as fit."""
        (_, *plane), bins = self.geometry.image_size, self.geometry.sinogram_size[2]
        wanted, limit = survey.slices, survey.preparation.settings.memory

        def needs(kept: int) -> float:
            parts = wanted[:kept], wanted[-kept:], wanted[len(wanted) // 2 :][:kept]
            rays = max(map(self._rays_for, parts)) * bins
            voxels = kept * math.prod(plane)
            return survey.channels * (_FBP_VOXEL_BYTES * voxels + _FBP_RAY_BYTES * rays)

        kept = min(len(wanted), _FBP_SLICES)
        while kept > 1 and needs(kept) > memory.room(limit, survey.device):
            kept //= 2
        memory.require("one slice by FBP", needs(kept), limit, survey.device, "raise --bin")
        return slabs.Cut(3, kept, 0)

    def _rays_for(self, slices: range) -> int:
        """The rows of all the views that they are read from."""
        rows = Radon(self.geometry).rows_for(slices.start, slices.stop)
        return len(rows) * self.geometry.sinogram_size[0]

    @torch.no_grad()
    def fbp(self, rows: Rows, device: str = "cpu") -> np.ndarray:
        geometry = self.operator(rows.slices).geometry
        return self._cropped(self._fbp(geometry, by_view(rows.sinograms).to(device), "ramp"))

    def _fbp(self, geometry: Any, sinograms: Tensor, window: str = "hann") -> Tensor:
        radon, sinograms = self._extended(geometry, sinograms)
        return radon.fbp(sinograms, window)

    def _extended(self, geometry: Any, sinograms: Tensor) -> tuple[BaseOperator, Tensor]:
        return grid.extended(geometry, sinograms, self.choices.outline)

    def _cropped(self, images: Tensor) -> np.ndarray:
        (top, left), (height, width) = np.subtract(images.shape[1:], self.kept) // 2, self.kept
        return images[:, top : top + height, left : left + width].contiguous().cpu().numpy()
