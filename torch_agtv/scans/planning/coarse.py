"""A binned copy of a scan, small enough to calibrate on."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_agtv import checks
from torch_agtv.geometry import VectorGeometry
from torch_agtv.geometry.vectors import by_vectors
from torch_agtv.operators.radon import Radon
from torch_agtv.scans import memory
from torch_agtv.scans.correcting.preparation import Preparation, Sample
from torch_agtv.scans.solving.strategy import Strategy
from torch_agtv.solver.inputs import Batch

_QUICK = 3.2e7  # voxels times views that are fitted in some seconds, and so need no binning
_ENOUGH = {2: 3, 3: 4}  # from this factor on, a fit of so many axes takes less than a plain run
_VOXEL_BYTES, _RAY_BYTES = 440, 220  # of a fit, with the model that scores it
_FEWEST_BINS = 16
_BLOCK = 2**22  # values that are read at a time


class Window(NamedTuple):
    """Binned rows, and the slices that they see; None if their mean stands for one slice."""

    rows: range
    slices: range | None
    factor: int

    def geometry(self, strategy: Strategy) -> VectorGeometry:
        """Before it is binned by the factor."""
        whole = by_vectors(strategy.plane if self.slices is None else strategy.geometry)
        assert whole is not None
        return whole if self.slices is None else whole.moved(self.slices, self.rows)


def window_for(
    strategy: Strategy, preparation: Preparation, sample: Sample, wanted: range, device: str
) -> Window:
    """The least binned that is quick beside the reconstruction, and fits in its memory."""
    geometry, settings = strategy.geometry, preparation.settings
    views, total, bins = geometry.sinogram_size
    slices = range(geometry.image_size[0]) if settings.has_trajectory else wanted
    rows = range(total) if settings.has_trajectory else geometry.rows_for(slices.start, slices.stop)
    most = min(max(bins // _FEWEST_BINS, 1), total if settings.has_trajectory else bins)
    for factor in range(1, most + 1):
        depth = len(slices) // factor
        is_volume = settings.has_trajectory or (depth > 1 and by_vectors(geometry) is not None)
        if is_volume:
            depth, count = max(depth, 1) * factor, len(rows) // factor * factor
            window = Window(rows[:count], range(slices.start, slices.start + depth), factor)
            depth = depth + sum(window.geometry(strategy).axial_padding())
        else:
            window = one_slice(strategy, preparation, sample, factor, rows)
            depth = count = factor
        voxels = depth * math.prod(geometry.image_size[1:]) / factor**3
        size = _VOXEL_BYTES * voxels + _RAY_BYTES * views * count * bins / factor**2
        is_quick = voxels * views <= _QUICK or factor >= _ENOUGH[2 + is_volume]
        if is_quick and size <= memory.room(settings.memory, device):
            break
    what = f"calibrating on a copy of {checks.by((views, count // factor, bins // factor))}"
    memory.require(what, size, settings.memory, device, "or leave out some views by --every")
    return window


def one_slice(
    strategy: Strategy, preparation: Preparation, sample: Sample, factor: int, among: range
) -> Window:
    """The rows about a cone's orbit, or else those that hold the most."""
    fullest = np.var(sample.sinograms, (1, 2), float).argsort()[::-1]
    rows = (sample.rows[fullest] / preparation.row_binning).astype(int).tolist()
    middle = next((row for row in rows if row in among), among[len(among) // 2])
    middle = getattr(strategy.geometry, "center_row", middle)
    count = min(factor, len(among))
    first = int(np.clip(round(middle - (count - 1) / 2), among.start, among.stop - count))
    return Window(range(first, first + count), None, factor)


def coarse_copy(
    strategy: Strategy, preparation: Preparation, window: Window, views: Any = slice(None)
) -> Batch:
    geometry, factor = window.geometry(strategy), window.factor
    geometry = geometry.at(geometry.array()[views]).binned(factor)
    height = len(window.rows) if window.slices is None else factor
    (count, _, bins), parts = strategy.geometry.sinogram_size, []
    step = height * max(1, _BLOCK // (height * count * bins))
    for first in range(0, len(window.rows), step):
        parts.append(_binned(preparation, window.rows[first : first + step], (height, factor)))
    sinogram, weights = (
        torch.cat(each).transpose(0, 1)[views] for each in zip(*parts, strict=True)
    )
    if window.slices is None:
        sinogram, weights = sinogram[:, 0], weights[:, 0]
    batch = Batch(Radon(geometry), sinogram.contiguous(), None if weights.all() else weights)
    batch.pad_long_objects()
    return batch


def _binned(preparation: Preparation, rows: range, by: tuple[int, int]) -> tuple[Tensor, Tensor]:
    """And which of the values are whole."""
    stored = rows.start * preparation.row_binning, rows.stop * preparation.row_binning

    def mean(values: np.ndarray) -> Tensor:
        whole = torch.from_numpy(values[..., : values.shape[2] // by[1] * by[1]])
        return whole.unflatten(2, (-1, by[1])).unflatten(0, (-1, by[0])).mean((1, 4))

    rays = preparation.rays(*stored)
    is_whole = np.ones_like(rays.values) if rays.weights is None else rays.weights
    is_whole = is_whole if rays.is_starved is None else is_whole * ~rays.is_starved
    return mean(rays.values), mean(is_whole) > 0.999
