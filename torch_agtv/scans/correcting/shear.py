"""Sets the rows, (rows, views, bins), upright where the rotation axis is tilted."""

import math
from typing import NamedTuple

import numpy as np

from torch_agtv.operators.fbp import fft_length

_TAPS = 3  # of a Lanczos kernel, on each side


class AxisTilt(NamedTuple):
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

        Two shears make the turn. Both keep the noise nearly white, which parameter selection
        relies on. The detector's middle stays where it is.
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
