"""Vectors for `VectorRadon`, each (views, 12) in float64, for scans that are not a plain circle.

All lengths are in the unit of `pixel_size`, and all angles in radians. At angle 0 the source is on
the +y side, the bins run along +x and the rows along +z, as for a `ConeBeam`. Angles and
lengths may be tensors, and then get gradients.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_agtv import checks
from torch_agtv.geometry.arguments import Angles, as_angles, as_pair

Number = float | Tensor
Pair = Number | Sequence[Number]


def helix(
    angles: Angles,
    *,
    pitch: Number,
    source_distance: Number,
    det_distance: Number,
    det_spacing: Pair = 1.0,
    det_offset: Pair = 0.0,
    turns: float | None = None,
    start: Number | None = None,
) -> Tensor:
    """A cone whose source and detector rise along the volume's first axis as they turn.

    The vectors are (views, 12). Angles are radians, and lengths are in the unit of `pixel_size`.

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

    Examples:
        >>> from torch_agtv import trajectories
        >>> vectors = trajectories.helix(60, turns=2, pitch=10, source_distance=80, det_distance=40)
        >>> vectors.shape, round(float(vectors[30, 2] - vectors[0, 2]), 3)  # the rise in a turn
        (torch.Size([60, 12]), 10.0)
    """
    if turns is not None and not _is_count(angles):
        raise ValueError("turns spreads a count of angles; give a count, or leave turns out")
    arc = 2 * math.pi * (1 if turns is None else checks.positive("turns", turns))
    turn = _angles(angles, arc, many_turns=True)
    heights = _number("pitch", pitch) * turn / (2 * math.pi)
    if start is None:
        heights = heights - (heights.min() + heights.max()) / 2
    else:
        heights = heights - heights[0] + _number("start", start)
    out, across, up = _turned(turn)
    ends = _ends(out, source_distance, det_distance) + heights[:, None] * up
    return _vectors(ends, across, up, det_spacing, det_offset)


def laminography(
    angles: Angles,
    *,
    tilt: Number,
    source_distance: Number | None = None,
    det_distance: Number = 0.0,
    det_spacing: Pair = 1.0,
    det_offset: Pair = 0.0,
) -> Tensor:
    """A plate that turns about its normal, the volume's first axis, in a beam that is tilted.

    The vectors are (views, 12). Angles are radians, and lengths are in the unit of `pixel_size`.

    Args:
        angles: A count spreads over a full turn.
        tilt: Of the beam out of the plate's plane, with the source toward later slices. Zero is
            ordinary tomography; the angle between the beam and the axis is π/2 minus this.
        source_distance: From the source to the volume's centre. None gives parallel rays.
        det_distance: From there to the detector, which faces the beam.
        det_spacing: See `helix`.
        det_offset: See `helix`.

    Examples:
        >>> import torch
        >>> from torch_agtv import VectorRadon, trajectories
        >>> vectors = trajectories.laminography(40, tilt=torch.pi / 6)
        >>> VectorRadon((4, 16, 16), vectors, det_count=(16, 24), beam="parallel").sinogram_size
        (40, 16, 24)
    """
    if not (tilt := _number("tilt", tilt)).abs() < math.pi / 2:
        raise ValueError(f"tilt is {tilt:g}; give radians, between -π/2 and π/2")
    out, across, up = _turned(_angles(angles, 2 * math.pi))
    out, up = tilt.cos() * out + tilt.sin() * up, tilt.cos() * up - tilt.sin() * out
    return _vectors(_ends(out, source_distance, det_distance), across, up, det_spacing, det_offset)


def tomosynthesis(
    angles: Angles,
    *,
    source_distance: Number,
    det_distance: Number,
    det_spacing: Pair = 1.0,
    det_offset: Pair = 0.0,
    arc: float | None = None,
    path: str = "arc",
) -> Tensor:
    """A source that sweeps along x, over a detector that stays in place. Depth is along y.

    The vectors are (views, 12). Angles are radians, and lengths are in the unit of `pixel_size`.

    Args:
        angles: Of the source, from the detector's normal. A count spreads from -arc/2 to arc/2.
        source_distance: From the source, at angle 0, to the volume's centre.
        det_distance: From there to the detector.
        det_spacing: See `helix`.
        det_offset: See `helix`.
        arc: The whole sweep; only with a count of angles.
        path: "arc", about the volume's centre; or "line", parallel to the detector.

    Examples:
        >>> from torch_agtv import VectorRadon, trajectories
        >>> vectors = trajectories.tomosynthesis(15, arc=0.8, source_distance=80, det_distance=10)
        >>> VectorRadon((16, 4, 16), vectors, det_count=24, beam="cone").sinogram_size
        (15, 24, 24)
    """
    checks.one_of("path", path, ("arc", "line"))
    if (arc is None) == _is_count(angles):
        raise ValueError("give either the angles, or a count of them and the arc that they span")
    turn = _angles(angles, 1.0)
    if arc is not None:
        turn = (turn - turn.mean()) / (turn[-1] or 1) * checks.positive("arc", arc)
    if turn.abs().max() >= math.pi / 2:
        raise ValueError(
            f"the source reaches {turn.abs().max():g}, which is level with the volume or beyond; "
            "give radians from the detector's normal, between -π/2 and π/2"
        )
    out, (normal, across, up) = _turned(turn)[0], _turned(0 * turn)
    out = out / out[:, 1:2] if path == "line" else out
    source, centre = (_ends(each, source_distance, det_distance) for each in (out, normal))
    return _vectors(torch.stack([source[0], centre[1]]), across, up, det_spacing, det_offset)


def _is_count(angles: Any) -> bool:
    return np.ndim(angles) == 0


def _angles(angles: Any, period: float, many_turns: bool = False) -> Tensor:
    is_tensor = isinstance(angles, Tensor) and angles.ndim > 0
    checked = as_angles(angles.detach() if is_tensor else angles, period, many_turns)
    return (
        angles.cpu().double()
        if is_tensor
        else torch.tensor(checked, dtype=torch.float64, device="cpu")
    )


def _number(
    name: str, value: Any, check: Callable[..., float] = checks.finite, **allowed: Any
) -> Tensor:
    if isinstance(value, Tensor):
        check(name, value.detach(), **allowed)
        return value.cpu().double().reshape(())
    return torch.tensor(check(name, value, **allowed), dtype=torch.float64, device="cpu")


def _turned(angles: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Unit vectors, (views, 3): toward the source, along the bins, and along the axis."""
    sin, cos, zero = angles.sin(), angles.cos(), torch.zeros_like(angles)
    parts = [sin, cos, zero], [cos, -sin, zero], [zero, zero, zero + 1]
    out, across, up = (torch.stack(each, 1) for each in parts)
    return out, across, up


def _ends(out: Tensor, source_distance: Number | None, det_distance: Number) -> Tensor:
    """The sources, or the rays' directions, and where the central rays meet the detector."""
    detector = _number("det_distance", det_distance, checks.positive, or_zero=True)
    if source_distance is None:
        return torch.stack([-out, -detector * out])
    return torch.stack(
        [_number("source_distance", source_distance, checks.positive) * out, -detector * out]
    )


def _vectors(ends: Tensor, across: Tensor, up: Tensor, spacing: Pair, offset: Pair) -> Tensor:
    spacings, offsets = as_pair("det_spacing", spacing, spacing), as_pair("det_offset", offset, 0.0)
    tall, wide = (_number("det_spacing", each, checks.positive) for each in spacings)
    lift, aside = (_number("det_offset", each) for each in offsets)
    by_bin, by_row = wide * across, tall * up
    return torch.cat([ends[0], ends[1] - aside * by_bin - lift * by_row, by_bin, by_row], 1)
