"""The strategy where each row sees its own slice: a parallel beam, or a fan for each row."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torch_agtv.fitting.tuning import search_strength
from torch_agtv.geometry import Geometry, stacked
from torch_agtv.operators.radon import Radon
from torch_agtv.scans.choices import Choices
from torch_agtv.scans.correcting.preparation import Preparation
from torch_agtv.scans.solving import grid, models, slabs
from torch_agtv.scans.solving.strategy import Rows, Strategy, Survey, by_view
from torch_agtv.solver import data_terms
from torch_agtv.solver.automatic import budget
from torch_agtv.solver.automatic.constants import Constants
from torch_agtv.solver.automatic.levels import MIDDLING, measure, warn_if_signed
from torch_agtv.solver.automatic.rule import Rule
from torch_agtv.solver.module import AGTVReconstructor
from torch_agtv.solver.system import System
from torch_agtv.warnings import SettingWarning, SignedDataWarning, muted, warn

_TUNING_ROWS = 6
_LEAST_WEIGHT = 1e-6  # for a slice that no view has, which then follows the views' borders


def sign_was_checked() -> Any:
    """An empty row is all noise, so only the survey may call the data signed."""
    return muted(SignedDataWarning)


class Posed(NamedTuple):
    """A call of the model."""

    geometry: Any
    sinograms: Tensor
    given: dict[str, Tensor | None]
    own: slice = slice(None)  # the slices that were asked for


@dataclasses.dataclass(frozen=True, eq=False)
class Parallel(Strategy):
    """`state` is the model's, so that a worker need not see its file."""

    state: dict[str, Any]
    upper: float | None

    @classmethod
    def of(cls, preparation: Preparation, choices: Choices) -> Self:
        plane, kept = grid.geometry_of(preparation, choices.outline)
        signed = preparation.signal == "bright-field"
        model = models.build_model(Radon(plane), preparation.settings, signed, choices.constants)
        return cls(
            cls._volume(preparation, plane),
            kept,
            choices,
            model.state_dict(),
            preparation.settings.upper,
        )

    @staticmethod
    def _volume(preparation: Preparation, plane: Geometry) -> Geometry:
        return stacked(plane, preparation.slice_count)

    def _cut(self, survey: Survey, overlap: int, per_slice: float) -> slabs.Cut | None:
        """None if the slices must be solved one by one."""
        limit, size = survey.preparation.settings.memory, self.geometry.image_size
        try:
            return slabs.joined(size, len(survey.slices), overlap, limit, survey.device, per_slice)
        except MemoryError as error:
            if limit is not None:
                raise
            warn(f"{error}. The slices are solved one by one", SettingWarning)
            return None

    def choose(self, survey: Survey) -> Self:
        sample, model = survey.sample.sinograms, self.model(self.geometry.plane)
        fullest = np.square(sample, dtype=float).sum((1, 2)).argmax()
        self._warn_if_signed(model, torch.from_numpy(sample[None, fullest]))
        settings, depth = survey.preparation.settings, self.geometry.image_size[0]
        joins = settings.dims == 3 and depth > 1 and models.knows_volumes(settings)
        tunes = settings.strength == "auto" and not (survey.dry or settings.channels)
        runs = _runs(survey) if tunes or (joins and not survey.dry) else []
        levels, cut = self._levels(runs, 3) if joins else (), None
        if joins:
            gap = levels[-1] if levels else MIDDLING["gap"]
            stack = self.model(stacked(self.plane, 2), survey.channels > 1)
            per_slice = survey.channels * slabs.per_slice(stack, survey.device, gap)
            cut = self._cut(survey, slabs.reach(gap, model.radon.sampling().missing), per_slice)
        if cut is None and not survey.dry:
            levels = self._levels(list(sample[:, None]), 2)
        chosen = self.with_choices(levels=levels, cut=cut)
        return chosen.with_choices(tuning=chosen._tuning(runs, survey.device)) if tunes else chosen

    def levels_of_volume(self, survey: Survey, views: np.ndarray | None) -> Sequence[float]:
        """From some of the survey's views, which are this strategy's."""
        runs = _runs(survey) if self.cut.dims == 3 else list(survey.sample.sinograms[:, None])
        return self._levels([_of_views(rows, views) for rows in runs], self.cut.dims)

    def overview(self, survey: Survey, views: np.ndarray | None, most: int) -> Posed:
        """Rows from across the detector as one volume, of about `most` voxels at most."""
        rows = np.concatenate(_runs(survey))
        step = math.ceil(len(rows) * math.prod(self.plane.image_size) / most)
        rows = _of_views(rows[min(step, len(rows)) // 2 :: step], views)
        return self._widened(*self._as_batch(rows, 3))

    def _widened(self, geometry: Any, sinograms: Tensor) -> Posed:
        if self._is_extended:
            wide, sinograms = self._extended(geometry, sinograms)
            geometry = wide.geometry
        return Posed(geometry, sinograms, {})

    @staticmethod
    def _warn_if_signed(model: AGTVReconstructor, sinograms: Tensor) -> None:
        if model.nonnegative:
            statistics = data_terms.choose(model.data_term)
            measured = measure(
                system := System(model.radon, sinograms), sinograms, statistics=statistics
            )
            warn_if_signed(system, measured, "--no-nonnegative")

    def reconstruct(self, rows: Rows, device: str) -> Tensor:
        geometry, sinograms, given, own = self.posed(rows, device)
        model, levels = self.slab_model(geometry).to(device), self.choices.shared_levels()
        with sign_was_checked():
            return model(sinograms, levels=levels, upper=self.upper, **given)[own]

    def posed(self, rows: Rows, device: str) -> Posed:
        joined = self.cut.dims == 3
        geometry = self.operator(rows.slices).geometry if joined else self.geometry.plane
        as_tensor = by_view if joined else torch.from_numpy
        sinograms = as_tensor(rows.sinograms).to(device)
        weights = None if rows.weights is None else as_tensor(rows.weights)
        if weights is not None and not weights.flatten(0 if joined else 1).any(-1).all():
            weights = weights + _LEAST_WEIGHT
        initial = self._fbp(geometry, sinograms) if self._is_extended else None
        starved = None if rows.starved is None else as_tensor(rows.starved)
        given = {"ray_weights": weights, "initial": initial, "starved": starved}
        return Posed(geometry, sinograms, given)

    def slab_model(self, geometry: Any, channels: bool = False) -> AGTVReconstructor:
        """One that treats all slabs alike."""
        model, levels = self.model(geometry, channels), self.choices.shared_levels()
        model.strength = self.choices.strength or model.strength
        if self.cut.dims == 3:
            rule = Rule(Constants.of(model, levels.noise), model.radon.sampling(), levels)
            model.iterations = budget.shared(model.iterations, rule)
            if model.graph.distant is None and rule.coupling is not None and rule.coupling > 0:
                # Distant neighbours would depend on which rows the slab happens to hold.
                model.graph = dataclasses.replace(model.graph, distant=0)
        return model

    @property
    def _way(self) -> str:
        origin = self.choices.origins.get("reverse")
        way = "against" if self.choices.reverse else "with"
        return f"it turns {way} its angles" + (f" ({origin})" if origin else "")

    @property
    def has_air(self) -> bool:
        return self.model(self.plane).nonnegative

    @property
    def _is_extended(self) -> bool:
        return self.choices.truncated or self.choices.half_acquisition

    @property
    def start_of_extended(self) -> Any:
        """What makes the first images, where plain FBP will not do."""
        return self._fbp if self._is_extended else None

    def model(self, geometry: Any, channels: bool = False) -> AGTVReconstructor:
        return AGTVReconstructor.from_state_dict(Radon(geometry), self.state, channels=channels)

    def _as_batch(self, rows: np.ndarray, dims: int) -> tuple[Geometry, Tensor]:
        """Adjacent rows as a batch of slices, or as one stack of them."""
        if dims == 2:
            return self.geometry.plane, torch.from_numpy(rows)
        return stacked(self.geometry.plane, len(rows)), by_view(rows)

    def _levels(self, runs: list[np.ndarray], dims: int) -> tuple[float, ...]:
        """One set for the volume, in which rows count by how much of the sample they hold."""
        found = [self._levels_of(*self._as_batch(rows, dims)) for rows in runs]
        weights = [np.square(rows, dtype=float).sum() + 1e-300 for rows in runs]
        return tuple(np.average(found, 0, weights).tolist()) if runs else ()

    def _levels_of(self, geometry: Any, sinograms: Tensor) -> list[float]:
        levels = self.model(geometry).levels(sinograms)
        if self._is_extended:
            wide = self._widened(geometry, sinograms)
            whole = self.model(wide.geometry).levels(wide.sinograms)
            # The added bins repeat the last one's noise, which would pass for flicker and detail.
            drift = levels.drift.minimum(whole.drift)
            levels = whole._replace(noise=levels.noise, drift=drift, gap=levels.gap)
        return [float(each) for each in levels.named().values()]

    def _tuning(self, runs: list[np.ndarray], device: str) -> list[tuple[float, float]]:
        """On a few adjacent rows from the fullest part of the sample."""
        run = max(runs, key=lambda rows: np.square(rows, dtype=float).mean())
        count = min(len(run), self.cut.rows + 2 * self.cut.overlap, _TUNING_ROWS)
        geometry, sinograms = self._as_batch(run[(len(run) - count) // 2 :][:count], self.cut.dims)
        return self._tuned(geometry, sinograms, device)

    def _tuned(
        self, geometry: Any, sinograms: Tensor, device: str, weights: Tensor | None = None
    ) -> list[tuple[float, float]]:
        with sign_was_checked():
            tuning = search_strength(
                self.model(geometry).to(device),
                sinograms.to(device),
                folds=2,
                ray_weights=weights,
                levels=self.choices.shared_levels(),
                upper=self.upper,
                start=self.start_of_extended,
            )
        return list(tuning.errors.items())


def _of_views(rows: np.ndarray, views: np.ndarray | None) -> np.ndarray:
    return rows if views is None else rows[:, views]


def _runs(survey: Survey) -> list[np.ndarray]:
    preparation = survey.preparation
    runs = [rows for _, rows, _ in preparation.each_of(preparation.run_rows())]
    return runs or [preparation.sample().sinograms]
