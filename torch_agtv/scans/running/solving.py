"""From prepared rows, (rows, views, bins), to slices. Nothing here reads the scan."""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_agtv.geometry import ConeBeam, Geometry, stacked
from torch_agtv.operators.radon import Radon
from torch_agtv.scans.running import grid
from torch_agtv.scans.running.choices import Choices
from torch_agtv.scans.running.faint import Faint
from torch_agtv.scans.tilts.low_dose import Layer
from torch_agtv.solver.automatic import budget
from torch_agtv.solver.automatic.constants import Constants
from torch_agtv.solver.automatic.rule import Rule
from torch_agtv.solver.automatic.tuning import search_strength
from torch_agtv.solver.module import AGTVReconstructor
from torch_agtv.solver.system import sampling

Slab = tuple[np.ndarray, int]
"""Its slices, and how many of its values were repaired."""


class Rows(NamedTuple):
    """What a slab is solved from."""

    sinograms: np.ndarray  # (rows, views, bins)
    repaired: np.ndarray
    weights: np.ndarray | None = None
    layer: Layer | None = None
    kept: slice = slice(None)
    cone: ConeBeam | None = None  # their geometry, if slices and rows do not pair off

    def of_views(self, views: np.ndarray) -> "Rows":
        weights = None if self.weights is None else self.weights[:, views]
        cone = self.cone and self.cone.with_views(views)
        return self._replace(sinograms=self.sinograms[:, views], weights=weights, cone=cone)

    def as_faint(self, device: str = "cpu") -> tuple[Tensor, Tensor, Tensor]:
        """The arguments of `Faint.solve`."""
        assert self.layer is not None
        seen = np.ones_like(self.sinograms) if self.weights is None else self.weights
        views, weights = (torch.from_numpy(each).transpose(0, 1) for each in (self.sinograms, seen))
        return views.to(device), weights.to(device), self.layer.voxels().to(device)


@contextlib.contextmanager
def _sign_judged() -> Iterator[None]:
    """An empty row is all noise, so only the survey may call the data signed."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the sinogram is plainly signed")
        yield


@dataclasses.dataclass(frozen=True, eq=False)
class SlabSolver:
    """Attributes:
    geometry: A slice's.
    kept: The size of its middle that goes into the volume.
    state: The model's, so that a worker need not see its file.
    """

    geometry: Geometry
    kept: tuple[int, int]
    state: dict[str, Any]
    choices: Choices

    @property
    def dims(self) -> int:
        return self.choices.cut[0] if self.choices.cut else 2

    @property
    def _is_extended(self) -> bool:
        return self.choices.truncated or self.choices.widened

    def model(self, geometry: Geometry) -> AGTVReconstructor:
        return AGTVReconstructor.from_state_dict(Radon(geometry), self.state)

    def of_views(self, views: np.ndarray) -> "SlabSolver":
        faint = self.choices.faint and vars(Faint(**self.choices.faint).of_views(views))
        choices = dataclasses.replace(self.choices, faint=faint)
        return dataclasses.replace(self, geometry=self.geometry.with_views(views), choices=choices)

    def _posed(self, rows: np.ndarray, dims: int) -> tuple[Geometry, Tensor]:
        """As a batch of slices, or as one volume."""
        values = torch.from_numpy(rows)
        if dims == 2:
            return self.geometry, values
        return stacked(self.geometry, len(rows)), values.transpose(0, 1).contiguous()

    def _crop(self, images: Tensor) -> np.ndarray:
        (top, left), (height, width) = np.subtract(images.shape[1:], self.kept) // 2, self.kept
        return images[:, top : top + height, left : left + width].contiguous().cpu().numpy()

    def _fbp(self, geometry: Geometry, sinograms: Tensor, window: str = "hann") -> Tensor:
        radon, sinograms = grid.extended(geometry, sinograms, self.choices.outline)
        return radon.fbp(sinograms, window)

    def fbp(self, rows: Rows) -> np.ndarray:
        geometry, sinograms = self._posed(rows.sinograms, 3 if rows.cone else 2)
        return self._crop(self._fbp(rows.cone or geometry, sinograms, "ramp"))

    def levels(self, runs: list[np.ndarray], dims: int) -> tuple[float, ...]:
        """One set for the volume, in which rows count by how much of the sample they hold."""
        found = []
        for rows in runs:
            geometry, sinograms = self._posed(rows, dims)
            levels = self.model(geometry).levels(sinograms)
            if self._is_extended:
                wide, whole = grid.extended(geometry, sinograms, self.choices.outline)
                levels = self.model(wide.geometry).levels(whole)._replace(noise=levels.noise)
            found.append([float(each) for each in levels.named().values()])
        weights = [np.square(rows, dtype=float).sum() + 1e-300 for rows in runs]
        return tuple(np.average(found, 0, weights).tolist())

    def tune(self, rows: np.ndarray, device: str) -> list[tuple[float, float]]:
        geometry, sinograms = self._posed(rows, self.dims)
        model, start = self.model(geometry).to(device), self._fbp if self._is_extended else None
        with _sign_judged():
            tuning = search_strength(
                model,
                sinograms.to(device),
                folds=2,
                levels=self.choices.shared_levels(),
                start=start,
            )
        return list(tuning.errors.items())

    @torch.no_grad()
    def solve(self, rows: Rows, device: str) -> Slab:
        if self.choices.faint:
            images = Faint(**self.choices.faint).solve(self.geometry, *rows.as_faint(device))
        else:
            images = self._by_the_model(rows, device)
        return self._crop(images[rows.kept]), int(
            rows.repaired[slice(None) if rows.cone else rows.kept].sum()
        )

    def _by_the_model(self, rows: Rows, device: str) -> Tensor:
        geometry, sinograms = self._posed(rows.sinograms, self.dims)
        geometry = rows.cone or geometry
        sinograms, model = sinograms.to(device), self.model(geometry).to(device)
        weights = None if rows.weights is None else self._posed(rows.weights, self.dims)[1]
        if weights is not None and not weights.flatten(3 - self.dims).any(-1).all():
            weights = weights + 1e-6  # no view has some slice, which then follows the borders
        initial = self._fbp(geometry, sinograms) if self._is_extended else None
        model.strength = self.choices.strength or model.strength
        levels = self.choices.shared_levels()
        if self.dims == 3:
            rule = Rule(Constants.of(model, levels.noise), sampling(geometry), levels)
            model.iterations = budget.shared(model.iterations, rule)
            if model.graph.distant is None and rule.coupling is not None and rule.coupling > 0:
                # Distant neighbours would depend on which rows the slab happens to hold.
                model.graph = dataclasses.replace(model.graph, distant=0)
        with _sign_judged():
            return model(sinograms, levels=levels, initial=initial, ray_weights=weights)
