"""Makes the choices that a whole volume shares, and reads its slabs."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch

from torch_agtv import checks
from torch_agtv.geometry import stacked
from torch_agtv.scans import scratch
from torch_agtv.scans.preparing import survey
from torch_agtv.scans.preparing.frames import Frames
from torch_agtv.scans.preparing.lean import Lean
from torch_agtv.scans.preparing.prepare import DeadRows, Preparation
from torch_agtv.scans.running import grid, slabs
from torch_agtv.scans.running.choices import Choices
from torch_agtv.scans.running.models import build_model, knows_volumes
from torch_agtv.scans.running.solving import Slab, SlabSolver
from torch_agtv.scans.scan import Scan
from torch_agtv.scans.settings import Settings
from torch_agtv.scans.stack import ArraySource
from torch_agtv.solver.automatic.levels import measure, warn_if_signed
from torch_agtv.solver.reconstruction import memory_needed
from torch_agtv.solver.system import System, sampling

WIDEST = 2**14
"""No detector may have more bins after binning."""
_TUNING_ROWS = 6
_USUAL_GAP = 0.1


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
        self.scan, self.settings = scratch.with_scratch(scan, folder), settings
        self._check()
        self.preparation = Preparation(self.scan, settings)
        self.rows, self._dry = self._rows(), dry
        self._prefetch()
        if choices is None:
            choices, sample = self._survey()
        else:
            preparation = survey.calibrated(self.preparation, Frames(**choices.frames))
            self.preparation = dataclasses.replace(preparation, lean=Lean(*choices.lean))
        self._prefetch()
        self.geometry, kept = grid.geometry_of(self.preparation, choices.outline)
        signed = self.preparation.signal == "bright-field"
        state = build_model(self.geometry, settings, signed, choices.constants).state_dict()
        self.solver = SlabSolver(self.geometry, kept, state, choices)
        if not choices.levels:
            self._choose(sample.sinograms)
            self.sampled_repairs = sample.repaired
        self.dims, rows, self.overlap = self.choices.cut or slabs.separate(self.geometry.image_size)
        if settings.strength == "auto" and not self.choices.tuning and not dry:
            self._settle(tuning=self._tune(rows + 2 * self.overlap, device))
        self.shape = (len(self.rows), *kept)
        self.slabs = [self.rows[i : i + rows] for i in range(0, len(self.rows), rows)]

    @property
    def choices(self) -> Choices:
        return self.solver.choices

    def _settle(self, **found: object) -> None:
        choices = dataclasses.replace(self.choices, **found)  # type: ignore[arg-type]
        self.solver = dataclasses.replace(self.solver, choices=choices)

    def _prefetch(self) -> None:
        margin, ranges = slabs.WIDEST_OVERLAP * self.rows.step, self.preparation.sampled_rows()
        if not self._dry:
            solved = range(self.rows[0] - margin, self.rows[-1] + self.rows.step + margin)
            ranges += [*self.preparation.run_rows(), solved]
        self.preparation.prefetch(ranges)

    def _survey(self) -> tuple[Choices, survey.Sample]:
        upright, sample = survey.upright(survey.calibrated(self.preparation))
        self.preparation = upright
        outline = survey.outline(upright, sample.sinograms)
        return Choices(*outline, dataclasses.asdict(upright.frames), upright.lean), sample

    def _read_runs(self) -> list[np.ndarray]:
        runs = [rows for _, rows, _ in self.preparation.each_of(self.preparation.run_rows())]
        return runs or [survey.sample(self.preparation).sinograms]

    def _choose(self, sample: np.ndarray) -> None:
        """The levels, and how the rows are cut into slabs."""
        settings, total = self.settings, self.scan.stack.shape[1] // self.rows.step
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

    def _check(self) -> None:
        settings, (views, _, bins) = self.settings, self.scan.stack.shape
        if self.scan.angles is None:
            raise ValueError(
                "the scan has no angles; pass --angles FILE or --angle-range FIRST LAST"
            )
        if len(range(0, views, settings.every)) < 2:
            raise ValueError(
                f"every {settings.every} of {views} views leaves fewer than 2; lower it"
            )
        if not 4 <= bins // settings.binning <= WIDEST:
            raise ValueError(
                f"{bins} bins, binned by {settings.binning}, must leave 4 to {WIDEST}; change --bin"
            )
        if settings.center is not None and not 0 <= settings.center <= bins - 1:
            raise ValueError(
                f"center {settings.center:g} is off the detector's bins 0 to {bins - 1}"
            )
        width = bins // settings.binning
        pixels = width * (settings.thickness or bins) // settings.binning
        size = 400 * pixels + 100 * views * bins
        checks.fits_in_memory(f"a slice {width} wide", size, torch.device("cpu"), "raise --bin")

    def _rows(self) -> range:
        (start, stop), total = self.settings.rows, self.scan.stack.shape[1]
        step, start, stop = (
            self.preparation.row_binning,
            start or 0,
            total if stop is None else stop,
        )
        if stop > total or stop - start < step:
            raise ValueError(
                f"rows {start}:{stop} must hold at least {step} of the scan's rows 0:{total}"
            )
        return range(start, stop - step + 1, step)

    def _read(self, rows: range) -> tuple[np.ndarray, np.ndarray]:
        return self.preparation.sinograms(rows[0], rows[-1] + rows.step)

    def _overlapping(self, rows: range) -> tuple[slice, np.ndarray, np.ndarray]:
        """Where `rows` lie among those that are solved with them, and `_read` of them all."""
        step, total = rows.step, self.scan.stack.shape[1]

        def within(first: int, last: int) -> tuple[slice, np.ndarray, np.ndarray]:
            most = self.overlap
            before, after = (min(most, room // step) for room in (rows[0] - first, last - rows[-1]))
            wider = range(rows[0] - before * step, rows[-1] + after * step + 1, step)
            return slice(before, before + len(rows)), *self._read(wider)

        try:
            return within(0, total - step)
        except DeadRows:  # they may lie outside the rows that were asked for
            return within(self.rows[0], self.rows[-1])

    def fbp(self, index: int) -> np.ndarray:
        """One slice by FBP, for comparison."""
        return self.solver.fbp(self._read(self.rows[index : index + 1])[0])[0]

    def solve(self, slab: int, device: str) -> Slab:
        return self.solver.solve(*self._overlapping(self.slabs[slab]), device)

    def task(self, slab: int, device: str) -> Callable[[], Slab]:
        """For a worker. It reads the slab itself, unless the values are only in this process."""
        stacks = filter(None, (self.scan.stack, self.scan.flats, self.scan.darks))
        if any(isinstance(each.source, ArraySource | scratch.Scratch) for each in stacks):
            return functools.partial(
                self.solver.solve, *self._overlapping(self.slabs[slab]), device
            )
        return functools.partial(self.solve, slab, device)
