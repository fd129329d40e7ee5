"""Tuning without the truth: the best image predicts views that it has not seen."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_agtv import checks
from torch_agtv.operators.radon import Radon
from torch_agtv.solver.inputs import Batch
from torch_agtv.solver.module import AGTVReconstructor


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
) -> Tuning:
    """Choose one `strength` for the batch, by `folds` reconstructions for each candidate.

    Each fold leaves out an eighth of the views, evenly spread. `model` is not changed.
    """
    if model.gamma is not None:
        raise ValueError("strength scales the automatic gamma; build the model with gamma=None")
    geometry, backend = model.radon.geometry, model.radon.backend
    batch, views = Batch(geometry, sinogram, ray_weights), len(geometry.angles)
    if views < 4 or not strengths or batch.count == 0:
        raise ValueError("tuning needs at least 4 views, one sample and one strength")
    period = min(8, views // 2)
    folds = min(checks.whole("folds", folds), period)
    order = sorted(range(views), key=geometry.angles.__getitem__)
    data = batch.sinograms
    weights = torch.ones_like(data) if batch.ray_weights is None else batch.ray_weights
    shared: dict[str, Any] = {"graph_net": model.graph_net}
    squares, energy = dict.fromkeys(strengths, 0.0), 1e-300
    for fold in range(folds):
        hidden = order[(1 + fold * period // folds) % period :: period]
        seen = sorted(set(order) - set(hidden))
        fit, predict = (Radon(geometry.with_views(each), backend) for each in (seen, hidden))
        energy += float((weights * data.square())[:, hidden].sum())
        for strength in squares:
            trial = model.from_state_dict(fit, model.state_dict(), strength=strength, **shared)
            image = trial(
                data[:, seen], ray_weights=weights[:, seen], support=batch.image("support", support)
            )
            miss = predict(image) - data[:, hidden]
            squares[strength] += float((weights[:, hidden] * miss.square()).sum())
    errors = {strength: (total / energy) ** 0.5 for strength, total in squares.items()}
    return Tuning(min(errors, key=errors.__getitem__), errors)
