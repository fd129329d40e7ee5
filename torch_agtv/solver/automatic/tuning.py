"""Tuning without the truth: the best image predicts views that it has not seen."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_agtv import checks
from torch_agtv.geometry import Geometry
from torch_agtv.operators.custom import Operator
from torch_agtv.operators.radon import Radon
from torch_agtv.solver.automatic.levels import Levels
from torch_agtv.solver.inputs import Batch
from torch_agtv.solver.module import AGTVReconstructor


class Tuning(NamedTuple):
    strength: float
    """The best of those tried."""
    errors: dict[float, float]
    """For each strength, the relative l2 error on the held-out views."""


def _some_views(operator: Any, views: list[int]) -> Any:
    geometry = operator.geometry.with_views(views)
    if Radon.is_stock(operator):
        return Radon(geometry, operator.backend)

    def adjoint(some: Tensor) -> Tensor:
        whole = some.new_zeros(len(some), *operator.geometry.sinogram_size)
        whole[:, views] = some
        return operator.adjoint(whole)

    size = geometry.image_size
    return Operator(lambda x: operator(x)[:, views], adjoint, image_size=size, geometry=geometry)


@torch.no_grad()
def tune_strength(
    model: AGTVReconstructor,
    sinogram: Tensor,
    strengths: Sequence[float] = (0.25, 0.35, 0.5, 0.7, 1.0, 1.4, 2.0, 2.8, 4.0),
    *,
    folds: int = 3,
    ray_weights: Tensor | None = None,
    support: Tensor | None = None,
    levels: Levels | None = None,
    start: Callable[[Geometry, Tensor], Tensor] | None = None,
) -> Tuning:
    """Choose one `strength` for the batch, by `folds` reconstructions for each candidate.

    Each fold leaves out an eighth of the views, evenly spread. `model` is not changed.
    `start` makes a fold's first images from its geometry and sinograms, in place of FBP.
    """
    if model.gamma is not None:
        raise ValueError("strength scales the automatic gamma; build the model with gamma=None")
    if (geometry := model.radon.geometry) is None:
        raise ValueError("tuning leaves out views, so it needs an operator with a geometry")
    batch, views = Batch(model.radon, sinogram, ray_weights), len(geometry.angles)
    if views < 4 or not strengths or batch.count == 0:
        raise ValueError("tuning needs at least 4 views, one sample and one strength")
    period = min(8, views // 2)
    folds = min(checks.whole("folds", folds), period)
    order = sorted(range(views), key=geometry.angles.__getitem__)
    data = batch.sinograms
    weights = torch.ones_like(data) if batch.ray_weights is None else batch.ray_weights
    squares, energy = dict.fromkeys(strengths, 0.0), 1e-300
    for fold in range(folds):
        hidden = order[(1 + fold * period // folds) % period :: period]
        seen = sorted(set(order) - set(hidden))
        trial = model.on(_some_views(model.radon, seen))
        energy += float((weights * data.square())[:, hidden].sum())
        given = {
            "ray_weights": weights[:, seen],
            "support": batch.image("support", support),
            "levels": batch.levels(levels),
            "initial": start(trial.radon.geometry, data[:, seen]) if start else None,
        }
        for strength in squares:
            trial.strength = checks.positive("strength", strength, or_zero=True)
            image = trial(data[:, seen], **given)
            miss = (model.radon(image) - data)[:, hidden]
            squares[strength] += float((weights[:, hidden] * miss.square()).sum())
    errors = {strength: (total / energy) ** 0.5 for strength, total in squares.items()}
    return Tuning(min(errors, key=errors.__getitem__), errors)


def search_strength(model: AGTVReconstructor, sinogram: Tensor, **options: Any) -> Tuning:
    """`tune_strength` downhill from 1, by factors of 2 and then of √2, between 1/16 and 16."""
    errors: dict[float, float] = {}

    def error(exponent: float) -> float:
        if (strength := round(2**exponent, 3)) not in errors:
            errors.update(tune_strength(model, sinogram, [strength], **options).errors)
        return errors[strength]

    best = 0.0
    for step in (1, -1, 0.5, -0.5):
        while abs(best + step) <= 4 and error(best + step) < error(best):
            best += step
    return Tuning(round(2**best, 3), dict(sorted(errors.items())))
