"""How `fit` trains a corrector alone: which scans it solves, and which weights it keeps."""

import copy
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_agtv.fitting.held_out import HeldOutLoss
from torch_agtv.fitting.lessons import Crops, Lesson, crop_loss, from_held_out, from_truths
from torch_agtv.solver.module import AGTVReconstructor

_SAMPLE_PIXELS = 64**2  # of crops in a step, for each sample of the batch's size
_MOST_PIXELS = 60_000_000  # that are stored, at 28 bytes each
_REVIEWS, _REVIEWED_PIXELS = 10, 400_000  # together they cost about as much as 100 steps


def only_the_corrector_learns(model: nn.Module) -> bool:
    if not isinstance(model, AGTVReconstructor) or model.corrector is None:
        return False
    return all(n.startswith("corrector.") for n, p in model.named_parameters() if p.requires_grad)


class Course:
    """Without truths, a network soon learns one scan's noise by heart. Some folds are then kept out
    of its training, and it ends with the weights that did best on those, or with its first ones.

    Args:
        batches: Without end; `count` of them hold every sample once.
    """

    def __init__(
        self,
        model: Any,
        batches: Iterator[dict[str, Any]],
        count: int,
        batch_size: int,
        steps: int,
        rng: np.random.Generator,
    ) -> None:
        self.corrector, self.rng, self.pixels = model.corrector, rng, batch_size * _SAMPLE_PIXELS
        self.review_every = math.ceil(steps / _REVIEWS)
        taught, kept_out = _lessons(model, batches, count, min(steps * self.pixels, _MOST_PIXELS))
        self.crops, self.best = Crops(taught), (math.inf, None)
        self.exam = (
            [] if not kept_out else _exam(Crops(kept_out), min(steps, 100) * self.pixels, rng)
        )

    def loss(self, step: int) -> Tensor:
        if step % self.review_every == 0:
            self._review()
        found = self.crops.batches(self.rng, self.pixels)
        return torch.stack([share * crop_loss(self.corrector, v) for v, share in found]).sum()

    def finish(self) -> None:
        self._review()
        if (state := self.best[1]) is not None:
            self.corrector.load_state_dict(state)

    @torch.no_grad()
    def _review(self) -> None:
        score = sum(float(crop_loss(self.corrector, each)) for each in self.exam)
        if self.exam and score < self.best[0]:
            self.best = score, copy.deepcopy(self.corrector.state_dict())


def _lessons(
    model: AGTVReconstructor, batches: Iterator[dict[str, Any]], count: int, most: int
) -> tuple[list[Lesson], list[Lesson]]:
    """Those to train on, of about `most` pixels at most, and those to keep out."""
    taught: list[Lesson] = []
    kept_out: list[Lesson] = []
    for index, batch in enumerate(batches):
        given, passes = dict(batch), 1
        sinograms, truths = given.pop("sinograms"), given.pop("truths")
        if truths is not None:
            taught += from_truths(model, sinograms, truths, **given)
        else:
            loss = HeldOutLoss(model, sinograms, given.pop("ray_weights", None))
            fold, passes = index % loss.folds, loss.folds
            (taught if fold else kept_out).extend(from_held_out(model, loss, fold, **given))
        if index + 1 >= passes * count or sum(each.size for each in taught) >= most:
            break
    return taught, kept_out


def _exam(crops: Crops, most: int, rng: np.random.Generator) -> list[Lesson]:
    parts = 16  # so that each takes little memory
    pixels = min(most, _REVIEWED_PIXELS) // parts
    return [each for _ in range(parts) for each, _ in crops.batches(rng, pixels)]
