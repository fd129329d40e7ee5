"""What was estimated from the data; a resumed run takes it from its record."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch

from torch_agtv import migration
from torch_agtv.solver.automatic.levels import Levels

FORMAT = 9
"""The version of the resume record and of the slabs."""
MARGIN = 0.2
"""Of the width, added on each side of a truncated image."""


class Outline(NamedTuple):
    center: float
    truncated: bool
    half_acquisition: bool  # the axis is near one end, and a full turn shows what lies beyond it


@dataclass(frozen=True)
class Choices:
    center: float
    truncated: bool
    half_acquisition: bool
    frames: dict[str, Any] = field(default_factory=dict)  # the fields of a `Frames`
    axis_tilt: Sequence[Any] = ()  # an `AxisTilt`
    levels: Sequence[float] = ()
    cut: Sequence[int] | None = None  # a `slabs.Cut`; None if the slices are solved each alone
    constants: int = migration.CONSTANTS  # the format whose shipped models the run uses
    tuning: Sequence[tuple[float, float]] = ()  # strengths that were tried, and their errors
    transforms: Sequence[Any] | None = None  # IMOD's, for the views that are used
    reverse: bool = False
    low_dose: dict[str, Any] | None = None  # the fields of its `Priors`
    scanner_pose: bool = True  # whether the scanner's own row offset and tilt are applied
    calibration: dict[str, Any] | None = None  # see `calibration_of`
    advice: str | None = None  # what a calibration would help with, if there was none
    estimates: dict[str, Any] = field(default_factory=dict)  # settings that the views gave
    origins: dict[str, str] = field(default_factory=dict)  # of "center", "reverse" and the like
    pretilt: float = 0.0  # in degrees, by which the volume is levelled
    channels: dict[str, Any] | None = None  # their "levels" and their "relation"
    format: int = FORMAT  # of the run's first record

    @property
    def outline(self) -> Outline:
        return Outline(self.center, self.truncated, self.half_acquisition)

    @property
    def strength(self) -> float | None:
        return min(self.tuning, key=lambda tried: tried[1])[0] if self.tuning else None

    def shared_levels(self) -> Levels:
        values = torch.tensor(self.levels, dtype=torch.float64)
        return Levels.of(dict(zip(Levels.NAMES, values, strict=False)))
