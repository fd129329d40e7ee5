"""A scan on disk: what its numbers are, and where."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from torch_agtv.scans.stack import Stack

SIGNALS = ("counts", "transmission", "integrals", "bright-field")
ANGSTROMS = {"A": 1.0, "nm": 10.0, "um": 1e4, "mm": 1e7, "cm": 1e8, "m": 1e10}
"""The units of length that are understood."""


@dataclass(frozen=True, eq=False)
class Scan:
    """Attributes:
    stack: The projections.
    files: Every file that was read.
    angles: Radians, or None if nothing gave them.
    angles_from: Where the angles came from.
    signal: One of `SIGNALS`.
    pixel_size: The detector's, in `unit`, if the file has it.
    """

    stack: Stack
    files: tuple[Path, ...] = ()
    format: str = "array"
    angles: np.ndarray | None = field(default=None, repr=False)
    angles_from: str = ""
    flats: Stack | None = None
    darks: Stack | None = None
    signal: str = "integrals"
    pixel_size: float | None = None
    unit: str | None = None

    def describe(self) -> str:
        """What was understood, a line for each fact."""
        views, rows, bins = self.stack.shape
        angles = "none found; pass --angles FILE or --angle-range FIRST LAST"
        if self.angles is not None:
            degrees = np.degrees(self.angles)
            step = np.median(np.diff(np.sort(degrees))) if views > 1 else 0
            angles = (
                f"{views} from {degrees.min():.6g} to {degrees.max():.6g} degrees, "
                f"about {step:.4g} apart ({self.angles_from})"
            )
        facts = {
            "format": self.format,
            "shape": f"{views} views, {rows} rows, {bins} bins",
            "angles": angles,
            "signal": self.signal,
            "flats": self.flats.shape[0] if self.flats else "none",
            "darks": self.darks.shape[0] if self.darks else "none",
            "pixel": f"{self.pixel_size:.6g} {self.unit}" if self.pixel_size else "not given",
        }
        return "\n".join(f"{name:7}{value}" for name, value in facts.items())
