"""Stored solves, and the crops of them that a `Corrector` learns from.

No gradient passes through the solver, so a scan is solved once and serves many steps.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_agtv.fitting.held_out import HeldOutLoss, fold
from torch_agtv.solver.correction import CONDITIONS, Solved
from torch_agtv.solver.learning.corrector import Corrector
from torch_agtv.solver.module import AGTVReconstructor
from torch_agtv.solver.samples import total
from torch_agtv.solver.system import System

_ERROR_FLOOR = 1e-4  # relative and squared, so that the easiest phantoms do not lead
_EASY_CROP = 0.5  # of its image's mean squared error; likewise for a crop that is nearly right
_TRUST = 0.6  # an image is worse along the views that it lacks, so those overstate its error
_UNBOUNDED = -1e9
# A network that saw one shape only would count on the borders. These are for slices and volumes.
_SHAPES: list[list[tuple[int, ...]]] = [
    [(40, 40), (48, 48), (64, 64)],
    [(4, 40, 40), (6, 32, 32), (8, 24, 24)],
]
_SIZE_POWER = 0.4  # a larger image gives more crops, but not in proportion
_COS, _SIN = (CONDITIONS.index(name) for name in ("wedge_cos", "wedge_sin"))


class Lesson(NamedTuple):
    """One solved sample, or a batch of crops. It begins as a `Solved` does."""

    pixels: Tensor  # the planes, and then the wanted change, its weight and the least change
    conditions: Tensor
    coupling: Tensor | None

    @property
    def size(self) -> int:
        return self.pixels[..., 0].numel()

    def errors(self, corrector: Corrector) -> tuple[Tensor, Tensor]:
        """Each sample's squared error with the corrector, and without it."""
        pixels, conditions, coupling = (
            None if each is None else each.to(corrector.enter.weight.device) for each in self
        )
        assert pixels is not None and conditions is not None
        wanted, weights, least = pixels[..., -3:].unbind(-1)
        change = corrector.change(pixels[..., :-3], conditions, coupling).maximum(least)
        after, before = (
            (weights * v.square()).flatten(1).mean(1) for v in (change - wanted, wanted)
        )
        return after, before


def check_truths(shape: Sequence[int], truths: Tensor) -> None:
    if tuple(shape) != truths.shape:
        raise ValueError(
            f"the model's images have shape {tuple(shape)}, but their truths "
            f"{tuple(truths.shape)}; give one truth for each sinogram, on the model's grid"
        )


def from_truths(
    model: AGTVReconstructor,
    sinograms: Tensor,
    truths: Tensor,
    masks: Sequence[Any] = (1,),
    **given: Any,
) -> list[Lesson]:
    """The error within each of the `masks` counts alike."""
    solved, _ = _solved(model, sinograms, **given)
    check_truths((*solved.units.batch.shape, *solved.units.batch.given_size), truths)
    wanted = solved.units.normalised("truths", truths)
    assert wanted is not None
    return _lessons(solved, wanted, [solved.units.batch.image("masks", each) for each in masks])


def from_held_out(
    model: AGTVReconstructor, loss: HeldOutLoss, index: int, **given: Any
) -> list[Lesson]:
    """The truth's stand-in is the model's image of the other views, plus the FBP of what it misses
    of those that this fold holds out.

    That points to the truth on average, since their noise is their own. Where they are silent, as
    in a missing wedge, it asks for the image that the model gives already.
    """
    is_held_out = torch.zeros_like(loss.weights, dtype=torch.bool)
    is_held_out[:, loss.views[fold(loss.ranks, loss.folds, index).held_out]] = True
    sinograms, kept = map(
        loss.batch.restore_rays, (loss.batch.sinograms, loss.weights * ~is_held_out)
    )
    solved, image = _solved(model, sinograms, ray_weights=kept, **given)
    batch, problem = solved.units.batch, solved.problem
    whole = System(batch.operator, loss.targets, loss.batch.ray_weights)
    counts = is_held_out & (loss.weights > 0) & (problem.weights > 0).any(1, keepdim=True)
    if (starved := batch.rays("starved", given.get("starved"))) is not None:
        counts &= starved == 0
    misses = loss.targets / (solved.units.image * whole.pixel_size) - whole.project(image)
    return _lessons(solved, image + whole.fbp(misses * counts) * (_TRUST * loss.folds), [1])


@torch.no_grad()
def _solved(model: AGTVReconstructor, sinograms: Tensor, **given: Any) -> tuple[Solved, Tensor]:
    """What the corrector is given first, and the image that it makes of it."""
    assert model.corrector is not None
    calls = []
    with model.corrector.register_forward_hook(lambda _, *call: calls.append(call)):
        model(sinograms, **given)
    if not calls:
        raise ValueError(
            "the corrector works on known scans only, so it has nothing to learn here; give the "
            "Operator the geometry that it resembles"
        )
    (solved,), change = calls[0]
    return solved, solved.changed(change)


def _lessons(solved: Solved, truths: Tensor, masks: Sequence[Any]) -> list[Lesson]:
    problem, misses, count = solved.problem, truths - solved.image, truths[0].numel()
    squares = misses.square() + _ERROR_FLOOR * truths.square()
    weights = sum(each / (total(squares * each) / count + 1e-6) for each in masks) / len(masks)
    least = torch.full_like(misses, _UNBOUNDED)
    if problem.nonnegative and problem.channels is None:
        least = -solved.image / solved.error
    more = problem.components(misses) / solved.error, weights * solved.error.square(), least
    pixels = torch.cat([solved.planes, torch.stack(torch.broadcast_tensors(*more), -1)], -1)
    parts = pixels, solved.conditions, solved.coupling
    return [
        Lesson._make(None if each is None else each[i : i + 1].cpu() for each in parts)
        for i in range(len(pixels))
    ]


class Crops:
    """Draws them at random, from slices and from volumes, and mirrors and transposes them."""

    def __init__(self, lessons: Sequence[Lesson], odds: Sequence[float] | None = None) -> None:
        sizes = np.array([each.size for each in lessons])
        self.lessons, self.odds = (
            lessons,
            sizes**_SIZE_POWER * (1 if odds is None else np.array(odds)),
        )
        self.is_volume = np.array([each.coupling is not None for each in lessons])
        self.sides = np.array([(1, *each.pixels.shape[1:-1])[-3:] for each in lessons])

    def batches(self, rng: np.random.Generator, pixels: int) -> Iterator[tuple[Lesson, float]]:
        """About so many pixels in all; each batch with its share of them."""
        for is_volume, shapes in enumerate(_SHAPES):
            odds = self.odds * (self.is_volume == is_volume)
            if not (share := odds.sum() / self.odds.sum()):
                continue
            depth, *plane = self.sides[rng.choice(len(odds), p=odds / odds.sum())]
            *most, side, _ = shapes[rng.integers(len(shapes))]
            shape = *(min(depth, each) for each in most), *[min(side, *plane)] * 2
            odds = odds * (self.sides[:, -len(shape) :] >= shape).all(1)
            count = max(1, round(share * pixels / math.prod(shape)))
            chosen = rng.choice(len(odds), count, p=odds / odds.sum())
            crops = [_crop(rng, self.lessons[each], shape) for each in chosen]
            parts = (None if v[0] is None else torch.cat(v) for v in zip(*crops, strict=True))
            yield Lesson._make(parts), share


def _crop(rng: np.random.Generator, lesson: Lesson, shape: Sequence[int]) -> Lesson:
    """More often from the middle, where the object is."""
    pixels, conditions = lesson.pixels, lesson.conditions.clone()
    for axis, side in enumerate(shape, 1):
        places = pixels.shape[axis] - side + 1
        pixels = pixels.narrow(axis, int(rng.triangular(0, places / 2, places)), side)
    flipped = [axis for axis in range(-1 - len(shape), -1) if rng.random() < 0.5]
    conditions[:, _SIN] *= (-1) ** len({-2, -3} & set(flipped))
    if rng.random() < 0.5:
        pixels = pixels.transpose(-2, -3)
        conditions[:, _COS] *= -1
    return Lesson(pixels.flip(flipped), conditions, lesson.coupling)


def crop_loss(corrector: Corrector, crops: Lesson) -> Tensor:
    """The mean logarithm of the squared error, over that of the solver's image."""
    after, before = crops.errors(corrector)
    return ((after + _EASY_CROP) / (before + _EASY_CROP)).log().mean()
