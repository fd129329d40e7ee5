"""Opens a scan: its axes, its angles, its flats and its darks."""

import dataclasses
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from torch_agtv import checks
from torch_agtv.scans import reading
from torch_agtv.scans.reading.angle_files import read_angles
from torch_agtv.scans.scan import SIGNALS, Scan
from torch_agtv.scans.stack import ArraySource, Stack, as_three, check_real

_BESIDE = (".tlt", ".rawtlt", ".mdoc")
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
    tilt_axis: str = "vertical",
    flats: Any = None,
    darks: Any = None,
) -> Scan:
    """Read a scan's description; the projections stay on disk until they are needed.

    Args:
        source: A file, a folder of numbered TIFF files, or an array.
        angles: A file or a sequence, in degrees unless `radians`. By default those in the
            scan's file, or in a .tlt, .rawtlt or .mdoc file of the same name.
        angle_range: The first and the last of evenly spaced angles.
        signal: "counts", "transmission", "integrals" or "bright-field". By default "counts" if
            there are flats, and "integrals" if not.
        dataset: The projections' name in an HDF5 file.
        axes: The stored order, if not "views,rows,bins" or, for one sinogram, "views,bins".
        tilt_axis: "horizontal" if each slice is a column of the images.
        flats: Open-beam images, given as `source` is; likewise `darks`.
    """
    checks.one_of("tilt_axis", tilt_axis, ("vertical", "horizontal"))
    scan = _read(source, dataset)
    fields = {"flats": scan.flats, "darks": scan.darks}
    for name, given in (("flats", flats), ("darks", darks)):
        if given is not None:
            extra = _read(given, None)
            fields[name] = extra.stack
            scan = dataclasses.replace(scan, files=scan.files + extra.files)
    order = _order(axes, tilt_axis, scan.stack)
    stack = scan.stack.turned(order)
    for name, field in fields.items():
        if field is not None:
            fields[name] = _matching(name, field, order, stack)
    signal = signal or ("counts" if fields["flats"] else scan.signal)
    checks.one_of("signal", signal, SIGNALS)
    scan = dataclasses.replace(
        scan, stack=stack, signal=signal, flats=fields["flats"], darks=fields["darks"]
    )
    scan = _with_angles(scan, source, angles, angle_range, radians)
    if scan.angles is not None:
        _check_angles(scan.angles, scan.angles_from, stack.shape)
    return scan


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def _read(source: Any, dataset: str | None) -> Scan:
    if _is_path(source):
        return reading.read(Path(source).absolute(), dataset)
    array = np.asarray(source.detach().cpu() if hasattr(source, "detach") else source)
    check_real("the array", array.dtype)
    return Scan(Stack(ArraySource(array.reshape(as_three("the array", array.shape)))))


def _order(axes: str | None, tilt_axis: str, stack: Stack) -> tuple[int, ...]:
    single = stack.shape[0] == 1
    names = axes.replace(" ", "").split(",") if axes else list(_AXES[:: 2 if single else 1])
    names = ["rows", *names] if single and len(names) == 2 else names
    if sorted(names) != sorted(_AXES):
        raise ValueError(
            f"axes is {axes!r}; list views, rows and bins in their stored order, without rows for "
            "a single sinogram"
        )
    views, rows, bins = map(names.index, _AXES)
    if tilt_axis == "horizontal" and single:
        raise ValueError("one sinogram has no tilt axis; to swap its axes, pass axes bins,views")
    return (views, bins, rows) if tilt_axis == "horizontal" else (views, rows, bins)


def _matching(name: str, field: Stack, order: tuple[int, ...], stack: Stack) -> Stack:
    """Flats and darks are stored as the projections are, or as plain frames."""
    for each in (order, (0, 1, 2), (0, 2, 1)):
        if field.turned(each).shape[1:] == stack.shape[1:]:
            return field.turned(each)
    raise ValueError(f"the {name} have shape {field.shape}, but the views are {stack.shape[1:]}")


def _beside(path: Path) -> Path | None:
    folder = path if path.is_dir() else path.parent
    nearby = {each.name.lower(): each for each in (*path.parent.iterdir(), *folder.iterdir())}
    stems = (path.stem.lower(), path.name.lower())
    names = [stem + ending for ending in _BESIDE for stem in stems]
    return next((nearby[name] for name in names if name in nearby), None)


def _with_angles(
    scan: Scan, source: Any, angles: Any, angle_range: tuple[float, float] | None, radians: bool
) -> Scan:
    if angles is not None and angle_range is not None:
        raise ValueError("give either the angles or their range, not both")
    if angle_range is not None:
        angles = np.linspace(*angle_range, scan.stack.shape[0])
    # A file beside an MRC stack is the outcome of its alignment, so it outranks the header.
    if angles is None and _is_path(source) and (scan.angles is None or "MRC" in scan.format):
        angles = _beside(Path(source).absolute())
    if angles is None:
        if radians and scan.angles is not None and 2 * np.pi > np.ptp(np.degrees(scan.angles)) / 2:
            return dataclasses.replace(scan, angles=np.degrees(scan.angles))
        return scan
    if _is_path(angles):
        path = Path(angles).absolute()
        values, files = read_angles(path, radians), (*scan.files, path)
        return dataclasses.replace(scan, angles=values, angles_from=path.name, files=files)
    values = np.asarray(angles, float).ravel()
    return dataclasses.replace(
        scan, angles=values if radians else np.radians(values), angles_from="as given"
    )


def _check_angles(angles: np.ndarray, origin: str, shape: tuple[int, int, int]) -> None:
    if len(angles) != shape[0]:
        cure = "give one angle for each view"
        if len(angles) in shape[1:]:
            cure = "if the views are not the first axis, say so with --axes"
        raise ValueError(f"there are {len(angles)} angles ({origin}) for {shape[0]} views; {cure}")
    if not np.isfinite(angles).all():
        raise ValueError(f"the angles ({origin}) include NaN or infinity; give them with --angles")
    span = np.degrees(np.ptp(angles))
    if span == 0:
        raise ValueError(f"the angles ({origin}) are all equal; give the real ones with --angles")
    if span <= 2 * np.pi + 1e-3:
        warnings.warn(
            f"the angles ({origin}) span only {span:.3g} degrees; if they are radians, pass "
            "--radians",
            stacklevel=3,
        )
