"""From stored numbers to line integrals."""

import contextlib
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from torch_agtv.scans import scratch
from torch_agtv.scans.correcting import flats, repair
from torch_agtv.scans.correcting.flaws import Flaws
from torch_agtv.scans.correcting.frames import Frames
from torch_agtv.scans.correcting.series import Series
from torch_agtv.scans.correcting.shear import AxisTilt
from torch_agtv.scans.scan import Scan
from torch_agtv.scans.settings import Settings
from torch_agtv.scans.stack import Stack

_SURVEY_ROWS, _SURVEY_RAYS = 12, 2**20
_RUNS, _RUN_ROWS, _RUN_RAYS = 10, 6, 2**22
_FARTHEST_DONOR = 8
_MOSTLY = 0.9  # of a resampled pixel, that must come from within its view
_DENSE = 3  # stored views to one that is wanted


class DeadRows(ValueError):
    """Rows without one usable value, too many in a run to borrow from their neighbours."""


class Sample(NamedTuple):
    """A few rows from across the detector."""

    rows: np.ndarray  # their middles
    sinograms: np.ndarray
    repaired: int


@dataclass(frozen=True, eq=False)
class Preparation:
    """Gives the same sinograms for a row whichever slab it is read in.

    Attributes:
        reference: What stands in for the flats: one open-beam level, or each view's mean.
        is_dose: Whether each view's mean is its dose, which then also scales its contrast.
        offset: Subtracted from the line integrals.
        absent: The views that the user or an alignment leaves out.
        series: The views, if they had to be handled whole; rows then come from there.
        reverse: Whether the sample turns against its angles.
        folder: For temporary files; by default the system's.
        only: The places, among the views that are used, of those that are read; all if None.
        flaws: What a calibration found; it is removed last.
    """

    scan: Scan
    settings: Settings
    frames: Frames = field(default_factory=Frames)
    reference: np.ndarray | float = 1.0
    is_dose: bool = False
    offset: float = 0.0
    axis_tilt: AxisTilt = field(default_factory=AxisTilt)
    absent: tuple[int, ...] = ()
    series: Series | None = None
    reverse: bool = False
    folder: Path | None = None
    only: np.ndarray | None = None
    flaws: Flaws | None = None

    @property
    def size(self) -> tuple[int, ...]:
        """The rows and the bins of an upright view, before binning."""
        return self.series.size if self.series else self.scan.stack.shape[1:]

    @property
    def signal(self) -> str:
        return self.frames.signal or self.scan.signal

    @property
    def views(self) -> np.ndarray:
        """Those that are used."""
        good = self.frames.kept("views", self.scan.stack.shape[0])
        good = np.setdiff1d(good, np.array(self.absent, int))
        return self._own(good[good % self.settings.every == 0])

    def _own(self, each: np.ndarray) -> np.ndarray:
        """Of values for all views that are used."""
        return each if self.only is None else each[self.only]

    def of_views(self, places: np.ndarray) -> "Preparation":
        """Reads only those among its views."""
        return replace(self, only=places if self.only is None else self.only[places])

    @property
    def angles(self) -> np.ndarray:
        assert self.scan.angles is not None
        return self.scan.angles[self.views] * (-1 if self.reverse else 1)

    @property
    def row_binning(self) -> int:
        return min(self.settings.binning, self.size[0])

    @property
    def slice_count(self) -> int:
        return self.size[0] // self.row_binning

    def stored(self, stack: Stack, start: int, stop: int) -> np.ndarray:
        """All frames, as (rows, frames, bins)."""
        values, level = stack.read(start, stop).transpose(1, 0, 2), self.settings.background
        return values - level if isinstance(level, float) else values

    def _stored_views(self, start: int, stop: int) -> np.ndarray:
        stack, views = self.scan.stack, self.views
        if self.only is None:
            return self.stored(stack, start, stop)[:, views]
        is_dense = _DENSE * len(views) > np.ptp(views)  # then one long read is quicker than many
        read = np.arange(views.min(), views.max() + 1) if is_dense else np.sort(views)
        wanted = np.isin(np.arange(stack.shape[0]), read)
        return self.stored(stack.only(wanted), start, stop)[:, read.searchsorted(views)]

    def kept(self, role: str) -> np.ndarray:
        """The flats or the darks that are used."""
        stack = getattr(self.scan, role)
        return self.frames.kept(role, stack.shape[0] if stack else 0)

    def _transmission(
        self, values: np.ndarray, start: int, stop: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """And how many zingers each row's flats and darks had."""
        beam: np.ndarray | float = self.reference
        dark: np.ndarray | float = 0.0
        zingers = np.zeros(len(values), int)
        for role, stack in (("flats", self.scan.flats), ("darks", self.scan.darks)):
            if stack is None or not len(kept := self.kept(role)):
                continue
            frames = self.stored(stack, start, stop)[:, kept]
            if self.frames.checked:
                level = None if role == "flats" else np.mean(np.atleast_3d(beam), 1, keepdims=True)
                frames, count = flats.without_zingers(frames, values, level)
                zingers += count
            if role == "darks":
                dark = flats.mean(frames)
            elif self.frames.flat_places is None:
                beam = flats.mean(frames)
            else:
                beam = flats.at_views(frames, np.array(self.frames.flat_places)[kept], self.views)
        values, beam = values - dark, np.asarray(beam - dark)
        usable = beam > 0
        if self.frames.checked and len(self.kept("flats")):
            usable = usable & ~flats.beyond_the_beam(values, beam)
        return np.where(usable, values / beam, np.nan), zingers

    def _integrals(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray, np.ndarray | int]:
        """Unbinned rows, (rows, views, bins), which values are of no use, and the zingers."""
        values = self._stored_views(start, stop)
        bad = repair.stuck_pixels(values)
        zingers: np.ndarray | int = 0
        with np.errstate(all="ignore"):
            if self.signal == "counts":
                values, zingers = self._transmission(values, start, stop)
            if self.signal in ("counts", "transmission"):
                air = self._own(np.array(self.frames.air, np.float32)) if self.frames.air else [0]
                values = -np.log(values) - np.asarray(air, np.float32)[:, None]
            if self.signal == "bright-field":
                means = self._own(self.reference) if np.ndim(self.reference) else self.reference  # type: ignore[arg-type]
                values = (means - values) / (means if self.is_dose else 1)
        return np.ascontiguousarray(values, np.float32), bad | ~np.isfinite(values), zingers

    def _donor(self, row: int) -> np.ndarray:
        """The mean of the nearest rows that have values, for a row that has none."""
        for distance in range(1, _FARTHEST_DONOR + 1):
            near = [
                r for r in (row - distance, row + distance) if 0 <= r < self.scan.stack.shape[1]
            ]
            pairs = [self._integrals(r, r + 1)[:2] for r in near]
            if usable := [repair.filled(*pair)[0] for pair in pairs if not pair[1].all()]:
                return np.mean(usable, 0)
        raise DeadRows(
            f"row {row} and those near it hold no usable {self.signal}: they are NaN, not "
            "positive, or their flats equal their darks; check --signal, or skip them by --rows"
        )

    def _repaired(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        settings, (values, bad, zingers) = self.settings, self._integrals(start, stop)
        values = repair.filled(values, bad)
        for row in np.flatnonzero(bad.all((1, 2))):
            values[row] = self._donor(start + int(row))
        if settings.despike:
            spikes = repair.spikes(values)
            values, bad = repair.filled(values, spikes), bad | spikes
        if settings.stripes:
            values = np.stack([repair.without_stripes(each, settings.stripes) for each in values])
        return values, bad.sum((1, 2)) + zingers

    def unbinned(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """Stored rows set upright, and how many values of each were repaired."""
        _, total, bins = self.scan.stack.shape
        first = max(start - (reach := self.axis_tilt.reach(bins)), 0)
        values, repaired = self._repaired(first, min(stop + reach, total))
        values = self.axis_tilt.upright(values, first, total, range(start, stop))
        return values, repaired[start - first : stop - first]

    def sinograms(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """Stored rows `start` to `stop`, binned, and how many values of each were repaired."""
        wanted, given = self._bands(start, stop)
        first = start + (given.start - wanted.start) * self.row_binning
        values, repaired = self._binned_rows(first, first + len(given) * self.row_binning)
        values = values - np.float32(self.offset)
        if self.flaws:
            values = self.flaws.removed(values, given, wanted, self._places)
        if self.settings.data_term == "poisson":  # resampling can swing below zero
            values = values.clip(min=0)
        return values, repaired[wanted.start - given.start :][: len(wanted)]

    def _bands(self, start: int, stop: int) -> tuple[range, range]:
        """Those rows after binning, and the ones that they are made from."""
        wanted, step = self.binned(start, stop), self.row_binning
        if self.flaws is None:
            return wanted, wanted
        total, bins = (self.size[0] - start % step) // step, self.size[1] // self.settings.binning
        return wanted, self.flaws.needed(wanted, total, bins)

    @property
    def _places(self) -> np.ndarray:
        return np.arange(len(self.views)) if self.only is None else self.only

    def _binned_rows(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        if self.series:
            return self.series.rows(self.binned(start, stop))
        (values, repaired), bins = self.unbinned(start, stop), self.size[1]
        rows, n = (stop - start) // self.row_binning, self.settings.binning
        values = values[..., : bins // n * n].reshape(rows, self.row_binning, -1, bins // n, n)
        return values.mean((1, 4)), repaired.reshape(rows, -1).sum(1)

    def all_rows(self) -> np.ndarray:
        return self.sinograms(0, self.slice_count * self.row_binning)[0]

    def binned(self, start: int, stop: int) -> range:
        return range(start // self.row_binning, stop // self.row_binning)

    def weights(self, start: int, stop: int) -> np.ndarray | None:
        """Zero where `sinograms` come from outside a view; None if the views were not moved."""
        if not self.series or self.series.transforms is None:
            return None
        wanted, given = self._bands(start, stop)
        seen = self.series.weights(given)
        if self.flaws and self.flaws.landings is not None:
            moved = self.flaws.resampled(torch.from_numpy(seen), given, wanted, self._places)
            seen = (moved > _MOSTLY).float().numpy()
        return seen

    def sampled_rows(self) -> list[range]:
        """A few binned rows, from across the detector."""
        step, count = self.row_binning, _SURVEY_ROWS
        if self.settings.pitch or self.settings.vectors:  # there may be any number of turns
            views, _, bins = self.scan.stack.shape
            count = min(max(_SURVEY_RAYS // (views * bins * step), 2), count)
        places = (np.arange(count) + 0.5) / count * (self.size[0] // step)
        return [range(i * step, (i + 1) * step) for i in np.unique(places.astype(int)).tolist()]

    def run_rows(self) -> list[range]:
        """Runs of adjacent rows, from across the detector.

        A small scan's runs hold every adjacent pair, since a sample of them would be noisy.
        """
        views, (rows, bins), step = self.scan.stack.shape[0], self.size, self.row_binning
        rows, rays = rows // step, views // self.settings.every * (bins // self.settings.binning)
        length = rows if rows < 2 * _RUN_ROWS else _RUN_ROWS
        most = max(_RUNS, _RUN_RAYS // max(1, length * rays))
        count = min(most, 1 + math.ceil((rows - length) / (_RUN_ROWS - 1)))
        firsts = np.linspace(0, rows - length, count).round().astype(int).tolist()
        return [range(first * step, (first + length) * step) for first in firsts]

    def prefetch(self, ranges: Iterable[range]) -> None:
        """Have these rows at hand, if reading one means inflating all."""
        if self.series:
            return
        reach = self.axis_tilt.reach(self.scan.stack.shape[2])
        rows = (row for each in ranges for row in range(each.start - reach, each.stop + reach))
        scratch.prefetch(self.scan, rows)

    def each_of(self, ranges: list[range]) -> Iterator[tuple[range, np.ndarray, np.ndarray]]:
        """Their `sinograms`. Dead rows are skipped, as they may lie outside those asked for."""
        self.prefetch(ranges)
        for rows in ranges:
            with contextlib.suppress(DeadRows):
                yield rows, *self.sinograms(rows.start, rows.stop)

    def sample(self) -> Sample:
        ranges = self.sampled_rows()
        if not (found := list(self.each_of(ranges))):
            self.sinograms(ranges[0].start, ranges[0].stop)  # says why
        rows, sinograms, repaired = zip(*found, strict=True)
        return Sample(np.mean(rows, 1), np.concatenate(sinograms), int(np.sum(repaired)))

    def stored_sample(self, stack: Stack) -> np.ndarray:
        rows = self.sampled_rows()
        return np.concatenate([self.stored(stack, each.start, each.start + 1) for each in rows])
