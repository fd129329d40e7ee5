"""Checks the sizes and the angles that a geometry is given."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torch_agtv import checks
from torch_agtv.warnings import GeometryWarning, warn

Size = int | Sequence[int]
Angles = int | Sequence[float] | np.ndarray | Tensor

_GOLDEN = (math.sqrt(5) - 1) / 2
_WIDEST_STEP = 0.45  # radians; fourteen views in a turn of a helix
_MOST_VIEWS = 10_000_000


def as_pair(name: str, value: Any, for_rows: Any) -> tuple[Any, Any]:
    if not isinstance(value, list | tuple) and np.ndim(value) == 0:
        return for_rows, value
    if len(value) != 2:
        raise ValueError(f"{name} is {value!r}; give one number, or (rows, bins)")
    return value[0], value[1]


def as_shape(image_size: Any, axes: int | None = None) -> tuple[int, ...]:
    """(H, W) or (D, H, W), with that many `axes` if they are given. An int is every side."""
    sides = tuple(image_size) if np.ndim(image_size) else (image_size,) * (axes or 2)
    if len(sides) not in ((axes,) if axes else (2, 3)):
        wanted = {2: "(H, W); ParallelBeam3D and ConeBeam take volumes", 3: "(D, H, W)"}.get(
            axes or 0
        )
        raise ValueError(
            f"image_size is {image_size!r}, but must be an int or {wanted or '(H, W) or (D, H, W)'}"
        )
    size = tuple(checks.whole("image_size", side) for side in sides)
    if math.prod(size) >= 2**31:
        raise MemoryError(
            f"an image of {checks.by(size)} pixels cannot fit in memory (the limit is 2**31 "
            "pixels); bin the data, or let scans.reconstruct solve it in slabs"
        )
    return size


def as_angles(angles: Any, period: float, many_turns: bool = False) -> tuple[float, ...]:
    """A count spreads over the `period`."""
    for each in angles if isinstance(angles, list | tuple) else [angles]:
        checks.no_gradient("angles", each)
    angles = angles.tolist() if isinstance(angles, Tensor) else angles
    if np.ndim(angles) == 0:
        count = checks.whole("a count of angles", angles)
        if count > _MOST_VIEWS:
            raise MemoryError(f"{count} views cannot fit in memory; the limit is {_MOST_VIEWS}")
        return tuple((np.arange(count) * period / count).tolist())
    values = np.asarray(angles, dtype=np.float64)
    if values.ndim != 1 or values.size == 0:
        raise ValueError(f"angles must be a flat, non-empty sequence, but has shape {values.shape}")
    if not np.isfinite(values).all():
        raise ValueError("angles holds NaN or infinite values; remove those views")
    if values.size > 1 and np.ptp(values) == 0:
        raise ValueError(f"all {values.size} angles equal {values[0]:g}; give each view's angle")
    if _look_like_degrees(values, many_turns):
        warn(
            f"angles run from {values.min():g} to {values.max():g}, which looks like degrees; "
            "they are read as radians, so pass numpy.radians(angles)",
            GeometryWarning,
            stacklevel=4,
        )
    return tuple(values.tolist())


def _look_like_degrees(angles: np.ndarray, many_turns: bool) -> bool:
    """Many turns in radians, unless the step divides a turn or is a golden angle.

    Where `many_turns` are expected, only a wide step speaks for degrees.
    """
    if np.ptp(angles) <= 8 * math.pi or (np.abs(angles).max() > 720 and not many_turns):
        return False
    step = float(np.median(np.diff(np.unique(angles))))
    per_turn = 2 * math.pi / step
    golden = math.pi * np.array([_GOLDEN, 1 - _GOLDEN, 2 * _GOLDEN, 2 - 2 * _GOLDEN])
    divides = per_turn > 2.5 and abs(per_turn - round(per_turn)) < 1e-2
    return not (
        divides or (many_turns and step < _WIDEST_STEP) or np.abs(golden - step).min() < 1e-3
    )
