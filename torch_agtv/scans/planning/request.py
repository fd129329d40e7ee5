"""Checks the settings against the scan, before any value is read."""

import dataclasses
from pathlib import Path

import numpy as np
import torch

from torch_agtv import checks
from torch_agtv.scans import scratch
from torch_agtv.scans.aligning import applying
from torch_agtv.scans.correcting.preparation import Preparation
from torch_agtv.scans.images import upright_size
from torch_agtv.scans.planning.vectors import with_vectors
from torch_agtv.scans.reading import handedness
from torch_agtv.scans.scan import Cone, Scan
from torch_agtv.scans.settings import Settings
from torch_agtv.scans.solving.models import knows_volumes
from torch_agtv.warnings import GeometryWarning, warn

WIDEST = 2**14
"""No detector may have more bins after binning."""
_LEAST_ARC = 60  # degrees; a helix that sees less of each point has its pitch in another unit


def requested(
    scan: Scan, settings: Settings, folder: Path | None
) -> tuple[Preparation, np.ndarray | None]:
    """The views that are asked for; and the transforms of all, if a file gives them."""
    if settings.vectors is None:
        settings = _with_beam(scan, settings)
    else:
        scan, settings = with_vectors(scan, settings)
    scan = scratch.with_scratch(scan, folder)
    views, transforms = scan.stack.shape[0], None
    if max(settings.exclude_views, default=0) > views:
        raise ValueError(
            f"exclude_views has view {settings.exclude_views[-1]}, but there are views 1 to {views}"
        )
    absent = {view - 1 for view in settings.exclude_views}
    if settings.align or settings.alignment is not None:
        scan = handedness.as_stored(scan)
    if settings.alignment is not None:
        scan, transforms = applying.with_file(scan, settings)
        absent |= set(np.flatnonzero(np.isnan(transforms[:, 0, 0])).tolist())
    if scan.turn.axis is not None and settings.axis_tilt:
        raise ValueError("an alignment or --tilt-axis sets the axis upright; leave out --axis-tilt")
    if scan.turn.axis is not None and abs(scan.aspect - 1) > 0.01:
        raise ValueError(f"the pixels are {scan.aspect:g} times as tall as wide; make them square")
    _check(scan, settings)
    _check_pitch(scan, settings)
    return Preparation(scan, settings, absent=tuple(sorted(absent)), folder=folder), transforms


def wanted_rows(preparation: Preparation, slices: int | None = None) -> range:
    """The first stored row of each slice that is asked for.

    A trajectory has its own number of `slices`, which are counted as if they were binned rows.
    """
    settings, total, step = preparation.settings, preparation.size[0], preparation.row_binning
    total = slices * step if slices and settings.has_trajectory else total
    start, stop = settings.rows[0] or 0, total if settings.rows[1] is None else settings.rows[1]
    if stop > total or stop - start < step:
        raise ValueError(
            f"rows {start}:{stop} must hold at least {step} of the scan's rows 0:{total}"
        )
    if (
        preparation.series or settings.beam == "cone" or settings.has_trajectory
    ):  # binned from row 0
        start -= start % step
    return range(start, stop - step + 1, step)


def _with_beam(scan: Scan, settings: Settings) -> Settings:
    """With the beam, and what the scanner says of it wherever the user says nothing."""
    beam = settings.beam or ("cone" if scan.cone else None)
    if scan.cone and beam != "parallel":
        own = {"pixel_size": scan.cone.det_spacing, "unit": scan.unit}
        if settings.pixel_size is not None and settings.source_distance is None:
            raise ValueError("the scanner's distances are in its own unit; give them, too")
        if settings.source_distance is None:
            own |= {name: getattr(scan.cone, name) for name in ("source_distance", "det_distance")}
        settings = dataclasses.replace(settings, **({} if settings.pixel_size else own))  # type: ignore[arg-type]
    if scan.cone and beam == "cone":
        settings = _with_pose(scan, scan.cone, settings)
    if settings.has_trajectory and beam == "fan":
        raise ValueError(
            "the rays of a helix or of laminography cross the slices; pass --beam cone"
        )
    if settings.has_trajectory and settings.source_distance is not None:
        beam = "cone"
    if beam in ("fan", "cone") and settings.source_distance is None:
        raise ValueError(f"a {beam} beam needs --source-distance and --det-distance")
    if beam != "cone":
        given = settings.reverse is not None or settings.center_row is not None
        if given and not settings.has_trajectory:
            raise ValueError("--reverse and --center-row are for --beam cone; leave them out")
        return settings
    if (
        settings.dims == 2
        or not knows_volumes(settings)
        or scan.stack.shape[1] < 2 * settings.binning
    ):
        raise ValueError("a cone's slices share their rays; to solve each alone, pass --beam fan")
    if abs(scan.aspect - 1) > 1e-3:
        raise ValueError(f"the pixels are {scan.aspect:g} times as tall as wide; make them square")
    return dataclasses.replace(settings, beam=beam)


def _with_pose(scan: Scan, cone: Cone, settings: Settings) -> Settings:
    """Reversing the rows reverses both the scanner's offset and its tilt."""
    sign, own = -1 if scan.stack.order[1] in scan.stack.flipped else 1, {}
    if cone.row_offset and settings.center_row is None:
        own["center_row"] = (scan.stack.shape[1] - 1) / 2 + sign * cone.row_offset
    if cone.lamino_angle and settings.lamino_angle is None:
        own["lamino_angle"] = sign * cone.lamino_angle
    return dataclasses.replace(settings, **own)  # type: ignore[arg-type]


def _check(scan: Scan, settings: Settings) -> None:
    views, bins = scan.stack.shape[0], upright_size(scan.stack.shape[1:], scan.turn.axis or 0)[1]
    if scan.angles is None:
        raise ValueError("the scan has no angles; pass --angles FILE or --angle-range FIRST LAST")
    if settings.volume_shape and not settings.has_trajectory:
        raise ValueError(
            "--volume-shape is for --vectors, --pitch and --lamino-angle; leave it out"
        )
    if settings.has_trajectory and (scan.turn.axis is not None or not knows_volumes(settings)):
        raise ValueError(
            "--vectors, --pitch and --lamino-angle take the views as they are, and a model that "
            "knows volumes; leave out --tilt-axis and --model"
        )
    if len(range(0, views, settings.every)) < 2:
        raise ValueError(f"every {settings.every} of {views} views leaves fewer than 2; lower it")
    if not 4 <= bins // settings.binning <= WIDEST:
        raise ValueError(
            f"{bins} bins, binned by {settings.binning}, must leave 4 to {WIDEST}; change --bin"
        )
    if settings.center is not None and not 0 <= settings.center <= bins - 1:
        raise ValueError(f"center {settings.center:g} is off the detector's bins 0 to {bins - 1}")
    width = bins // settings.binning
    pixels = width * (settings.thickness or bins) // settings.binning
    size = 400 * pixels + 100 * views * bins
    checks.fits_in_memory(f"a slice {width} wide", size, torch.device("cpu"), "raise --bin")


def _check_pitch(scan: Scan, settings: Settings) -> None:
    zoom = 1 + (settings.det_distance or 0) / (settings.source_distance or 1)
    height = scan.stack.shape[1] * scan.aspect * (settings.pixel_size or 1) / zoom
    if not settings.pitch or (degrees := 360 * height / abs(settings.pitch)) >= 180:
        return
    text = (
        f"the detector sees {height:.4g} of the axis, so at a pitch of {settings.pitch:g} it sees "
        f"each point over only {degrees:.3g} degrees; give the rise in a turn, in the unit of "
        "--pixel-size"
    )
    if degrees < _LEAST_ARC:
        raise ValueError(text)
    warn(text, GeometryWarning)
