"""Vectors for `VectorRadon`, each (views, 12) in float64, for scans that are not a plain circle.

All lengths are in the unit of `pixel_size`, and all angles in radians. At angle 0 the source is on
the +y side, the bins run along +x and the rows along +z, as for a `ConeBeam`.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_agtv import checks
from torch_agtv.geometry.arguments import Angles, as_angles, as_pair
from torch_agtv.geometry.circular import turned

Pair = float | Sequence[float]


def helix(
    angles: Angles,
    *,
    pitch: float,
    source_distance: float,
    det_distance: float,
    det_spacing: Pair = 1.0,
    det_offset: Pair = 0.0,
    turns: float | None = None,
    start: float | None = None,
) -> Tensor:
    """A cone whose source and detector rise along the volume's first axis as they turn.

    Args:
        angles: They go on past 2π in later turns. A count spreads evenly over `turns`.
        pitch: How far the source rises, toward later slices, while the angle grows by 2π. It is a
            length, and not medical CT's ratio to the detector's height.
        source_distance: From the source to the axis.
        det_distance: From the axis to the detector.
        det_spacing: A pixel's size on the detector: one number, or (rows, bins).
        det_offset: As for a `ConeBeam`: (rows, bins), or that of the bins.
        turns: One by default; only with a count of angles.
        start: The first view's height. By default the path is centred on the volume.
    """
    if turns is not None and np.ndim(angles):
        raise ValueError("turns spreads a count of angles; give a count, or leave turns out")
    arc = 2 * math.pi * (1 if turns is None else checks.positive("turns", turns))
    turn = np.array(as_angles(angles, arc))
    heights = checks.finite("pitch", pitch) * turn / (2 * math.pi)
    if start is None:
        heights -= (heights.min() + heights.max()) / 2
    else:
        heights += checks.finite("start", start) - heights[0]
    out, across, up = turned(turn)
    ends = _ends(out, source_distance, det_distance) + heights[:, None] * up
    return _vectors(ends, across, up, det_spacing, det_offset)


def laminography(
    angles: Angles,
    *,
    tilt: float,
    source_distance: float | None = None,
    det_distance: float = 0.0,
    det_spacing: Pair = 1.0,
    det_offset: Pair = 0.0,
) -> Tensor:
    """A plate that turns about its normal, the volume's first axis, in a beam that is tilted.

    Args:
        angles: A count spreads over a full turn.
        tilt: Of the beam out of the plate's plane, with the source toward later slices. Zero is
            ordinary tomography; the angle between the beam and the axis is π/2 minus this.
        source_distance: From the source to the volume's centre. None gives parallel rays.
        det_distance: From there to the detector, which faces the beam.
        det_spacing: See `helix`.
        det_offset: See `helix`.
    """
    if not abs(checks.finite("tilt", tilt)) < math.pi / 2:
        raise ValueError(f"tilt is {tilt:g}; give radians, between -π/2 and π/2")
    out, across, up = turned(np.array(as_angles(angles, 2 * math.pi)))
    cos, sin = math.cos(tilt), math.sin(tilt)
    out, up = cos * out + sin * up, cos * up - sin * out
    return _vectors(_ends(out, source_distance, det_distance), across, up, det_spacing, det_offset)


def tomosynthesis(
    angles: Angles,
    *,
    source_distance: float,
    det_distance: float,
    det_spacing: Pair = 1.0,
    det_offset: Pair = 0.0,
    arc: float | None = None,
    path: str = "arc",
) -> Tensor:
    """A source that sweeps along x, over a detector that stays in place. Depth is along y.

    Args:
        angles: Of the source, from the detector's normal. A count spreads from -arc/2 to arc/2.
        source_distance: From the source, at angle 0, to the volume's centre.
        det_distance: From there to the detector.
        det_spacing: See `helix`.
        det_offset: See `helix`.
        arc: The whole sweep; only with a count of angles.
        path: "arc", about the volume's centre; or "line", parallel to the detector.
    """
    checks.one_of("path", path, ("arc", "line"))
    if (arc is None) != bool(np.ndim(angles)):
        raise ValueError("give either the angles, or a count of them and the arc that they span")
    turn = np.array(as_angles(angles, 1.0))
    if arc is not None:
        turn = (turn - turn.mean()) / (np.ptp(turn) or 1) * checks.positive("arc", arc)
    if np.abs(turn).max() >= math.pi / 2:
        raise ValueError(
            f"the source reaches {np.abs(turn).max():g}, which is level with the volume or beyond; "
            "give radians from the detector's normal, between -π/2 and π/2"
        )
    out, (normal, across, up) = turned(turn)[0], turned(0 * turn)
    out = out / out[:, 1:2] if path == "line" else out
    source, centre = (_ends(each, source_distance, det_distance) for each in (out, normal))
    return _vectors(np.stack([source[0], centre[1]]), across, up, det_spacing, det_offset)


def _ends(out: np.ndarray, source_distance: float | None, det_distance: float) -> np.ndarray:
    """The sources, or the rays' directions, and where the central rays meet the detector."""
    source = -1 if source_distance is None else checks.positive("source_distance", source_distance)
    detector = checks.positive("det_distance", det_distance, or_zero=True)
    return np.stack([source * out, -detector * out])


def _vectors(
    ends: np.ndarray, across: np.ndarray, up: np.ndarray, spacing: Pair, offset: Pair
) -> Tensor:
    tall, wide = (
        checks.positive("det_spacing", v) for v in as_pair("det_spacing", spacing, spacing)
    )
    lift, aside = (checks.finite("det_offset", v) for v in as_pair("det_offset", offset, 0.0))
    by_bin, by_row = wide * across, tall * up
    parts = ends[0], ends[1] - aside * by_bin - lift * by_row, by_bin, by_row
    return torch.tensor(np.hstack(parts), device="cpu")
