"""Aligns a corrected scan: by what its views show, or by the choices of an earlier run."""

import dataclasses

import numpy as np

from torch_agtv.scans.aligning import survey
from torch_agtv.scans.aligning.resampling import StoredViews
from torch_agtv.scans.aligning.trajectory_survey import surveyed
from torch_agtv.scans.choices import Choices
from torch_agtv.scans.correcting.preparation import Preparation, Sample
from torch_agtv.scans.correcting.shear import AxisTilt


def aligned(
    preparation: Preparation, given: np.ndarray | None, rough: bool
) -> tuple[Preparation, Choices, Sample]:
    """`given` are an alignment file's transforms. If `rough`, matching stops at its first step."""
    transforms = None
    if survey.is_nearly_a_circle(preparation.settings):
        preparation = survey.turning(preparation)
        if preparation.scan.turn.axis is not None:
            stored = StoredViews(preparation)
            preparation = stored.moved(transforms := stored.transforms(given, rough))
        preparation, sample = survey.upright(preparation)
        outline = survey.outline(preparation, sample.sinograms)
    else:
        preparation, sample, outline = surveyed(preparation)
    choices = Choices(
        *outline,
        frames=dataclasses.asdict(preparation.frames),
        axis_tilt=preparation.axis_tilt,
        transforms=None if transforms is None else transforms.tolist(),
        reverse=preparation.reverse,
    )
    return preparation, choices, sample


def aligned_as(preparation: Preparation, choices: Choices) -> Preparation:
    tilt = AxisTilt(*choices.axis_tilt)
    preparation = dataclasses.replace(preparation, axis_tilt=tilt, reverse=choices.reverse)
    if choices.transforms is None:
        return preparation
    return StoredViews(preparation).moved(np.array(choices.transforms))
