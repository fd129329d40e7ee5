"""From stored numbers, (rows, views, bins), to line integrals."""

from typing import NamedTuple

import numpy as np

from torch_agtv.scans.correcting import flats as fields
from torch_agtv.scans.correcting import repair, shadows
from torch_agtv.scans.correcting.frames import Frames

_UNLIT = 0.02  # of a row's beam; what a flat has below this is a collimator's leak


class Converted(NamedTuple):
    values: np.ndarray  # with estimates in place of the bad and the shadowed ones
    bad: np.ndarray
    zingers: np.ndarray | int  # in each row's flats and darks
    shadowed: np.ndarray
    starved: np.ndarray


class Conversion(NamedTuple):
    """What all rows share. `reference` and `air` may have a value for each view."""

    signal: str
    frames: Frames
    views: np.ndarray
    kept_flats: np.ndarray
    reference: np.ndarray | float
    is_dose: bool
    air: np.ndarray | float
    is_sparse: bool  # a few counts may then stand alone

    def of(
        self,
        values: np.ndarray,
        first: int,
        flats: np.ndarray | None = None,
        darks: np.ndarray | None = None,
    ) -> Converted:
        """`first` is the first row's place in the scan."""
        none, usual = np.zeros(values.shape, bool), self.frames.usual
        bad = none | repair.dead_pixels(values, usual)
        is_checked = self.frames.checked and bool(usual)
        if is_checked and not self.is_sparse and (flats is None or self.signal != "counts"):
            bad |= repair.stray_hits(values, usual, self.signal != "integrals")
        with np.errstate(all="ignore"):
            if self.signal in ("counts", "transmission"):
                return self._attenuation(np.where(bad, np.nan, values), first, flats, darks)
            blocked = none
            if self.signal == "bright-field":
                if is_checked and self.is_dose:
                    lit = np.where(bad, self.reference, values)
                    blocked = shadows.of_a_grid_bar(lit, np.asarray(self.reference))
                values = (self.reference - values) / (self.reference if self.is_dose else 1)
                values = np.where(blocked, 0, values)
        bad = (bad | ~np.isfinite(values)) & ~blocked
        return Converted(repair.filled(values, bad), bad, 0, blocked, none)

    def _attenuation(
        self, values: np.ndarray, first: int, flats: np.ndarray | None, darks: np.ndarray | None
    ) -> Converted:
        zingers: np.ndarray | int = 0
        one_count: np.ndarray | float = 0.0
        shadowed, starved = np.zeros((2, *values.shape), bool)
        if self.signal == "counts":
            are_whole = ~(values % 1 > 0).any((1, 2), keepdims=True)
            values, beam, zingers = self._transmission(values, flats, darks)
            one_count = np.where(are_whole & (beam > 0), 1 / beam, 0)
            if self.frames.usual and flats is not None:
                level = np.percentile(np.nan_to_num(beam), 75, axis=2, keepdims=True)
                shadowed |= (beam > 0) & (beam < _UNLIT * level)
        if self.frames.usual:
            starved, floor = shadows.starved(values, one_count)
            values = np.where(starved, floor, values)
        values = -np.log(values) - (self.air + np.float32(self.frames.air_level))
        values = repair.filled(values, bad := ~np.isfinite(values))
        if self.frames.collimated:
            shadowed |= shadows.of_a_collimator(values)
        if self.frames.lit_rows:
            rows = first + np.arange(len(values))
            shadowed[(rows < self.frames.lit_rows[0]) | (rows >= self.frames.lit_rows[1])] = True
        values = repair.filled(values, shadowed)
        return Converted(values, bad & ~shadowed, zingers, shadowed, starved & ~shadowed)

    def _transmission(
        self, values: np.ndarray, flats: np.ndarray | None, darks: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """And the beam, and how many zingers each row's flats and darks had."""
        beam: np.ndarray | float = self.reference
        dark: np.ndarray | float = 0.0
        zingers = np.zeros(len(values), int)
        for frames in (each for each in (flats, darks) if each is not None):
            is_dark = frames is darks
            if self.frames.checked:
                level = np.mean(np.atleast_3d(beam), 1, keepdims=True) if is_dark else None
                frames, count = fields.without_zingers(frames, values, level)
                zingers += count
            if is_dark:
                dark = fields.mean(frames)
            elif self.frames.flat_places is None:
                beam = fields.mean(frames)
            else:
                places = np.array(self.frames.flat_places)[self.kept_flats]
                beam = fields.at_views(frames, places, self.views)
        values, beam = values - dark, np.asarray(beam - dark)
        usable = beam > 0
        if self.frames.checked and flats is not None:
            usable = usable & ~fields.beyond_the_beam(values, beam)
        return np.where(usable, values / beam, np.nan), beam, zingers
