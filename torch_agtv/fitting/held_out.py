"""The held-out-view loss, for everything that cross-validates."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from torch_agtv.operators.fbp import convolve, fft_length, ramp_response
from torch_agtv.operators.protocol import BaseOperator, as_operator
from torch_agtv.solver import data_terms
from torch_agtv.solver.automatic.noise import fill_masked
from torch_agtv.solver.inputs import Batch
from torch_agtv.solver.module import AGTVReconstructor

_PERIOD = 8  # holding out more would change which strength is best


class Fold(NamedTuple):
    """Both are indices of views, in rising order."""

    kept: np.ndarray
    held_out: np.ndarray


def fold(places: ArrayLike, period: int, first: int) -> Fold:
    """Hold out one of every `period` views, in the order of their `places`, such as angles."""
    is_held_out = np.argsort(places, kind="stable").argsort() % period == first
    return Fold(np.flatnonzero(~is_held_out), np.flatnonzero(is_held_out))


def scanners(model: nn.Module) -> list[nn.Module]:
    """A network's reconstructors, and the operators that it holds beside them."""
    if isinstance(model, AGTVReconstructor | BaseOperator):
        return [model]
    return [found for child in model.children() for found in scanners(child)]


def operator_of(part: nn.Module) -> BaseOperator:
    return as_operator(part.radon if isinstance(part, AGTVReconstructor) else part)


def _on_views(model: nn.Module, views: np.ndarray, size: tuple[int, ...]) -> nn.Module:
    """With the same parameters, for these views of the scan whose sinograms have that `size`."""
    kept: dict[int, Any] = {id(each): each for each in (*model.parameters(), *model.buffers())}
    for part in scanners(model):
        kept[id(part)] = part
        if (operator := operator_of(part)).sinogram_size == size:
            subset = operator.view_subset(views)
            kept[id(part)] = part.on(subset) if isinstance(part, AGTVReconstructor) else subset
    return copy.deepcopy(model, kept)


class Misfit(NamedTuple):
    """Weighted sums of squares over each sample's held-out rays."""

    error: Tensor  # of the prediction
    energy: Tensor  # of the data


class HeldOutLoss:
    """How well a model's image of the other views predicts those that a fold holds out.

    The model is a reconstructor, or a network that holds the scan's operator.

    Args:
        ramp: Weigh the frequencies along the detector by FBP's ramp. A view's squared error
            favours coarse structure; with the ramp it is that of the image, in that direction.

    Attributes:
        folds: How many there are; together they hold out each view once.
    """

    def __init__(
        self, model: nn.Module, sinogram: Tensor, ray_weights: Tensor | None, ramp: bool = False
    ) -> None:
        self.ramp = ramp
        parts = [each for each in scanners(model) if _has_views(operator_of(each))]
        if not parts:
            raise ValueError(
                "holding out views needs an operator with a geometry in the model; give it one, "
                "or train on truths"
            )
        self.operator = operator = operator_of(parts[0])
        self.batch = batch = Batch(operator, sinogram, ray_weights)
        given = batch.ray_weights
        self.weights = torch.ones_like(batch.sinograms) if given is None else given
        self.views = np.flatnonzero(self.weights.transpose(0, 1).flatten(1).any(1).tolist())
        if len(self.views) < 4:
            raise ValueError("holding out views needs at least 4 views and one sample")
        self.folds = min(_PERIOD, len(self.views) // 2)
        sampling = operator.sampling()
        assert sampling is not None
        self.ranks = sampling.view_ranks.reshape(-1, self.weights.shape[1])[0, self.views]
        # A term that forgives outliers must not be judged by them.
        terms = [each.data_term for each in parts if isinstance(each, AGTVReconstructor)]
        filled = batch.sinograms if given is None else fill_masked(batch.sinograms, given > 0)
        self.targets, _ = data_terms.choose([*terms, "l2"][0]).repaired(filled)

    def __call__(
        self,
        model: nn.Module,
        index: int,
        start: Callable[[Any, Tensor], Tensor] | None = None,
        **given: Any,
    ) -> Misfit:
        """Of that fold. `given` goes to the model's call; `start` is as for `tune_strength`."""
        batch, places = self.batch, fold(self.ranks, self.folds, index)
        kept, held_out = (self.views[each].tolist() for each in places)
        if batch.ray_weights is not None:
            given["ray_weights"] = batch.restore_rays(self.weights[:, kept])
        if start is not None:
            first = start(self.operator.view_subset(kept).geometry, batch.sinograms[:, kept])
            given["initial"] = batch.restore(first.expand(batch.count, *batch.image_size))
        trial = _on_views(model, np.array(kept), self.operator.sinogram_size)
        image = trial(batch.restore_rays(batch.sinograms[:, kept]), **given)
        targets, weights = self.targets[:, held_out], self.weights[:, held_out].detach()
        misses = batch.operator.view_subset(held_out)(image).reshape(targets.shape) - targets
        return Misfit(*(self._squares(weights.sqrt() * each) for each in (misses, targets)))

    def _squares(self, views: Tensor) -> Tensor:
        if self.ramp:
            length = fft_length(2 * views.shape[-1])
            views = convolve(views, views.new_tensor(ramp_response(length)).sqrt(), length)
        return views.square().flatten(1).sum(1)


def _has_views(operator: BaseOperator) -> bool:
    return (sampling := operator.sampling()) is not None and sampling.view_ranks is not None
