"""The regularisation strength by cross-validation: the best image predicts the held-out views."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_agtv import checks
from torch_agtv.fitting.held_out import fold
from torch_agtv.geometry import Geometry
from torch_agtv.operators.protocol import as_operator
from torch_agtv.solver.automatic.levels import Levels
from torch_agtv.solver.inputs import Batch
from torch_agtv.solver.module import AGTVReconstructor

_PERIOD = 8  # holding out more would change which strength is best


class Tuning(NamedTuple):
    strength: float
    """The best of those tried."""
    errors: dict[float, float]
    """For each strength, the relative l2 error on the held-out views."""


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

    Each fold holds out an eighth of the views, evenly spread. `model` is not changed.
    `start` makes a fold's first images from its geometry and sinograms, in place of FBP.
    """
    if model.gamma is not None:
        raise ValueError("strength scales the automatic gamma; build the model with gamma=None")
    operator = as_operator(model.radon)
    if (sampling := operator.sampling()) is None or sampling.view_ranks is None:
        raise ValueError("tuning holds out views, so it needs an operator with a geometry")
    batch = Batch(operator, sinogram, ray_weights)
    weights = torch.ones_like(batch.sinograms) if batch.ray_weights is None else batch.ray_weights
    views = np.flatnonzero(weights.transpose(0, 1).flatten(1).any(1).tolist())
    if len(views) < 4 or not strengths:
        raise ValueError("tuning needs at least 4 views, one sample and one strength")
    period = min(_PERIOD, len(views) // 2)
    folds = min(checks.whole("folds", folds), period)
    ranks = sampling.view_ranks.reshape(-1, operator.sinogram_size[0])[0, views]

    def of_views(values: Tensor, some: np.ndarray) -> Tensor:
        return batch.restore(values[:, some.tolist()])

    squares, energy = dict.fromkeys(strengths, 0.0), 1e-300
    for index in range(folds):
        places = fold(ranks, period, (1 + index * period // folds) % period)
        kept, held_out = views[places.kept], views[places.held_out]
        trial, predict = model.on(operator.view_subset(kept)), operator.view_subset(held_out)
        data, expected = (of_views(batch.sinograms, each) for each in (kept, held_out))
        energy += float((of_views(weights, held_out) * expected.square()).sum())
        given = {"ray_weights": of_views(weights, kept), "support": support, "levels": levels}
        if start is not None:
            first = start(trial.radon.geometry, batch.sinograms[:, kept.tolist()])
            given["initial"] = batch.restore(first.expand(batch.count, *batch.image_size))
        for strength in squares:
            trial.strength = checks.positive("strength", strength, or_zero=True)
            miss = predict(trial(data, **given)) - expected
            squares[strength] += float((of_views(weights, held_out) * miss.square()).sum())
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
