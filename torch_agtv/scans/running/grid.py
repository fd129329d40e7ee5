"""The geometry that a scan is solved on, which is wider than its detector if it is truncated."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_agtv.geometry import FanBeam, Geometry, ParallelBeam
from torch_agtv.operators.radon import Radon
from torch_agtv.scans.scan import Scan
from torch_agtv.scans.settings import Settings

_MARGIN = 0.2  # of the width, added on each side of a truncated image


def geometry_of(
    scan: Scan, settings: Settings, axis: float, truncated: bool
) -> tuple[Geometry, tuple[int, int]]:
    """The geometry to solve on, and the size of its middle that is kept."""
    assert scan.angles is not None
    angles, n = scan.angles[:: settings.every], settings.binning
    bins = scan.stack.shape[2] // n
    kept = (max(1, settings.thickness // n) if settings.thickness else bins, bins)
    spacing, fan = (settings.pixel_size or 1.0) * n, {}
    if settings.source_distance is not None:
        fan = {"source_distance": settings.source_distance, "det_distance": settings.det_distance}
    zoom = 1 + (settings.det_distance or 0) / (settings.source_distance or 1)
    more = [0, 0]
    if truncated:  # room for what lies outside the field of view, which would pile up at its rim
        more = [round(_MARGIN * bins)] * 2
        if settings.thickness:  # a slab: tilted rays cross it far to the side
            slant = max(float(np.abs(np.cos(angles)).min()), 0.4)
            more = [
                0,
                math.ceil((bins * (1 / slant - 1) + kept[0] * math.tan(math.acos(slant))) / 2),
            ]
    kind: Any = FanBeam if fan else ParallelBeam
    geometry = kind(
        (kept[0] + 2 * more[0], kept[1] + 2 * more[1]),
        angles,
        det_count=bins,
        det_spacing=spacing,
        det_offset=(axis - (n - 1) / 2) / n - (bins - 1) / 2,
        pixel_size=spacing / zoom,
        **fan,
    )
    return geometry, kept


def extended(geometry: Geometry, sinograms: Tensor) -> tuple[Radon, Tensor]:
    """Truncated views, faded out beyond the detector so that FBP makes no rim."""
    more = max(1, round(_MARGIN * geometry.det_count))
    fade = torch.linspace(0, math.pi / 2, more, device=sinograms.device).sin().square()
    parts = sinograms[..., :1] * fade, sinograms, sinograms[..., -1:] * fade.flip(0)
    return Radon(geometry.padded(more, more)), torch.cat(parts, -1)
