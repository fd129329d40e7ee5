"""A cone's rays leave through the volume's ends, and an object may go on there.

What they meet outside would pile up in the end slices, so the solver takes more and drops them.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_agtv.geometry import ConeBeam
from torch_agtv.operators.radon import Radon
from torch_agtv.solver.inputs import Batch

_AIR = 0.03  # of the fullest row


class Taller(NamedTuple):
    radon: Radon
    margins: tuple[int, int]  # slices before and after the caller's
    rows: Tensor | None  # a mask of those that cross the caller's slices, unless all do


def crossing(geometry: ConeBeam) -> range:
    """The detector's rows whose rays cross the volume's cylinder."""
    low, high = (geometry.center_row + each for each in geometry.landings(_radius(geometry)))
    return range(max(0, math.floor(low)), min(geometry.row_count, math.ceil(high) + 1))


def margins(geometry: ConeBeam) -> tuple[int, int]:
    """The further slices that those rays cross."""
    rows, radius = crossing(geometry), _radius(geometry)
    distances = geometry.source_distance + np.array([-radius, radius])
    reached = np.outer(geometry.row_positions()[[rows[0], rows[-1]]], distances / geometry.span)
    reached, half = (reached - geometry.elevation) / geometry.pixel_size, geometry.image_size[0] / 2
    before, after = (max(0, math.ceil(end + 0.5 - half)) for end in (-reached.min(), reached.max()))
    return before, after


def _radius(geometry: ConeBeam) -> float:
    return max(geometry.image_size[1:]) * geometry.pixel_size / 2


def taller(radon: Any, batch: Batch) -> Taller | None:
    """None where the outermost rays see only air, and for an operator of the caller's own."""
    geometry = radon.geometry
    if not Radon.is_stock(radon) or not isinstance(geometry, ConeBeam) or not batch.count:
        return None
    if not (rows := crossing(geometry)):
        return None
    levels = batch.sinograms.detach().mean((1, 3)).abs()
    full = (levels > _AIR * levels.amax(1, keepdim=True)).any(0).tolist()
    before, after = (
        full[row] * more for row, more in zip((rows[0], rows[-1]), margins(geometry), strict=True)
    )
    if not before + after:
        return None
    places = torch.arange(geometry.row_count, device=levels.device)
    mask = None if len(rows) == len(places) else (places >= rows.start) & (places < rows.stop)
    extended = geometry.slices(-before, geometry.image_size[0] + after)
    return Taller(Radon(extended, radon.backend), (before, after), mask)
