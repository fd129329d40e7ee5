"""Opens a scan: its axes, its angles, its flats and its darks."""

import dataclasses
import functools
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from torch_agtv import checks
from torch_agtv.scans import reading
from torch_agtv.scans.reading import channels, handedness, mdoc, units
from torch_agtv.scans.reading.angles import beside, with_angles
from torch_agtv.scans.scan import SIGNALS, Scan, give
from torch_agtv.scans.stack import ArraySource, Stack, check_real, stored_shape
from torch_agtv.warnings import FlatFieldWarning

TILT_AXES = ("vertical", "horizontal", "header")
_AXES = ("views", "rows", "bins")


def open_scan(
    source: Any,
    *,
    angles: Any = None,
    angle_range: tuple[float, float] | None = None,
    radians: bool = False,
    signal: str | None = None,
    dataset: str | None = None,
    axes: str | None = None,
    tilt_axis: str | float = "vertical",
    flats: Any = None,
    darks: Any = None,
    mirror: bool | None = None,
    guide: Any = None,
) -> Scan:
    """Read a scan's description; the projections stay on disk until they are needed.

    Its `stack` is (views, rows, bins), whatever the stored order, and its `angles` are radians.

    Args:
        source: A file, a folder of numbered images, a scanner's description, or an array. A
            4-D one, or a list of files, holds channels.
        angles: A file or a sequence, in degrees unless `radians`. By default those in the
            scan's file, or in a .tlt, .rawtlt or .mdoc file of the same name; "header" takes
            the first alone.
        angle_range: The first and the last of evenly spaced angles.
        signal: "counts", "transmission", "integrals" or "bright-field". By default "counts" if
            there are flats, and "integrals" if not, unless the values are plainly counts.
        dataset: The projections' name in an HDF5 file.
        axes: The stored order, if not "views,rows,bins" or, for one sinogram, "views,bins".
            "channels" may stand anywhere among them, and by default comes first.
        tilt_axis: "horizontal" if each slice is a column of the images. Or the axis's angle in
            degrees, with IMOD's sign, by which the views are turned; "header" takes the file's.
        flats: Open-beam images, given as `source` is or as "FILE:DATASET"; of another scan, its
            flats. Likewise `darks`.
        mirror: Reverse the rows, which gives the volume of the other handedness.
        guide: A clean series of the same views, such as HAADF beside element maps, given as
            `flats` are. It is aligned for all channels, and solved with them, but not kept.

    Examples:
        >>> import torch
        >>> from torch_agtv import scans
        >>> scan = scans.open_scan(torch.rand(20, 4, 32), angle_range=(0, 171))
        >>> scan.stack.shape, scan.signal
        ((20, 4, 32), 'integrals')
    """
    if isinstance(tilt_axis, str):
        checks.one_of("tilt_axis", tilt_axis, TILT_AXES)
    else:
        tilt_axis = checks.finite("tilt_axis", tilt_axis)
    reading_of = functools.partial(_with_fields, signal=signal, flats=flats, darks=darks)
    found: list[tuple[Scan, Path | None, str | None]] = []
    is_list = isinstance(source, list | tuple) and bool(source) and all(map(_is_stack, source))
    for number, each in enumerate(source if is_list else [source], 1):
        path = Path(each).absolute() if _is_path(each) else None
        scan = reading_of(_with_mdoc(_read(each, dataset, "views"), path))
        own, order = channels.split(scan, axes)
        name = path.stem if path else str(number)
        found += [(one, path, order) for one in own or [dataclasses.replace(scan, name=name)]]
    if guide is not None:
        scan = reading_of(dataclasses.replace(_named(guide, "views"), name="guide"))
        found.append((scan, *found[0][1:]))

    scans: list[Scan] = []
    for scan, path, order in found:
        scan = _oriented(scan, order, tilt_axis, mirror, signal)
        try:
            scan = with_angles(scan, path, angles, angle_range, radians)
        finally:  # they may explain an error
            give(note for note in scan.notes if not any(note in each.notes for each in scans))
        if scans and scan.angles is None and scans[0].shares_views(scan):
            scan = dataclasses.replace(scan, angles=scans[0].angles)
        scans.append(scan)
    if guide is not None:
        return channels.joined(scans[:-1], scans[-1])
    return channels.joined(scans, None) if own or len(scans) > 1 else scans[0]


def _with_fields(scan: Scan, signal: str | None, flats: Any, darks: Any) -> Scan:
    if flats is not None or signal is not None:  # that settles the doubts about the flats
        others = (
            note for note in scan.notes if getattr(note, "kind", None) is not FlatFieldWarning
        )
        scan = dataclasses.replace(scan, notes=tuple(others))
    for role, given in (("flats", flats), ("darks", darks)):
        scan = scan if given is None else _with_field(scan, role, given)
    return scan


def _oriented(
    scan: Scan, axes: str | None, tilt_axis: str | float, mirror: bool | None, signal: str | None
) -> Scan:
    """As (views, rows, bins), with what its values are."""
    if scan.holds_sinograms and axes is None:
        axes, scan = (
            "rows,views,bins",
            scan.noting(
                "the files are named as sinograms, so each is taken as a row; if they are "
                "views, pass --axes views,rows,bins"
            ),
        )
    order = _order(axes, tilt_axis == "horizontal", scan.stack)
    stack = scan.stack.turned(order)
    flats, darks = (
        _matching(role, getattr(scan, role), order, stack) for role in ("flats", "darks")
    )
    scan = dataclasses.replace(scan, stack=stack, flats=flats, darks=darks)
    scan = handedness.oriented(scan, tilt_axis, mirror)
    why = "there are flats" if flats else "the scanner's are" if scan.cone else None
    scan = scan.from_(signal="as given" if signal else why or "assumed")
    scan = dataclasses.replace(scan, signal=signal or ("counts" if why else "integrals"))
    checks.one_of("signal", scan.signal, SIGNALS)
    return scan


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def _is_stack(value: Any) -> bool:
    return _is_path(value) or getattr(value, "ndim", 0) == 3


def _named(given: Any, role: str) -> Scan:
    """A source, or "FILE:DATASET"."""
    is_new = _is_path(given) and not Path(given).exists()
    parts = re.fullmatch(r"(..+?)::?(.+)", os.fspath(given)) if is_new else None
    return _read(parts[1], parts[2], role) if parts else _read(given, None, role)


def _read(source: Any, dataset: str | None, role: str) -> Scan:
    if _is_path(source):
        return reading.read(Path(source).absolute(), dataset, role)
    array = np.asarray(source.detach().cpu() if hasattr(source, "detach") else source)
    check_real("the array", array.dtype)
    return Scan(Stack.of(ArraySource(array.reshape(stored_shape("the array", array.shape)))))


def _with_mdoc(scan: Scan, path: Path | None) -> Scan:
    """An .mdoc describes the raw views, so it only speaks for a stack of its own name and size."""
    if path is None or path.suffix.lower() == ".ali":
        return scan
    is_input, stem = path.suffix.lower() == ".mdoc", path.name.removesuffix(".gz")
    nearby = beside(path, (".mdoc",)) if "MRC" in scan.format else []
    for each in [path] if is_input else [p for p in nearby if p.stem in (stem, Path(stem).stem)]:
        labels = mdoc.labels(each)
        is_raw = labels.size in (None, scan.stack.shape[:0:-1])
        if is_raw and not scan.pixel_size:
            scan = units.with_pixel(scan, labels.angstroms, None, "A", each.name)
        if (is_raw or is_input) and scan.axis_angle is None:
            scan = dataclasses.replace(scan, axis_angle=labels.axis)
    return dataclasses.replace(scan, files=(*scan.files, path)) if is_input else scan


def _with_field(scan: Scan, role: str, given: Any) -> Scan:
    extra, name = _named(given, role), os.fspath(given) if _is_path(given) else "as given"
    if role == "flats" and extra.darks and not scan.darks:
        scan = scan.with_field("darks", _like_the_views(scan, extra.darks), name)
    if not getattr(extra, role) and extra.own_angles and np.ptp(extra.own_angles.degrees) > 10:
        scan = scan.noting(
            f"{name} looks like a scan without {role}, yet its views are used as {role}; check it",
            FlatFieldWarning,
        )
    scan = scan.with_field(role, _like_the_views(scan, getattr(extra, role) or extra.stack), name)
    return dataclasses.replace(scan, files=scan.files + extra.files)


def _like_the_views(scan: Scan, field: Stack) -> Stack:
    """A detector that is marked as flipped took the flats too, whatever their own file says."""
    is_marked = scan.format.startswith("HDF5")
    return dataclasses.replace(field, flipped=scan.stack.flipped) if is_marked else field


def _order(axes: str | None, horizontal: bool, stack: Stack) -> tuple[int, ...]:
    single = stack.shape[0] == 1
    names = axes.replace(" ", "").split(",") if axes else list(_AXES[:: 2 if single else 1])
    names = ["rows", *names] if single and len(names) == 2 else names
    if sorted(names) != sorted(_AXES):
        raise ValueError(
            f"axes is {axes!r}; list views, rows and bins in their stored order, without rows for "
            "a single sinogram"
        )
    views, rows, bins = map(names.index, _AXES)
    if horizontal and single:
        raise ValueError("one sinogram has no tilt axis; to swap its axes, pass axes bins,views")
    return (views, bins, rows) if horizontal else (views, rows, bins)


def _matching(name: str, field: Stack | None, order: tuple[int, ...], stack: Stack) -> Stack | None:
    """Flats and darks are stored as the projections are, or as plain frames."""
    if field is None:
        return None
    for each in (order, (0, 1, 2), (0, 2, 1)):
        if field.turned(each).shape[1:] == stack.shape[1:]:
            return field.turned(each)
    raise ValueError(f"the {name} have shape {field.shape}, but the views are {stack.shape[1:]}")
