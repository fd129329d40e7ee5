"""Turns, aligns and dose-weights a preparation's views."""

import dataclasses
import math
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torch_agtv.scans.preparing.prepare import Preparation
from torch_agtv.scans.reading import hand
from torch_agtv.scans.scan import Scan, listed, warn
from torch_agtv.scans.scratch import Spool
from torch_agtv.scans.settings import Settings
from torch_agtv.scans.tilts import applying, images
from torch_agtv.scans.tilts.alignment import Match
from torch_agtv.scans.tilts.dose import Dose
from torch_agtv.scans.tilts.matching import match_views
from torch_agtv.scans.tilts.series import Series

_BLOCK = 2**23  # values that are prepared at a time
_MATCHED_SIDE = 400  # views are binned to no more than this for matching
_FEWEST_VIEWS, _SHORTEST_SIDE = 7, 24


def begun(scan: Scan, settings: Settings) -> tuple[Preparation, np.ndarray | None]:
    """Before any value is read; and the transforms of all views, if a file gives them."""
    views, transforms = scan.stack.shape[0], None
    if max(settings.exclude_views, default=0) > views:
        raise ValueError(
            f"exclude_views has view {settings.exclude_views[-1]}, but there are views 1 to {views}"
        )
    absent = {view - 1 for view in settings.exclude_views}
    if settings.align or settings.alignment is not None:
        scan = hand.as_stored(scan)
    if settings.alignment is not None:
        scan, transforms = applying.with_file(scan, settings)
        absent |= set(np.flatnonzero(np.isnan(transforms[:, 0, 0])).tolist())
    if scan.turn.axis is not None and settings.lean:
        raise ValueError("an alignment or the tilt axis's angle sets the lean; leave out --lean")
    if scan.turn.axis is not None and abs(scan.aspect - 1) > 0.01:
        raise ValueError(f"the pixels are {scan.aspect:g} times as tall as wide; make them square")
    return Preparation(scan, settings, absent=tuple(sorted(absent))), transforms


def _unlike(scores: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Views that match far worse than those of nearby tilts."""
    order = np.argsort(angles)
    nearby = np.lib.stride_tricks.sliding_window_view(np.pad(scores[order], 3, "reflect"), 7)
    return scores < 0.6 * np.median(nearby, 1)[order.argsort()]


class StoredViews:
    """The line integrals of the views that are used, at their full size."""

    def __init__(self, preparation: Preparation, folder: Path | None) -> None:
        (_, rows, bins), views = preparation.scan.stack.shape, len(preparation.views)
        self.preparation, self.folder = preparation, folder
        self.spool, self.repaired = Spool((views, rows, bins), folder), np.zeros(rows, int)
        preparation.prefetch([range(rows)])
        for start in range(0, rows, step := max(1, _BLOCK // (views * bins))):
            stop = min(start + step, rows)
            values, self.repaired[start:stop] = preparation.unbinned(start, stop)
            self.spool.write(values.transpose(1, 0, 2), row=start)

    def _small(self) -> tuple[Tensor, int]:
        views, *size = self.spool.shape
        factor = max(1, min(math.ceil(max(size) / _MATCHED_SIDE), min(size) // _SHORTEST_SIDE))
        # About the middle, which binning must not move by more than it says.
        rows, bins = (slice(side % factor // 2, None) for side in size)
        each = (torch.from_numpy(self.spool.read([view])[0, rows, bins]) for view in range(views))
        return torch.stack([images.binned(image, factor) for image in each]), factor

    def matched(self) -> Match:
        views, *size = self.spool.shape
        if views < _FEWEST_VIEWS or min(size) < _SHORTEST_SIDE:
            raise ValueError(
                f"aligning needs {_FEWEST_VIEWS} views of {_SHORTEST_SIDE} x {_SHORTEST_SIDE} "
                f"pixels, but there are {views} of {size[0]} x {size[1]}"
            )
        (small, factor), guess = self._small(), self.preparation.scan.turn.axis or 0.0
        match = match_views(small, self.preparation.angles, guess).scaled(factor)
        off = np.array([side % factor % 2 / 2 for side in size[::-1]])
        match = match._replace(shifts=match.shifts + off)
        usual, chance = np.median(match.scores), 14 / math.sqrt(small[0].numel())
        if usual < chance or abs(match.axis - guess) > 6:
            warn(
                [
                    f"the alignment is doubtful: the views match by {usual:.2f}, with the axis at "
                    f"{match.axis:.1f} degrees; check --tilt-axis, --signal and the angles"
                ]
            )
        elif len(poor := self.preparation.views[_unlike(match.scores, self.preparation.angles)]):
            warn([f"views {listed(poor + 1)} match the others poorly; consider --exclude-views"])
        return match

    def transforms(self, given: np.ndarray | None) -> np.ndarray:
        """For these views: from a file's for all, or found, or just the axis's."""
        preparation, settings = self.preparation, self.preparation.settings
        if given is None:
            turned = Match.unshifted(len(preparation.views), preparation.scan.turn.axis or 0.0)
            return (self.matched() if settings.align else turned).transforms
        given, big = given[preparation.views], min(self.spool.shape[1:]) >= _SHORTEST_SIDE
        if (
            settings.alignment_scale is None
            and big
            and not str(settings.alignment).endswith(".aln")
        ):
            return given * [1, 1, applying.scale_of(given, *self._small(), preparation.angles)]
        return given

    def moved(self, transforms: np.ndarray | None) -> Preparation:
        preparation = self.preparation
        if transforms is not None and preparation.scan.turn.mirror:
            transforms = transforms * [[1], [-1]]
        binning = preparation.settings.binning
        series = Series(self.spool, transforms, binning, self.repaired, self.folder)
        return dataclasses.replace(preparation, series=series)


def weigh(series: Series, dose: Dose) -> None:
    stored = torch.hypot(*images.frequencies(series.shape[1:])) / series.binning
    series.change(lambda view, image, _: images.filtered(image, dose.response(view, stored)))
