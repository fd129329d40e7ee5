"""Decides whether a scan is of a very low dose, and makes the choices for one that is."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence

import numpy as np
import torch

from torch_agtv.geometry import Geometry, ParallelBeam, stacked
from torch_agtv.operators.radon import Radon
from torch_agtv.scans.preparing.prepare import Preparation
from torch_agtv.scans.preparing.survey import Outline
from torch_agtv.scans.running import grid
from torch_agtv.scans.running.faint import Faint
from torch_agtv.scans.running.solving import Rows
from torch_agtv.scans.tilts import images, low_dose
from torch_agtv.scans.tilts.low_dose import Layer
from torch_agtv.solver.system import sampling

_ROWS, _BINS, _PLACES = 14, 144, 8  # of a trial, and how many places it is picked from
_FEWEST_VIEWS = 8
_STRENGTHS = (0.5, 0.7, 1.0, 1.4, 2.0)


def applies(preparation: Preparation, outline: Outline, sinograms: np.ndarray) -> bool:
    settings = preparation.settings
    size = (side // settings.binning for side in preparation.size)
    able = low_dose.is_big_enough(*size) and len(preparation.views) >= _FEWEST_VIEWS
    if settings.low_dose and not able:
        raise ValueError(
            "low_dose needs 8 views of 8 rows and 32 bins; lower --bin, or leave it out"
        )
    if settings.low_dose is not None:
        return settings.low_dose
    signed = preparation.signal == "bright-field" or settings.nonnegative is False
    wedge = sampling(grid.geometry_of(preparation, outline)[0]).missing > 0.05
    if not (able and signed and wedge and low_dose.is_faint(sinograms)):
        return False
    if not settings.allows_low_dose:
        warnings.warn(
            "the views are nearly all noise, and the choices for that need the default model and "
            "weights in three dimensions; leave those flags out, or pass --no-low-dose",
            stacklevel=4,
        )
    return settings.allows_low_dose


def layer_of(preparation: Preparation, outline: Outline, noise: Sequence[float]) -> Layer:
    """In the given thickness, or else in a volume as high as it is wide."""
    settings = preparation.settings
    height = max(2, (settings.thickness or preparation.size[1]) // settings.binning)
    assert preparation.series is not None
    plane = grid.geometry_of(preparation, outline, height)[0].in_pixels()
    return Layer.of(preparation.series, plane, noise)


def measured(preparation: Preparation, outline: Outline) -> tuple[Faint, Layer]:
    settings, series = preparation.settings, preparation.series
    assert series is not None
    layer = layer_of(preparation, outline, noise := low_dose.noises(series))
    given = settings.thickness and max(1, settings.thickness // settings.binning)
    coherence = low_dose.coherence(series, preparation.angles, noise)
    return Faint(noise, coherence, given or layer.height(series.shape[2])), layer


def tried(
    faint: Faint,
    plane: Geometry,
    read: Callable[[range], Rows],
    total: int,
    strength: float | str | None,
) -> tuple[Faint, list[tuple[float, float]]]:
    """With the prior that best predicts unseen views of a small piece; and the tuning, if any."""
    length = min(total, _ROWS)
    firsts = np.unique(np.linspace(0, total - length, _PLACES + 2)[1:-1].astype(int)).tolist()
    pieces = [_middle(plane, read(range(first, first + length))) for first in firsts]
    # One dense bead would decide alone, so a piece is taken that has no high peak.
    pieces.sort(key=lambda piece: float(images.blurred(piece[1], (2, 2)).abs().max()))
    piece = small, views, _, layer = pieces[len(pieces) // 4]
    radon, unit = Radon(stacked(small, length)), float(np.median(faint.noise))
    particles = faint.first_image(radon, views / unit)[1][layer >= 0.9 * layer.max()].abs()
    contrast = float(particles.clamp(max=8 * particles.median()).square().mean().sqrt()) + 1e-9
    faint = dataclasses.replace(faint, contrast=contrast)
    crowded, sparse = (dataclasses.replace(faint, sparse=s).predicted(*piece) for s in (0, 1))
    misses = {share: _miss(crowded.lerp(sparse, share)) for share in (0.0, 0.5, 1.0)}
    faint = dataclasses.replace(faint, sparse=min(misses, key=misses.__getitem__))
    # A crowded specimen is left smoother than predicts best, since its fine grain hides particles.
    if strength != "auto" and (strength is not None or not faint.sparse):
        return dataclasses.replace(faint, strength=1.0 if strength is None else float(strength)), []
    tuning = [
        (s, _miss(dataclasses.replace(faint, strength=s).predicted(*piece)))
        for s in (_STRENGTHS if strength else _STRENGTHS[:3:2])
    ]
    return dataclasses.replace(
        faint, strength=min(tuning, key=lambda pair: pair[1])[0]
    ), tuning * bool(strength)


def _miss(pair: torch.Tensor) -> float:
    """The relative error of a prediction at its best scale."""
    return (1 - float(torch.cosine_similarity(pair[0], pair[1], 0, 1e-30).relu()) ** 2) ** 0.5


def _middle(
    plane: Geometry, rows: Rows
) -> tuple[Geometry, torch.Tensor, torch.Tensor, torch.Tensor]:
    """The bins near the axis, and the voxels that they see most of."""
    (views, seen, layer), (height, width) = rows.as_faint(), plane.image_size
    count = min(plane.det_count, _BINS)
    first = int(np.clip(round(plane.center - count / 2), 0, plane.det_count - count))
    aside, bins = (plane.det_count - count) // 2, slice(first, first + count)
    small = ParallelBeam(
        (height, width - 2 * aside),
        plane.angles,
        det_count=count,
        det_offset=plane.center - first - (count - 1) / 2,
    )
    return small, views[..., bins], seen[..., bins], layer[..., aside : width - aside]
