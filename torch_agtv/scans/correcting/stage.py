"""Fixes, from a few rows across the detector, the corrections that all slabs share."""

import dataclasses

import numpy as np

from torch_agtv.scans.correcting import frames
from torch_agtv.scans.correcting.frames import Frames
from torch_agtv.scans.correcting.preparation import Preparation
from torch_agtv.scans.scan import give
from torch_agtv.warnings import FlatFieldWarning, warn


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
    assumed = scan.origins.get("signal") == "assumed" and settings.nonnegative is not False
    if settings.data_term == "poisson":
        _check_counts(signal, views)
    elif assumed and frames.are_counts(views):
        advice = "pass --flats, or --signal to say what they are"
        if settings.background is None:
            signal, advice = "counts", f"they are taken as such; {advice}"
        warn(f"the values look like raw counts, not line integrals; {advice}", FlatFieldWarning)
    if not settings.check_frames:
        return Frames(signal=None if signal == scan.signal else signal)
    flats, darks = (
        preparation.stored_sample(each) if each else None for each in (scan.flats, scan.darks)
    )
    travels = bool(settings.pitch or settings.vectors)
    return frames.inspect(scan, signal, views, flats, darks, preparation.absent, travels)


def corrected(preparation: Preparation, known: Frames | None = None) -> Preparation:
    """With the frames to use, unless they are `known`, and the beam's and background's levels."""
    stored = preparation.stored_sample(preparation.scan.stack)
    preparation = dataclasses.replace(preparation, frames=known or _frames(preparation, stored))
    if len(preparation.views) < 2:
        give(preparation.frames.notes())
        raise ValueError("fewer than 2 views are usable; check the scan, or lower --every")
    values = np.ma.masked_invalid(stored[:, preparation.views])
    bare = preparation.signal == "counts" and not len(preparation.kept("flats"))
    if bare and preparation.scan.cone:
        preparation = dataclasses.replace(preparation, reference=preparation.scan.cone.white_level)
    elif bare:
        level = float(np.percentile(values.compressed(), 99)) if values.count() else 1.0
        warn(f"there are no flats; the open beam is taken as {level:.6g}", FlatFieldWarning)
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
            preparation.frames, air=frames.air_levels(preparation.sample().sinograms)
        )
        preparation = dataclasses.replace(preparation, frames=found)
    give(preparation.frames.notes())
    if preparation.settings.background == "auto":
        offset = float(np.median(frames.borders(preparation.sample().sinograms)))
        return dataclasses.replace(preparation, offset=offset)
    return preparation
