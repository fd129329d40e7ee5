"""Estimates the centre of a helix or of laminography."""

import math

import numpy as np

from torch_agtv.scans.aligning import center, survey, trajectory
from torch_agtv.scans.choices import Outline
from torch_agtv.scans.correcting.preparation import Preparation, Sample

_TURN_VIEWS = 360  # that are read for the centre of a helix


def fullest_turns(preparation: Preparation, sample: Sample, turns: float) -> np.ndarray:
    """Places among the views that are used: of a helix, about where they show the most detail."""
    places = np.arange(len(preparation.views))
    if pitch := preparation.settings.pitch:
        heights = trajectory.heights(preparation) / abs(pitch)
        order = np.argsort(heights, kind="stable")
        detail = np.cumsum(np.square(np.diff(sample.sinograms), dtype=float).sum((0, 2))[order])
        middle = heights[order][np.searchsorted(detail, detail[-1] / 2)]
        first = max(min(middle + turns / 2, heights.max()) - turns, heights.min())
        places = np.flatnonzero((heights >= first) & (heights < first + turns))
    return places


def center_of(preparation: Preparation, sample: Sample) -> float | None:
    settings, n = preparation.settings, preparation.settings.binning
    views = survey.views_of(preparation, sample.sinograms)
    if settings.pitch:
        turn = fullest_turns(preparation, sample, 1)
        views = _in_one_plane(preparation.of_views(turn[:: math.ceil(len(turn) / _TURN_VIEWS)]))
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
