"""The pieces of the preconditioned iteration that a back end may do in one pass each.

Where autograd is off, it may overwrite what the result replaces: `primal` and `adjoint`, `slack`,
`dual`, and the `first` term.
"""

from typing import Any

from torch import Tensor

from torch_agtv.kernels.plain.graph import clip


def feasible(
    image: Tensor, support: Tensor | None, upper: Tensor | None, nonnegative: bool
) -> Tensor:
    image = image.relu() if nonnegative else image
    image = image if upper is None else image.clamp(max=upper)
    return image if support is None else image * support


def primal_step(
    primal: Tensor,
    step: Tensor,
    adjoint: Tensor,
    decay: Tensor | None,
    support: Tensor | None,
    upper: Tensor | None,
    nonnegative: bool,
    relax: float,
) -> tuple[Tensor, Tensor, Tensor]:
    """The new image, the point as far again beyond it, and the relaxed primal."""
    image = primal.addcmul(step, adjoint, value=-1)
    image = feasible(image if decay is None else image * decay, support, upper, nonnegative)
    return image, primal.lerp(image, 2.0), primal.lerp(image, relax)


def slack_step(
    slack: Tensor,
    step: Tensor,
    rays: Tensor,
    decay: Tensor,
    projected: Tensor,
    data: Tensor,
    relax: float,
) -> tuple[Tensor, Tensor]:
    """The part of the residual that the new slack leaves over, and the relaxed slack."""
    new = slack.addcmul(step, rays) * decay
    return projected - data - slack.lerp(new, 2.0), slack.lerp(new, relax)


def wavelet_step(
    wavelet: Any, image: Tensor, dual: Tensor, step: Tensor, bound: Tensor, relax: float
) -> tuple[Tensor, Tensor]:
    """The dual update, and its adjoint term: step along `wavelet(image)`, clip, and relax.

    `step` and `bound` have a value for each sample.
    """
    dual = dual.lerp(clip(dual.addcmul(step, wavelet(image)), bound), relax)
    return dual, wavelet.adjoint(dual)


def summed(first: Tensor, second: Tensor | None, third: Tensor, fourth: Tensor | None) -> Tensor:
    return (first if second is None else first + second) + (
        third if fourth is None else third + fourth
    )
