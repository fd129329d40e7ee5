"""From stored numbers to line integrals."""

import contextlib
import dataclasses
import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from torch_agtv.scans.preparing import repair
from torch_agtv.scans.scan import Scan
from torch_agtv.scans.settings import Settings
from torch_agtv.scans.stack import Stack

_SURVEY_ROWS = 12
_RUNS, _RUN_ROWS, _RUN_RAYS = 10, 6, 2**22
_FARTHEST_DONOR = 8


class DeadRows(ValueError):
    """Rows without one usable value, too many in a run to borrow from their neighbours."""


def ends(sinograms: np.ndarray) -> np.ndarray:
    """The mean of the detector's two ends: (..., bins) to (..., 2)."""
    width = max(1, sinograms.shape[-1] // 50)
    return np.stack([sinograms[..., :width].mean(-1), sinograms[..., -width:].mean(-1)], -1)


@dataclass(frozen=True, eq=False)
class Preparation:
    """Gives the same sinograms for a row whichever slab it is read in.

    Attributes:
        reference: What stands in for the flats: one open-beam level, or each view's mean.
        is_dose: Whether each view's mean is its dose, which then also scales its contrast.
        offset: Subtracted from the line integrals.
    """

    scan: Scan
    settings: Settings
    reference: np.ndarray | float = 1.0
    is_dose: bool = False
    offset: float = 0.0

    def _stored(self, stack: Stack, start: int, stop: int) -> np.ndarray:
        values, level = stack.read(start, stop).transpose(1, 0, 2), self.settings.background
        return values - level if isinstance(level, float) else values

    def _views(self, start: int, stop: int) -> np.ndarray:
        return self._stored(self.scan.stack, start, stop)[:, :: self.settings.every]

    def _field(
        self, stack: Stack | None, start: int, stop: int, default: np.ndarray | float
    ) -> np.ndarray | float:
        if stack is None:
            return default
        frames = self._stored(stack, start, stop)
        good = np.isfinite(frames)
        return np.where(good, frames, 0).sum(1, keepdims=True) / good.sum(1, keepdims=True)

    def _integrals(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """Unbinned rows, (rows, views, bins), and which values are of no use."""
        scan, values = self.scan, self._views(start, stop)
        bad = repair.stuck_pixels(values)
        with np.errstate(all="ignore"):
            if scan.signal == "counts":
                dark = self._field(scan.darks, start, stop, 0.0)
                beam = self._field(scan.flats, start, stop, self.reference) - dark
                values = np.where(beam > 0, (values - dark) / beam, np.nan)
            if scan.signal in ("counts", "transmission"):
                values = -np.log(values)
            if scan.signal == "bright-field":
                values = (self.reference - values) / (self.reference if self.is_dose else 1)
        return np.ascontiguousarray(values, np.float32), bad | ~np.isfinite(values)

    def _donor(self, row: int) -> np.ndarray:
        """The mean of the nearest rows that have values, for a row that has none."""
        for distance in range(1, _FARTHEST_DONOR + 1):
            near = [
                r for r in (row - distance, row + distance) if 0 <= r < self.scan.stack.shape[1]
            ]
            pairs = [self._integrals(r, r + 1) for r in near]
            if usable := [repair.filled(*pair)[0] for pair in pairs if not pair[1].all()]:
                return np.mean(usable, 0)
        raise DeadRows(
            f"row {row} and those near it hold no usable {self.scan.signal}: they are NaN, not "
            "positive, or their flats equal their darks; check --signal, or skip them by --rows"
        )

    def sinograms(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """Stored rows `start` to `stop`, binned, and how many values of each were repaired."""
        settings, (values, bad) = self.settings, self._integrals(start, stop)
        values = repair.filled(values, bad)
        for row in np.flatnonzero(bad.all((1, 2))):
            values[row] = self._donor(start + int(row))
        if settings.despike:
            spikes = repair.spikes(values)
            values, bad = repair.filled(values, spikes), bad | spikes
        if settings.stripes:
            values = np.stack([repair.without_stripes(each, settings.stripes) for each in values])
        (rows, views, bins), n = values.shape, settings.binning
        n_rows = self.row_binning
        values = values[..., : bins // n * n].reshape(rows // n_rows, n_rows, views, bins // n, n)
        return values.mean((1, 4)) - np.float32(self.offset), bad.reshape(len(values), -1).sum(1)

    def runs(self) -> Iterator[np.ndarray]:
        """The sinograms of runs of adjacent rows, from across the detector.

        A small scan's runs hold every adjacent pair, since a sample of them would be noisy.
        """
        (views, rows, bins), step = self.scan.stack.shape, self.row_binning
        rows, rays = rows // step, views // self.settings.every * (bins // self.settings.binning)
        length = rows if rows < 2 * _RUN_ROWS else _RUN_ROWS
        most = max(_RUNS, _RUN_RAYS // max(1, length * rays))
        count = min(most, 1 + math.ceil((rows - length) / (_RUN_ROWS - 1)))
        for first in np.linspace(0, rows - length, count).round().astype(int).tolist():
            with contextlib.suppress(DeadRows):
                yield self.sinograms(first * step, (first + length) * step)[0]

    @property
    def row_binning(self) -> int:
        return min(self.settings.binning, self.scan.stack.shape[1])


def survey(scan: Scan, settings: Settings) -> tuple[Preparation, np.ndarray]:
    """Fix what all slabs must share from a few rows across the detector; return those too."""
    preparation, rows = Preparation(scan, settings), scan.stack.shape[1]
    step = preparation.row_binning
    places = (np.arange(_SURVEY_ROWS) + 0.5) / _SURVEY_ROWS * (rows // step)
    starts = [int(place) * step for place in np.unique(places.astype(int))]
    if scan.signal == "bright-field" or (scan.signal == "counts" and scan.flats is None):
        stored = np.concatenate([preparation._views(start, start + 1) for start in starts])
        stored = np.ma.masked_invalid(stored)
        if scan.signal == "counts":
            level = float(np.percentile(stored.compressed(), 99)) if stored.count() else 1.0
            warnings.warn(
                f"there are no flats; the open beam is taken as {level:.6g}", stacklevel=3
            )
            preparation = dataclasses.replace(preparation, reference=level)
        else:
            means = stored.mean((0, 2)).filled(stored.mean())[:, None].astype(np.float32)
            is_dose = bool((means[:, 0] > stored.std((0, 2)).filled(0) / 2).all())
            preparation = dataclasses.replace(preparation, reference=means, is_dose=is_dose)
    found, fault = [], None
    for start in starts:
        try:
            found.append(preparation.sinograms(start, start + step)[0])
        except DeadRows as error:  # they may lie outside the rows that were asked for
            fault = error
    if fault and not found:
        raise fault
    sample = np.concatenate(found)
    if settings.background == "auto":
        offset = float(np.median(ends(sample)))
        return dataclasses.replace(preparation, offset=offset), sample - np.float32(offset)
    return preparation, sample
