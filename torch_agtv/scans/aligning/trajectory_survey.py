"""Estimates the centre and the direction of a helix or of laminography, and checks their signs."""

import dataclasses
import math

import numpy as np
import torch
from torch.nn.functional import avg_pool2d

from torch_agtv.geometry import VectorGeometry
from torch_agtv.operators import maps
from torch_agtv.scans.aligning import center, survey, trajectory
from torch_agtv.scans.choices import Outline
from torch_agtv.scans.correcting.preparation import Preparation, Sample
from torch_agtv.warnings import AlignmentWarning, warn

_COARSE_SIDE, _COARSE_VIEWS, _STEPS = 64, 96, 20  # of the fit that tells the signs
_PLAIN = 0.9  # of another misfit, below which one is plainly the better
_TURN_VIEWS = 360  # that are read for the centre of a helix


def surveyed(preparation: Preparation) -> tuple[Preparation, Sample, Outline]:
    preparation, sample = survey.upright(preparation, estimate=False)
    if preparation.settings.vectors is not None:
        usual = trajectory.center_of_vectors(preparation)
        return preparation, sample, survey.outline(preparation, sample.sinograms, usual)
    preparation = dataclasses.replace(preparation, reverse=bool(preparation.settings.reverse))
    axis = _center(preparation, sample)
    outline = survey.outline(preparation, sample.sinograms, axis)
    if (reverse := _is_reversed(preparation, sample, outline)) != preparation.reverse:
        preparation = dataclasses.replace(preparation, reverse=reverse)
        axis = _center(preparation, sample)
    if axis is None:
        center.warn_of_middle()
    return preparation, sample, outline if axis is None else outline._replace(center=axis)


def _fullest_turns(preparation: Preparation, sample: Sample, turns: float, most: int) -> np.ndarray:
    """Places among the views that are used: of a helix, about where they show the most detail."""
    places = np.arange(len(preparation.views))
    if pitch := preparation.settings.pitch:
        heights = trajectory.heights(preparation) / abs(pitch)
        order = np.argsort(heights, kind="stable")
        detail = np.cumsum(np.square(np.diff(sample.sinograms), dtype=float).sum((0, 2))[order])
        middle = heights[order][np.searchsorted(detail, detail[-1] / 2)]
        first = max(min(middle + turns / 2, heights.max()) - turns, heights.min())
        places = np.flatnonzero((heights >= first) & (heights < first + turns))
    return places[:: math.ceil(len(places) / most)]


def _center(preparation: Preparation, sample: Sample) -> float | None:
    settings, n = preparation.settings, preparation.settings.binning
    if settings.center is not None:
        return settings.center
    views = survey.views_of(preparation, sample.sinograms)
    if settings.pitch:
        views = _in_one_plane(
            preparation.of_views(_fullest_turns(preparation, sample, 1, _TURN_VIEWS))
        )
    elif center.is_full_turn(
        views
    ):  # the mean view is of an object that is symmetric about the axis
        mean, angles = sample.sinograms.mean(1, keepdims=True), np.arange(8) * np.pi / 4
        fullest = np.argsort(np.diff(mean).var((1, 2)))[-4:]
        views = center.Views(mean[fullest].repeat(len(angles), 1), angles, math.inf)
    found = center.estimate(views, not center.is_truncated(sample.sinograms))
    return None if found is None else found * n + (n - 1) / 2


def _in_one_plane(preparation: Preparation) -> center.Views:
    """Single-slice rebinning: of each view, the rows that cross a few heights on the axis."""
    sinograms = preparation.all_rows()
    geometry = trajectory.geometry_of(
        preparation, Outline((preparation.size[1] - 1) / 2, False, False)
    )[0]
    middle = np.median(geometry.parts[1, :, 2])
    points = np.outer(middle + np.array([-1.5, -0.5, 0.5, 1.5]), [0, 0, 1])
    rows = geometry.landing.of(points)[1].T + (len(sinograms) - 1) / 2
    seen = (np.abs(rows.mean(0) - (len(sinograms) - 1) / 2) <= len(sinograms) / 2).nonzero()[0]
    seen = seen if len(seen) >= 8 else np.arange(rows.shape[1])
    rows = rows[:, seen].clip(0, len(sinograms) - 1)
    low, high = (sinograms[f(rows).astype(int), seen] for f in (np.floor, np.ceil))
    rebinned = low + (rows % 1)[..., None] * (high - low)
    return survey.views_of(preparation.of_views(seen), rebinned)


def _is_reversed(preparation: Preparation, sample: Sample, outline: Outline) -> bool:
    """By which direction lets a coarse volume explain the views. It warns of a wrong sign."""
    settings = preparation.settings
    few = preparation.of_views(_fullest_turns(preparation, sample, 2, _COARSE_VIEWS))
    views, name = torch.from_numpy(few.all_rows()), "pitch" if settings.pitch else "lamino_angle"
    flipped = dataclasses.replace(settings, **{name: -getattr(settings, name)})
    given, other = (
        [
            _misfit(dataclasses.replace(few, settings=each, reverse=way), outline, views)
            for way in (False, True)
        ]
        for each in (settings, flipped)
    )
    seen = given[1] < given[0] if min(given) < _PLAIN * max(given) else None
    if min(other) < _PLAIN * min(given):
        flag = f"--{name.replace('_', '-')}"
        warn(
            f"the views fit {flag} {getattr(flipped, name):g} better; check its sign",
            AlignmentWarning,
        )
    elif settings.beam == "cone" or settings.lamino_angle:  # or the direction only mirrors
        return survey.direction(settings.reverse, seen)
    return bool(settings.reverse)


@torch.no_grad()
def _misfit(preparation: Preparation, outline: Outline, views: torch.Tensor) -> float:
    """What some steps of conjugate gradients leave of (rows, views, bins), at a coarse scale."""
    geometry = trajectory.geometry_of(preparation, outline)[0]
    if geometry.stands:
        geometry = geometry.slices(
            math.floor(geometry.reach.min()), math.ceil(geometry.reach.max()) + 1
        )
    factor = max(1, round(math.prod(geometry.image_size) ** (1 / 3) / _COARSE_SIDE))
    by = min(factor, len(views)), factor
    data = avg_pool2d(views.transpose(0, 1), by)
    coarse = VectorGeometry(
        tuple(math.ceil(side / (2 * factor)) + 1 for side in geometry.image_size),
        tuple(data.shape[1:]),
        geometry.beam,
        2 * factor * geometry.pixel_size,
        False,
    ).at(trajectory.binned(geometry.array(), geometry.pixels, by))
    project = maps.projection(coarse, "auto").apply
    residual, direction, before = data.double(), torch.zeros(()), 1.0
    for _ in range(_STEPS):
        slope = project(residual, True)
        direction = slope + (size := float(slope.square().sum())) / before * direction
        change = project(direction)
        residual, before = (
            residual - size / (change.square().sum() + 1e-300) * change,
            size + 1e-300,
        )
    # Voxels of two bins cannot follow single bins, and nor can noise tell a sign.
    return float(avg_pool2d(residual, (min(2, residual.shape[1]), 2)).square().sum())
