"""Fixes, from a few rows across the detector, the corrections that all slabs share."""

import bisect
import contextlib
import dataclasses
import math
from typing import Any

import numpy as np

from torch_agtv.scans.correcting import frames, repair, shadows
from torch_agtv.scans.correcting.frames import Frames
from torch_agtv.scans.correcting.preparation import DeadRows, Preparation
from torch_agtv.scans.scan import give
from torch_agtv.warnings import FlatFieldWarning, warn

_BELOW_ZERO = 0.05  # of the brightest value; views that reach lower have had a mean taken off
_FEW_VIEWS = 8  # in which the rows at the detector's top and bottom are looked at
_HALF_TURN = math.radians(160)
_PLAINLY_OFF = 0.02  # a line integral of air; flats are seldom closer to the views' beam


def _check_counts(signal: str, views: np.ndarray) -> None:
    if signal != "integrals":
        raise ValueError(
            f"the Poisson data term is for emitted counts, but the signal is {signal}, which is "
            "turned into line integrals first; leave out --data-term, or pass --signal integrals"
        )
    if (least := np.min(views, initial=0, where=np.isfinite(views))) < 0:
        raise ValueError(
            f"the Poisson data term takes counts, but the views have the negative value {least:g}; "
            "pass them with no background subtracted, or leave out --data-term"
        )


def _frames(preparation: Preparation, views: np.ndarray) -> Frames:
    scan, settings, signal = preparation.scan, preparation.settings, preparation.scan.signal
    usual = repair.usual_range(views)
    dead = repair.dead_pixels(views, usual)
    views = np.where(dead, np.nan, views)
    assumed = scan.origins.get("signal") == "assumed" and settings.nonnegative is not False
    # A guide is another kind of image, whose looks say nothing of the channels.
    own = preparation.stored_sample(scan.channels[0].stack) if scan.has_guide else views
    if settings.data_term == "poisson":
        _check_counts(signal, own)
    elif assumed and frames.are_counts(own):
        advice = "pass --flats, or --signal to say what they are"
        if settings.background is None:
            signal, advice = "counts", f"they are taken as such; {advice}"
        warn(f"the values look like raw counts, not line integrals; {advice}", FlatFieldWarning)
    if not settings.check_frames:
        return Frames(signal=None if signal == scan.signal else signal, usual=usual)
    flats, darks = (
        np.where(dead, np.nan, preparation.stored_sample(each)) if each else None
        for each in (scan.flats, scan.darks)
    )
    if flats is None:
        views = np.where(repair.stray_hits(views, usual, signal != "integrals"), np.nan, views)
    travels = bool(settings.pitch or settings.vectors)
    found = frames.inspect(scan, signal, views, flats, darks, preparation.absent, travels)
    return dataclasses.replace(found, usual=usual)


def _with(preparation: Preparation, **found: Any) -> Preparation:
    return dataclasses.replace(preparation, frames=dataclasses.replace(preparation.frames, **found))


def _with_reference(preparation: Preparation, stored: np.ndarray) -> Preparation:
    """What stands in for the flats."""
    found, cone = preparation.frames, preparation.scan.cone
    is_bare = preparation.signal == "counts" and not len(preparation.kept("flats"))
    if is_bare and cone and cone.white_level:
        return dataclasses.replace(preparation, reference=cone.white_level)
    values = np.ma.masked_invalid(stored[:, preparation.views])
    if found.usual:
        values[np.broadcast_to(repair.dead_pixels(values.data, found.usual), values.shape)] = (
            np.ma.masked
        )
    if found.usual and found.checked:
        values[repair.stray_hits(values.data, found.usual, lit=True)] = np.ma.masked
    if is_bare:
        level = float(np.percentile(values.compressed(), 99)) if values.count() else 1.0
        return dataclasses.replace(preparation, reference=level)
    if preparation.signal != "bright-field":
        return preparation
    if found.usual and found.checked and found.usual[0] >= -_BELOW_ZERO * found.usual[1]:
        levels = np.percentile(values.filled(0), 90, axis=(0, 2))[:, None]
        lit = np.where(np.ma.getmaskarray(values), levels, values.data)
        values[shadows.of_a_grid_bar(lit, levels)] = np.ma.masked
    means = values.mean((0, 2)).filled(values.mean())[:, None].astype(np.float32)
    is_dose = bool((means[:, 0] > values.std((0, 2)).filled(0) / 2).all())
    return dataclasses.replace(preparation, reference=means, is_dose=is_dose)


def _with_collimator(preparation: Preparation) -> Preparation:
    """Flats would show its shadow too, so it is sought only where there are none."""
    sample = preparation.sample().sinograms
    preparation = _with(preparation, collimated=bool(shadows.of_a_collimator(sample).any()))
    total, some = preparation.scan.stack.shape[1], preparation.of_views(_few(preparation))

    def least(row: int) -> float:
        """An object that fits in the field leaves some rays bright."""
        with contextlib.suppress(DeadRows):
            return float(np.percentile(some.unbinned(row, row + 1).values, 5))
        return 0.0

    def count(rows: range) -> int:
        reach = len(rows) // 4
        if not reach or (outer := least(rows[0])) < shadows.DEEP:
            return 0
        depth = outer - (inner := least(rows[reach]))
        if depth < max(shadows.DEEP, inner):
            return 0
        return bisect.bisect(range(reach), False, key=lambda i: least(rows[i]) < inner + depth / 20)

    top, bottom = count(range(total)), count(range(total)[::-1])
    return _with(preparation, lit_rows=(top, total - bottom) if top or bottom else ())


def _few(preparation: Preparation) -> np.ndarray:
    return np.arange(0, len(preparation.views), -(-len(preparation.views) // _FEW_VIEWS))


def _with_air(preparation: Preparation) -> tuple[Preparation, bool]:
    """And whether the level of air is known: in each view, or in all."""
    settings, sample = preparation.settings, preparation.sample().sinograms
    if levels := frames.air_levels(sample):
        return _with(preparation, air=levels), True
    is_a_turn = np.ptp(preparation.angles) > _HALF_TURN  # else a flat sample looks like air
    if not is_a_turn or settings.truncated or settings.background is not None:
        return preparation, False
    if (air := frames.air_level(sample)) is None or air > shadows.DEEP:
        return preparation, False
    cone, has_flats = preparation.scan.cone, len(preparation.kept("flats")) > 0
    is_guess = preparation.signal == "counts" and not (has_flats or (cone and cone.white_level))
    if is_guess:
        return _with(preparation, air_level=air), True
    if abs(air) < _PLAINLY_OFF:
        return preparation, True
    white = "the flats" if has_flats else "the white level"
    said = f"the air beside the sample is at {math.exp(-air):.0%} of {white}"
    if air > 0 and (has_flats or not cone):  # it may be a bath, or a far wider sample
        warn(f"{said}; if that is a background, pass --background auto", FlatFieldWarning)
        return preparation, True
    warn(f"{said}, and is used in its place; --background 0 keeps {white}", FlatFieldWarning)
    return _with(preparation, air_level=air), True


def corrected(preparation: Preparation, known: Frames | None = None) -> Preparation:
    """With the frames to use, unless they are `known`, and the beam's and background's levels."""
    stored = preparation.stored_sample(preparation.scan.stack)
    preparation = dataclasses.replace(preparation, frames=known or _frames(preparation, stored))
    if len(preparation.views) < 2:
        give(preparation.frames.notes())
        raise ValueError("fewer than 2 views are usable; check the scan, or lower --every")
    preparation, cone = _with_reference(preparation, stored), preparation.scan.cone
    has_flats, has_air = len(preparation.kept("flats")) > 0, known is not None
    if (
        not known
        and preparation.frames.checked
        and preparation.signal in ("counts", "transmission")
    ):
        preparation, has_air = _with_air(
            preparation if has_flats else _with_collimator(preparation)
        )
    if preparation.signal == "counts" and not (
        has_flats or (cone and (cone.white_level or has_air))
    ):
        level = preparation.reference * math.exp(-preparation.frames.air_level)
        warn(f"there are no flats; the open beam is taken as {level:.6g}", FlatFieldWarning)
    give(preparation.frames.notes())
    if preparation.settings.background == "auto":
        offset = float(np.median(frames.borders(preparation.sample().sinograms)))
        return dataclasses.replace(preparation, offset=offset)
    return preparation
