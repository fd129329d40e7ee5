"""Checks the settings against the scan, before any value is read."""

import dataclasses
from pathlib import Path
from typing import Any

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
from torch_agtv.warnings import GeometryWarning, MetadataWarning, warn

WIDEST = 2**14
"""No detector may have more bins after binning."""
_LEAST_ARC = 60  # degrees; a helix that sees less of each point has its pitch in another unit


def requested(
    scan: Scan, settings: Settings, folder: Path | None, as_stored: bool = True
) -> tuple[Preparation, np.ndarray | None]:
    """The views that are asked for; and the transforms of all, if a file gives them.

    The settings then count bins and rows as the views are read, if they were `as_stored`.
    """
    if settings.center_row is not None:
        row = scan.stack.stored_row(settings.center_row) if as_stored else settings.center_row
        scan, settings = scan.from_(orbit="as given"), dataclasses.replace(settings, center_row=row)
    elif scan.cone and scan.cone.row_offset:
        scan = scan.from_(orbit="the scanner's")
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
    if scan.origins.get("axis") == "assumed" and not (settings.align or settings.alignment):
        warn(
            "no header gives the tilt axis, so it is taken as vertical; pass --tilt-axis in "
            "degrees, or --align to search for it",
            MetadataWarning,
        )
    scan, settings = _with_columns(scan, settings)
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


def _columns(scan: Scan, settings: Settings) -> range:
    """Of the stored views, or of the upright ones if they are turned."""
    total = upright_size(scan.stack.shape[1:], scan.turn.axis or 0)[1]
    start, stop = (
        settings.columns[0] or 0,
        total if settings.columns[1] is None else settings.columns[1],
    )
    if not start < stop <= total:
        raise ValueError(f"columns {start}:{stop} must lie within the scan's bins 0:{total}")
    if settings.center is not None and not start <= settings.center <= stop - 1:
        raise ValueError(
            f"center {settings.center:g} is off the detector's bins {start} to {stop - 1}"
        )
    return range(start, stop)


def _with_columns(scan: Scan, settings: Settings) -> tuple[Scan, Settings]:
    """Views that are to be turned are cropped afterwards."""
    columns, center, whole = _columns(scan, settings), settings.center, scan.stack.shape[2]
    if scan.turn.axis is not None:
        return scan, dataclasses.replace(settings, center=center and center - columns.start)
    if len(columns) < whole:
        scan = scan.with_each_stack(lambda stack: stack.columns(columns.start, columns.stop))
    if scan.vectors is not None and scan.stack.bins:
        vectors, kept = scan.vectors.copy(), scan.stack.bins
        vectors[:, 3:6] += (kept.start + kept.stop - whole) / 2 * vectors[:, 6:9]
        scan = dataclasses.replace(scan, vectors=vectors)
    center = None if center is None else scan.stack.bin_of(center)
    return scan, dataclasses.replace(settings, center=center)


def _with_beam(scan: Scan, settings: Settings) -> Settings:
    """With the beam, and what the scanner says of it wherever the user says nothing."""
    beam = settings.beam or ("cone" if scan.cone else None)
    if scan.cone and beam != "parallel":
        own: dict[str, Any] = {"pixel_size": scan.cone.det_spacing, "unit": scan.unit}
        if scan.format != "Nikon" and settings.source_distance is not None:
            own = {}  # as for any folder of views; the views tell if they are in its unit
        if settings.pixel_size is not None and settings.source_distance is None:
            raise ValueError("the scanner's distances are in its own unit; give them, too")
        if settings.source_distance is None:
            own |= {name: getattr(scan.cone, name) for name in ("source_distance", "det_distance")}
        settings = dataclasses.replace(settings, **({} if settings.pixel_size else own))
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
    bins = bins if scan.turn.axis is None else len(range(bins)[slice(*settings.columns)])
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
    if settings.paganin and scan.signal == "bright-field":
        raise ValueError(
            "phase retrieval is for X-rays, not bright-field views; leave out --paganin"
        )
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
