"""Gives each view its angle, where the user, the scan and the files beside it may all have one."""

import contextlib
import dataclasses
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from torch_agtv.scans.reading.angle_files import load_angles
from torch_agtv.scans.scan import Angles, Scan, listed
from torch_agtv.warnings import HandednessWarning

_BESIDE = (".tlt", ".rawtlt", ".mdoc")
_ETOMO = re.compile(r"(_(pre)?ali|_orig|_fixed|_st|_ctfcorr|_erase|_filt|_bin\d+|\.[a-z]+)+$")
_MOST_RADIANS = 1e7  # a stage that has turned for days counts less
_SAME = 0.5  # degrees
_REFINED = 3.0  # the most that an alignment moves a tilt, beyond an offset of them all


def beside(path: Path, endings: tuple[str, ...] = _BESIDE) -> list[Path]:
    """The files that go with a scan by their names, the refined tilts first."""
    folder = path if path.is_dir() else path.parent
    nearby = {each.name.lower(): each for each in (*path.parent.iterdir(), *folder.iterdir())}
    name = Path(path.name.lower().removesuffix(".gz"))
    series = _ETOMO.sub("", name.stem)
    stems = (name.stem, name.name, path.name.lower(), series, f"{series}.mrc", f"{series}.st")
    names = dict.fromkeys(stem + ending for ending in endings for stem in stems)
    return [nearby[name] for name in names if name in nearby]


def with_angles(
    scan: Scan, path: Path | None, given: Any, span: tuple[float, float] | None, radians: bool
) -> Scan:
    if given is not None and span is not None:
        raise ValueError("give either the angles or their range, not both")
    scan = dataclasses.replace(scan, angles_given=given is not None or span is not None)
    own, views, file = scan.own_angles, scan.stack.shape[0], None
    named = own if own and own.origin == "the file names" else None
    own = None if own and own.unit == "unknown" else own
    if isinstance(given, str) and given == "header" and not Path(given).exists():
        if (chosen := own) is None:
            raise ValueError("the scan's own file holds no angles; name a file with --angles")
    elif span is not None or given is not None:
        if span is not None:
            count = views if scan.places is None else scan.places[-1] + 1
            chosen = Angles(np.linspace(*span, count), "as given")
            if scan.first_number and not own:
                scan = scan.noting(
                    f"the files' numbers begin at {scan.first_number}; if earlier ones are "
                    "missing, the range must start at this one's angle"
                )
        elif isinstance(given, str | os.PathLike):
            chosen = load_angles(file := Path(given).absolute())
        else:
            chosen = Angles(np.asarray(given, float).ravel(), "as given")
        scan, chosen = _in_unit(scan, _present(scan, chosen), radians)
        scan, chosen = _against_own(scan, chosen, named or own, span is not None)
        return _checked(scan, chosen, file)
    else:
        scan, chosen, file = _found(scan, own, _companions(scan, path), radians)
    return scan if chosen is None else _checked(*_in_unit(scan, chosen, radians), file)


def _companions(scan: Scan, path: Path | None) -> list[Path]:
    if path is None or scan.cone:
        return []
    if path.suffix.lower() != ".mdoc":
        return beside(path)
    return [] if scan.files[0] == path else [*beside(scan.files[0], _BESIDE[:-1]), path]


def _present(scan: Scan, angles: Angles) -> Angles:
    """Without those of the files that are missing from a series."""
    if scan.places is None or len(angles.values) != scan.places[-1] + 1:
        return angles
    return dataclasses.replace(angles, values=angles.values[scan.places])


def _in_unit(scan: Scan, angles: Angles, radians: bool) -> tuple[Scan, Angles]:
    finite = angles.values[np.isfinite(angles.values)]
    span = np.ptp(finite) if len(finite) else 0
    narrow = 0 < span <= 2 * np.pi + 1e-3 and angles.unit != "radians"
    if radians and angles.unit == "degrees" and span > 4 * np.pi:
        note = f"the angles ({angles.origin}) say that they are degrees, so --radians is ignored"
        return scan.noting(note), angles
    if narrow and not radians:
        radians, said = angles.unit is None and span > 1, f"the angles ({angles.origin}) span only"
        scan = scan.noting(
            f"{said} {span:.3g}, so they are taken as radians; pass --radians to confirm it"
            if radians
            else f"{said} {span:.3g} degrees; if they are radians, pass --radians"
        )
    return scan, dataclasses.replace(angles, unit="radians") if radians else angles


def _relation(first: Angles, second: Angles) -> str:
    a, b = first.degrees, second.degrees
    if len(a) != len(b):
        return "count"
    if np.abs(a - b).max() <= _SAME:
        return "same"
    if np.ptp(a - b) <= 2 * _REFINED and np.ptp(a - b) < np.ptp(a + b):
        reordered = np.abs(np.sort(a) - np.sort(b)).max() < 0.01
        return "order" if reordered else "refined"
    if np.ptp(a + b) <= 2 * _REFINED:
        return "sign"
    return "order" if np.ptp(np.sort(a) - np.sort(b)) <= 2 * _REFINED else "values"


def _differ(first: Angles, second: Angles, relation: str) -> str:
    how = {
        "count": f"differ in number, {len(first.values)} and {len(second.values)}",
        "sign": "turn in opposite directions, which mirrors the volume",
        "order": "are in different orders",
    }
    starts = (", ".join(f"{v:.4g}" for v in each.degrees[:3]) for each in (first, second))
    return (
        f"the angles of {first.origin} ({next(starts)}, ...) and of {second.origin} "
        f"({next(starts)}, ...) {how.get(relation, 'differ')}"
    ).replace("of as given", "that were given")


def _against_own(
    scan: Scan, given: Angles, own: Angles | None, is_range: bool
) -> tuple[Scan, Angles]:
    """The user's word stands, but a file's name says which of the given angles is its own."""
    if own is None or len(given.values) != scan.stack.shape[0] or not np.ptp(own.values) > 0:
        return scan, given
    own = _in_unit(scan, own, given.unit == "radians" and own.unit is None)[1]
    relation = _relation(given, own)
    if relation in ("same", "count") or (relation == "refined" and not is_range):
        return scan, given
    said = _differ(given, own, relation)
    if own.origin == "the file names" and relation != "sign":
        ends = [[each.degrees.min(), each.degrees.max()] for each in (given, own)]
        if is_range and np.ptp(ends, axis=0).max() <= _SAME:
            return scan.noting(f"{said}; those of the names are used"), own
        if np.abs(np.sort(given.degrees) - np.sort(own.degrees)).max() <= _SAME:
            values = np.sort(given.values)[own.values.argsort().argsort()]
            given = dataclasses.replace(given, values=values)
            return scan.noting(f"{said}; each file gets the angle in its name"), given
    if own.unit == "unknown":
        return scan, given
    return scan.noting(f"{said}; the first are used"), given


def _found(
    scan: Scan, own: Angles | None, paths: list[Path], radians: bool
) -> tuple[Scan, Angles | None, Path | None]:
    """A file beside an MRC stack is the outcome of its alignment, and outranks the header.

    Programs that sort a stack or drop views keep its header in step, though, and not the .mdoc.
    """
    if not paths:
        return scan, own, None
    outranks = own is None or scan.format.startswith("MRC") or own.origin == "the file names"
    views, misfits = scan.stack.shape[0], []
    for path in paths:
        try:
            other = _present(scan, load_angles(path))
        except ValueError as error:
            if outranks:
                raise
            return scan.noting(f"{error}; the scan's own angles are used"), own, None
        if len(other.values) == views:
            break
        misfits.append(other)
    else:
        other, path, misfits = misfits[0], paths[0], []
    for misfit in misfits:
        scan = scan.noting(
            f"{misfit.origin} has {len(misfit.values)} angles for {views} views, so "
            f"{other.origin} is used"
        )
    if own is None:
        return _against_later(scan, other, paths[paths.index(path) + 1 :]), other, path
    relation = _relation(*(_in_unit(scan, each, radians)[1] for each in (other, own)))
    acquired = path.suffix.lower() == ".mdoc"
    if relation == "same" or (relation == "refined" and outranks and not acquired):
        return (scan, other, path) if outranks else (scan, own, None)
    said, steps = _differ(other, own, relation), np.diff(own.values)
    is_sorted = (steps > 0).all() or (steps < 0).all()
    if relation == "sign" and outranks and not acquired:
        return scan.noting(f"{said}; the first are used"), other, path
    if not outranks or relation == "count" or (relation != "values" and (acquired or is_sorted)):
        return scan.noting(f"{said}; the second are used"), own, None
    raise ValueError(f"{said}; choose with --angles {path.name} or --angles header")


def _against_later(scan: Scan, chosen: Angles, paths: list[Path]) -> Scan:
    """Files of lower rank may be in the order of acquisition, but must not oppose the tilts."""
    for path in paths:
        with contextlib.suppress(ValueError):
            if _relation(chosen, other := load_angles(path)) == "sign":
                said = _differ(chosen, other, "sign")
                cure = f"the first are used, unless you pass --angles {path.name}"
                return scan.noting(f"{said}; {cure}", HandednessWarning)
    return scan


def _checked(scan: Scan, angles: Angles, file: Path | None) -> Scan:
    values, origin, shape = angles.radians, angles.origin, scan.stack.shape
    if len(values) != shape[0]:
        cure = "give one angle for each view"
        if len(values) in shape[1:]:
            cure = "if the views are not the first axis, say so with --axes"
        raise ValueError(f"there are {len(values)} angles ({origin}) for {shape[0]} views; {cure}")
    known = np.isfinite(values)
    if not known.all():
        if origin == "as given" or known.sum() < 2:
            raise ValueError(
                f"the angles ({origin}) include NaN or infinity; give them with --angles"
            )
        before = np.r_[0, known.cumsum()]
        places = None if scan.flat_places is None else before[scan.flat_places]
        scan = dataclasses.replace(scan, stack=scan.stack.only(known), flat_places=places)
        scan = scan.noting(
            f"left out {(~known).sum()} views that have no angle in {origin} "
            f"({listed(np.flatnonzero(~known))})"
        )
    if (largest := np.abs(values[known]).max()) > _MOST_RADIANS:
        raise ValueError(
            f"the angles ({origin}) reach {np.degrees(largest):.3g} degrees, which cannot be; give "
            "the real ones with --angles"
        )
    if np.ptp(values[known]) == 0:
        raise ValueError(f"the angles ({origin}) are all equal; give the real ones with --angles")
    files = (*scan.files, file) if file else scan.files
    return dataclasses.replace(scan, angles=values[known], angles_from=origin, files=files)


def by_angle(wanted: np.ndarray, listed: np.ndarray) -> np.ndarray | None:
    """The place of each of the `wanted` degrees among those `listed`; None if some have none."""
    if len(wanted) == len(listed):
        places = listed.argsort(kind="stable")[wanted.argsort(kind="stable").argsort()]
        return places if np.ptp(listed[places] - wanted) < 6 else None
    places = np.abs(wanted[:, None] - listed).argmin(1)
    near = np.abs(listed[places] - wanted).max() < 0.4 * np.median(np.diff(np.sort(listed)))
    return places if near and len(set(places)) == len(places) else None
