"""Trains whatever a model can learn, from truths or from held-out views."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torch_agtv import checks
from torch_agtv.fitting.course import Course, only_the_corrector_learns
from torch_agtv.fitting.descent import Descent
from torch_agtv.fitting.held_out import HeldOutLoss, operator_of, scanners
from torch_agtv.fitting.lessons import check_truths
from torch_agtv.progress import progress_bar

_TINY = 1e-12  # a relative squared error that counts as none
_RATE = 2e-3  # of a network that starts afresh
_TUNING_RATE = 2.5e-4  # of a trained one; at the rate above, noisy gradients cost it a decibel
_LESSON_RATE = 1e-3  # of a corrector, on many crops that have truths


class FitHistory(NamedTuple):
    """What `fit` went through; `plots.fit_history` draws it.

    Each list has one entry for each step.

    Attributes:
        loss: Before each step: the relative squared error of its batch in dB, or your own loss.
            If only a corrector learns, it is relative to the error without one.
        weights: After each step, by the parameter's name: a factor on λ, γ or the kernel's width,
            or λ or γ itself. Of several values, the mean.

    Examples:
        >>> from torch_agtv import AGTVReconstructor, ParallelBeam, Radon, fit, simulate
        >>> radon, truth = Radon(ParallelBeam(32, 20)), simulate.torso(32)
        >>> model = AGTVReconstructor(radon, learnable=True)
        >>> history = fit(model, radon(truth), truth, steps=2, progress=False)
        >>> len(history.loss), sorted(history.weights)
        (2, ['weights.log_gamma', 'weights.log_lam'])
    """

    loss: list[float]
    weights: dict[str, list[float]]


def fit(
    model: nn.Module,
    sinograms: Tensor,
    truths: Tensor | None = None,
    *,
    steps: int,
    seed: int = 0,
    batch_size: int = 4,
    learning_rate: float | None = None,
    loss: Callable[[Tensor, Tensor], Tensor] | None = None,
    progress: bool = True,
    **given: Any,
) -> FitHistory:
    """Train, in place, every parameter of `model` that requires a gradient, by Adam.

    `sinograms` are (N, ..., views, bins) and `truths` (N, ..., H, W), or those of volumes, in the
    units of the model's call. One sample needs no N.

    If those are all a reconstructor's `corrector`'s, each sample is solved once, or once for each
    eighth of its views. A step then takes crops of them, and is many times as quick.

    Args:
        model: An `AGTVReconstructor`, an `AGTVDenoiser`, or any network.
        sinograms: One, or many along the first dimension.
        truths: Their images. If None, each step holds out an eighth of the views, and the image of
            the others must predict them. The model must then hold the scan's operator.
        steps: How many; the rates fall to zero over them.
        seed: Of the batches, the held-out views and any dropout.
        learning_rate: Of all but λ, γ and the kernel's width, which have a rate of their own. By
            default 0.002, and less for the pretrained model's networks.
        loss: From images and their truths to a scalar, in place of the mean log squared error.
        progress: Show a bar.
        given: Keywords of the model's call, such as `ray_weights` or `upper`. A tensor that has an
            entry for each sample is cut into batches with them.

    Examples:
        >>> from torch_agtv import AGTVReconstructor, ParallelBeam, Radon, fit, simulate
        >>> radon = Radon(ParallelBeam(32, 24))
        >>> sinogram = simulate.gaussian_noise(radon(simulate.torso(32)), 0.03)
        >>> model = AGTVReconstructor(radon, gamma=100.0, learnable=True)
        >>> history = fit(model, sinogram, steps=3, progress=False)  # with no truth
        >>> bool(model.gamma < 100)
        True
    """
    steps, batch_size = checks.whole("steps", steps), checks.whole("batch_size", batch_size)
    from_crops = loss is None and only_the_corrector_learns(model)
    rates = _LESSON_RATE if from_crops and truths is not None else _TUNING_RATE, _RATE
    if learning_rate is not None:
        rates = (checks.positive("learning_rate", learning_rate),) * 2
    descent = Descent(model, steps, rates)
    if truths is None and loss is not None:
        raise ValueError("loss compares images with their truths; give those, or leave it out")
    rng = np.random.default_rng(seed)
    inputs = {"sinograms": sinograms, "truths": truths} | given
    batches, count = _batches(model, inputs, batch_size, rng)
    history, first_fold = FitHistory([], {name: [] for name in descent.weights}), rng.integers(64)
    modes = {part: part.training for part in model.modules()}
    gpus = [sinograms.device] if sinograms.is_cuda else []
    bar = progress_bar(progress, desc="fit", total=steps, unit="step")
    try:
        with torch.enable_grad(), torch.random.fork_rng(gpus), bar:
            torch.default_generator.manual_seed(seed)
            for gpu in gpus:
                torch.cuda.default_generators[gpu.index].manual_seed(seed)
            model.train()
            course = Course(model, batches, count, batch_size, steps, rng) if from_crops else None
            for step in range(steps):
                if course is None:
                    value = _loss(model, int(first_fold) + step, loss, **next(batches))
                else:
                    value = course.loss(step)
                descent.step(value, (step + 0.5) / steps)
                history.loss.append(value.item() * (1 if loss else 10 / math.log(10)))
                for name, values in history.weights.items():
                    values.append(descent.value(name))
                bar.set_postfix(loss=history.loss[-1], refresh=False)
                bar.update()
            if course is not None:
                course.finish()
    finally:
        descent.adam.zero_grad()
        for part, mode in modes.items():
            part.training = mode
    return history


def _loss(
    model: nn.Module, step: int, own: Any, sinograms: Tensor, truths: Tensor | None, **given: Any
) -> Tensor:
    if truths is None:
        held_out = HeldOutLoss(model, sinograms, given.pop("ray_weights", None), ramp=True)
        error, energy = held_out(model, step % held_out.folds, **given)
    else:
        images = model(sinograms, **given)
        check_truths(images.shape, truths)
        if own is not None:
            return own(images, truths.to(images)).mean()
        truths = truths.to(images.device, checks.working_dtype(images.dtype))
        error, energy = (each.square().flatten(1).sum(1) for each in (images - truths, truths))
    return (error / torch.where(energy > 0, energy, 1) + _TINY).log().mean()


def _batches(
    model: nn.Module, values: dict[str, Any], size: int, rng: np.random.Generator
) -> tuple[Iterator[dict[str, Any]], int]:
    """Without end, and how many make a pass. Each pass takes the samples in a new order."""
    operators = [operator_of(each) for each in scanners(model)]
    axes = len(operators[0].image_size) if operators else 0
    sinogram_axes = len(operators[0].sinogram_size) if operators else 0
    for name in ("sinograms", "truths"):
        if name == "sinograms" or values[name] is not None:
            values[name] = checks.real_tensor(name, values[name], least=1).detach()
    if values["truths"] is not None:
        checks.all_finite("truths", values["truths"])
    if values["sinograms"].ndim == sinogram_axes:
        values |= {n: v[None] for n in ("sinograms", "truths") if (v := values[n]) is not None}
    count, truths = len(values["sinograms"]), values["truths"]
    if not count or (truths is not None and len(truths) != count):
        raise ValueError(
            f"there are {count} sinograms{'' if truths is None else f' and {len(truths)} truths'}; "
            "give at least one, and a truth for each or none"
        )

    def is_per_sample(name: str, value: Any) -> bool:
        if not isinstance(value, Tensor) or value.shape[:1] != (count,):
            return False
        if name == "ray_weights":
            return value.ndim > sinogram_axes
        return name in ("sinograms", "truths") or value.ndim != axes

    if any(each.batch_shape for each in operators):  # each sample has its own geometry
        return itertools.repeat(values), 1
    cuts = math.ceil(count / size)
    orders = (np.array_split(rng.permutation(count), cuts) for _ in itertools.count())
    return (
        {n: v[some.tolist()] if is_per_sample(n, v) else v for n, v in values.items()}
        for some in itertools.chain.from_iterable(orders)
    ), cuts
