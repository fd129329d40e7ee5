"""Estimates, from a few rows, the axis tilt, the centre and the sample's extent."""

import dataclasses
import math

import numpy as np

from torch_agtv.scans.aligning import axis_tilt, center
from torch_agtv.scans.aligning.center import Views
from torch_agtv.scans.choices import Outline
from torch_agtv.scans.correcting.frames import borders
from torch_agtv.scans.correcting.preparation import Preparation, Sample
from torch_agtv.scans.correcting.shear import AxisTilt
from torch_agtv.scans.settings import STEEPEST_AXIS_TILT, Settings
from torch_agtv.warnings import AlignmentWarning, FlatFieldWarning, warn

_REFINEMENTS = 4
_SLIGHT = 1.0  # degrees of laminography, up to which rays still meet their reverses


def is_nearly_a_circle(settings: Settings) -> bool:
    return not (settings.vectors or settings.pitch) and abs(settings.lamino_angle or 0) < _SLIGHT


def views_of(preparation: Preparation, sinograms: np.ndarray) -> Views:
    settings, span = preparation.settings, math.inf
    if settings.source_distance is not None:
        span = settings.source_distance + (settings.det_distance or 0)
    return Views(
        sinograms, preparation.angles, span / (settings.pixel_size or 1) / settings.binning
    )


def _near_the_orbit(preparation: Preparation, sample: Sample) -> Views:
    """Only there do a cone's rays have reverses. More rows are taken until they show something."""
    step, rows = preparation.row_binning, preparation.size[0] // preparation.row_binning
    given = preparation.settings.center_row
    middle = rows / 2 if given is None else np.clip(given / step, 0, rows - 1)
    least = 0.2 * sample.sinograms.std((1, 2)).max()
    for reach in (2, rows / 16, rows / 4, rows / 2):
        places = np.unique(
            np.linspace(middle - reach, middle + reach, 4).clip(0, rows - 1).astype(int)
        )
        ranges = [range(each * step, (each + 1) * step) for each in places.tolist()]
        found = [each for _, each, _ in preparation.each_of(ranges)]
        if found and np.std(found) > least:
            break
    return views_of(preparation, np.concatenate(found or [sample.sinograms]))


def _extent(preparation: Preparation, sinograms: np.ndarray) -> tuple[bool, bool, bool]:
    """Whether it is truncated, whether its ends only see a background, and whether it is whole."""
    signed, said = preparation.signal == "bright-field", preparation.settings.truncated
    truncated = signed or center.is_truncated(sinograms)
    level = truncated and not signed and center.is_level(sinograms)
    truncated = truncated if said is None else said
    return truncated, level, level or not (signed or truncated)


def _tilted(preparation: Preparation, slope: float) -> tuple[Preparation, Sample]:
    """A camera's turn is the usual cause; a shear is taken if it plainly fits better."""
    tried = [
        dataclasses.replace(preparation, axis_tilt=AxisTilt(slope, turned))
        for turned in (True, False)
    ]
    rows = [each.sample() for each in tried]
    after_turn, after_shear = (axis_tilt.unsteadiness(each.sinograms) for each in rows)
    sheared = after_turn > 1.2 * after_shear
    return tried[sheared], rows[sheared]


def _measured_slope(preparation: Preparation, rows: Sample) -> float:
    """In turned images each row cuts through many slices, so a first line is refined."""
    whole, n = _extent(preparation, rows.sinograms)[2], preparation.settings.binning
    line = axis_tilt.measure(views_of(preparation, rows.sinograms), rows.rows / n, whole)
    for _ in range(_REFINEMENTS):
        if line is None or not line.is_likely():
            return 0
        if abs(AxisTilt(line.slope).degrees) > STEEPEST_AXIS_TILT:
            if line.is_plain():
                warn(
                    f"the centre moves by {line.slope:.1f} bins from row to row, too much for an "
                    "axis tilt; reconstruct each row with its own --center",
                    AlignmentWarning,
                )
            return 0
        rows = _tilted(preparation, line.slope)[1]
        if (
            rest := axis_tilt.measure(views_of(preparation, rows.sinograms), rows.rows / n, whole)
        ) is None:
            break
        line = rest._replace(
            slope=line.slope + rest.slope, error=max(rest.error, abs(rest.slope) / 5)
        )
        if abs(rest.slope) * rest.length < 0.05:
            break
    return line.slope if line and line.is_plain() else 0


def upright(preparation: Preparation, rows: Sample) -> tuple[Preparation, Sample]:
    """With the axis tilt. A given centre holds for all rows, unless that is given too."""
    settings = preparation.settings
    # In a series, the tilt axis's angle stands for it.
    if preparation.series or (settings.axis_tilt is None and not is_nearly_a_circle(settings)):
        return preparation, rows
    if settings.axis_tilt is not None:
        slope = math.tan(math.radians(settings.axis_tilt))
    elif (slope := _measured_slope(preparation, rows)) and settings.center is not None:
        warn(
            f"the axis is tilted, so --center cannot hold for all rows; add --axis-tilt "
            f"{AxisTilt(slope).degrees:.3f} with the centre of the middle row, or --axis-tilt 0",
            AlignmentWarning,
        )
        slope = 0
    return _tilted(preparation, slope) if slope else (preparation, rows)


def center_of(preparation: Preparation, sample: Sample) -> float | None:
    """Of a circular scan, in bins before binning; None if the views do not show it."""
    n, views = preparation.settings.binning, views_of(preparation, sample.sinograms)
    rays = _near_the_orbit(preparation, sample) if preparation.settings.beam == "cone" else views
    found = center.estimate(rays, _extent(preparation, sample.sinograms)[2])
    return None if found is None else found * n + (n - 1) / 2


def outline(preparation: Preparation, sinograms: np.ndarray, axis: float) -> Outline:
    settings, n = preparation.settings, preparation.settings.binning
    truncated, level, _ = _extent(preparation, sinograms)
    if level:  # a flat, wide sample looks the same, so the wider grid stays
        warn(
            f"the background is near {np.median(borders(sinograms)):.6g}, not zero; pass "
            "--background auto",
            FlatFieldWarning,
        )
    views = views_of(preparation, sinograms)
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
