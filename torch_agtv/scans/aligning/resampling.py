"""Turns and aligns a preparation's views, which must be handled whole for that."""

import dataclasses
import math
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torch_agtv.scans import images
from torch_agtv.scans.aligning import applying
from torch_agtv.scans.aligning.alignment import Match
from torch_agtv.scans.aligning.matching import LOOSE, match_views
from torch_agtv.scans.correcting import phase
from torch_agtv.scans.correcting.preparation import Preparation
from torch_agtv.scans.correcting.rays import FAULTS
from torch_agtv.scans.correcting.series import Series, Stored
from torch_agtv.scans.scan import listed
from torch_agtv.scans.scratch import Spool
from torch_agtv.warnings import AlignmentWarning, HandednessWarning, warn

_MATCHED_SIDE = 400  # views are binned to no more than this for matching
_FEWEST_VIEWS, _SHORTEST_SIDE = 7, 24


def _unlike(scores: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Views that match far worse than those of nearby tilts."""
    order = np.argsort(angles)
    nearby = np.lib.stride_tricks.sliding_window_view(np.pad(scores[order], 3, "reflect"), 7)
    return scores < 0.6 * np.median(nearby, 1)[order.argsort()]


class StoredViews:
    """The line integrals of the views that are used, at their full size."""

    def __init__(self, preparation: Preparation) -> None:
        (_, rows, bins), settings = preparation.scan.stack.shape, preparation.settings
        self.preparation, shape = preparation, (len(preparation.views), rows, bins)
        length = phase.filter_length(preparation.scan, settings) if settings.paganin else 0.0
        self.spool = Spool(shape, preparation.folder)
        self._stored = Stored(self.spool, np.zeros((rows, len(FAULTS)), int), {})
        preparation.prefetch([range(rows)])
        for some in preparation.blocks(0, rows):
            rays, shares = preparation.unbinned(some.start, some.stop), self._stored.shares
            self.spool.write(rays.values.transpose(1, 0, 2), row=some.start)
            self._stored.faults[some.start : some.stop] = rays.faults
            for name in ("blind", "starved"):
                if (share := getattr(rays, name)) is not None:
                    shares[name] = shares.get(name) or Spool(shape, preparation.folder)
                    shares[name].write(share.transpose(1, 0, 2), row=some.start)
        for view in range(shape[0]) if length else ():
            image = torch.from_numpy(self.spool.read([view]))
            self.spool.write(phase.retrieved(image, length, preparation.scan.aspect).numpy(), view)

    def _small(self) -> tuple[Tensor, int]:
        views, *size = self.spool.shape
        factor = max(1, min(math.ceil(max(size) / _MATCHED_SIDE), min(size) // _SHORTEST_SIDE))
        # About the middle, which binning must not move by more than it says.
        rows, bins = (slice(side % factor // 2, None) for side in size)
        each = (torch.from_numpy(self.spool.read([view])[0, rows, bins]) for view in range(views))
        return torch.stack([images.binned(image, factor) for image in each]), factor

    def matched(self, rough: bool = False) -> Match:
        views, *size = self.spool.shape
        if views < _FEWEST_VIEWS or min(size) < _SHORTEST_SIDE:
            raise ValueError(
                f"aligning needs {_FEWEST_VIEWS} views of {_SHORTEST_SIDE} x {_SHORTEST_SIDE} "
                f"pixels, but there are {views} of {size[0]} x {size[1]}"
            )
        (small, factor), guess = self._small(), self.preparation.scan.turn.axis or 0.0
        match = match_views(small, self.preparation.angles, guess, rough).scaled(factor)
        off = np.array([side % factor % 2 / 2 for side in size[::-1]])
        match = match._replace(shifts=match.shifts + off)
        if rough:
            return match
        self._warn_of(match, chance=14 / math.sqrt(small[0].numel()))
        return match

    def _warn_of(self, match: Match, chance: float) -> None:
        scan, usual = self.preparation.scan, np.median(match.scores)
        found, guess = f"{match.axis:.1f} degrees", scan.turn.axis or 0.0
        if usual < chance:
            warn(
                f"the alignment is doubtful: the views match by {usual:.2f}, with the axis at "
                f"{found}; check --tilt-axis, --signal and the angles",
                AlignmentWarning,
            )
            return
        if not match.axis_error < LOOSE:
            warn(
                f"the tilt axis is doubtful: the views do not fix it near {found}. Check "
                "--tilt-axis, or give a known alignment by --alignment",
                AlignmentWarning,
            )
        elif abs(match.axis - guess) > 45 and scan.turn.mirror is None:
            warn(
                f"the tilt axis is at {found}, far from the guess of {guess:g}. The views fit its "
                "reverse as well, which mirrors the volume; pick one by --tilt-axis",
                HandednessWarning,
            )
        if len(poor := self.preparation.views[_unlike(match.scores, self.preparation.angles)]):
            warn(
                f"views {listed(poor + 1)} match the others poorly; consider --exclude-views",
                AlignmentWarning,
            )

    def transforms(self, given: np.ndarray | None, rough: bool) -> np.ndarray:
        """For these views: from a file's for all, or estimated, or just the axis's."""
        preparation, settings = self.preparation, self.preparation.settings
        if given is None:
            turned = Match.unshifted(len(preparation.views), preparation.scan.turn.axis or 0.0)
            return (self.matched(rough) if settings.align else turned).transforms
        given, big = given[preparation.views], min(self.spool.shape[1:]) >= _SHORTEST_SIDE
        if (
            settings.alignment_scale is None
            and big
            and not str(settings.alignment).endswith(".aln")
        ):
            given = given * [1, 1, applying.scale_of(given, *self._small(), preparation.angles)]
        name = Path(str(settings.alignment)).name
        applying.out_of_the_frame(given, self.spool.shape[1:], preparation.views, name)
        return given

    def moved(self, transforms: np.ndarray | None) -> Preparation:
        preparation = self.preparation
        if transforms is not None and preparation.scan.turn.mirror:
            transforms = transforms * [[1], [-1]]
        settings = preparation.settings
        # Views that are not moved have been cropped as they were read.
        columns = slice(None) if transforms is None else slice(*settings.columns)
        series = Series(self._stored, transforms, settings.binning, columns, preparation.folder)
        return dataclasses.replace(preparation, series=series)


def whole(preparation: Preparation) -> tuple[Preparation, Series]:
    """With its views in a series, so that they can be filtered."""
    if preparation.series is None:
        preparation = StoredViews(preparation).moved(None)
    assert preparation.series is not None
    return preparation, preparation.series
