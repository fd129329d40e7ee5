"""The strategy for a helix, laminography or given vectors.

A slab is solved from the views and rows that cross it, in all the slices that those cross.
"""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torch_agtv import checks
from torch_agtv.fitting.terms import GeometryTerm, applied
from torch_agtv.geometry import Geometry, VectorGeometry, faults
from torch_agtv.operators.density import orbit_of
from torch_agtv.operators.radon import Radon
from torch_agtv.scans import memory
from torch_agtv.scans.aligning import trajectory
from torch_agtv.scans.choices import Choices
from torch_agtv.scans.correcting.preparation import DeadRows, Preparation
from torch_agtv.scans.solving import grid, models, slabs
from torch_agtv.scans.solving.parallel import Parallel, Posed
from torch_agtv.scans.solving.strategy import Rows, Survey, by_view
from torch_agtv.solver.automatic.levels import MIDDLING
from torch_agtv.solver.memory import memory_needed

_FEWEST_SLICES, _USUAL_SLICES = 24, 96  # that a slab keeps, unless memory is short
_DETECTORS = 2  # a helix's slab is so many times as tall as what one view sees
_SAMPLED_SLICES, _SAMPLED_SHARES = 8, (1 / 2, 1 / 6, 5 / 6)  # of the sample, along the axis
_MOST_WASTE = 0.6  # a slab that must solve this share of the volume may as well solve it all


class _Piece(NamedTuple):
    geometry: VectorGeometry
    sinograms: Tensor
    mask: Tensor | None  # of the rays that were measured, and stay within its slices
    own: slice  # those of the slices that were asked for


@dataclasses.dataclass(frozen=True, eq=False)
class Trajectory(Parallel):
    """`height` is that of the volume's centre, in the vectors' own coordinates."""

    geometry: Any
    height: float

    @classmethod
    def of(cls, preparation: Preparation, choices: Choices) -> Self:
        (geometry, kept, height), settings = (
            trajectory.geometry_of(preparation, choices.outline),
            preparation.settings,
        )
        try:
            faults.check(geometry, numbers=preparation.views)
        except ValueError as error:
            where = settings.vectors or "the geometry"
            raise ValueError(f"{where}: {error}; --volume-shape sets the volume") from None
        signed, few = (
            preparation.signal == "bright-field",
            geometry.slices(0, min(2, geometry.volume[0])),
        )
        model = models.build_model(Radon(few), settings, signed, choices.constants)
        return cls(geometry, kept, choices, model.state_dict(), settings.upper, height)

    @property
    def plane(self) -> Geometry:
        return orbit_of(self.geometry).plane

    def facts(self) -> dict[str, str]:
        orbit = orbit_of(self.geometry)
        tilt = math.degrees(math.asin(abs(np.mean(orbit.rays @ orbit.axis))))
        beam = "a cone" if self.geometry.beam == "cone" else "parallel"
        path = f"about the axis {np.round(orbit.axis, 2) + 0}, tilted by {tilt:.1f} degrees"
        path += f", over {np.ptp(orbit.foci @ orbit.axis):.0f} voxels" * orbit.rises
        path = "in no one plane" if orbit.is_scattered else path
        return {"beam": f"{beam}, {path}; {self._way}"}

    def of_views(self, views: np.ndarray) -> Self:
        return self

    def taking(self, terms: list[GeometryTerm]) -> tuple[Self, list[GeometryTerm]]:
        vectors = applied(terms, GeometryTerm, self.geometry.vectors())
        return dataclasses.replace(self, geometry=self.geometry.at(vectors.numpy())), []

    def _crossing(self, slices: range) -> tuple[np.ndarray, range]:
        """The views and the rows. Where they cross at a slant, all do."""
        rows = self.geometry.crosses(slices.start, slices.stop) | (not self.geometry.stands)
        if not rows.any():
            raise ValueError(
                f"no view sees slices {slices.start}:{slices.stop}; leave them out by --rows or "
                "--volume-shape"
            )
        some = np.flatnonzero(rows.any(0))
        return np.flatnonzero(rows.any(1)), range(some[0], some[-1] + 1)

    def _solved_slices(self, slices: range) -> range:
        geometry = self.geometry
        if not geometry.stands:
            return range(geometry.volume[0])
        low, high = geometry.reach[:, geometry.crosses(slices.start, slices.stop)]
        first, last = low.min(initial=slices.start), high.max(initial=slices.stop - 1)
        return range(math.floor(first + 1e-6), math.ceil(last - 1e-6) + 1)

    def read(self, preparation: Preparation, slices: range, offset: int = 0) -> Rows:
        (views, rows), step = self._crossing(slices), preparation.row_binning
        found = preparation.of_views(views).rays(rows.start * step, rows.stop * step)
        return Rows.of(slices, rows, found, views)

    def _rays_for(self, slices: range) -> int:
        views, rows = self._crossing(slices)
        return len(views) * len(rows)

    def _faults(self, rows: Rows, wanted: range) -> np.ndarray:
        """Slabs share rays, so each counts its share of them."""
        middles = self.geometry.reach[:, rows.views, rows.rows.start : rows.rows.stop].mean(0)
        middles = middles.round().clip(0, self.geometry.volume[0] - 1)
        return np.ceil(np.isin(middles, wanted).mean(0) @ rows.faults - 1e-9).astype(int)

    def _pose(self, rows: Rows, slices: range) -> _Piece:
        geometry = self.geometry.with_views(rows.views).moved(slices, rows.rows)
        crosses = self.geometry.crosses(rows.slices.start, rows.slices.stop)
        crosses = crosses[rows.views, rows.rows.start : rows.rows.stop, None]
        mask = None if crosses.all() or not self.geometry.stands else torch.from_numpy(crosses)
        if rows.weights is not None:
            mask = by_view(rows.weights) * (1 if mask is None else mask)
        own = slice(rows.slices.start - slices.start, rows.slices.stop - slices.start)
        return _Piece(geometry, by_view(rows.sinograms), mask, own)

    def _extended(self, geometry: Any, sinograms: Tensor) -> tuple[Radon, Tensor]:
        if self.choices.truncated:
            near_the_axis = orbit_of(geometry).plane.det_offset * self.choices.half_acquisition
            more, sinograms = grid.faded(sinograms)
            ends = (0 if near_the_axis < 0 else more), (0 if near_the_axis > 0 else more)
            sinograms = sinograms[..., more - ends[0] : sinograms.shape[-1] - more + ends[1]]
            geometry = geometry.padded(*ends)
        return Radon(geometry), sinograms

    @torch.no_grad()
    def fbp(self, rows: Rows, device: str = "cpu") -> np.ndarray:
        geometry, sinograms, *_ = self._pose(rows, rows.slices)
        return self._cropped(self._fbp(geometry, sinograms.to(device), "ramp"))

    def posed(self, rows: Rows, device: str) -> Posed:
        geometry, sinograms, mask, own = self._pose(rows, self._solved_slices(rows.slices))
        sinograms = sinograms.to(device)
        initial = self._fbp(geometry, sinograms) if self._is_extended or mask is not None else None
        starved = None if rows.starved is None else by_view(rows.starved)
        given = {"ray_weights": mask, "initial": initial, "starved": starved}
        return Posed(geometry, sinograms, given, own)

    def choose(self, survey: Survey) -> Self:
        windows, settings = [] if survey.dry else self._sampled(survey), survey.preparation.settings
        if windows:
            geometry, sinograms, *_ = self._pose(fullest := windows[0], fullest.slices)
            self._warn_if_signed(self.model(geometry), sinograms[None])
        levels = self._levels_in(windows)
        reach = slabs.reach(levels[-1] if levels else MIDDLING["gap"], self._missing())
        chosen = self.with_choices(levels=levels, cut=self._cut(survey, reach, 0))
        if settings.strength != "auto" or survey.dry or settings.channels:
            return chosen
        geometry, sinograms, mask, _ = self._pose(fullest, self._solved_slices(fullest.slices))
        return chosen.with_choices(tuning=chosen._tuned(geometry, sinograms, survey.device, mask))

    def levels_of_volume(self, survey: Survey, views: np.ndarray | None) -> tuple[float, ...]:
        return self._levels_in(self._sampled(survey, views))

    def overview(self, survey: Survey, views: np.ndarray | None, most: int) -> Posed:
        """The slices in the middle of the sample."""
        rows = self._sampled(survey, views)[0]
        return self._widened(*self._pose(rows, rows.slices)[:2])

    def _sampled(self, survey: Survey, views: np.ndarray | None = None) -> list[Rows]:
        windows, found = self._windows(survey), []
        for index, slices in enumerate(windows):
            try:
                rows = self.read(survey.preparation, slices)
                found.append(rows if views is None else rows.of_views(views))
            except DeadRows:
                if not found and index + 1 == len(windows):
                    raise
        return found

    def _levels_in(self, windows: list[Rows]) -> tuple[float, ...]:
        found = [self._levels_of(*self._pose(rows, rows.slices)[:2]) for rows in windows]
        energies = [np.square(rows.sinograms, dtype=float).mean() + 1e-300 for rows in windows]
        return tuple(np.average(found, 0, energies).tolist()) if found else ()

    def _missing(self) -> float:
        sampling = Radon(self.geometry).sampling()
        assert sampling is not None
        return sampling.widest_wedge

    def _windows(self, survey: Survey) -> list[range]:
        """A few runs of slices that hold much of the sample, its middle first."""
        depth, sample = self.geometry.volume[0], survey.sample
        if not self.geometry.stands or depth <= 2 * _SAMPLED_SLICES:
            return [range(depth)]
        rows = (sample.rows // survey.preparation.row_binning).astype(int)
        heights = self.geometry.reach.mean(0)[:, rows].T.ravel()
        order = np.argsort(heights)
        energy = np.cumsum(np.square(sample.sinograms, dtype=float).sum(2).ravel()[order] + 1e-300)
        middles = heights[order][np.searchsorted(energy, energy[-1] * np.array(_SAMPLED_SHARES))]
        firsts = (
            (middles - _SAMPLED_SLICES / 2).round().clip(0, depth - _SAMPLED_SLICES).astype(int)
        )
        return [range(first, first + _SAMPLED_SLICES) for first in firsts.tolist()]

    def _cut(self, survey: Survey, overlap: int, per_slice: float) -> slabs.Cut:
        """Slabs are as thick in a long helix as in a short one, and so take as much memory."""
        (depth, *plane), wanted = self.geometry.volume, survey.slices
        model, orbit = self.model(self.geometry.slices(0, min(2, depth))), orbit_of(self.geometry)
        limit, bins = survey.preparation.settings.memory, self.geometry.pixels[1]

        def needs(kept: int) -> tuple[float, int]:
            """The bytes and the slices of the largest among the first, middle and last slabs."""
            found = []
            for start in {
                wanted.start,
                max(wanted.start, wanted.stop - kept),
                wanted[len(wanted) // 2],
            }:
                slices = range(max(start - overlap, 0), min(start + kept + overlap, depth))
                (views, rows), solved = self._crossing(slices), len(self._solved_slices(slices))
                rays = len(views) * len(rows) * bins
                size = survey.channels * memory_needed(model, solved * math.prod(plane), rays)
                found.append((size, solved))
            return max(found)

        kept, room = len(wanted), memory.room(limit, survey.device)
        if self.geometry.stands:
            seen = self.geometry.pixels[0] / np.median(np.abs(orbit.steps[:, 1, 2]))
            usual = np.clip(round(_DETECTORS * seen), _FEWEST_SLICES, _USUAL_SLICES)
            usual = min(int(usual) if orbit.rises else _USUAL_SLICES, kept)
            if (
                orbit.rises
                or needs(usual)[1] < _MOST_WASTE * needs(kept)[1]
                or needs(kept)[0] > room
            ):
                kept = usual
            while kept > (1 if limit else _FEWEST_SLICES // 3) and needs(kept)[0] > room:
                kept = kept * 3 // 4
        size, solved = needs(kept)
        cure = "raise --bin" + (", or give a plate's --thickness" * (not self.geometry.stands))
        what = f"a slab of {checks.by((solved, *plane))} voxels"
        memory.require(what, size, limit, survey.device, cure)
        return slabs.Cut(3, kept, overlap)
