"""Takes a scan through the stages, once and in order, up to a plan."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from torch_agtv.scans import images
from torch_agtv.scans.aligning import resampling
from torch_agtv.scans.aligning.stage import aligned, aligned_as
from torch_agtv.scans.choices import Choices
from torch_agtv.scans.correcting.dose import Dose, dose_of
from torch_agtv.scans.correcting.frames import Frames
from torch_agtv.scans.correcting.preparation import Preparation
from torch_agtv.scans.correcting.rays import FAULTS
from torch_agtv.scans.correcting.stage import corrected
from torch_agtv.scans.planning import channels, halves
from torch_agtv.scans.planning.calibrating import advice, calibrated, calibration_of
from torch_agtv.scans.planning.plan import Part, Plan
from torch_agtv.scans.planning.request import requested, wanted_rows
from torch_agtv.scans.scan import Scan
from torch_agtv.scans.settings import Settings
from torch_agtv.scans.solving import slabs
from torch_agtv.scans.solving.channels import Channel, Joint
from torch_agtv.scans.solving.cone import Cone
from torch_agtv.scans.solving.low_dose import strategy as low_dose
from torch_agtv.scans.solving.parallel import Parallel
from torch_agtv.scans.solving.strategy import Strategy, Survey
from torch_agtv.scans.solving.trajectory import Trajectory
from torch_agtv.warnings import muted


def planned(
    scan: Scan,
    settings: Settings,
    known: Choices | None = None,
    device: str = "cpu",
    *,
    folder: Path | None = None,
    dry: bool = False,
) -> Plan:
    """Args:
    known: The choices of a run that is resumed; nothing is then estimated again.
    folder: For temporary files; by default the system's.
    dry: Only look: align roughly, select no weights, and guess the slabs' overlap.
    """
    if known and scan.cone and not known.scanner_pose:
        scan = replace(scan, cone=replace(scan.cone, row_offset=0.0, lamino_angle=0.0))
    channels.check(scan, settings)
    asked, as_stored = settings, known is None or known.format >= 7
    preparation, transforms = requested(scan, settings, folder, as_stored)
    settings, sample = preparation.settings, None
    _prefetch(preparation, dry)

    preparation = corrected(preparation, None if known is None else Frames(**known.frames))
    dose = None if settings.dose is None else dose_of(preparation.scan, settings, preparation.views)

    if known is None:
        preparation, choices, sample = aligned(preparation, transforms, rough=dry)
        is_low_dose = low_dose.applies(preparation, choices, sample)
    else:
        preparation, choices = aligned_as(preparation, known), known
        is_low_dose = known.low_dose is not None

    settings = preparation.settings
    kind: type[Strategy] = Cone if settings.beam == "cone" else Parallel
    kind = Trajectory if settings.has_trajectory else kind
    kind = low_dose.LowDose if is_low_dose else kind
    strategy = kind.of(preparation := kind.filtered(preparation), choices)
    preparation = _dose_weighted(preparation, dose)
    frames = channels.frames(preparation) if settings.channels and not scan.channels else []
    _prefetch(preparation, dry)  # an axis tilt takes more rows
    rows = wanted_rows(preparation, strategy.geometry.image_size[0])
    slices, before = preparation.binned(rows.start, rows[-1] + rows.step), (strategy, preparation)
    if sample is not None:
        survey = Survey(preparation, sample, slices, device, dry)
        if settings.calibrate:
            strategy = strategy.with_choices(calibration=calibration_of(strategy, survey))
        elif settings.model != "fbp" and not frames:  # motion would pass for misalignment
            strategy = strategy.with_choices(advice=advice(strategy, survey))
    if calibration := strategy.choices.calibration:
        strategy, preparation = calibrated(strategy, preparation, calibration)
        sample = sample and preparation.sample()
    if sample is not None:
        count = len(scan.channels or frames) or 1
        survey = Survey(preparation, sample, slices, device, dry, count)
        if settings.model == "fbp":
            strategy = strategy.with_choices(cut=strategy.fbp_cut(survey))
        else:
            strategy = strategy.choose(survey)

    parts = [Part(preparation, None)]
    if settings.halves is True:
        parts += [Part(preparation, views) for views in halves.alternate(preparation)]
    elif settings.halves:
        for half in halves.opened(before[1]):
            half = aligned_as(corrected(half, preparation.frames), choices)
            half = _dose_weighted(kind.filtered(half), dose)
            parts.append(
                Part(replace(half, flaws=preparation.flaws, settings=preparation.settings), None)
            )
    faults = np.zeros(len(FAULTS), int) if sample is None else sample.faults
    if not settings.channels:
        return Plan(strategy, parts, rows, dose, faults, asked, before)

    assert isinstance(strategy, Parallel)
    each, members = [Channel(strategy, part.views) for part in frames], list(frames)
    for stack in scan.channels:
        with muted():  # the whole scan has given these warnings
            own = _prepared_like(
                preparation, requested(stack, asked, folder)[0], choices, dose, dry
            )
        is_alike = scan.shares_views(stack)
        each.append(Channel(strategy if is_alike else strategy.of(own, strategy.choices), None))
        members.append(Part(own, None))
    joint = Joint(each)
    if sample is not None and not dry and settings.model != "fbp":
        joint = joint.choose(channels.surveys(survey, members))
    strategy = replace(strategy, choices=joint.channels[0].strategy.choices)
    return channels.JointPlan(joint, members, strategy, parts, rows, dose, faults, asked, before)


def _prepared_like(
    whole: Preparation, channel: Preparation, choices: Choices, dose: Dose | None, dry: bool
) -> Preparation:
    _prefetch(channel, dry)
    channel = _dose_weighted(channels.prepared_like(whole, channel, choices), dose)
    _prefetch(channel := channels.calibrated_like(whole, channel), dry)
    return channel


def _prefetch(preparation: Preparation, dry: bool) -> None:
    """All the rows that will be read, so that compressed frames are inflated once."""
    everything = range(preparation.scan.stack.shape[1])
    settings = preparation.settings
    is_whole = settings.has_trajectory or settings.beam == "cone" or settings.paganin
    if is_whole or preparation.scan.turn.axis is not None:
        return preparation.prefetch([everything])
    rows, ranges = wanted_rows(preparation), preparation.sampled_rows()
    if not dry:
        margin = slabs.WIDEST_OVERLAP * rows.step
        solved = range(rows[0] - margin, rows[-1] + rows.step + margin)
        ranges += [*preparation.run_rows(), solved]
    return preparation.prefetch(ranges)


def _dose_weighted(preparation: Preparation, dose: Dose | None) -> Preparation:
    if dose is None:
        return preparation
    preparation, series = resampling.whole(preparation)
    stored = torch.hypot(*images.frequencies(series.shape[1:])) / series.binning
    series.change(lambda view, image, _: images.filtered(image, dose.response(view, stored)))
    return preparation
