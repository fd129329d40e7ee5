"""Solves the channels of a scan together, each posed by the strategy of its own views."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torch_agtv.fitting.tuning import search_strength
from torch_agtv.operators.radon import Radon
from torch_agtv.scans.solving.parallel import Parallel, Posed, sign_was_checked
from torch_agtv.scans.solving.strategy import Rows, Slab, Survey
from torch_agtv.solver.automatic.levels import Levels
from torch_agtv.solver.channels import Relation, equalised
from torch_agtv.solver.module import AGTVReconstructor
from torch_agtv.torch_internals import tree_map

_MOST_RELATED = 2**20  # voxels of each channel, on which the relation is measured
_TUNING_ROWS = 6


class Channel(NamedTuple):
    """`views` are its places among the views of its rows; all if None."""

    strategy: Parallel
    views: np.ndarray | None

    @property
    def own(self) -> Parallel:
        return self.strategy if self.views is None else self.strategy.of_views(self.views)

    def taken(self, rows: Rows) -> Rows:
        return rows if self.views is None else rows.of_views(self.views)


@dataclasses.dataclass(frozen=True, eq=False)
class Joint:
    """All slabs share each channel's levels, and their relation; `Choices.channels` holds those."""

    channels: Sequence[Channel]

    @property
    def _first(self) -> Parallel:
        return self.channels[0].own

    def with_choices(self, **made: Any) -> Self:
        each = [c._replace(strategy=c.strategy.with_choices(**made)) for c in self.channels]
        return dataclasses.replace(self, channels=each)

    def choose(self, surveys: Sequence[Survey]) -> Self:
        """Once the cut is known."""
        pairs = list(zip(self.channels, surveys, strict=True))
        own = [c.own.levels_of_volume(survey, c.views) for c, survey in pairs]
        levels = _as_levels(own)
        samples = [c.own.overview(survey, c.views, _MOST_RELATED) for c, survey in pairs]
        whole = _stacked(samples, 0)
        relation = self._model(whole.geometry).relation(whole.sinograms, levels=levels)
        typical = [float(each[0]) for each in equalised(levels, len(own)).named().values()]
        shared = {"levels": own, "relation": relation.described()}
        chosen = self.with_choices(levels=tuple(typical), channels=shared)
        if surveys[0].preparation.settings.strength != "auto":
            return chosen
        return chosen.with_choices(tuning=chosen._tuning(surveys))

    def _tuning(self, surveys: Sequence[Survey]) -> list[tuple[float, float]]:
        slices, first, device = surveys[0].slices, self._first, surveys[0].device
        slices = slices[max(0, len(slices) - _TUNING_ROWS) // 2 :][:_TUNING_ROWS]
        posed = self._posed([first.read(each.preparation, slices) for each in surveys], device)
        with sign_was_checked():
            tuning = search_strength(
                self._model(posed.geometry).to(device),
                posed.sinograms,
                folds=2,
                ray_weights=posed.given["ray_weights"],
                start=first.start_of_extended,
                levels=self._shared(posed)["levels"],
                upper=first.upper,
            )
        return list(tuning.errors.items())

    def _model(self, geometry: Any) -> AGTVReconstructor:
        return self._first.model(geometry, channels=True)

    def _posed(self, rows: Sequence[Rows], device: str) -> Posed:
        pairs = zip(self.channels, rows, strict=True)
        each = [channel.own.posed(channel.taken(own), device) for channel, own in pairs]
        return _stacked(each, 0 if self._first.cut.dims == 3 else 1)

    def _shared(self, posed: Posed) -> dict[str, Any]:
        found = self._first.choices.channels
        assert found is not None
        levels, relation = _as_levels(found["levels"]), Relation.of(found["relation"])
        if self._first.cut.dims == 2:  # each slice is an object
            levels = Levels.of({name: each[None] for name, each in levels.named().items()})
            count = len(posed.sinograms)
            relation = tree_map(lambda each: each.repeat_interleave(count, 0), relation)
        return {"levels": levels, "relation": relation, "upper": self._first.upper}

    @torch.no_grad()
    def solve(self, rows: Sequence[Rows], wanted: range, device: str) -> list[Slab]:
        posed, first = self._posed(rows, device), self._first
        one = posed.geometry[0] if isinstance(posed.geometry, list) else posed.geometry
        model = first.slab_model(one, channels=True).on(Radon(posed.geometry)).to(device)
        with sign_was_checked():
            images = model(posed.sinograms, **self._shared(posed), **posed.given)
        each = zip(self.channels, rows, images.unbind(0 if first.cut.dims == 3 else 1), strict=True)
        return [c.own.slab(volume[posed.own], c.taken(own), wanted) for c, own, volume in each]

    def backproject(self, rows: Sequence[Rows], wanted: range, device: str) -> list[Slab]:
        pairs = zip(self.channels, rows, strict=True)
        return [c.own.backproject(c.taken(own), wanted, device) for c, own in pairs]


def _as_levels(each: Sequence[Sequence[float]]) -> Levels:
    return Levels.of(dict(zip(Levels.NAMES, torch.tensor(each).T, strict=False)))


def _stacked(channels: Sequence[Posed], axis: int) -> Posed:
    """Along the batch's `axis`, which the views follow."""
    most = max(each.sinograms.shape[axis] for each in channels)
    channels = [_with_views(each, most, axis) for each in channels]
    given: dict[str, Tensor | None] = {}
    for name in channels[0].given:
        values = [each.given[name] for each in channels]
        if (like := next((each for each in values if each is not None), None)) is not None:
            usual = torch.full_like(like, name == "ray_weights")
            values = torch.broadcast_tensors(*(usual if v is None else v for v in values))
        given[name] = None if like is None else torch.stack(values, axis)  # type: ignore[arg-type]
    geometries = [each.geometry for each in channels]
    sinograms = torch.stack([each.sinograms for each in channels], axis)
    is_one = all(each == geometries[0] for each in geometries)
    return Posed(geometries[0] if is_one else geometries, sinograms, given, channels[0].own)


def _with_views(posed: Posed, count: int, axis: int) -> Posed:
    """A batch has as many views in each sample, so the last is repeated, without weight."""
    if (own := posed.sinograms.shape[axis]) == count:
        return posed
    places, given = np.arange(count).clip(max=own - 1), dict(posed.given)
    if given.get("ray_weights") is None:
        given["ray_weights"] = torch.ones(posed.sinograms.shape)
    index = (slice(None),) * axis + (places,)
    for name in ("ray_weights", "starved"):
        if (rays := given.get(name)) is not None:
            given[name] = rays = rays.expand(posed.sinograms.shape)[index]
            rays.narrow(axis, own, count - own).zero_()
    return Posed(posed.geometry.with_views(places), posed.sinograms[index], given, posed.own)
