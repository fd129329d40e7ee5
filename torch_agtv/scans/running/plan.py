"""Makes the choices that a whole volume shares, and reads its slabs."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from torch_agtv import checks
from torch_agtv.geometry import stacked
from torch_agtv.scans import scratch
from torch_agtv.scans.preparing import survey
from torch_agtv.scans.preparing.prepare import DeadRows, Preparation
from torch_agtv.scans.running import cone, grid, halves, slabs, staging, trial
from torch_agtv.scans.running.choices import Choices
from torch_agtv.scans.running.faint import OVERLAP, ROWS, Faint
from torch_agtv.scans.running.models import build_model, knows_volumes
from torch_agtv.scans.running.solving import Rows, Slab, SlabSolver
from torch_agtv.scans.scan import Scan
from torch_agtv.scans.settings import Settings
from torch_agtv.scans.stack import ArraySource
from torch_agtv.scans.tilts import resampling
from torch_agtv.scans.tilts.alignment import upright_size
from torch_agtv.solver.automatic.levels import measure, warn_if_signed
from torch_agtv.solver.reconstruction import memory_needed
from torch_agtv.solver.system import System, sampling

WIDEST = 2**14
"""No detector may have more bins after binning."""
_TUNING_ROWS = 6
_USUAL_GAP = 0.1
_FAINT_MEMORY = 1.6e9  # bytes, for the rows that a slab keeps


def check(scan: Scan, settings: Settings) -> None:
    views, bins = scan.stack.shape[0], upright_size(scan.stack.shape[1:], scan.turn.axis or 0)[1]
    if scan.angles is None:
        raise ValueError("the scan has no angles; pass --angles FILE or --angle-range FIRST LAST")
    if len(range(0, views, settings.every)) < 2:
        raise ValueError(f"every {settings.every} of {views} views leaves fewer than 2; lower it")
    if not 4 <= bins // settings.binning <= WIDEST:
        raise ValueError(
            f"{bins} bins, binned by {settings.binning}, must leave 4 to {WIDEST}; change --bin"
        )
    if settings.center is not None and not 0 <= settings.center <= bins - 1:
        raise ValueError(f"center {settings.center:g} is off the detector's bins 0 to {bins - 1}")
    width = bins // settings.binning
    pixels = width * (settings.thickness or bins) // settings.binning
    size = 400 * pixels + 100 * views * bins
    checks.fits_in_memory(f"a slice {width} wide", size, torch.device("cpu"), "raise --bin")


class Part(NamedTuple):
    """Where a volume's rows come from."""

    preparation: Preparation
    views: np.ndarray | None  # all if None


class Plan:
    """Args:
    choices: Those of a run that is resumed.
    folder: For rows of compressed frames; by default the system's temporary one.
    dry: Only look: find no weights, and guess the slabs' overlap.
    """

    def __init__(
        self,
        scan: Scan,
        settings: Settings,
        choices: Choices | None = None,
        device: str = "cpu",
        *,
        folder: Path | None = None,
        dry: bool = False,
    ) -> None:
        settings = cone.completed(scan, settings)
        self.preparation, given = resampling.begun(scratch.with_scratch(scan, folder), settings)
        self.scan, self.settings = self.preparation.scan, settings
        self._dry, self._folder = dry, folder
        check(self.scan, settings)
        if self.scan.turn.axis is None:
            self._prefetch()
        else:
            self.preparation.prefetch([range(self.scan.stack.shape[1])])
        self.preparation, choices, self.dose, self.layer, sample = (
            staging.surveyed(self.preparation, given, folder)
            if choices is None
            else staging.replayed(self.preparation, choices, folder)
        )
        self.rows = self._rows()
        self._prefetch()
        height = choices.faint and choices.faint["height"]
        self.geometry, kept = grid.geometry_of(self.preparation, choices.outline, height or None)
        self.cone = cone.geometry_of(self.preparation, self.geometry)
        signed = self.preparation.signal == "bright-field"
        state = build_model(self.geometry, settings, signed, choices.constants).state_dict()
        self.solver = SlabSolver(self.geometry, kept, state, choices)
        if sample is not None:
            self._choose_for_a_low_dose() if choices.faint else self._choose(sample.sinograms)
            self.sampled_repairs = sample.repaired
        self.dims, rows, self.overlap = self.choices.cut or slabs.separate(self.geometry.image_size)
        if settings.strength == "auto" and not (self.choices.tuning or choices.faint or dry):
            self._settle(tuning=self._tune(rows + 2 * self.overlap, device))
        self.shape = (len(self.rows), *kept)
        self.slabs = [self.rows[i : i + rows] for i in range(0, len(self.rows), rows)]
        self.parts = [Part(self.preparation, None), *self._halves()]
        """The volume, and then its halves. Their slabs are numbered on from each other's."""

    @property
    def choices(self) -> Choices:
        return self.solver.choices

    def _settle(self, **found: object) -> None:
        choices = dataclasses.replace(self.choices, **found)  # type: ignore[arg-type]
        self.solver = dataclasses.replace(self.solver, choices=choices)

    def _prefetch(self) -> None:
        rows, ranges = self._rows(), self.preparation.sampled_rows()
        if not self._dry:
            margin = slabs.WIDEST_OVERLAP * rows.step
            margin = self.preparation.size[0] if self.settings.beam == "cone" else margin
            solved = range(rows[0] - margin, rows[-1] + rows.step + margin)
            ranges += [*self.preparation.run_rows(), solved]
        self.preparation.prefetch(ranges)

    def _halves(self) -> list[Part]:
        if not self.settings.halves:
            return []
        if self.settings.halves is True:
            return [Part(self.preparation, each) for each in halves.alternate(self.preparation)]
        stacks = halves.opened(self.preparation, self._folder)
        return [
            Part(staging.replayed(each, self.choices, self._folder)[0], None) for each in stacks
        ]

    def _choose_for_a_low_dose(self) -> None:
        assert self.choices.faint is not None
        size, total = self.geometry.image_size, self.preparation.size[0] // self.rows.step
        model, rays = self.solver.model(stacked(self.geometry, 2)), self.geometry.sinogram_size
        per_row = 1.2 * memory_needed(model, math.prod(size), math.prod(rays))
        usual = min(ROWS, max(round(_FAINT_MEMORY / per_row), 4 * OVERLAP))
        cut = slabs.joined(
            size, len(self.rows), total, OVERLAP, self.settings.memory, per_row, usual
        )
        found, tuning = trial.tried(
            Faint(**self.choices.faint),
            self.geometry,
            lambda rows: self._read(
                range(rows.start * self.rows.step, rows.stop * self.rows.step, self.rows.step)
            ),
            total,
            self.settings.strength,
        )
        self._settle(cut=cut, faint=vars(found), tuning=tuning)

    def _read_runs(self) -> list[np.ndarray]:
        runs = [rows for _, rows, _ in self.preparation.each_of(self.preparation.run_rows())]
        return runs or [survey.sample(self.preparation).sinograms]

    def _choose(self, sample: np.ndarray) -> None:
        """The levels, and how the rows are cut into slabs."""
        settings, total = self.settings, self.preparation.size[0] // self.rows.step
        if (model := self.solver.model(self.geometry)).nonnegative:
            fullest = sample[np.square(sample, dtype=float).sum((1, 2)).argmax()]
            row = torch.from_numpy(fullest[None])
            warn_if_signed(measure(System(model.radon, row), row, None), "--no-nonnegative")
        if settings.dims == 3 and total > 1 and knows_volumes(settings):
            levels = () if self._dry else self.solver.levels(self._read_runs(), 3)
            overlap = slabs.reach(
                levels[-1] if levels else _USUAL_GAP, sampling(self.geometry).missing
            )
            size, rays = self.geometry.image_size, math.prod(self.geometry.sinogram_size)
            model = self.solver.model(stacked(self.geometry, 2))
            per_row = memory_needed(model, math.prod(size), rays)
            if self.cone:
                cut = cone.cut(
                    self.cone, self._slices(self.rows), overlap, settings.memory, per_row
                )
                return self._settle(levels=levels, cut=cut)
            try:
                cut = slabs.joined(size, len(self.rows), total, overlap, settings.memory, per_row)
                return self._settle(levels=levels, cut=cut)
            except MemoryError as error:
                if settings.memory is not None:
                    raise
                warnings.warn(f"{error}. The slices are solved one by one", stacklevel=4)
        return self._settle(
            levels=() if self._dry else self.solver.levels(list(sample[:, None]), 2)
        )

    def _tune(self, most: int, device: str) -> list[tuple[float, float]]:
        """On up to `most` adjacent rows from the fullest part of the sample."""
        run = max(self._read_runs(), key=lambda rows: np.square(rows, dtype=float).mean())
        count = min(len(run), most, _TUNING_ROWS)
        return self.solver.tune(run[(len(run) - count) // 2 :][:count], device)

    def _rows(self) -> range:
        (start, stop), total = self.settings.rows, self.preparation.size[0]
        step, start, stop = (
            self.preparation.row_binning,
            start or 0,
            total if stop is None else stop,
        )
        if stop > total or stop - start < step:
            raise ValueError(
                f"rows {start}:{stop} must hold at least {step} of the scan's rows 0:{total}"
            )
        start -= start % step * bool(self.preparation.series or self.settings.beam == "cone")
        return range(start, stop - step + 1, step)

    def _slices(self, rows: range) -> range:
        return self.preparation.binned(rows[0], rows[-1] + rows.step)

    def _read(self, rows: range, part: Part | None = None) -> Rows:
        preparation, views = part or (self.preparation, None)
        slab, read = None, self._slices(rows)
        if self.cone:
            slab, read = cone.slab(self.cone, read)
        ends = (
            (read.start * rows.step, read.stop * rows.step)
            if slab
            else (rows[0], rows[-1] + rows.step)
        )
        layer = self.layer and self.layer.within(
            preparation.binned(*ends), self.geometry.image_size
        )
        found = Rows(*preparation.sinograms(*ends), preparation.weights(*ends), layer, cone=slab)
        return found if views is None else found.of_views(views)

    def _overlapping(self, slab: int) -> tuple[SlabSolver, Rows]:
        """A slab's rows, among those that are solved with them."""
        part, rows = self.parts[slab // len(self.slabs)], self.rows_of(slab)
        step, total = rows.step, self.preparation.size[0]
        solver = self.solver if part.views is None else self.solver.of_views(part.views)

        def within(first: int, last: int) -> Rows:
            most = self.overlap
            before, after = (min(most, room // step) for room in (rows[0] - first, last - rows[-1]))
            wider = range(rows[0] - before * step, rows[-1] + after * step + 1, step)
            found = self._read(wider, part)._replace(kept=slice(before, before + len(rows)))
            if self.cone:  # slabs share rows, so each counts the repairs of those at its own height
                read, own = cone.slab(self.cone, self._slices(wider))[1], self._slices(rows)
                return found._replace(repaired=found.repaired * np.isin(read, own))
            return found

        try:
            return solver, within(0, total - step)
        except DeadRows:  # they may lie outside the rows that were asked for
            return solver, within(self.rows[0], self.rows[-1])

    def slabs_of(self, part: int) -> range:
        return range(part * len(self.slabs), (part + 1) * len(self.slabs))

    def rows_of(self, slab: int) -> range:
        return self.slabs[slab % len(self.slabs)]

    def fbp(self, rows: slice) -> np.ndarray:
        """Some slices by FBP, for comparison."""
        return self.solver.fbp(self._read(self.rows[rows]))

    def solve(self, slab: int, device: str) -> Slab:
        solver, rows = self._overlapping(slab)
        return solver.solve(rows, device)

    def task(self, slab: int, device: str) -> Callable[[], Slab]:
        """For a worker. It reads the slab itself, unless the values are only in this process."""
        scans = [part.preparation.scan for part in self.parts]
        stacks = filter(None, (each for s in scans for each in (s.stack, s.flats, s.darks)))
        local = any(isinstance(each.source, ArraySource | scratch.Scratch) for each in stacks)
        if local or self.preparation.series:
            solver, rows = self._overlapping(slab)
            return functools.partial(solver.solve, rows, device)
        return functools.partial(self.solve, slab, device)
