"""How well a coarse volume explains the views, under any geometry that they might have."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torch_agtv.geometry import FanBeam, ParallelBeam
from torch_agtv.operators import maps
from torch_agtv.scans import images
from torch_agtv.scans.aligning import survey, trajectory
from torch_agtv.scans.choices import Outline
from torch_agtv.scans.correcting.preparation import DeadRows, Preparation

# There are about as many bins as views, or any geometry would fit them. A volume costs more.
_FEWEST_BINS, _MOST_BINS_OF_A_SLICE, _MOST_BINS_OF_A_VOLUME = 24, 64, 44
_WIDER = 1.8  # than the field, for a sample that reaches beyond it
_STEPS = 20  # of conjugate gradients
_BLUR = 1.2  # bins; it hides what voxels of two bins cannot follow
_ROUND = 0.003  # of the views' variance counts as change, since a round sample has none
_BY_CHANCE = 5.0  # standard deviations of the noise's share


class Misfit(NamedTuple):
    """Attributes:
    squares: What is left of the views, with their noise. It compares two geometries.
    share: What is left of their change from view to view, beyond the noise.
    """

    squares: float = math.inf
    share: float = 1.0


def is_by_rows(preparation: Preparation) -> bool:
    """Whether each row sees a slice of its own."""
    return not (preparation.settings.beam == "cone" or preparation.settings.has_trajectory)


class Coarse:
    """Some of the views, binned, as (views, rows, bins).

    Args:
        sinograms: Rows that each see their own slice; all rows are read if None.
        places: Those of the views to pick from; all if None.
    """

    def __init__(
        self, preparation: Preparation, sinograms: np.ndarray | None, places: Any = None
    ) -> None:
        places = np.argsort(preparation.angles, kind="stable") if places is None else places
        most = _MOST_BINS_OF_A_SLICE if is_by_rows(preparation) else _MOST_BINS_OF_A_VOLUME
        self.places = np.sort(places[:: math.ceil(len(places) / (1.5 * most))])
        bins = preparation.size[1] // preparation.settings.binning
        self.factor = max(1, round(bins / np.clip(len(self.places), _FEWEST_BINS, most)))
        if sinograms is None:
            self.views = self._read(preparation.of_views(self.places))
        else:
            self.views = _pooled(sinograms[:, self.places], 1, self.factor)

    def _read(self, few: Preparation) -> Tensor:
        height = min(self.factor, few.slice_count)
        step, parts = height * few.row_binning, []
        for rows in few.blocks(0, few.slice_count // height * step, step, split=False):
            try:
                parts.append(_pooled(few.sinograms(rows.start, rows.stop)[0], height, self.factor))
            except DeadRows:  # they may lie outside those that are wanted
                bins = few.size[1] // few.settings.binning // self.factor
                parts.append(torch.zeros(len(self.places), len(rows) // step, bins))
        return torch.cat(parts, 1)

    def misfit(self, preparation: Preparation, outline: Outline) -> Misfit:
        """`preparation` may differ from this copy's in its angles and its geometry's settings."""
        binning = preparation.settings.binning * self.factor
        settings = dataclasses.replace(preparation.settings, binning=binning, thickness=None)
        few = dataclasses.replace(preparation.of_views(self.places), settings=settings)
        try:
            if not is_by_rows(few):
                return left_over(_volume(few, outline), self.views[None])
            span = survey.views_of(few, np.empty(0)).span
            axis = (outline.center + 0.5) / binning - 0.5
            plane = plane_of(few.angles, self.views.shape[2], outline._replace(center=axis), span)
        except ValueError:  # no scan can be like that
            return Misfit()
        return left_over(plane, self.views.transpose(0, 1))


def _pooled(sinograms: np.ndarray, rows: int, bins: int) -> Tensor:
    return avg_pool2d(torch.from_numpy(sinograms).transpose(0, 1), (rows, bins))


def plane_of(angles: np.ndarray, bins: int, outline: Outline, span: float = math.inf) -> Any:
    """With pixels of two bins, which cannot follow the noise."""
    offset = outline.center - (bins - 1) / 2
    width = (bins + 2 * abs(offset) * outline.half_acquisition) * (
        _WIDER if outline.truncated else 1
    )
    width = min(width, 1.3 * span)  # the corners stay clear of the source
    fan: dict[str, Any] = {} if math.isinf(span) else {"source_distance": span, "det_distance": 0}
    kind: Any = FanBeam if fan else ParallelBeam
    sizes = {"det_count": bins, "det_offset": offset, "det_spacing": 1.0, "pixel_size": 2.0}
    return kind(math.ceil(width / 2) + 1, angles % (2 * np.pi), **sizes, **fan)


def _volume(few: Preparation, outline: Outline) -> Any:
    geometry = trajectory.geometry_of(few, outline)[0]
    if geometry.beam == "cone":
        clearance = np.hypot(*geometry.parts[0, :, :2].T).min()
        if geometry.stands and clearance < geometry.image_size[2] / 2:
            raise ValueError("the source lies within the volume")
    if geometry.stands:
        reach = geometry.reach.clip(-2 * geometry.volume[0], 3 * geometry.volume[0])
        geometry = geometry.slices(math.floor(reach.min()), math.ceil(reach.max()) + 1)
    size = tuple(math.ceil(side / 2) + 1 for side in geometry.image_size)
    return geometry.at(geometry.array(), image_size=size, pixel_size=2 * geometry.pixel_size)


@torch.no_grad()
def left_over(geometry: Any, data: Tensor) -> Misfit:
    """After least squares. `data` are (slices, views, bins), or (1, views, rows, bins).

    What a view adds to all its rays, and a pixel to all its views, is no fault of the geometry.
    """
    project, others = maps.projection(geometry, "auto").apply, (0, *range(2, data.ndim))
    height, width = (torch.linspace(-1, 1, side) for side in geometry.image_size[-2:])
    is_round = getattr(geometry, "stands", True)  # corners that few views see would fit anything
    support = (torch.hypot(height[:, None], width) < 1 + 1 / len(width)) | (not is_round)

    def changes(views: Tensor) -> Tensor:
        views = views - views.mean(1, keepdim=True)
        return views - views.mean(others, keepdim=True)

    kernels = [images.blurred(torch.eye(side), (_BLUR,)) for side in data.shape[2:]]

    def smooth(views: Tensor, back: bool = False) -> Tensor:
        views = views @ (kernels[-1].T if back else kernels[-1])
        return views if len(kernels) == 1 else (kernels[0] if back else kernels[0].T) @ views

    data = data / (data.abs().max() + 1e-30)
    least, rest = _ROUND * float(data.var()), changes(data).contiguous()
    whole = float(smooth(rest).square().mean()) + least
    direction, before = torch.zeros(()), 1.0
    for _ in range(_STEPS):
        slope = project(changes(smooth(smooth(rest), back=True)), True) * support
        direction = slope + (size := float(slope.square().sum())) / before * direction
        change = changes(project(direction))
        rest, before = rest - size / (smooth(change).square().sum() + 1e-30) * change, size + 1e-30
    left = float(smooth(rest).square().mean())
    # Noise is rough along the bins and along the views. Sharp edges, or jitter, are along one.
    passed = (2 * _BLUR * math.sqrt(math.pi)) ** -sum(side > 1 for side in data.shape[2:])
    roughness = passed * rest.diff(2).square().mean(), smooth(rest).diff(2, 1).square().mean()
    noise = float(min(roughness)) / 6
    noise *= 1 + _BY_CHANCE / math.sqrt(passed * rest.numel())
    return Misfit(left, max(left - noise, 0) / max(whole, 1e-30))
