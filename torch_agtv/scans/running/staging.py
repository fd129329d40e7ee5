"""Brings a scan to where its rows can be read: calibrated, aligned, flattened and dose-weighted."""

import dataclasses
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torch_agtv.scans.preparing import survey
from torch_agtv.scans.preparing.frames import Frames
from torch_agtv.scans.preparing.lean import Lean
from torch_agtv.scans.preparing.prepare import Preparation
from torch_agtv.scans.running import trial
from torch_agtv.scans.running.choices import Choices
from torch_agtv.scans.tilts import low_dose
from torch_agtv.scans.tilts.dose import Dose, dose_of
from torch_agtv.scans.tilts.low_dose import Layer
from torch_agtv.scans.tilts.resampling import StoredViews, weigh


class Staged(NamedTuple):
    preparation: Preparation
    choices: Choices
    dose: Dose | None
    layer: Layer | None  # at a very low dose
    sample: survey.Sample | None = None  # if the choices were made here


def surveyed(preparation: Preparation, given: np.ndarray | None, folder: Path | None) -> Staged:
    """`given` are an alignment file's transforms."""
    preparation = survey.turning(survey.calibrated(preparation))
    dose, transforms, faint, layer = _dose(preparation), None, None, None
    if preparation.scan.turn.axis is not None:
        stored = StoredViews(preparation, folder)
        preparation = stored.moved(transforms := stored.transforms(given))
    preparation, sample = survey.upright(preparation)
    outline = survey.outline(preparation, sample.sinograms)
    if trial.applies(preparation, outline, sample.sinograms):
        preparation = _flattened(preparation, folder)
        faint, layer = trial.measured(preparation, outline)
    choices = Choices(
        *outline,
        dataclasses.asdict(preparation.frames),
        preparation.lean,
        transforms=None if transforms is None else transforms.tolist(),
        reverse=preparation.reverse,
        faint=None if faint is None else vars(faint),
    )
    return Staged(_weighed(preparation, dose, folder), choices, dose, layer, sample)


def replayed(preparation: Preparation, choices: Choices, folder: Path | None) -> Staged:
    """By earlier choices: for a run that is resumed, or for a half."""
    preparation = survey.calibrated(preparation, Frames(**choices.frames))
    preparation = dataclasses.replace(
        preparation, lean=Lean(*choices.lean), reverse=choices.reverse
    )
    dose, layer = _dose(preparation), None
    if choices.transforms is not None:
        preparation = StoredViews(preparation, folder).moved(np.array(choices.transforms))
    if choices.faint:
        preparation = _flattened(preparation, folder)
        layer = trial.layer_of(preparation, choices.outline, choices.faint["noise"])
    return Staged(_weighed(preparation, dose, folder), choices, dose, layer)


def _dose(preparation: Preparation) -> Dose | None:
    if preparation.settings.dose is None:
        return None
    return dose_of(preparation.scan, preparation.settings, preparation.views)


def _whole(preparation: Preparation, folder: Path | None) -> Preparation:
    return preparation if preparation.series else StoredViews(preparation, folder).moved(None)


def _flattened(preparation: Preparation, folder: Path | None) -> Preparation:
    preparation = dataclasses.replace(_whole(preparation, folder), offset=0.0)
    assert preparation.series is not None
    low_dose.flatten(preparation.series)
    return preparation


def _weighed(preparation: Preparation, dose: Dose | None, folder: Path | None) -> Preparation:
    if dose is not None:
        preparation = _whole(preparation, folder)
        assert preparation.series is not None
        weigh(preparation.series, dose)
    return preparation
