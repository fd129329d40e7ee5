"""What was found from the data; a resumed run takes it from its record."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch

from torch_agtv import migration
from torch_agtv.scans.preparing.survey import Outline
from torch_agtv.solver.automatic.levels import Levels


@dataclass(frozen=True)
class Choices:
    center: float
    truncated: bool
    widened: bool
    frames: dict[str, Any] = field(default_factory=dict)  # the fields of a `Frames`
    lean: Sequence[Any] = ()  # a `Lean`
    levels: Sequence[float] = ()
    cut: Sequence[int] | None = None  # a `slabs.Cut`; None if the slices are solved each alone
    constants: int = migration.CONSTANTS  # the format whose shipped models the run uses
    tuning: Sequence[tuple[float, float]] = ()  # strengths that were tried, and their errors
    transforms: Sequence[Any] | None = None  # IMOD's, for the views that are used
    reverse: bool = False
    faint: dict[str, Any] | None = None  # the fields of a `Faint`, at a very low dose

    @property
    def outline(self) -> Outline:
        return Outline(self.center, self.truncated, self.widened)

    @property
    def strength(self) -> float | None:
        return min(self.tuning, key=lambda tried: tried[1])[0] if self.tuning else None

    def shared_levels(self) -> Levels:
        values = torch.tensor(self.levels, dtype=torch.float64)
        return Levels.of(dict(zip(Levels.NAMES, values, strict=False)))
