"""The choices that a whole volume shares, and the reconstruction of one slab under them."""

import math
import pickle
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_agtv import checks, migration
from torch_agtv.geometry import FanBeam, Geometry, ParallelBeam, stacked
from torch_agtv.operators.radon import Radon
from torch_agtv.scans import center, slabs
from torch_agtv.scans.prepare import DeadRows, Preparation, ends, survey
from torch_agtv.scans.scan import Scan
from torch_agtv.scans.settings import MODELS, Settings
from torch_agtv.solver.automatic.levels import Levels, measure, warn_if_signed
from torch_agtv.solver.module import AGTVReconstructor
from torch_agtv.solver.reconstruction import memory_needed
from torch_agtv.solver.system import System, sampling

WIDEST = 2**14
"""No detector may have more bins after binning."""
_MARGIN = 0.2  # of the width, added on each side of a truncated image


@dataclass(frozen=True)
class Choices:
    """What was found from the data; a resumed run takes them from its record."""

    center: float
    truncated: bool
    levels: tuple[float, ...]
    cut: Sequence[int] | None  # a `slabs.Cut`; None if the slices are solved each alone
    constants: int = migration.FORMAT  # the format whose shipped models the run uses


def build_model(
    geometry: Geometry, settings: Settings, signed: bool, constants: int
) -> AGTVReconstructor:
    names = ("strength", "lam", "gamma", "nonnegative")
    options: dict[str, Any] = {"nonnegative": False} if signed else {}
    options |= {name: value for name in names if (value := getattr(settings, name)) is not None}
    radon = Radon(geometry)
    if settings.model == "paper" and settings.strength is not None:
        raise ValueError("the paper's model has fixed weights; set lam and gamma, not strength")
    if settings.model in ("default", "pretrained") and constants < migration.FORMAT:
        state = migration.shipped_model(settings.model, constants)
        return AGTVReconstructor.from_state_dict(radon, state, **options)
    if settings.model in MODELS:
        builder = getattr(AGTVReconstructor, settings.model, AGTVReconstructor)
        return builder(radon, **options)
    return AGTVReconstructor.from_state_dict(radon, _saved(settings), **options)


def _saved(settings: Settings) -> Any:
    if not Path(settings.model).is_file():
        raise FileNotFoundError(f"model {settings.model!r} is not a file, nor one of {MODELS}")
    try:
        return torch.load(settings.model, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, IndexError, KeyError):
        raise ValueError(f"{settings.model} is not a state dict; save model.state_dict()") from None


def _geometry(
    scan: Scan, settings: Settings, axis: float, truncated: bool
) -> tuple[Geometry, tuple[int, int]]:
    """The geometry to solve on, and the size of its middle that is kept."""
    assert scan.angles is not None
    angles, n = scan.angles[:: settings.every], settings.binning
    bins = scan.stack.shape[2] // n
    kept = (max(1, settings.thickness // n) if settings.thickness else bins, bins)
    spacing, fan = (settings.pixel_size or 1.0) * n, {}
    if settings.source_distance is not None:
        fan = {"source_distance": settings.source_distance, "det_distance": settings.det_distance}
    zoom = 1 + (settings.det_distance or 0) / (settings.source_distance or 1)
    more = [0, 0]
    if truncated:  # room for what lies outside the field of view, which would pile up at its rim
        more = [round(_MARGIN * bins)] * 2
        if settings.thickness:  # a slab: tilted rays cross it far to the side
            slant = max(float(np.abs(np.cos(angles)).min()), 0.4)
            more = [
                0,
                math.ceil((bins * (1 / slant - 1) + kept[0] * math.tan(math.acos(slant))) / 2),
            ]
    kind: Any = FanBeam if fan else ParallelBeam
    geometry = kind(
        (kept[0] + 2 * more[0], kept[1] + 2 * more[1]),
        angles,
        det_count=bins,
        det_spacing=spacing,
        det_offset=(axis - (n - 1) / 2) / n - (bins - 1) / 2,
        pixel_size=spacing / zoom,
        **fan,
    )
    return geometry, kept


def _extended(geometry: Geometry, sinograms: Tensor) -> tuple[Radon, Tensor]:
    """Truncated views, faded out beyond the detector so that FBP makes no rim."""
    more = max(1, round(_MARGIN * geometry.det_count))
    fade = torch.linspace(0, math.pi / 2, more, device=sinograms.device).sin().square()
    parts = sinograms[..., :1] * fade, sinograms, sinograms[..., -1:] * fade.flip(0)
    return Radon(geometry.padded(more, more)), torch.cat(parts, -1)


class Plan:
    """Small enough to send to a worker: paths, settings and a few numbers."""

    def __init__(self, scan: Scan, settings: Settings, choices: Choices | None = None) -> None:
        self.scan, self.settings = scan, settings
        self._check()
        self.preparation, sample = survey(scan, settings)
        self.rows = self._rows(self.preparation)
        axis, truncated = (choices.center, choices.truncated) if choices else self._look(sample)
        self.geometry, self.kept = _geometry(scan, settings, axis, truncated)
        self.state = build_model(
            self.geometry,
            settings,
            scan.signal == "bright-field",
            choices.constants if choices else migration.FORMAT,
        ).state_dict()
        self.choices = choices or self._choose(sample, axis, truncated)
        self.dims, rows, self.overlap = self.choices.cut or slabs.separate(self.geometry.image_size)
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
        # What a model learned on slices alone gives the images that it gave before.
        flat = settings.model not in MODELS and "volume_rule" not in _saved(settings)
        if settings.dims == 3 and total > 1 and not flat:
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
                wide, faded = _extended(geometry, sinograms)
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
            radon, sinograms = _extended(geometry, sinograms)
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
        with warnings.catch_warnings():  # an empty row is all noise; the survey judged the sign
            warnings.filterwarnings("ignore", "the sinogram is plainly signed")
            images = model(sinograms, levels=self.levels, initial=initial)
        return self._crop(images[kept]), int(repaired[kept].sum())
