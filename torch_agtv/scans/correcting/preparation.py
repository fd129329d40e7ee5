"""Reads rows of a scan, and takes them through its corrections."""

import contextlib
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from torch_agtv.scans import memory, scratch
from torch_agtv.scans.correcting import repair, stripes
from torch_agtv.scans.correcting.conversion import Conversion, Converted
from torch_agtv.scans.correcting.flaws import Flaws
from torch_agtv.scans.correcting.frames import Frames
from torch_agtv.scans.correcting.rays import FAULTS, Rays, if_any
from torch_agtv.scans.correcting.series import Series
from torch_agtv.scans.correcting.shear import AxisTilt
from torch_agtv.scans.scan import Scan
from torch_agtv.scans.settings import Settings
from torch_agtv.scans.stack import Stack

_SURVEY_ROWS, _SURVEY_RAYS = 12, 2**20
_RUNS, _RUN_ROWS, _RUN_RAYS = 10, 6, 2**22
_FARTHEST_DONOR = 20  # rows; the widest gaps between a detector's modules are 38
_NARROWEST_GAP = 3  # bins; fewer bad ones are filled in well enough to keep their weight
_CONVERTED, _MOST_AT_ONCE = 2**19, 2**26  # values that are converted, and read, at a time
_BYTES_A_VALUE = 40  # that is read at a time, with its copies and what else is at hand
_DENSE = 3  # stored views to one that is wanted


class DeadRows(ValueError):
    """Rows without one usable value, too many in a run to borrow from their neighbours."""


class Sample(NamedTuple):
    """A few rows from across the detector."""

    rows: np.ndarray  # their middles
    sinograms: np.ndarray
    faults: np.ndarray  # a count for each of `FAULTS`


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
        center: The axis's bin, once it is known. Stripes that are concentric about it are real.
        pretilt: In degrees, added to the angles.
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
    center: float | None = None
    pretilt: float = 0.0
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
        angles = self.scan.angles[self.views] * (-1 if self.reverse else 1)
        return angles + math.radians(self.pretilt)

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

    def _fields(self, start: int, stop: int) -> dict[str, np.ndarray]:
        """The flats and the darks that are used."""
        kept = {role: self.kept(role) for role in ("flats", "darks")}
        return {
            role: self.stored(getattr(self.scan, role), start, stop)[:, frames]
            for role, frames in kept.items()
            if len(frames)
        }

    def _converted(self, start: int, stop: int) -> Iterator[tuple[int, Converted]]:
        """In blocks, each with its first row, since converting takes many copies."""
        values, fields = self._stored_views(start, stop), self._fields(start, stop)
        conversion = Conversion(
            self.signal,
            self.frames,
            self.views,
            self.kept("flats"),
            self._own(self.reference) if isinstance(self.reference, np.ndarray) else self.reference,
            self.is_dose,
            self._own(np.array(self.frames.air, np.float32))[:, None] if self.frames.air else 0.0,
            self.settings.data_term == "poisson",
        )
        for first in range(0, len(values), step := max(1, _CONVERTED // values[0].size)):
            some = slice(first, first + step)
            own = {role: frames[some] for role, frames in fields.items()}
            yield start + first, conversion.of(values[some], start + first, **own)

    def _donor(self, row: int) -> np.ndarray:
        """The mean of the nearest rows that have values, for a row that has none."""
        for distance in range(1, _FARTHEST_DONOR + 1):
            near = [
                r for r in (row - distance, row + distance) if 0 <= r < self.scan.stack.shape[1]
            ]
            found = [each for r in near for _, each in self._converted(r, r + 1)]
            if usable := [each.values[0] for each in found if not each.bad.all()]:
                return np.mean(usable, 0)
        raise DeadRows(
            f"row {row} and those near it hold no usable {self.signal}: they are NaN, not "
            "positive, or their flats equal their darks; check --signal, or skip them by --rows"
        )

    def _repaired(self, first: int, converted: Converted) -> Rays:
        values, bad, zingers, shadowed, starved = converted
        for row in np.flatnonzero(bad.all((1, 2))):
            values[row] = self._donor(first + int(row))
        blind = shadowed
        if self.frames.usual and bad.any():
            is_gap = repair.run_lengths(bad) >= _NARROWEST_GAP
            blind = blind | (is_gap & ~bad.all(2, keepdims=True))
        if self.settings.despike:
            spikes = repair.spikes(values) & ~starved
            values, bad = repair.filled(values, spikes), bad | spikes
        if self.settings.stripes:
            values = self._without_stripes(values, first)
        faults = np.stack([each.sum((1, 2)) for each in (bad, starved, shadowed)], 1)
        faults[:, 0] += zingers
        return Rays(values, faults, if_any(blind), if_any(starved))

    def _are_concentric(self, values: np.ndarray, first: int) -> np.ndarray:
        """(rows, bins)."""
        assert self.center is not None
        rows = first + np.arange(len(values)) - (self.scan.stack.shape[1] - 1) / 2
        by_angle = torch.from_numpy(values[:, np.argsort(self.angles, kind="stable")])
        return stripes.concentric_bins(by_angle, self.center + self.axis_tilt.slope * rows).numpy()

    def concentric_bins(self) -> list[int]:
        """Those that several of the sampled rows have, if there are several."""
        blocks = (b for rows in self.sampled_rows() for b in self._converted(rows[0], rows[0] + 1))
        found = np.concatenate([self._are_concentric(each.values, row) for row, each in blocks])
        return np.flatnonzero(found.sum(0) >= min(2, len(found))).tolist()

    def _without_stripes(self, values: np.ndarray, first: int) -> np.ndarray:
        width = self.settings.stripes
        found = np.stack([repair.without_stripes(each, width) for each in values])
        if self.center is None:
            return found
        is_real = repair.widened(self._are_concentric(values, first), width)
        return np.where(is_real[:, None], values, found)

    def unbinned(self, start: int, stop: int) -> Rays:
        """Stored rows, set upright."""
        _, total, bins = self.scan.stack.shape
        first = max(start - (reach := self.axis_tilt.reach(bins)), 0)
        blocks = self._converted(first, min(stop + reach, total))
        rays = Rays.joined([self._repaired(*each) for each in blocks])
        if not self.axis_tilt.slope:
            return rays
        return rays.resampled(
            lambda each: self.axis_tilt.upright(each, first, total, range(start, stop)),
            rays.faults[start - first : stop - first],
        )

    def rays(self, start: int, stop: int) -> Rays:
        """Stored rows `start` to `stop`, binned."""
        wanted, given = self._bands(start, stop)
        first = start + (given.start - wanted.start) * self.row_binning
        rays = self._binned_rows(first, first + len(given) * self.row_binning)
        values = rays.values - np.float32(self.offset)
        if flaws := self.flaws:
            values = flaws.removed(values, given, wanted, self._places)
            blind, starved = (
                None if each is None else flaws.moved(each, given, wanted, self._places)
                for each in rays[2:]
            )
            rays = Rays(
                values, rays.faults[wanted.start - given.start :][: len(wanted)], blind, starved
            )
        if self.settings.data_term == "poisson":  # resampling can swing below zero
            values = values.clip(min=0)
        return rays._replace(values=values)

    def sinograms(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """The values of `rays`, and the counts of their faults."""
        return self.rays(start, stop)[:2]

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

    def blocks(
        self, start: int, stop: int, multiple: int = 1, split: bool = True
    ) -> Iterator[range]:
        """Stored rows, as many at a time as --memory allows: a `multiple`, or a `split` of one."""
        values = memory.room(self.settings.memory) / _BYTES_A_VALUE
        count = int(min(values, _MOST_AT_ONCE)) // (len(self.views) * self.scan.stack.shape[2])
        count = max(count, 2 * self.axis_tilt.reach(self.scan.stack.shape[2]), 1)
        parts = (n for n in range(min(count, multiple), 0, -1) if multiple % n == 0)
        count = count // multiple * multiple or (next(parts) if split else multiple)
        return (range(first, min(first + count, stop)) for first in range(start, stop, count))

    def _binned_rows(self, start: int, stop: int) -> Rays:
        if self.series:
            return self.series.rows(self.binned(start, stop), self.only)
        parts, step = [], self.row_binning
        for rows in self.blocks(start, stop, step):
            rays = self.unbinned(rows.start, rows.stop)
            parts.append(_binned(rays, min(step, len(rows)), self.settings.binning))
        rays = Rays.joined(parts)
        return _binned(rays, len(rays.values) * step // (stop - start), 1)

    def all_rows(self) -> np.ndarray:
        return self.sinograms(0, self.slice_count * self.row_binning)[0]

    def binned(self, start: int, stop: int) -> range:
        return range(start // self.row_binning, stop // self.row_binning)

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
        """Have these rows at hand, if reading one means inflating all, or opening many files."""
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
        rows, sinograms, faults = zip(*found, strict=True)
        return Sample(np.mean(rows, 1), np.concatenate(sinograms), np.sum(faults, (0, 1)))

    def stored_sample(self, stack: Stack) -> np.ndarray:
        self.prefetch(rows := self.sampled_rows())
        return np.concatenate([self.stored(stack, each.start, each.start + 1) for each in rows])


def _binned(rays: Rays, rows: int, bins: int) -> Rays:
    def means(values: np.ndarray) -> np.ndarray:
        whole = values[..., : values.shape[2] // bins * bins]
        return whole.reshape(len(values) // rows, rows, values.shape[1], -1, bins).mean((1, 4))

    if rows == bins == 1:
        return rays
    return rays.resampled(means, rays.faults.reshape(-1, rows, len(FAULTS)).sum(1))
