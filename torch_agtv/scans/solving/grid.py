"""The geometry that a scan is solved on, which may be wider than its detector."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_agtv.geometry import FanBeam, Geometry, ParallelBeam
from torch_agtv.operators.radon import Radon
from torch_agtv.scans.choices import MARGIN, Outline
from torch_agtv.scans.correcting.preparation import Preparation


def geometry_of(
    preparation: Preparation, outline: Outline, low_dose_height: int | None = None
) -> tuple[Geometry, tuple[int, int]]:
    """The geometry to solve on, and the size of its middle that is kept.

    `low_dose_height` is that of a slab at a very low dose, in voxels.
    """
    settings, angles, n = preparation.settings, preparation.angles, preparation.settings.binning
    bins = preparation.size[1] // n
    offset = (outline.center - (n - 1) / 2) / n - (bins - 1) / 2
    width = bins + 2 * round(abs(offset)) * outline.half_acquisition
    kept = (max(1, settings.thickness // n) if settings.thickness else width, width)
    spacing, fan = (settings.pixel_size or 1.0) * n, {}
    if settings.source_distance is not None:
        fan = {"source_distance": settings.source_distance, "det_distance": settings.det_distance}
    zoom = 1 + (settings.det_distance or 0) / (settings.source_distance or 1)
    more = [0, 0]
    if (
        low_dose_height
    ):  # its views are high-passed, so what lies further out only adds to the noise
        kept, more = (low_dose_height, width), [0, round(0.4 * min(low_dose_height, width / 2))]
    elif outline.truncated:  # room for what lies outside the field, which would pile up at its rim
        more = [round(MARGIN * width)] * 2
        if settings.thickness:  # a slab: tilted rays cross it far to the side
            slant = max(float(np.abs(np.cos(angles)).min()), 0.4)
            more = [
                0,
                math.ceil((width * (1 / slant - 1) + kept[0] * math.tan(math.acos(slant))) / 2),
            ]
    kind: Any = FanBeam if fan else ParallelBeam
    geometry = kind(
        (kept[0] + 2 * more[0], kept[1] + 2 * more[1]),
        angles,
        det_count=bins,
        det_spacing=spacing,
        det_offset=offset,
        pixel_size=spacing / zoom,
        **fan,
    )
    return geometry, kept


def _mirrored(geometry: Geometry, sinograms: Tensor) -> tuple[Geometry, Tensor]:
    """A full turn's views, continued past the end near the axis by the reverses of other rays."""
    bins, axis, more = geometry.det_count, geometry.center, round(2 * abs(geometry.det_offset))
    late = geometry.det_offset > 0
    places = np.arange(more) + (bins if late else -more) - axis
    span = geometry.span / geometry.det_spacing if isinstance(geometry, FanBeam) else math.inf
    angles = np.array(geometry.angles)
    order = np.argsort(angles % (2 * np.pi))
    opposite = angles[:, None] + np.pi - 2 * np.arctan(places / span)
    circle = angles[order] % (2 * np.pi)
    circle = np.r_[circle, circle[0] + 2 * np.pi]
    view = np.interp((opposite - circle[0]) % (2 * np.pi) + circle[0], circle, range(len(circle)))
    column, volume = (axis - places).clip(0, bins - 1), len(geometry.image_size) == 3
    rows = sinograms.movedim(-3, -2) if volume else sinograms
    added = rows.new_zeros(*rows.shape[:-1], more)
    for v, by_view in ((np.floor(view), 1 - view % 1), (np.ceil(view), view % 1)):
        for c, by_bin in ((np.floor(column), 1 - column % 1), (np.ceil(column), column % 1)):
            values = rows[..., order[v.astype(int) % len(order)], c.astype(int)]
            added += values * rows.new_tensor(by_view * by_bin)
    added = added.movedim(-2, -3) if volume else added
    wide = geometry.padded(0, more) if late else geometry.padded(more, 0)
    return wide, torch.cat([sinograms, added] if late else [added, sinograms], -1)


def extended(geometry: Geometry, sinograms: Tensor, outline: Outline) -> tuple[Radon, Tensor]:
    """Views that FBP can use: both halves of the field, faded out if they are truncated."""
    if outline.half_acquisition:
        geometry, sinograms = _mirrored(geometry, sinograms)
    if not outline.truncated:
        return Radon(geometry), sinograms
    more, sinograms = faded(sinograms)
    return Radon(geometry.padded(more, more)), sinograms


def faded(sinograms: Tensor) -> tuple[int, Tensor]:
    """How many bins are added at each end, in which the views fall to zero; and those views."""
    more = max(1, round(MARGIN * sinograms.shape[-1]))
    fade = torch.linspace(0, math.pi / 2, more, device=sinograms.device).sin().square()
    parts = sinograms[..., :1] * fade, sinograms, sinograms[..., -1:] * fade.flip(0)
    return more, torch.cat(parts, -1)
