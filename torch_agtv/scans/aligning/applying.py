"""Gives each of a scan's views its row of an alignment file."""

import dataclasses
from pathlib import Path

import numpy as np
from torch import Tensor

from torch_agtv import checks
from torch_agtv.scans.aligning.alignment import Match
from torch_agtv.scans.aligning.matching import Level
from torch_agtv.scans.images import axis_of, upright_size
from torch_agtv.scans.reading import handedness
from torch_agtv.scans.reading.alignment_files import AlignmentFile, load_alignment
from torch_agtv.scans.reading.angle_files import load_angles
from torch_agtv.scans.reading.angles import by_angle
from torch_agtv.scans.scan import Note, Scan, give, listed
from torch_agtv.scans.settings import Settings
from torch_agtv.warnings import AlignmentWarning, HandednessWarning, warn

_SCALES = np.array([each**power for each in (1, 2, 3, 4, 5, 6, 8, 10, 12, 16) for power in (1, -1)])
_LEAST_OVERLAP = 0.05  # of a view, with the frame that it is moved into
_MOST_REFINED = 6.0  # degrees, between the tilts that an alignment moves most either way


def with_file(scan: Scan, settings: Settings) -> tuple[Scan, np.ndarray]:
    """With the file's tilts, and its transforms. Those are NaN for the views that it leaves out."""
    assert settings.alignment is not None
    path, (views, rows, bins) = Path(settings.alignment).absolute(), scan.stack.shape
    file = load_alignment(path)
    origin, scale = path.name, settings.alignment_scale or 1.0
    if file.size is None:
        if (tilts := path.with_suffix(".tlt")).is_file() and not scan.angles_given:
            degrees = load_angles(tilts).degrees
            if len(degrees) == len(file.transforms):
                file, origin = file._replace(degrees=degrees), tilts.name
        places = _xf_places(file, scan, settings)
    else:
        scale, places = settings.alignment_scale or bins / file.size[0], _aln_places(file, views)
        if abs(rows - file.size[1] * bins / file.size[0]) > 2 + 0.005 * rows:
            raise ValueError(
                f"{path.name} is for views of {file.size[0]} x {file.size[1]} pixels, which no "
                f"binning makes {bins} x {rows}; give the stack that was aligned"
            )
    if places is None:
        count = f"{len(file.transforms)} rows" + (f" of {file.size[2]} views" if file.size else "")
        raise ValueError(
            f"{path.name} has {count}, but the stack has {views} views; give the stack that was "
            "aligned, or name the views without a row by --exclude-views"
        )
    transforms = np.full((views, 2, 3), np.nan)
    transforms[places] = file.transforms * [1, 1, scale]
    plain = (transforms == np.eye(2, 3)).all((1, 2))
    if abs(axis_of(transforms[places][~plain[places]])) > 1 and plain.mean() < 0.5:
        transforms[plain] = np.nan  # as AreTomo marks a dark view
    lacking = np.setdiff1d(
        np.flatnonzero(np.isnan(transforms[:, 0, 0])) + 1, settings.exclude_views
    )
    least = file.transforms * [1, 1, scale * _SCALES.min()]  # no binning explains these
    transforms[places[out_of_the_frame(least, (rows, bins), places, path.name)]] = np.nan
    notes = list(file.notes)
    if len(lacking):
        notes.append(
            f"left out the views that {path.name} does ({listed(lacking)}, counted from 1)"
        )
    if (
        handedness.opposes_the_header(scan, axis := axis_of(file.transforms))
        and scan.turn.mirror is None
    ):
        text = (
            f"{path.name} has the tilt axis at {axis:.1f} degrees, but the header at "
            f"{scan.axis_angle:g}, so the volume may be mirrored; pass --mirror or --no-mirror"
        )
        notes.append(Note(text, HandednessWarning))
    if file.degrees is not None and not scan.angles_given:
        scan = _with_tilts(scan, file.degrees, places, origin, notes)
    give(notes)
    return dataclasses.replace(scan, notes=(*scan.notes, *notes)), transforms


def out_of_the_frame(
    transforms: np.ndarray, size: tuple[int, ...], views: np.ndarray, name: str
) -> np.ndarray:
    """Which of these `views` are moved nearly out of sight. If most are, it is the wrong file."""
    sides = np.array(upright_size(size, axis_of(transforms))[::-1])
    is_lost = (1 - np.abs(transforms[:, :, 2]) / sides).clip(min=0).prod(1) < _LEAST_OVERLAP
    if is_lost.mean() > 0.5:
        raise ValueError(
            f"{name} shifts {is_lost.sum()} of {len(views)} views out of their frame of "
            f"{checks.by(size)} pixels; give this stack's alignment, or its --alignment-scale"
        )
    if is_lost.any():
        warn(
            f"{name} shifts views {listed(views[is_lost] + 1)} out of their frame, so they are of "
            "no use; align them again",
            AlignmentWarning,
        )
    return is_lost


def _with_tilts(
    scan: Scan, degrees: np.ndarray, places: np.ndarray, origin: str, notes: list[str]
) -> Scan:
    """An alignment refines the tilts and may add an offset to them all, but no more."""
    fault = None
    if np.abs(degrees).max() > 360:
        fault = f"{origin} has tilts of up to {np.abs(degrees).max():.3g} degrees"
    if scan.angles is None:
        if fault:
            raise ValueError(f"{fault}; give the real ones with --angles")
        angles = np.full(scan.stack.shape[0], np.nan)
    else:
        angles, own = scan.angles.copy(), np.degrees(scan.angles[places])
        if fault:
            notes.append(f"{fault}, so those of {scan.angles_from} are used")
            return scan
        if np.dot(own, degrees) < 0:
            notes.append(f"the tilts of {origin} oppose those of {scan.angles_from}; its are used")
        elif (apart := np.ptp(np.sort(own) - np.sort(degrees))) > _MOST_REFINED:
            notes.append(
                f"the tilts of {origin} differ by up to {apart:.3g} degrees from those of "
                f"{scan.angles_from}; its are used, unless you pass --angles"
            )
    angles[places] = np.radians(degrees)
    return dataclasses.replace(scan, angles=angles, angles_from=origin)


def _xf_places(file: AlignmentFile, scan: Scan, settings: Settings) -> np.ndarray | None:
    views, count = np.arange(scan.stack.shape[0]), len(file.transforms)
    kept = np.setdiff1d(views, np.array(settings.exclude_views, int) - 1)
    if count in (len(views), len(kept)):
        return views if count == len(views) else kept
    if file.degrees is None or scan.angles is None or count > len(views):
        return None
    return by_angle(file.degrees, np.degrees(scan.angles))


def _aln_places(file: AlignmentFile, views: int) -> np.ndarray | None:
    """Sections count from 0 or from 1, by AreTomo's version; the dark ones show which."""
    assert file.sections is not None and file.size is not None
    named = np.array([*file.sections, *file.darks])
    if views == len(file.sections) and (views != file.size[2] or not file.darks):
        whole = len(named) == file.size[2]  # the darks have been taken out of the stack
        return file.sections.argsort().argsort() if whole else None
    if views != file.size[2] or len(named) != views or named.max() > views:
        return None
    places = file.sections - int(named.min() > 0 or file.sections.max() == views)
    return places if places.min() >= 0 else None


def scale_of(transforms: np.ndarray, small: Tensor, factor: int, angles: np.ndarray) -> float:
    """An .xf does not say its pixel's size, but the views, binned by `factor`, show their jumps."""
    axis, order = axis_of(transforms), np.argsort(angles)
    seen = Level(small, angles, axis).by_neighbours(Match.unshifted(len(small), axis))[0]
    measured, said = (
        np.diff(each[order, :, 2], 2, axis=0).ravel()
        for each in (seen.scaled(factor).transforms, transforms)
    )
    if len(said) < 16 or not said.any():
        return 1.0
    ratio = float(measured @ said / (said @ said))
    error = (measured - ratio * said).std() / np.linalg.norm(said)
    if abs(ratio - 1) < max(0.3, 8 * error) or abs(ratio - 1) * said.std() < factor:
        return 1.0
    scale = float(_SCALES[np.abs(np.log(_SCALES / max(ratio, 1e-9))).argmin()])
    if ratio > 8 * error and abs(ratio / scale - 1) < 0.2:
        advice = "as for another binning, so they are scaled; --alignment-scale overrules this"
        warn(
            f"the views jump {scale:.3g} times as far as the alignment's shifts, {advice}",
            AlignmentWarning,
        )
        return scale
    warn(
        f"the views jump {ratio:.2f} times as far as the alignment says; check that it is "
        "this stack's, and that the stack is not aligned already",
        AlignmentWarning,
    )
    return 1.0
