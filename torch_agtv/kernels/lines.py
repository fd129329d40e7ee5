"""The numbers that every back end's projector for vectors works from, in voxels.

It is Joseph's method. A ray steps from plane to plane along its major axis, the one on which its
direction is largest, and interpolates bilinearly in each. Axes are numbered x, y, z.

A ray's six slopes are the derivatives of its integral by its point and by its direction. The
interpolant has a kink at each voxel, where its slope blends those of both sides.
"""

from typing import NamedTuple

import numpy as np
import torch

from torch_agtv.geometry import VectorGeometry
from torch_agtv.kernels.cache import cached

MINOR_AXES = (1, 2), (0, 2), (0, 1)
KINK = {torch.float32: 1e-3, torch.float64: 1e-9}
"""How far that blend reaches, in voxels: well above the rounding of a position."""
NEAREST = 1e-6
"""The least depth, as a share of the detector's, at which a voxel is before the source."""
HALVINGS, TERMS = 4, 7
"""Of an angle, and of its series, for an arctangent that is exact in float64."""
# Rays at exactly 45 degrees are common, and rounding must not choose their axis.
_FAVOURS = 1 + 2.0**-10 * np.array([2, 1, 0])


class Lines(NamedTuple):
    table: np.ndarray  # (views, 6, bins + 1); see `ray_lines`
    favours: np.ndarray  # (3,): the major axis is the first at which these times |direction| peak
    majors: np.ndarray  # (3, views): false if none of the view's rays has that major axis


@cached(8)
def lines_of(geometry: VectorGeometry) -> Lines:
    table, reach = geometry.lines(), (geometry.pixels[0] - 1) / 2
    middle, spread = np.abs(table[:, 3:, :-1]), reach * np.abs(table[:, 3:, -1:])
    least, most = middle - spread, middle + spread
    majors = (1.01 * most >= least.max(1, keepdims=True)).any(2).T
    # Rays within their slices have the same weights either way, and must match `joseph_rays`.
    return Lines(table, _FAVOURS if table[:, 5].any() else np.ones(3), majors)


@cached(8)
def landing_table(geometry: VectorGeometry) -> np.ndarray:
    """(views, 14): the matrix, the step and the lift of `Landing`."""
    matrix, step, lift = geometry.landing
    return np.column_stack([matrix.reshape(-1, 12), step, lift])
