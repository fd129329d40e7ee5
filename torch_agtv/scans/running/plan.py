"""The choices that a whole volume shares, and the reconstruction of one slab under them."""

import contextlib
import dataclasses
import functools
import math
import warnings
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from torch_agtv import checks, migration
from torch_agtv.geometry import Geometry, stacked
from torch_agtv.operators.radon import Radon
from torch_agtv.scans.preparing import center
from torch_agtv.scans.preparing.prepare import DeadRows, Preparation, ends, survey
from torch_agtv.scans.running import grid, slabs
from torch_agtv.scans.running.models import build_model, knows_volumes
from torch_agtv.scans.scan import Scan
from torch_agtv.scans.settings import Settings
from torch_agtv.solver.automatic import budget
from torch_agtv.solver.automatic.constants import Constants
from torch_agtv.solver.automatic.levels import Levels, measure, warn_if_signed
from torch_agtv.solver.automatic.rule import Rule
from torch_agtv.solver.automatic.tuning import search_strength
from torch_agtv.solver.module import AGTVReconstructor
from torch_agtv.solver.reconstruction import memory_needed
from torch_agtv.solver.system import System, sampling

WIDEST = 2**14
"""No detector may have more bins after binning."""
_TUNING_ROWS = 6


@dataclasses.dataclass(frozen=True)
class Choices:
    """What was found from the data; a resumed run takes them from its record."""

    center: float
    truncated: bool
    levels: tuple[float, ...]
    cut: Sequence[int] | None  # a `slabs.Cut`; None if the slices are solved each alone
    constants: int = migration.FORMAT  # the format whose shipped models the run uses
    tuning: Sequence[tuple[float, float]] = ()  # strengths that were tried, and their errors

    @property
    def strength(self) -> float | None:
        return min(self.tuning, key=lambda tried: tried[1])[0] if self.tuning else None


@contextlib.contextmanager
def _sign_judged() -> Iterator[None]:
    """An empty row is all noise, so only the survey may call the data signed."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the sinogram is plainly signed")
        yield


class Plan:
    """Small enough to send to a worker: paths, settings and a few numbers."""

    def __init__(
        self, scan: Scan, settings: Settings, choices: Choices | None = None, device: str = "cpu"
    ) -> None:
        self.scan, self.settings = scan, settings
        self._check()
        self.preparation, sample = survey(scan, settings)
        self.rows = self._rows(self.preparation)
        axis, truncated = (choices.center, choices.truncated) if choices else self._look(sample)
        self.geometry, self.kept = grid.geometry_of(scan, settings, axis, truncated)
        self.state = build_model(
            self.geometry,
            settings,
            scan.signal == "bright-field",
            choices.constants if choices else migration.FORMAT,
        ).state_dict()
        self.choices = choices or self._choose(sample, axis, truncated)
        self.dims, rows, self.overlap = self.choices.cut or slabs.separate(self.geometry.image_size)
        if settings.strength == "auto" and not self.choices.tuning:
            tuning = self._tune(sample, rows + 2 * self.overlap, device)
            self.choices = dataclasses.replace(self.choices, tuning=tuning)
        self.shape = (len(self.rows), *self.kept)
        self.slabs = [self.rows[i : i + rows] for i in range(0, len(self.rows), rows)]

    @property
    def levels(self) -> Levels:
        values = torch.tensor(self.choices.levels, dtype=torch.float64)
        return Levels.of(dict(zip(Levels.NAMES, values, strict=False)))

    def _choose(self, sample: np.ndarray, axis: float, truncated: bool) -> Choices:
        settings, total = self.settings, self.scan.stack.shape[1] // self.rows.step
        if (model := self.model(self.geometry)).nonnegative:
            fullest = sample[np.square(sample, dtype=float).sum((1, 2)).argmax()]
            row = torch.from_numpy(fullest[None])
            warn_if_signed(measure(System(model.radon, row), row, None), "--no-nonnegative")
        if settings.dims == 3 and total > 1 and knows_volumes(settings):
            levels = self._levels(list(self.preparation.runs()) or [sample], truncated, 3)
            overlap = slabs.reach(levels[-1], sampling(self.geometry).missing)
            size, rays = self.geometry.image_size, math.prod(self.geometry.sinogram_size)
            per_row = memory_needed(self.model(stacked(self.geometry, 2)), math.prod(size), rays)
            try:
                cut = slabs.joined(size, len(self.rows), total, overlap, settings.memory, per_row)
                return Choices(axis, truncated, levels, cut)
            except MemoryError as error:
                if settings.memory is not None:
                    raise
                warnings.warn(f"{error}. The slices are solved one by one", stacklevel=4)
        return Choices(axis, truncated, self._levels(list(sample[:, None]), truncated, 2), None)

    def _tune(self, sample: np.ndarray, most: int, device: str) -> list[tuple[float, float]]:
        """On up to `most` adjacent rows from the fullest part of the sample."""
        runs = list(self.preparation.runs()) or [sample]
        run = max(runs, key=lambda rows: np.square(rows, dtype=float).mean())
        count = min(len(run), most, _TUNING_ROWS)
        geometry, sinograms = self._posed(run[(len(run) - count) // 2 :][:count], self.dims)
        start = functools.partial(self._fbp, window="hann") if self.choices.truncated else None
        model = self.model(geometry).to(device)
        with _sign_judged():
            tuning = search_strength(
                model, sinograms.to(device), folds=2, levels=self.levels, start=start
            )
        return list(tuning.errors.items())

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

    def _rows(self, preparation: Preparation) -> range:
        (start, stop), total = self.settings.rows, self.scan.stack.shape[1]
        step, start, stop = preparation.row_binning, start or 0, total if stop is None else stop
        if stop > total or stop - start < step:
            raise ValueError(
                f"rows {start}:{stop} must hold at least {step} of the scan's rows 0:{total}"
            )
        return range(start, stop - step + 1, step)

    def _look(self, sample: np.ndarray) -> tuple[float, bool]:
        settings, n = self.settings, self.settings.binning
        assert self.scan.angles is not None
        span = math.inf
        if settings.source_distance is not None:
            span = settings.source_distance + (settings.det_distance or 0)
        views = center.Views(
            sample, self.scan.angles[:: settings.every], span / (settings.pixel_size or 1) / n
        )
        signed = self.scan.signal == "bright-field"
        truncated = signed or center.is_truncated(sample)
        level = truncated and not signed and center.is_level(sample)
        if level:  # a flat, wide sample looks the same, so the wider grid stays
            warnings.warn(
                f"the background is near {np.median(ends(sample)):.6g}, not zero; pass "
                "--background auto",
                stacklevel=4,
            )
        truncated = truncated if settings.truncated is None else settings.truncated
        whole = level or not (signed or truncated)
        center.warn_if_unaligned(views, whole)
        if settings.center is not None:
            return settings.center, truncated
        return center.find_center(views, whole) * n + (n - 1) / 2, truncated

    def _levels(self, runs: list[np.ndarray], truncated: bool, dims: int) -> tuple[float, ...]:
        """One set for the volume, in which rows count by how much of the sample they hold."""
        found = []
        for rows in runs:
            geometry, sinograms = self._posed(rows, dims)
            levels = self.model(geometry).levels(sinograms)
            if truncated:
                wide, faded = grid.extended(geometry, sinograms)
                levels = self.model(wide.geometry).levels(faded)._replace(noise=levels.noise)
            found.append([float(each) for each in levels.named().values()])
        weights = [np.square(rows, dtype=float).sum() + 1e-300 for rows in runs]
        return tuple(np.average(found, 0, weights).tolist())

    def model(self, geometry: Geometry) -> AGTVReconstructor:
        """From the state, so that a worker need not see the model's file."""
        return AGTVReconstructor.from_state_dict(Radon(geometry), self.state)

    def _posed(self, rows: np.ndarray, dims: int) -> tuple[Geometry, Tensor]:
        """(rows, views, bins) as a batch of slices, or as one volume."""
        if dims == 2:
            return self.geometry, torch.from_numpy(rows)
        return stacked(self.geometry, len(rows)), torch.from_numpy(rows).transpose(
            0, 1
        ).contiguous()

    def _crop(self, images: Tensor) -> np.ndarray:
        (top, left), (height, width) = np.subtract(images.shape[1:], self.kept) // 2, self.kept
        return images[:, top : top + height, left : left + width].contiguous().cpu().numpy()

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

    def _fbp(self, geometry: Geometry, sinograms: Tensor, window: str) -> Tensor:
        radon = Radon(geometry)
        if self.choices.truncated:
            radon, sinograms = grid.extended(geometry, sinograms)
        return radon.fbp(sinograms, window)

    def fbp(self, index: int) -> np.ndarray:
        """One slice by FBP, for comparison."""
        return self._crop(
            self._fbp(*self._posed(self._read(self.rows[index : index + 1])[0], 2), "ramp")
        )[0]

    @torch.no_grad()
    def solve(self, slab: int, device: str) -> tuple[np.ndarray, int]:
        """One slab of the volume, and how many of its values were repaired."""
        kept, rows, repaired = self._overlapping(self.slabs[slab])
        geometry, sinograms = self._posed(rows, self.dims)
        sinograms, model = sinograms.to(device), self.model(geometry).to(device)
        initial = self._fbp(geometry, sinograms, "hann") if self.choices.truncated else None
        model.strength = self.choices.strength or model.strength
        if self.dims == 3:
            levels = self.levels
            rule = Rule(Constants.of(model, levels.noise), sampling(geometry), levels)
            model.iterations = budget.shared(model.iterations, rule)
            if model.graph.distant is None and rule.coupling is not None and rule.coupling > 0:
                # Distant neighbours would depend on which rows the slab happens to hold.
                model.graph = dataclasses.replace(model.graph, distant=0)
        with _sign_judged():
            images = model(sinograms, levels=self.levels, initial=initial)
        return self._crop(images[kept]), int(repaired[kept].sum())
