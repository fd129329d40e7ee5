"""Measures how far a lamella lies tilted about the axis when the stage is level."""

import math
from typing import NamedTuple

import numpy as np
import torch

from torch_agtv.geometry import ParallelBeam
from torch_agtv.operators.radon import Radon
from torch_agtv.scans import images
from torch_agtv.scans.choices import Outline
from torch_agtv.scans.correcting.preparation import Preparation, Sample
from torch_agtv.warnings import AlignmentWarning, warn

_WIDEST_ARC = math.radians(160)  # a slab cannot be tilted further
_BINS, _ROWS = 128, 96  # at most, after binning
_TRIED, _OFF = np.arange(-75, 75.1, 0.5), 60  # degrees; and the steps in 30 of them
_SLAB = 3.0  # times as sharp along its plane as 30 degrees off it, at least
_SLIGHT = 3.0  # degrees, which is thrice the error, and not worth turning a volume for


class Slab(NamedTuple):
    pretilt: float  # in degrees
    thickness: float  # in bins before binning


def _rows(preparation: Preparation, sample: Sample) -> torch.Tensor:
    """At a low dose a few rows show nothing, but all of a series' are at hand."""
    factor = math.ceil(sample.sinograms.shape[2] / _BINS)
    if preparation.series is None:
        return torch.nn.functional.avg_pool1d(torch.from_numpy(sample.sinograms), factor)
    height = min(factor, preparation.slice_count)
    starts = range(0, preparation.slice_count - height + 1, height)
    bands = (range(i, i + height) for i in starts[:: math.ceil(len(starts) / _ROWS)])
    means = np.stack([preparation.series.rows(band).values.mean(0) for band in bands])
    return torch.nn.functional.avg_pool1d(torch.from_numpy(means), factor)


@torch.no_grad()
def slab_of(preparation: Preparation, sample: Sample, outline: Outline) -> Slab | None:
    """From where the backprojections of the views' detail agree; None if that is no slab."""
    is_tilt_series = np.ptp(preparation.angles) < _WIDEST_ARC
    if not (is_tilt_series and outline.truncated and preparation.settings.source_distance is None):
        return None
    rows = _rows(preparation, sample)
    bins, factor = rows.shape[2], math.ceil(sample.sinograms.shape[2] / _BINS)
    factor *= preparation.settings.binning
    detail = rows - images.blurred(rows, (3,))
    detail = (detail / (3 * detail.std((0, 2), keepdim=True) + 1e-30)).tanh()  # gold counts little
    offset = (outline.center + 0.5) / factor - bins / 2
    if (side := int(bins - 2 * abs(offset))) < 16:
        return None
    geometry = ParallelBeam(side, preparation.angles, det_count=bins, det_offset=offset)
    energy = images.blurred(Radon(geometry).adjoint(detail).square().mean(0), (1, 1))
    places = torch.linspace(-1, 1, side)
    disc = torch.hypot(places[:, None], places) < 1  # which all views see
    across = Radon(ParallelBeam(side, np.radians(90 - _TRIED), det_count=side))
    profiles = across((energy - energy[disc].mean()) * disc)
    sharpness = images.blurred(profiles.square().sum(1), (2,))
    best = _OFF + int(sharpness[_OFF:-_OFF].argmax())
    if not sharpness[best] > _SLAB * max(sharpness[best - _OFF], sharpness[best + _OFF]):
        return None
    thickness = float((profiles[best] > 0.2 * profiles[best].max()).sum()) * factor
    return Slab(float(_TRIED[best]), thickness)


def levelling(preparation: Preparation, sample: Sample, outline: Outline) -> float:
    """The degrees to add to the tilts. Given tilts place a user's coordinates, so they stay."""
    settings = preparation.settings
    if settings.pretilt is not None:
        return settings.pretilt
    if not (settings.align or settings.thickness):
        return 0.0
    if (slab := slab_of(preparation, sample, outline)) is None or abs(slab.pretilt) < _SLIGHT:
        return 0.0
    if settings.align:
        return slab.pretilt
    rise = preparation.size[1] * math.tan(math.radians(abs(slab.pretilt)))
    if slab.thickness + rise <= (settings.thickness or math.inf):
        return 0.0
    warn(
        f"the specimen has a pretilt of {slab.pretilt:g} degrees, and would not fit in "
        "--thickness, so it is levelled; --pretilt 0 keeps the tilts as they are",
        AlignmentWarning,
    )
    return slab.pretilt
