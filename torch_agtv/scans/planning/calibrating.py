"""Calibrates a scan on a coarse copy, and applies the result to its rows and its geometry."""

import dataclasses
import math
from typing import Any

import numpy as np
import torch

from torch_agtv.fitting import terms as kinds
from torch_agtv.fitting.calibration.estimate import check_views, estimate, trial
from torch_agtv.fitting.terms import GeometryTerm, SinogramTerm, Term, applied
from torch_agtv.fitting.terms.rings import doubt_of
from torch_agtv.geometry import VectorGeometry
from torch_agtv.scans.correcting import stripes
from torch_agtv.scans.correcting.flaws import Flaws
from torch_agtv.scans.correcting.preparation import Preparation, Sample
from torch_agtv.scans.planning.coarse import Window, coarse_copy, one_slice, window_for
from torch_agtv.scans.solving.strategy import Strategy, Survey
from torch_agtv.warnings import AlignmentWarning, CalibrationWarning, muted, warn

_GIVEN = {"center": "center", "axis_tilt": "axis_tilt", "orbit_row": "center_row"}
_STRIPED = 0.25  # the held-out gain from which fine stripes are removed; a sound scan's is near 0
_TRIAL_BINS, _TRIAL_VIEWS = 128, 90
_WORTH_IT = 0.1  # of the held-out error
_UNALIGNED = 0.4  # binned pixels rms, which cost about 3 dB


def _axis_bin(strategy: Strategy) -> float:
    return strategy.plane.center


def _stripes(strategy: Strategy, preparation: Preparation, sample: Sample) -> float:
    """The held-out gain of removing them. Views that were moved apart have none."""
    if preparation.series and preparation.series.transforms is not None:
        return 0.0
    order = np.argsort(preparation.angles, kind="stable")
    return stripes.held_out_gain(torch.from_numpy(sample.sinograms[:, order]), _axis_bin(strategy))


def calibration_of(strategy: Strategy, survey: Survey) -> dict[str, Any]:
    """As plain values, for `Choices`. Lengths on the detector are in stored pixels."""
    preparation, sample, settings = survey.preparation, survey.sample, survey.preparation.settings
    check_views(len(preparation.views))
    window = window_for(strategy, preparation, sample, survey.slices, survey.device)
    is_named = settings.calibrate is not True
    wanted = kinds.kinds_of(settings.calibrate if is_named else None)
    given = {name for name, setting in _GIVEN.items() if getattr(settings, setting) is not None}
    wanted = [kind for kind in wanted if is_named or kind.name not in given]
    if preparation.series:  # its views have been resampled, which has spread any such ray
        wanted = [kind for kind in wanted if kind is not kinds.Outliers]
    covers = window.slices is not None or len(window.rows) >= len(survey.slices)
    is_fine = covers and window.factor == 1
    is_striped = (
        kinds.Rings in wanted and not is_fine and _stripes(strategy, preparation, sample) > _STRIPED
    )
    wanted = [kind for kind in wanted if covers or kind is not kinds.Rings]
    found = {"rows": [window.rows.start, window.rows.stop], "factor": window.factor}
    found |= {"stripes": bool(is_striped), "terms": {}, "gain": 0.0, "converged": True}
    if wanted:
        batch = coarse_copy(strategy, calibrated(strategy, preparation, found)[1], window)
        weights = None if batch.ray_weights is None else batch.ray_weights[0].to(survey.device)
        fitted = estimate(
            batch.operator,
            batch.sinograms[0].to(survey.device),
            weights,
            wanted,
            has_air=strategy.has_air,
            required=is_named,
            scale=window.factor * settings.binning,
        ).settled()
        terms = {name: term.as_record() for name, term in fitted.terms.items()}
        found |= {"terms": terms, "gain": fitted.gain, "converged": fitted.converged}
        found["stripes"] = bool(is_striped and fitted.converged)
    if found["stripes"]:
        order = np.argsort(preparation.angles, kind="stable")
        real = stripes.offsets(torch.from_numpy(sample.sinograms[:, order]), _axis_bin(strategy))[1]
        if len(bins := (real.sum(0) >= min(2, len(real))).nonzero().flatten()):
            warn(doubt_of((bins * settings.binning).tolist()), CalibrationWarning)
    return found


def terms_of(calibration: dict[str, Any] | None) -> dict[str, Term]:
    records = calibration["terms"] if calibration else {}
    return {name: kinds.NAMED[name].from_record(each) for name, each in records.items()}


def calibrated(
    strategy: Strategy, preparation: Preparation, calibration: dict[str, Any]
) -> tuple[Strategy, Preparation]:
    """The strategy takes what its geometry can express, and resampling does the rest."""
    settings, rows = preparation.settings, range(*calibration["rows"])
    terms = [term.scaled(1 / settings.binning) for term in terms_of(calibration).values()]
    by_angle = (_axis_bin(strategy), preparation.angles) if calibration["stripes"] else None
    strategy, rest = strategy.taking([term for term in terms if isinstance(term, GeometryTerm)])
    landings = None
    if rest:
        slices = range(strategy.geometry.image_size[0]) if len(rest[0].sinogram_size) == 3 else None
        landings = _landings(Window(rows, slices, 1).geometry(strategy), rest)
    if any(isinstance(term, kinds.Outliers) for term in terms):  # binning has hidden most of them
        settings = dataclasses.replace(settings, despike=True)
    own = [t for t in terms if isinstance(t, SinogramTerm) and not isinstance(t, kinds.Outliers)]
    flaws = Flaws(own, calibration["factor"], rows, by_angle, landings)
    return strategy, dataclasses.replace(preparation, settings=settings, flaws=flaws)


def _landings(ideal: VectorGeometry, terms: list[GeometryTerm]) -> np.ndarray:
    """These terms move only the detector, so they act on each view as a homography."""
    real = ideal.at(applied(terms, GeometryTerm, ideal.vectors()).numpy()).landing.matrix
    _, centre, by_bin, by_row = ideal.parts
    landings = real[..., :3] @ np.stack([by_bin, by_row, centre], 2)
    landings[..., 2] += real[..., 3]
    return landings if len(ideal.image_size) == 3 else landings[:, ::2, ::2].copy()


def advice(strategy: Strategy, survey: Survey) -> str | None:
    """What a trial on one coarse slice expects of a calibration. Moved views get a warning."""
    preparation, settings = survey.preparation, survey.preparation.settings
    if settings.has_trajectory or settings.align or settings.alignment or strategy.choices.low_dose:
        return None
    views, total, bins = strategy.geometry.sinogram_size
    factor = math.ceil(bins / _TRIAL_BINS)
    window = one_slice(strategy, preparation, survey.sample, factor, range(total))
    some = np.argsort(preparation.angles, kind="stable")[:: math.ceil(views / _TRIAL_VIEWS)]
    try:
        with muted():
            batch = coarse_copy(strategy, preparation, window, some)
            weights = None if batch.ray_weights is None else batch.ray_weights[0]
            found = trial(batch.operator, batch.sinograms[0], weights, has_air=strategy.has_air)
    except (ValueError, FloatingPointError):  # those rows may be dead, and not even be wanted
        return None
    helps = found.gain > _WORTH_IT
    shifts = found.terms["shifts"].rms()[0] * factor if helps and "shifts" in found.terms else 0
    if shifts > _UNALIGNED:
        stored = shifts * settings.binning
        warn(
            f"the views look unaligned: they jump or drift by about {stored:.1f} bins. Pass "
            "--calibrate; for a tilt series, first --align or --alignment, and check --tilt-axis",
            AlignmentWarning,
        )
    if helps:
        return f"--calibrate would help: a trial lowers the held-out error by {found.gain:.0%}"
    if _stripes(strategy, preparation, survey.sample) > _STRIPED:
        return "--calibrate would help: the views have stripes, which draw rings"
    return None
