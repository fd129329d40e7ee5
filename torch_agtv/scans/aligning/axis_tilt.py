"""Estimates the axis tilt, from the centres of the rows, (rows, views, bins)."""

import math
from typing import NamedTuple

import numpy as np

from torch_agtv.scans.aligning import center

_MANY_ROWS, _STEEP = 8, 0.2
_WIDEST_STEP = math.radians(3.5)


class Line(NamedTuple):
    """Through the rows' own centres."""

    slope: float  # bins per row
    error: float  # the slope's standard error
    length: float  # in rows
    rows: int
    least: float  # the travel, in bins, that the centres' own bias could give

    def is_likely(self) -> bool:
        return abs(self.slope) > max(self.least / self.length, self.error)

    def is_plain(self) -> bool:
        """A wrong tilt spoils every slice, so a steep one or one from few rows needs more proof."""
        errors = 8 if self.rows >= _MANY_ROWS and abs(self.slope) < _STEEP else 30
        return self.is_likely() and abs(self.slope) > errors * self.error


def measure(views: center.Views, rows: np.ndarray, whole: bool) -> Line | None:
    content = np.abs(views.sinograms - np.median(views.sinograms, 2, keepdims=True)).mean((1, 2))
    full = np.flatnonzero(content > 0.2 * content.max())
    firm = whole or center.is_full_turn(views)  # else only the first and last views tell
    if not firm and (len(full) < 4 or np.median(np.diff(np.sort(views.angles))) > _WIDEST_STEP):
        return None
    if len(full) < 2 or (near := center.estimate(views, whole)) is None:
        return None
    # Few rows show too little scatter, so each is then measured twice, by half of the views.
    halves = [slice(None)] if len(full) >= _MANY_ROWS else [slice(0, None, 2), slice(1, None, 2)]
    found = [
        (
            rows[i],
            center.estimate(
                center.Views(views.sinograms[i, None, h], views.angles[h], views.span), whole, near
            ),
        )
        for i in full
        for h in halves
    ]
    points = np.array([pair for pair in found if pair[1] is not None], float)
    if len(points) < 4:
        return None
    at, centres = points.T
    a, b = np.nonzero(at[:, None] < at)
    misses = centres - np.median((centres[b] - centres[a]) / (at[b] - at[a])) * at
    misses = np.abs(misses - np.median(misses))
    good = misses <= np.sort(misses)[max(3, len(at) * 3 // 4 - 1)] * 2
    good |= len(full) < _MANY_ROWS
    slope, offset = np.polyfit(at[good], centres[good], 1)
    scatter = np.sqrt(np.square(centres - slope * at - offset)[good].sum() / (good.sum() - 2))
    error = scatter / (at[good].std() * good.sum() ** 0.5)
    least = 0.5 if firm else 2
    return Line(float(slope), float(error), float(np.ptp(at[good])), len(set(at[good])), least)


def unsteadiness(sinograms: np.ndarray) -> float:
    """How much the rows' totals vary with the view: nothing, if each row stays in its plane."""
    return float(sinograms.sum(2, dtype=float).var(1).mean())
