"""The regularisation strength by cross-validation: the best image predicts the held-out views."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_agtv import checks
from torch_agtv.fitting.held_out import HeldOutLoss
from torch_agtv.geometry import Geometry
from torch_agtv.solver.automatic.levels import Levels
from torch_agtv.solver.module import AGTVReconstructor


class Tuning(NamedTuple):
    """What `tune_strength` returns."""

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
    upper: float | Tensor | None = None,
    levels: Levels | None = None,
    start: Callable[[Geometry, Tensor], Tensor] | None = None,
) -> Tuning:
    """Choose one `strength` for the batch, by `folds` reconstructions for each candidate.

    `sinogram` and the keywords have the shapes and units of the model's call. Strengths are
    factors.

    Each fold holds out an eighth of the views, evenly spread. `model` is not changed.
    `start` makes a fold's first images from its geometry and sinograms, in place of FBP.

    Examples:
        >>> from torch_agtv import AGTVReconstructor, ParallelBeam, Radon, simulate, tune_strength
        >>> radon = Radon(ParallelBeam(32, 24))
        >>> sinogram = simulate.gaussian_noise(radon(simulate.torso(32)), 0.03)
        >>> tune_strength(AGTVReconstructor(radon), sinogram, (1.0, 30.0), folds=1).strength
        1.0
    """
    if model.gamma is not None:
        raise ValueError("strength scales the automatic gamma; build the model with gamma=None")
    if not strengths:
        raise ValueError("tuning needs at least one strength")
    loss, trial = HeldOutLoss(model, sinogram, ray_weights), copy.copy(model)
    folds = min(checks.whole("folds", folds), loss.folds)
    indices = [(1 + each * loss.folds // folds) % loss.folds for each in range(folds)]
    errors, given = {}, {"support": support, "upper": upper, "levels": levels}
    for strength in strengths:
        trial.strength = checks.positive("strength", strength, or_zero=True)
        misfits = [loss(trial, index, start, **given) for index in indices]
        error, energy = (float(torch.cat(each).sum()) for each in zip(*misfits, strict=True))
        errors[strength] = (error / (energy + 1e-300)) ** 0.5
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
