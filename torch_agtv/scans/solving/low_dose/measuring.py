"""What can be measured of a slab when nearly all of each view is noise."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torch_agtv.geometry import Geometry, stacked
from torch_agtv.operators.radon import Radon
from torch_agtv.scans import images
from torch_agtv.scans.correcting.series import Series

BANDS = np.linspace(0.05, 0.5, 10)
"""The frequencies of `coherence`, in cycles per pixel."""
_SLOWEST = 20  # pixels; what changes more slowly is the ice's thickness, or the beam
_CELL = (8, 2, 8)  # of the layer's map, in voxels
_REACH = (12, 3, 16)  # over which it is averaged
_LEAST_SHARE = 0.06  # of the layer's map in the ice, which is so suppressed but not forbidden
_NOISE_SHARE = 0.45  # of the detail's power, above which a scan counts as of a low dose
_SMALLEST = (8, 32)  # rows and bins


def _deviation(values: Tensor) -> float:
    """The standard one, but blind to a few dense parts."""
    return 1.4826 * float(values.abs().median()) if values.numel() else 0.0


def is_big_enough(rows: int, bins: int) -> bool:
    return rows >= _SMALLEST[0] and bins >= _SMALLEST[1]


def is_mostly_noise(sinograms: np.ndarray) -> bool:
    """Whether much of the detail in (rows, views, bins) differs from each bin to the next."""
    values = torch.from_numpy(sinograms)
    detail = _deviation(values - images.blurred(values, (8,)))
    return _deviation(values.diff(2)) ** 2 / 6 > _NOISE_SHARE * detail**2


def flatten(series: Series) -> None:
    """Slow changes hold most of the power, and come from beyond the field."""
    series.change(lambda _, image, seen: images.high_passed(image, seen, _SLOWEST))


def noises(series: Series) -> list[float]:
    """Each view's."""
    found = []
    for image, seen in map(series.view, range(series.shape[0])):
        found.append(_deviation(image.diff()[seen[:, 1:] * seen[:, :-1] > 0]) / math.sqrt(2))
    if not np.median(found) > 0:
        raise ValueError(
            "the views have no noise, so they are not of a low dose; pass --no-low-dose"
        )
    return np.maximum(found, 0.3 * np.median(found)).tolist()


def coherence(series: Series, angles: np.ndarray, noise: Sequence[float]) -> list[float]:
    """How far adjacent views agree in each of `BANDS`, beside the lowest.

    It is taken along the axis, where a tilt moves nothing, so the thickness does not matter.
    """
    shared, power, before = torch.zeros(1), torch.full((1,), 1e-30), None
    for view in np.argsort(angles):
        image = (series.view(view)[0] / noise[view]).clamp(-4, 4)
        now = torch.fft.rfft2(image)[:, : max(2, image.shape[1] // 40)]
        if before is not None:
            shared = shared + (now * before.conj()).real.sum(1)
            power = power + (now.abs().square() + before.abs().square()).sum(1) / 2
        before = now
    frequency, bands = torch.fft.fftfreq(len(shared)).abs(), torch.from_numpy(BANDS)[:, None]
    near = (-(((frequency - bands) / (0.02 + 0.2 * bands)) ** 2)).exp() * (frequency > 0.02)
    falling = ((near * shared / power).sum(1) / near.sum(1)).clamp(min=0.01).cummin(0).values
    return (falling / falling[0]).tolist()


class Layer(NamedTuple):
    """Where the specimen lies: one inside it and little in the ice, on a grid of cells."""

    cells: Tensor
    size: tuple[int, ...]  # the rows, height and width, in voxels, that they cover

    @classmethod
    def of(cls, series: Series, plane: Geometry, noise: Sequence[float]) -> "Layer":
        """From the views' semblance: the energy of their backprojection, over their number.

        Noise gives the same everywhere, and only what the views agree on gives more.
        """
        energies: list[Tensor] = []
        counts: list[Tensor] = []
        scale = torch.tensor(noise)[:, None, None]
        for start in range(0, series.shape[1], _CELL[0]):
            rows = range(start, min(start + _CELL[0], series.shape[1]))
            rays = series.rows(rows)
            weights = np.ones_like(rays.values) if rays.blind is None else rays.weights
            values, seen = (torch.tensor(each).transpose(0, 1) for each in (rays.values, weights))
            detail = ((values - images.blurred(values, (5,))) / scale).clamp(-3.5, 3.5) * seen
            energy = Radon(stacked(plane, len(rows))).adjoint(detail).square_().sum(0)
            count = Radon(plane).adjoint(seen.sum(1))
            for found, each in ((energies, energy), (counts, count)):
                found.append(functional.adaptive_avg_pool2d(each[None], _cells(plane))[0])
        widths = [reach / cell for reach, cell in zip(_REACH, _CELL, strict=True)]
        energy, count = (images.blurred(torch.stack(each), widths) for each in (energies, counts))
        semblance = energy / count.clamp(min=0.3 * float(count.max()))
        # Where few views pass, in the corners, its level says little.
        trusted = count > 0.55 * count.amax((1, 2), keepdim=True)
        columns = trusted.sum(1) >= 0.6 * trusted.sum(1).max()
        top, low = (
            way * (way * semblance).where(trusted, -math.inf).amax(1)[columns].median()
            for way in (1, -1)
        )
        share = (semblance - low) / (0.8 * (top - low).clamp(min=1e-30))
        return cls(share.clamp(_LEAST_SHARE, 1), (series.shape[1], *plane.image_size))

    def height(self, width: int) -> int:
        """Of a volume about the axis that holds the specimen within this `width`, and some ice."""
        _, height, wide = self.size
        aside = round(self.cells.shape[2] * (1 - 0.9 * width / wide) / 2)
        area = (self.cells[..., aside : self.cells.shape[2] - aside] > 0.8).float().mean((0, 2))
        places = ((area >= 0.1 * area.max()).nonzero() + 0.5) / len(area) - 0.5
        return min(height, 2 * math.ceil(1.15 * float(places.abs().max()) * height + 5))

    def within(self, rows: range, size: Sequence[int]) -> "Layer":
        """For these rows, each of that `size` about the axis, at a cell's width."""
        shape = [len(rows), *self.cells.shape[1:]]
        places = [torch.tensor(rows).add(0.5).div(_CELL[0] * len(self.cells)) * 2 - 1]
        for count, side, whole in zip(shape[1:], size, self.size[1:], strict=True):
            places.append(torch.linspace(-1, 1, count) * (side - 1) / whole)
        grid = torch.stack(torch.meshgrid(*places, indexing="ij")[::-1], -1)[None]
        cells = functional.grid_sample(self.cells[None, None], grid, "bilinear", "border", False)
        return Layer(cells[0, 0], (len(rows), *size))

    def voxels(self) -> Tensor:
        """Of a layer from `within`."""
        return functional.interpolate(
            self.cells[None], self.size[1:], mode="bilinear", align_corners=True
        )[0]


def _cells(plane: Geometry) -> tuple[int, int]:
    height, width = plane.image_size
    return max(2, height // _CELL[1]), max(2, width // _CELL[2])
