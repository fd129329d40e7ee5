"""Aligns a corrected scan: by what its views show, or by the choices of an earlier run."""

import dataclasses
from dataclasses import replace

import numpy as np

from torch_agtv.fitting.terms.rings import doubt_of
from torch_agtv.scans.aligning import pretilt, resampling, survey, trajectory, trajectory_survey
from torch_agtv.scans.aligning.consistency import Coarse, is_by_rows
from torch_agtv.scans.aligning.resampling import StoredViews
from torch_agtv.scans.aligning.rivals import Rivals
from torch_agtv.scans.choices import Choices, Outline
from torch_agtv.scans.correcting.preparation import Preparation, Sample
from torch_agtv.scans.correcting.shear import AxisTilt
from torch_agtv.warnings import AlignmentWarning, CalibrationWarning, warn

GIVEN, MEASURED, ASSUMED = "as given", "from the data", "assumed"
_ESTIMATED = ("center_row", "pixel_size", "unit")


def aligned(
    preparation: Preparation, given: np.ndarray | None, rough: bool
) -> tuple[Preparation, Choices, Sample]:
    """`given` are an alignment file's transforms. If `rough`, matching stops at its first step."""
    asked, transforms = preparation.settings, None
    origins: dict[str, str] = {}
    if preparation.scan.turn.axis is not None:
        stored = StoredViews(preparation)
        preparation = stored.moved(transforms := stored.transforms(given, rough))
    preparation, sample = replace(preparation, reverse=bool(asked.reverse)), preparation.sample()
    is_settled = asked.align or asked.alignment is not None or asked.vectors is not None
    rivals = None if is_settled else _rivals(preparation, sample)
    if rivals and (asked.source_distance is not None or asked.lamino_angle):
        preparation, origins = _guessed(preparation, rivals)
    preparation, sample = survey.upright(preparation, sample)
    outline, origins["center"] = _outline(preparation, sample)
    if rivals:
        rivals = _rivals(preparation, sample) if preparation.axis_tilt.slope else rivals
        better, fits = rivals.checked(preparation, outline)
        if better is not None:
            outline, origins["center"] = outline._replace(center=better), MEASURED
        origins = {
            k: v + ", but in doubt" * (v == MEASURED and not fits) for k, v in origins.items()
        }
    _warn_of_guesses(origins)
    settings = preparation.settings
    choices = Choices(
        *outline,
        frames=dataclasses.asdict(preparation.frames),
        axis_tilt=preparation.axis_tilt,
        transforms=None if transforms is None else transforms.tolist(),
        reverse=preparation.reverse,
        estimates={
            n: getattr(settings, n) for n in _ESTIMATED if getattr(settings, n) != getattr(asked, n)
        },
        origins=origins,
        pretilt=pretilt.levelling(preparation, sample, outline),
    )
    finished = _finished(preparation, choices)
    if finished.center is not None or finished.series is not preparation.series:
        _warn_of_concentric_stripes(finished)
        sample = finished.sample()
    return finished, choices, sample


def aligned_as(preparation: Preparation, choices: Choices) -> Preparation:
    preparation = replace(
        preparation,
        settings=replace(preparation.settings, **choices.estimates),
        axis_tilt=AxisTilt(*choices.axis_tilt),
        reverse=choices.reverse,
        pretilt=0.0,
    )
    if choices.transforms is not None:
        preparation = StoredViews(preparation).moved(np.array(choices.transforms))
    return _finished(preparation, choices)


def _finished(preparation: Preparation, choices: Choices) -> Preparation:
    settings, preparation = preparation.settings, replace(preparation, pretilt=choices.pretilt)
    if settings.stripes and choices.format >= 7 and preparation.series is None:
        preparation = replace(preparation, center=choices.center)
    return resampling.whole(preparation)[0] if settings.paganin else preparation


def _rivals(preparation: Preparation, sample: Sample) -> Rivals:
    if is_by_rows(preparation):
        coarse = Coarse(preparation, sample.sinograms)
    else:
        turns = trajectory_survey.fullest_turns(preparation, sample, 2)
        coarse = Coarse(preparation, None, turns if preparation.settings.pitch else None)
    return Rivals(coarse, lambda each: _outline(each, sample)[0])


def _guessed(preparation: Preparation, rivals: Rivals) -> tuple[Preparation, dict[str, str]]:
    """Scanners disagree on the signs of their direction and their orbit, so the views decide."""
    asked, stated = preparation.settings, preparation.scan.origins.get("orbit")
    has_orbit = asked.beam == "cone" and not asked.has_trajectory
    preparation, is_plain = rivals.guessed(preparation, has_orbit and stated != GIVEN)
    origins = {}
    if asked.beam == "cone" or asked.lamino_angle:
        origins["reverse"] = (
            GIVEN if asked.reverse is not None else MEASURED if is_plain else ASSUMED
        )
    if has_orbit:
        has_moved = preparation.settings.center_row != asked.center_row
        origins["center_row"] = MEASURED if has_moved else stated or ASSUMED
    return preparation, origins


def _outline(preparation: Preparation, sample: Sample) -> tuple[Outline, str]:
    """And where its centre came from."""
    settings, origin = preparation.settings, MEASURED
    axis: float | None
    if settings.vectors is not None:
        axis, origin = trajectory.center_of_vectors(preparation), GIVEN
    elif settings.center is not None:
        axis, origin = settings.center, GIVEN
    elif settings.align or settings.alignment is not None:
        assert preparation.series is not None
        axis, origin = preparation.series.middle, "where the alignment puts it"
    elif survey.is_nearly_a_circle(settings):
        axis = survey.center_of(preparation, sample)
    else:
        axis = trajectory_survey.center_of(preparation, sample)
    if axis is None:
        whole = preparation.scan.stack.source.shape[preparation.scan.stack.order[2]]
        middle = preparation.scan.stack.bin_of((whole - 1) / 2)
        axis, origin = preparation.series.middle if preparation.series else middle, ASSUMED
    if settings.columns != (None, None) and not 0 <= axis <= preparation.size[1] - 1:
        raise ValueError("the rotation axis lies outside --columns; widen them, or pass --center")
    return survey.outline(preparation, sample.sinograms, axis), origin


def _warn_of_guesses(origins: dict[str, str]) -> None:
    if origins.get("reverse") == ASSUMED:
        warn(
            "the views do not show which way the sample turns; if its edges come out doubled, "
            "pass --reverse",
            AlignmentWarning,
        )
    if origins["center"] == ASSUMED:
        warn(
            "the rotation centre cannot be found, as no view has an opposite and the sample has no "
            "outline; the detector's middle is used. Pass --center if that is wrong",
            AlignmentWarning,
        )


def _warn_of_concentric_stripes(preparation: Preparation) -> None:
    if preparation.center is not None and (bins := preparation.concentric_bins()):
        stored = sorted(map(preparation.scan.stack.stored_bin, bins))
        warn(doubt_of(stored), CalibrationWarning)
