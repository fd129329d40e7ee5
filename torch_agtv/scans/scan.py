"""A scan on disk: what its numbers are, and where."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from torch_agtv.scans.stack import Stack
from torch_agtv.warnings import AGTVWarning, MetadataWarning, warn

SIGNALS = ("counts", "transmission", "integrals", "bright-field")
ANGSTROMS = {"A": 1.0, "nm": 10.0, "um": 1e4, "mm": 1e7, "cm": 1e8, "m": 1e10}
"""The units of length that are understood."""


class Note(str):
    """A warning that is yet to be given, or has been: its text, and its class."""

    kind: type[AGTVWarning]

    def __new__(cls, text: str, kind: type[AGTVWarning] = MetadataWarning) -> "Note":
        note = super().__new__(cls, text)
        note.kind = kind
        return note


@dataclass(frozen=True, eq=False)
class Angles:
    """One source's account of the angles, as it stores them."""

    values: np.ndarray
    origin: str
    unit: str | None = None  # "degrees" or "radians", if the source says

    @property
    def radians(self) -> np.ndarray:
        return self.values if self.unit == "radians" else np.radians(self.values)

    @property
    def degrees(self) -> np.ndarray:
        return np.degrees(self.values) if self.unit == "radians" else self.values


@dataclass(frozen=True)
class Turn:
    """What was asked of the views' orientation, and what has been done to the stack."""

    axis: float | None = None  # in degrees, by which the views are still to be turned
    transposed: bool = False
    reversed: bool = False  # the rows, after that
    mirror: bool | None = None


@dataclass(frozen=True)
class Cone:
    """A scanner's own account of its geometry, in the unit of the scan's pixel."""

    source_distance: float
    det_distance: float
    det_spacing: float
    white_level: float | None
    row_offset: float = 0.0  # of the central ray from the middle of the stored rows, in rows
    lamino_angle: float = 0.0  # in degrees, for the rows as stored


@dataclass(frozen=True, eq=False)
class Scan:
    """Attributes:
    stack: The projections.
    files: Every file that was read.
    angles: Radians, or None if nothing gave them.
    angles_from: Where the angles came from.
    signal: One of `SIGNALS`.
    pixel_size: A bin's width at the sample, in `unit`, if the file has it.
    aspect: A row's height over a bin's width.
    origins: Where the "signal", "flats", "darks", "pixel", "rows", "bins" and "axis"
        came from.
    notes: The warnings that reading gave.
    own_angles: Those in the scan's file or its files' names, before they were validated.
    places: Each view's place in a numbered series that has gaps.
    first_number: That of the series' first file, if some seem to be missing before it.
    flat_places: How many views were taken before each flat, if that is known.
    axis_angle: The tilt axis, in degrees anticlockwise from the columns, by a header.
    drawn: "up" or "down", if viewers of the format agree on how its rows run.
    angles_given: Whether the user named the angles.
    holds_sinograms: Whether the names of a folder's files say that each is a sinogram.
    vectors: (views, 12), once those of the settings' file have been read.
    channels: Each one's own scan, if there are several stacks or a fourth axis. This scan is then
        the guide, which is the last of them if it `has_guide`, or else their mean.
    name: A channel's.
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
    aspect: float = 1.0
    origins: dict[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    own_angles: Angles | None = field(default=None, repr=False)
    places: np.ndarray | None = field(default=None, repr=False)
    first_number: int | None = None
    flat_places: np.ndarray | None = field(default=None, repr=False)
    axis_angle: float | None = None
    drawn: str | None = None
    angles_given: bool = False
    turn: Turn = Turn()
    cone: Cone | None = None
    holds_sinograms: bool = False
    vectors: np.ndarray | None = field(default=None, repr=False)
    channels: tuple["Scan", ...] = field(default=(), repr=False)
    has_guide: bool = False
    name: str = ""

    def shares_views(self, other: "Scan") -> bool:
        if self.angles is None or other.angles is None:
            return self.stack.shape == other.stack.shape
        return self.angles.shape == other.angles.shape and np.allclose(self.angles, other.angles)

    def noting(self, note: str, kind: type[AGTVWarning] = MetadataWarning) -> "Scan":
        return replace(self, notes=(*self.notes, Note(note, kind)))

    def from_(self, **origins: str) -> "Scan":
        return replace(self, origins=self.origins | origins)

    def with_field(
        self, role: str, stack: Stack, origin: str, places: np.ndarray | None = None
    ) -> "Scan":
        """With these "flats" or "darks"."""
        if role == "darks":
            return replace(self, darks=stack).from_(darks=origin)
        return replace(self, flats=stack, flat_places=places).from_(flats=origin)

    def with_each_stack(self, change: Callable[[Stack], Stack]) -> "Scan":
        flats, darks = (each and change(each) for each in (self.flats, self.darks))
        return replace(self, stack=change(self.stack), flats=flats, darks=darks)

    def facts(self) -> dict[str, str]:
        views, rows, bins = self.stack.shape
        angles = "none found; pass --angles FILE or --angle-range FIRST LAST"
        if self.angles is not None:
            degrees = np.degrees(self.angles)
            step = np.median(np.diff(np.sort(degrees))) if views > 1 else 0
            angles = (
                f"{views} from {degrees.min():.6g} to {degrees.max():.6g} degrees, "
                f"about {step:.4g} apart ({self.angles_from})"
            )
        pixel = f"{self.pixel_size:.6g} {self.unit}" if self.pixel_size else "not given"
        facts = {
            "format": self.format,
            "shape": f"{views} views, {rows} rows, {bins} bins",
            "angles": angles,
            "signal": self.signal,
            "flats": str(self.flats.shape[0]) if self.flats else "none",
            "darks": str(self.darks.shape[0]) if self.darks else "none",
            "pixel": pixel + f", rows {self.aspect:.4g} times that" * (self.aspect != 1),
            "rows": "reversed" if self.stack.order[1] in self.stack.flipped else "as stored",
        }
        if self.channels:
            names = ", ".join(each.name for each in self.channels)
            facts["channels"] = names + "; the last is the guide" * self.has_guide
        if self.stack.order[2] in self.stack.flipped:
            facts["bins"] = "reversed"
        return {k: f"{v} ({self.origins[k]})" if k in self.origins else v for k, v in facts.items()}

    def describe(self) -> str:
        """What was understood, a line for each fact."""
        return as_lines(self.facts())


def as_lines(facts: dict[str, str]) -> str:
    return "\n".join(f"{name:6} {value}" for name, value in facts.items())


def give(notes: Iterable[str]) -> None:
    """As warnings; plain text is one of a file's metadata."""
    for note in notes:
        warn(str(note), getattr(note, "kind", MetadataWarning))


def listed(numbers: Iterable[int], most: int = 8) -> str:
    """Such as "3, 7-12 and 2 more"."""
    numbers = np.array(sorted(numbers))
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    text = ", ".join(f"{run[0]}" + f"-{run[-1]}" * (len(run) > 1) for run in runs[:most])
    return text + f" and {sum(map(len, runs[most:]))} more" * (len(runs) > most)
