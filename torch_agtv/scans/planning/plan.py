"""A volume's slabs, and how each is read and solved."""

import contextvars
import functools
from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any, NamedTuple

import numpy as np

from torch_agtv.scans import scratch
from torch_agtv.scans.correcting.dose import Dose
from torch_agtv.scans.correcting.preparation import DeadRows, Preparation
from torch_agtv.scans.planning.calibrating import terms_of
from torch_agtv.scans.settings import Settings
from torch_agtv.scans.solving.strategy import Rows, Slab, Strategy


class Part(NamedTuple):
    """Where a volume's rows come from."""

    preparation: Preparation
    views: np.ndarray | None  # all if None


class Plan:
    """Attributes:
    parts: The volume, and then its halves. Their slabs are numbered on from each other's.
    rows: The first stored row of each slice.
    slabs: Each one's slices, counted from the scan's first.
    terms: Those that a calibration kept, in stored pixels.
    sampled_faults: In the rows that the survey looked at.
    asked: The settings as they were given.
    channels: Their names, if the parts are channels.
    """

    channels: tuple[str, ...] = ()

    def __init__(
        self,
        strategy: Strategy,
        parts: list[Part],
        rows: range,
        dose: Dose | None,
        faults: np.ndarray,
        asked: Settings,
        uncalibrated: tuple[Strategy, Preparation],
    ) -> None:
        self._uncalibrated, self.terms = uncalibrated, terms_of(strategy.choices.calibration)
        self.strategy, self.parts, self.rows = strategy, parts, rows
        self.dose, self.sampled_faults, self.preparation = dose, faults, parts[0].preparation
        self.asked, self._sources = asked, parts
        self.scan, self.settings = self.preparation.scan, self.preparation.settings
        self.choices, self.geometry = strategy.choices, strategy.plane
        self.dims, length, self._overlap = strategy.cut
        self._slices = self.preparation.binned(rows.start, rows[-1] + rows.step)
        self._ahead: dict[int, Future[Any]] = {}
        self._offset = rows.start % rows.step
        self.shape = (len(rows), *strategy.kept)
        self.slabs = [self._slices[i : i + length] for i in range(0, len(rows), length)]

    def slabs_of(self, part: int) -> range:
        return range(part * len(self.slabs), (part + 1) * len(self.slabs))

    def slices_of(self, slab: int) -> range:
        return self.slabs[slab % len(self.slabs)]

    def jobs(self, slabs: list[int]) -> list[int]:
        """What must be solved to get those slabs."""
        return slabs

    def results(self, job: int, found: Any) -> list[tuple[int, Slab]]:
        """The slabs in what `solve` gave, by their numbers."""
        return [(job, found)]

    def fbp(self, slices: slice, calibrated: bool = True) -> np.ndarray:
        """Some of the volume's slices by FBP, for comparison."""
        strategy, preparation = (
            (self.strategy, self.preparation) if calibrated else self._uncalibrated
        )
        return strategy.fbp(strategy.read(preparation, self._slices[slices], self._offset))

    def middle(self, count: int) -> Rows:
        """For so many of the volume's middle slices, but no more than a slab may hold."""
        count = min(count, len(self.slabs[0]) + 2 * self._overlap)
        wanted = self._slices[max(len(self._slices) - count, 0) // 2 :][:count]
        return self.strategy.read(self.preparation, wanted, self._offset)

    def solve(self, slab: int, device: str) -> Any:
        ahead = self._ahead.pop(slab, None)
        return (self._read(slab) if ahead is None else ahead.result())(device)

    def read_ahead(self, slab: int, reader: Executor) -> None:
        """Begins to read what `solve` will need; any error is raised there."""
        self._ahead[slab] = reader.submit(contextvars.copy_context().run, self._read, slab)

    def task(self, slab: int) -> Callable[[str], Any]:
        """For a worker and its device. It reads the slab itself, unless it is only here."""
        scans = [part.preparation.scan for part in self._sources]
        stacks = filter(None, (each for s in scans for each in (s.stack, s.flats, s.darks)))
        if self.preparation.series or any(scratch.is_only_here(each.source) for each in stacks):
            return self._read(slab)
        return functools.partial(self.solve, slab)

    def _read(self, slab: int) -> Callable[[str], Any]:
        """Reads a slab's rows, and gives the call that solves them."""
        (preparation, views), wanted = self.parts[slab // len(self.slabs)], self.slices_of(slab)
        rows = self._rows(self.strategy, preparation, wanted)
        strategy = self.strategy if views is None else self.strategy.of_views(views)
        solve = strategy.backproject if self.settings.model == "fbp" else strategy.solve
        return functools.partial(solve, rows if views is None else rows.of_views(views), wanted)

    def _rows(self, strategy: Strategy, preparation: Preparation, wanted: range) -> Rows:
        """For those slices, and their overlap."""

        def within(limits: range) -> Rows:
            start = max(wanted.start - self._overlap, limits.start)
            stop = min(wanted.stop + self._overlap, limits.stop)
            return strategy.read(preparation, range(start, stop), self._offset)

        # Binning from a later row may lose the last slice.
        depth = (preparation.size[0] - self._offset) // self.rows.step
        try:
            return within(range(depth if self._offset else strategy.geometry.image_size[0]))
        except DeadRows:  # they may lie outside the rows that were asked for
            return within(self._slices)
