"""Fixes, from a few rows across the detector, what all slabs must share."""

import dataclasses
import math
import warnings
from typing import NamedTuple

import numpy as np

from torch_agtv.scans.preparing import center, frames, lean, order
from torch_agtv.scans.preparing.center import Views, ends
from torch_agtv.scans.preparing.frames import Frames
from torch_agtv.scans.preparing.lean import Lean
from torch_agtv.scans.preparing.prepare import Preparation
from torch_agtv.scans.scan import warn
from torch_agtv.scans.settings import STEEPEST_LEAN
from torch_agtv.scans.stack import Stack

_REFINEMENTS = 4


class Sample(NamedTuple):
    rows: np.ndarray  # their middles
    sinograms: np.ndarray
    repaired: int


class Outline(NamedTuple):
    center: float
    truncated: bool
    widened: bool  # the axis is near one end, and a full turn shows what lies beyond it


def sample(preparation: Preparation) -> Sample:
    ranges = preparation.sampled_rows()
    if not (found := list(preparation.each_of(ranges))):
        preparation.sinograms(ranges[0].start, ranges[0].stop)  # says why
    rows, sinograms, repaired = zip(*found, strict=True)
    return Sample(np.mean(rows, 1), np.concatenate(sinograms), int(np.sum(repaired)))


def stored_rows(preparation: Preparation, stack: Stack) -> np.ndarray:
    rows = preparation.sampled_rows()
    return np.concatenate([preparation.stored(stack, each.start, each.start + 1) for each in rows])


def _frames(preparation: Preparation, views: np.ndarray) -> Frames:
    scan, settings, signal = preparation.scan, preparation.settings, preparation.scan.signal
    assumed = scan.origins.get("signal") == "assumed" and settings.nonnegative is not False
    if assumed and frames.are_counts(views):
        advice = "pass --flats, or --signal to say what they are"
        if settings.background is None:
            signal, advice = "counts", f"they are taken as such; {advice}"
        warnings.warn(
            f"the values look like raw counts, not line integrals; {advice}", stacklevel=3
        )
    if not settings.check_frames:
        return Frames(signal=None if signal == scan.signal else signal)
    flats, darks = (
        stored_rows(preparation, each) if each else None for each in (scan.flats, scan.darks)
    )
    return frames.inspect(scan, signal, views, flats, darks, preparation.absent)


def calibrated(preparation: Preparation, known: Frames | None = None) -> Preparation:
    """With the frames to use, and the levels of the beam and the background."""
    stored = stored_rows(preparation, preparation.scan.stack)
    preparation = dataclasses.replace(preparation, frames=known or _frames(preparation, stored))
    if len(preparation.views) < 2:
        warn(preparation.frames.notes())
        raise ValueError("fewer than 2 views are usable; check the scan, or lower --every")
    values = np.ma.masked_invalid(stored[:, preparation.views])
    bare = preparation.signal == "counts" and not len(preparation.kept("flats"))
    if bare and preparation.scan.cone:
        preparation = dataclasses.replace(preparation, reference=preparation.scan.cone.white_level)
    elif bare:
        level = float(np.percentile(values.compressed(), 99)) if values.count() else 1.0
        warnings.warn(f"there are no flats; the open beam is taken as {level:.6g}", stacklevel=3)
        preparation = dataclasses.replace(preparation, reference=level)
    elif preparation.signal == "bright-field":
        means = values.mean((0, 2)).filled(values.mean())[:, None].astype(np.float32)
        is_dose = bool((means[:, 0] > values.std((0, 2)).filled(0) / 2).all())
        preparation = dataclasses.replace(preparation, reference=means, is_dose=is_dose)
    if (
        not known
        and preparation.frames.checked
        and preparation.signal in ("counts", "transmission")
    ):
        found = dataclasses.replace(
            preparation.frames, air=frames.air_levels(sample(preparation).sinograms)
        )
        preparation = dataclasses.replace(preparation, frames=found)
    warn(preparation.frames.notes())
    if preparation.settings.background == "auto":
        offset = float(np.median(ends(sample(preparation).sinograms)))
        return dataclasses.replace(preparation, offset=offset)
    return preparation


def _views(preparation: Preparation, sinograms: np.ndarray) -> Views:
    settings, span = preparation.settings, math.inf
    if settings.source_distance is not None:
        span = settings.source_distance + (settings.det_distance or 0)
    return Views(
        sinograms, preparation.angles, span / (settings.pixel_size or 1) / settings.binning
    )


def _near_the_orbit(preparation: Preparation) -> Views:
    """Only there do a cone's rays have reverses. More rows are taken until they show something."""
    step, rows = preparation.row_binning, preparation.size[0] // preparation.row_binning
    given = preparation.settings.center_row
    middle = rows / 2 if given is None else np.clip(given / step, 0, rows - 1)
    least = 0.2 * sample(preparation).sinograms.std((1, 2)).max()
    for reach in (2, rows / 16, rows / 4, rows / 2):
        places = np.unique(
            np.linspace(middle - reach, middle + reach, 4).clip(0, rows - 1).astype(int)
        )
        ranges = [range(each * step, (each + 1) * step) for each in places.tolist()]
        found = [each for _, each, _ in preparation.each_of(ranges)]
        if found and np.std(found) > least:
            break
    return _views(preparation, np.concatenate(found or [sample(preparation).sinograms]))


def turning(preparation: Preparation) -> Preparation:
    """With a cone's direction. Scanners disagree on it, and the wrong one doubles every edge."""
    if preparation.settings.beam != "cone":
        return preparation
    said, seen = preparation.settings.reverse, center.is_reversed(_near_the_orbit(preparation))
    if said is None and seen is None:
        warnings.warn(
            "the views do not show which way the sample turns; if its edges come out doubled, "
            "pass --reverse",
            stacklevel=3,
        )
    elif said is not None and seen is not None and said != seen:
        warnings.warn("the views fit the other direction better; check --reverse", stacklevel=3)
    return dataclasses.replace(preparation, reverse=bool(seen if said is None else said))


def _extent(preparation: Preparation, sinograms: np.ndarray) -> tuple[bool, bool, bool]:
    """Whether it is truncated, whether its ends only see a background, and whether it is whole."""
    signed, said = preparation.signal == "bright-field", preparation.settings.truncated
    truncated = signed or center.is_truncated(sinograms)
    level = truncated and not signed and center.is_level(sinograms)
    truncated = truncated if said is None else said
    return truncated, level, level or not (signed or truncated)


def _leaning(preparation: Preparation, slope: float) -> tuple[Preparation, Sample]:
    """A camera's turn is the usual cause; a shear is taken if it plainly fits better."""
    tried = [dataclasses.replace(preparation, lean=Lean(slope, turned)) for turned in (True, False)]
    rows = [sample(each) for each in tried]
    after_turn, after_shear = (lean.unsteadiness(each.sinograms) for each in rows)
    sheared = after_turn > 1.2 * after_shear
    return tried[sheared], rows[sheared]


def _measured_slope(preparation: Preparation, rows: Sample) -> float:
    """In turned images each row cuts through many slices, so a first line is refined."""
    whole, n = _extent(preparation, rows.sinograms)[2], preparation.settings.binning
    line = lean.measure(_views(preparation, rows.sinograms), rows.rows / n, whole)
    for _ in range(_REFINEMENTS):
        if line is None or not line.is_likely():
            return 0
        if abs(Lean(line.slope).degrees) > STEEPEST_LEAN:
            if line.is_plain():
                warnings.warn(
                    f"the centre moves by {line.slope:.1f} bins from row to row, too much for a "
                    "lean; reconstruct each row with its own --center",
                    stacklevel=4,
                )
            return 0
        rows = _leaning(preparation, line.slope)[1]
        if (
            rest := lean.measure(_views(preparation, rows.sinograms), rows.rows / n, whole)
        ) is None:
            break
        line = rest._replace(
            slope=line.slope + rest.slope, error=max(rest.error, abs(rest.slope) / 5)
        )
        if abs(rest.slope) * rest.length < 0.05:
            break
    return line.slope if line and line.is_plain() else 0


def upright(preparation: Preparation) -> tuple[Preparation, Sample]:
    """With the axis's lean. A given centre holds for all rows, unless the lean is given too."""
    settings, rows = preparation.settings, sample(preparation)
    if preparation.series:  # the tilt axis's angle stands for it
        return preparation, rows
    if settings.lean is not None:
        slope = math.tan(math.radians(settings.lean))
    elif (slope := _measured_slope(preparation, rows)) and settings.center is not None:
        warnings.warn(
            f"the axis leans, so --center cannot hold for all rows; add --lean "
            f"{Lean(slope).degrees:.3f} with the centre of the middle row, or --lean 0",
            stacklevel=3,
        )
        slope = 0
    return _leaning(preparation, slope) if slope else (preparation, rows)


def outline(preparation: Preparation, sinograms: np.ndarray) -> Outline:
    settings, n = preparation.settings, preparation.settings.binning
    truncated, level, whole = _extent(preparation, sinograms)
    if level:  # a flat, wide sample looks the same, so the wider grid stays
        warnings.warn(
            f"the background is near {np.median(ends(sinograms)):.6g}, not zero; pass "
            "--background auto",
            stacklevel=4,
        )
    views = _views(preparation, sinograms)
    aligned, axis = settings.align or settings.alignment is not None, settings.center
    if not aligned:
        order.warn_if_unaligned(views, whole)
    if axis is None and aligned:
        axis = (preparation.size[1] - 1) / 2
    elif axis is None:
        rays = _near_the_orbit(preparation) if settings.beam == "cone" else views
        axis = center.find_center(rays, whole) * n + (n - 1) / 2
    bins, binned = sinograms.shape[2], (axis - (n - 1) / 2) / n
    near, widened = int(binned > bins / 2), settings.half_acquisition
    if widened and not center.is_full_turn(views):
        raise ValueError("a half acquisition needs a full turn; leave out --half-acquisition")
    if widened is None:
        aside = abs(binned - (bins - 1) / 2) > 0.1 * bins and center.is_full_turn(views)
        widened = aside and not level and center.is_truncated(sinograms, (near,))
    if widened and settings.truncated is None and preparation.signal != "bright-field":
        truncated = center.is_truncated(sinograms, (1 - near,))
    return Outline(axis, truncated, widened)
