"""A rotation axis that leans: measures it, and sets the rows, (rows, views, bins), upright."""

import math
from typing import NamedTuple

import numpy as np

from torch_agtv.operators.fbp import fft_length
from torch_agtv.scans.preparing import center

_TAPS = 3  # of a Lanczos kernel, on each side
_MANY_ROWS, _STEEP = 8, 0.2
_WIDEST_STEP = math.radians(3.5)


class Lean(NamedTuple):
    """Attributes:
    slope: How many bins the axis moves from one row to the next.
    turned: Whether the images are turned, as by a camera, and not just sheared, as by drift.
    """

    slope: float = 0.0
    turned: bool = False

    @property
    def degrees(self) -> float:
        return math.degrees(math.atan(self.slope))

    def _rise(self) -> float:
        return -self.slope / (1 + self.slope**2) * self.turned

    def reach(self, bins: int) -> int:
        """How many more rows on each side go into an upright row."""
        return math.ceil(abs(self._rise()) * bins / 2) + _TAPS if self._rise() else 0

    def upright(self, values: np.ndarray, first: int, total: int, wanted: range) -> np.ndarray:
        """The `wanted` rows, from `values` that start at row `first` of `total`.

        Two shears make the turn. Both keep the noise nearly white, which the automatic weights
        rely on. The detector's middle stays where it is.
        """
        if not self.slope:
            return values
        bins = values.shape[2]
        shifts = self.slope * (first + np.arange(len(values)) - (total - 1) / 2)
        values = np.stack([_shifted(row, shift) for row, shift in zip(values, shifts, strict=True)])
        if not self.turned:
            return values
        rise, columns = self._rise() * (np.arange(bins) - (bins - 1) / 2), np.arange(bins)
        taps = np.floor(rise).astype(int) + np.arange(1 - _TAPS, _TAPS + 1)[:, None]
        weights = np.sinc(taps - rise) * np.sinc((taps - rise) / _TAPS)
        weights = (weights / weights.sum(0)).astype(np.float32)[..., None]
        rows = [
            (values[(row + taps).clip(0, total - 1) - first, :, columns] * weights).sum(0).T
            for row in wanted
        ]
        return np.stack(rows)


def _shifted(sinogram: np.ndarray, shift: float) -> np.ndarray:
    """Its values at `shift` bins further on; beyond the ends, those of the ends."""
    bins, whole = sinogram.shape[1], round(shift)
    length = fft_length(bins + 16)
    wide = sinogram[:, (np.arange(length) - 8 + whole).clip(0, bins - 1)]
    phase = np.exp(2j * np.pi * np.fft.rfftfreq(2 * length) * (shift - whole))
    spectrum = np.fft.rfft(np.concatenate([wide, wide[:, ::-1]], 1))  # even, so without a jump
    return np.fft.irfft(spectrum * phase)[:, 8 : 8 + bins].astype(np.float32)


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
        """A wrong lean spoils every slice, so a steep one or one from few rows needs more proof."""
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
