"""Everything that decides a volume's values, apart from the scan itself."""

import functools
import os
import re
from dataclasses import dataclass
from typing import Any

from torch_agtv import checks, migration
from torch_agtv.fitting import terms
from torch_agtv.geometry import as_shape
from torch_agtv.scans.scan import ANGSTROMS
from torch_agtv.scans.stack import LONGEST_SIDE
from torch_agtv.solver import data_terms

MODELS = ("default", "paper", "pretrained", "fbp")
DTYPES = ("float32", "uint16")
DOSE_KINDS = ("own", "before", "after")
DATA_TERMS = tuple(data_terms.NAMED)
BEAMS = ("parallel", "fan", "cone")
LAYOUTS = ("xz", "xy")
STEEPEST_AXIS_TILT = 60  # degrees
_NOT_WITH_VECTORS = (
    "pitch",
    "lamino_angle",
    "source_distance",
    "center",
    "center_row",
    "axis_tilt",
    "reverse",
    "pretilt",
)
_NOT_WITH_FBP = ("strength", "lam", "gamma", "data_term", "upper")
_TUNABLE = ("background", "strength")


def _taking_aliases(kind: Any) -> Any:
    """Lets the constructor, `dataclasses.replace` and pickles use a field's released name."""
    construct = kind.__init__

    @functools.wraps(construct)
    def __init__(self: Any, **given: Any) -> None:
        construct(self, **migration.renamed(given))

    kind.__init__ = __init__
    kind.__setstate__ = lambda self, state: self.__dict__.update(migration.renamed(state))
    return kind


@_taking_aliases
@dataclass(frozen=True, kw_only=True)
class Settings:
    """All that decides a volume's values. Bins and rows are counted as stored, before binning.

    Each is a flag of `agtv reconstruct`. Lengths are in the unit of `pixel_size`, or else in bins.

    Attributes:
        center: The bin of the rotation axis, counted from 0; estimated from the data if None.
        axis_tilt: The rotation axis's, in degrees, positive if its bin rises with the row; `center`
            is then that of the middle row. Estimated if both are None. `lean` is an alias.
        half_acquisition: Whether to widen the image to all that a full turn about an axis near
            the detector's end sees; detected from the data if None.
        check_frames: Leave out bad frames, repair zingers in flats, and interpolate flats.
        rows: (start, stop) of the rows to reconstruct; None at either end means all.
        every: Use every such view.
        binning: Average this many rows and bins.
        background: A level to subtract from the stored values, or "auto" to take it from the
            detector's ends after the logarithm.
        stripes: Remove stripes, which become rings, up to about this many bins wide.
        despike: Also repair single pixels that stand far out from their neighbours.
        truncated: Whether the sample is wider than the detector; detected from the data if None.
        thickness: The image's height in bins; by default as its width, which is the detector's.
        pixel_size: A bin's width. If given, distances are in its unit, and values are per it.
        unit: The name of that unit: "A", "nm", "um", "mm", "cm" or "m".
        source_distance: From the source to the axis, for a fan beam.
        det_distance: From the axis to the detector, for a fan beam.
        model: "default", "paper", "pretrained", or the path of a saved state dict. "fbp" gives
            filtered backprojection alone.
        strength: The regularisation strength, which scales λ and γ; "auto" tunes it on a few rows.
        lam: λ, in place of the automatic one; likewise `gamma`.
        nonnegative: By default on, except for bright-field data and the paper's model.
        data_term: "l2", "huber" for outlying rays, or "poisson" for counts; by default the model's.
        upper: The largest value that a voxel may have, in the volume's own unit.
        dims: 3 joins the slices in one graph; 2 solves each alone.
        memory: The GB that solving a slab may take, which sets its rows. By default a slab keeps 24
            rows, or as many as fit in 7 GB.
        alignment: IMOD's .xf or AreTomo's .aln file, to apply to the views.
        alignment_scale: Multiplies an .xf file's shifts, if it is for another binning; detected
            from the data if None.
        align: Align the views first, without markers.
        exclude_views: Numbers from 1, as in IMOD: a sequence, or text such as "1-3,41".
        dose: For dose weighting, in e/Å²: that of each tilt, a file, or "mdoc" for the scan's own.
        voltage: In kV, for dose weighting; by default the .mdoc's, or 300.
        low_dose: Whether the views are nearly all noise, and the sample a slab; detected from
            signed data if None.
        halves: Also make two independent volumes: from alternate views if True, or from these two
            stacks.
        layout: "xz" keeps (rows, height, width); "xy" gives sections as IMOD shows them.
        beam: "parallel", "fan" or "cone"; by default the scanner's, or a fan if there are
            distances.
        center_row: The row that a cone's orbit meets; by default the scanner's or the middle one,
            unless the views plainly show another.
        reverse: Whether a cone's sample turns against its angles; detected from the data if None.
        vectors: A text or .npy file with each view's vectors, as `VectorRadon` takes them. They
            replace the angles and the distances, and `pixel_size` is then a voxel's side.
        pitch: How far a helix's source moves toward later rows while the angles grow by a turn.
        lamino_angle: In degrees, of the beam out of the plane in which a plate turns; positive if
            the source is on the side of the later rows. `thickness` is then the plate's.
        volume_shape: (slices, height, width) in voxels, with any of those three.
        calibrate: Fit the scanner's flaws: True for all that it can have, or the terms' names.
        columns: (start, stop) of the bins to use; None at either end means all.
        pretilt: A lamella's, in degrees. It is added to the tilts, which levels the volume.
            Measured if None, and applied with `align`, or if `thickness` would cut the lamella.
        dose_kind: What a dose file holds: each view's "own" dose, or the accumulated one "before"
            or "after" it; detected from the file if None.
        paganin: The sample's δ/β, for Paganin's phase retrieval.
        energy: The beam's, in keV, for `paganin`.
        propagation: From the sample to the detector, in mm, for `paganin`; by default
            `det_distance`.
        dtype: "float32", or "uint16" with one scale for the volume, which the record gives.
        channels: Solve the scan's channels together. One stack is cut into this many frames, or if
            True into half turns, which for a fan or a cone are whole ones.

    Examples:
        >>> from torch_agtv import scans
        >>> scans.Settings(binning=2, rows=(100, 120), calibrate="rings,shifts").calibrate
        ('shifts', 'rings')
    """

    center: float | None = None
    rows: tuple[int | None, int | None] = (None, None)
    every: int = 1
    binning: int = 1
    background: float | str | None = None
    stripes: int = 0
    despike: bool = False
    truncated: bool | None = None
    thickness: int | None = None
    pixel_size: float | None = None
    unit: str | None = None
    source_distance: float | None = None
    det_distance: float | None = None
    model: str = "default"
    strength: float | str | None = None
    lam: float | None = None
    gamma: float | None = None
    nonnegative: bool | None = None
    dims: int = 3
    memory: float | None = None
    axis_tilt: float | None = None
    half_acquisition: bool | None = None
    check_frames: bool = True
    alignment: str | None = None
    alignment_scale: float | None = None
    align: bool = False
    exclude_views: Any = ()
    dose: float | str | None = None
    voltage: float | None = None
    low_dose: bool | None = None
    halves: Any = False
    layout: str = "xz"
    beam: str | None = None
    center_row: float | None = None
    reverse: bool | None = None
    data_term: str | None = None
    upper: float | None = None
    vectors: str | None = None
    pitch: float | None = None
    lamino_angle: float | None = None
    volume_shape: tuple[int, ...] | None = None
    calibrate: Any = False
    columns: tuple[int | None, int | None] = (None, None)
    pretilt: float | None = None
    dose_kind: str | None = None
    paganin: float | None = None
    energy: float | None = None
    propagation: float | None = None
    dtype: str = "float32"
    channels: bool | int = False

    def __post_init__(self) -> None:
        rules = {
            ("every", "binning", "thickness", "dims"): checks.whole,
            ("stripes",): lambda name, value: checks.whole(name, value, least=0),
            ("center", "background", "axis_tilt", "center_row", "upper"): checks.finite,
            ("pitch", "lamino_angle", "pretilt"): checks.finite,
            ("paganin", "energy", "propagation"): checks.positive,
            (
                "pixel_size",
                "source_distance",
                "memory",
                "alignment_scale",
                "voltage",
            ): checks.positive,
            ("det_distance", "strength", "lam", "gamma"): lambda name, value: checks.positive(
                name, value, or_zero=True
            ),
        }
        for names, check in rules.items():
            for name in names:
                value = getattr(self, name)
                if value is not None and not (name in _TUNABLE and value == "auto"):
                    object.__setattr__(self, name, check(name, value))
        for name in ("rows", "columns"):
            ends = getattr(self, name)
            start, stop = (None if end is None else checks.whole(name, end, 0) for end in ends)
            object.__setattr__(self, name, (start, stop))
        object.__setattr__(self, "dtype", getattr(self.dtype, "__name__", str(self.dtype)))
        checks.one_of("dtype", self.dtype, DTYPES)
        object.__setattr__(self, "model", os.fspath(self.model))
        checks.one_of("dims", self.dims, (2, 3))
        if abs(self.axis_tilt or 0) > STEEPEST_AXIS_TILT:
            raise ValueError(f"axis_tilt is {self.axis_tilt:g} degrees; check it, and --tilt-axis")
        if self.strength == "auto" and self.gamma is not None:
            raise ValueError("strength 'auto' tunes the automatic gamma; leave out one of the two")
        if self.unit is not None:
            checks.one_of("unit", self.unit, ANGSTROMS)
        if self.unit is not None and self.pixel_size is None and self.vectors is None:
            raise ValueError("unit names the unit of pixel_size; give that too")
        if (self.source_distance is None) != (self.det_distance is None):
            raise ValueError("a fan or a cone needs both source_distance and det_distance")
        checks.one_of("beam", self.beam or "parallel", BEAMS)
        if self.beam == "parallel" and self.source_distance is not None:
            raise ValueError("a parallel beam has no source_distance; leave it out")
        self._check_model()
        self._check_tilt_series()
        self._check_trajectory()
        self._check_phase()
        self._check_channels()
        object.__setattr__(self, "calibrate", _term_names(self.calibrate))

    def _check_channels(self) -> None:
        if isinstance(self.channels, str | os.PathLike | list | tuple):
            raise TypeError("channels is True, or a number of frames; give open_scan the stacks")
        if not isinstance(self.channels, bool):
            object.__setattr__(self, "channels", checks.whole("channels", self.channels, least=2))
        if self.channels and (self.halves or self.low_dose or self.model == "paper"):
            raise ValueError(
                "channels cannot go with halves, low_dose or the paper's model; leave those out"
            )

    def _check_phase(self) -> None:
        if self.paganin is None and (self.energy or self.propagation):
            raise ValueError("energy and propagation are for phase retrieval; give paganin too")
        if self.paganin is not None and self.energy is None:
            raise ValueError("phase retrieval needs the beam's energy; pass --energy in keV")

    def _check_trajectory(self) -> None:
        if not isinstance(self.vectors, str | os.PathLike | None):
            raise TypeError("vectors names a file; write them with numpy.save, and give its path")
        object.__setattr__(self, "vectors", self.vectors and os.fspath(self.vectors))
        if self.volume_shape is not None:
            object.__setattr__(self, "volume_shape", as_shape(self.volume_shape, 3))
        if abs(self.lamino_angle or 0) >= 90:
            raise ValueError(f"lamino_angle is {self.lamino_angle:g}; give degrees from -90 to 90")
        unused = _NOT_WITH_VECTORS * (self.vectors is not None)
        if given := [name for name in unused if getattr(self, name) is not None]:
            raise ValueError(f"vectors describe the whole geometry; leave out {', '.join(given)}")
        tilt_series = self.align or self.alignment or self.dose or self.low_dose
        if self.has_trajectory and (tilt_series or self.dims == 2):
            raise ValueError(
                "vectors, pitch and lamino_angle cannot go with align, alignment, dose, low_dose "
                "or dims 2; leave those out"
            )

    def _check_model(self) -> None:
        checks.one_of("data_term", self.data_term or "l2", DATA_TERMS)
        if self.upper is not None and self.upper <= 0 and self.nonnegative is not False:
            raise ValueError(
                f"upper is {self.upper:g}, which leaves no room above zero; give the largest value "
                "that a voxel may have, or pass --no-nonnegative too"
            )
        if self.data_term == "poisson" and self.background == "auto":
            raise ValueError("counts cannot have a background subtracted; leave out background")
        unused = _NOT_WITH_FBP * (self.model == "fbp")
        if given := [name for name in unused if getattr(self, name) is not None]:
            raise ValueError(f"FBP has no prior and no data term; leave out {', '.join(given)}")
        if self.model == "paper" and (self.upper is not None or self.data_term == "poisson"):
            raise ValueError("the paper's model has no bound or Poisson term; use the default one")

    def _check_tilt_series(self) -> None:
        checks.one_of("layout", self.layout, LAYOUTS)
        object.__setattr__(self, "exclude_views", _view_numbers(self.exclude_views))
        for name in ("alignment", "dose"):
            if isinstance(value := getattr(self, name), os.PathLike):
                object.__setattr__(self, name, os.fspath(value))
        if not isinstance(self.dose, str):
            checks.store(self, "dose", checks.positive)
        checks.one_of("dose_kind", self.dose_kind or "own", DOSE_KINDS)
        if self.dose_kind and not isinstance(self.dose, str):
            raise ValueError("dose_kind says what a dose file holds; give that file as the dose")
        if abs(self.pretilt or 0) >= 90:
            raise ValueError(f"pretilt is {self.pretilt:g}; give degrees from -90 to 90")
        if not isinstance(self.halves, bool):
            paths = () if isinstance(self.halves, str | os.PathLike) else tuple(self.halves)
            if len(paths) != 2:
                raise ValueError("halves takes two stacks, or none for alternate views")
            object.__setattr__(self, "halves", tuple(map(os.fspath, paths)))
        if self.align and self.alignment is not None:
            raise ValueError("give either an alignment or align, not both")
        if self.alignment_scale is not None and self.alignment is None:
            raise ValueError("alignment_scale scales a file's shifts; give the alignment too")
        if self.align and self.center is not None:
            raise ValueError("align puts the axis in the middle; leave out center")
        if self.source_distance is not None and (self.align or self.low_dose):
            raise ValueError("align and low_dose are for parallel beams; leave out the distances")
        if self.low_dose and not self.allows_low_dose:
            raise ValueError(
                "low_dose has its own signed model in three dimensions; leave out model, lam, "
                "gamma, nonnegative, data_term, upper and dims"
            )

    @property
    def has_trajectory(self) -> bool:
        """Whether the scan is other than a circle about the axis."""
        return self.vectors is not None or bool(self.pitch or self.lamino_angle)

    @property
    def lean(self) -> float | None:
        return self.axis_tilt

    @property
    def allows_low_dose(self) -> bool:
        own = self.lam is None and self.gamma is None and not self.nonnegative
        own = own and self.data_term in (None, "l2") and self.upper is None
        own = own and not self.has_trajectory
        return own and self.model == "default" and self.dims == 3 and self.source_distance is None


def _term_names(given: Any) -> bool | tuple[str, ...]:
    if given is None or isinstance(given, bool):
        return bool(given)
    kinds = terms.kinds_of(given)
    if not set(kinds) <= set(terms.NAMED.values()):
        raise TypeError("a file's calibration takes names; pass a term of your own to calibrate()")
    return tuple(kind.name for kind in kinds)


def _view_numbers(given: Any) -> tuple[int, ...]:
    if not isinstance(given, str):
        many = given if hasattr(given, "__iter__") else [given]
        return tuple(sorted({checks.whole("exclude_views, which counts from 1,", n) for n in many}))
    found: list[int] = []
    for part in re.sub(r"\s*-\s*", "-", given).replace(",", " ").split():
        ends = sorted(map(int, part.split("-"))) if re.fullmatch(r"\d+(-\d+)?", part) else None
        if ends is None or ends[-1] > LONGEST_SIDE:
            raise ValueError(f"exclude_views has {part!r}; list views from 1, such as 1-3,41")
        found += range(ends[0], ends[-1] + 1)
    return _view_numbers(found)
