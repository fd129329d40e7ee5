"""A user's data term: a value for each ray, and a gradient and a proximal map if it has them."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_agtv.solver.automatic.levels import Measured
from torch_agtv.solver.data_terms.squares import Choice, Fitted
from torch_agtv.solver.samples import total

_HALVINGS = 10  # before a secant step, whose slope float32 cannot tell over a narrower bracket


def _values(term: Any, predicted: Tensor, data: Tensor) -> Tensor:
    values = getattr(term, "value", term)(predicted, data)
    if getattr(values, "shape", None) != predicted.shape:
        raise ValueError(
            f"data_term turns shape {tuple(predicted.shape)} into "
            f"{tuple(getattr(values, 'shape', ()))}; it must give a value for each ray, as "
            "torch's losses do with reduction='none'"
        )
    return values


def _slopes(term: Any, predicted: Tensor, data: Tensor) -> Tensor:
    """NaN outside the term's domain."""
    if hasattr(term, "gradient"):
        slopes = term.gradient(predicted, data)
        return slopes.where(_values(term, predicted, data).isfinite(), torch.nan)
    differentiable = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.enable_grad():
        predicted = predicted.clone()
        values = _values(term, predicted.requires_grad_(), data.clone())
        (slopes,) = torch.autograd.grad(values.sum(), predicted, create_graph=differentiable)
    return slopes.where(values.isfinite(), torch.nan)


class Own(NamedTuple):
    """The user's `term` sees the data in the user's units."""

    term: Any
    unit: Tensor  # of the data
    scale: Tensor | float  # how many times as steep as the squares it is, at the noise

    def value(self, residual: Tensor, data: Tensor) -> Tensor:
        values = _values(self.term, (data + residual) * self.unit, data * self.unit)
        return values / (self.scale * self.unit.square())

    def gradient(self, residual: Tensor, data: Tensor) -> Tensor:
        """Outside the domain, that of the squares."""
        with torch.no_grad():
            inside = self._gradient(residual, data).isfinite()
        return self._gradient(residual * inside, data).where(inside, 2 * residual)

    def _gradient(self, residual: Tensor, data: Tensor) -> Tensor:
        slopes = _slopes(self.term, (data + residual) * self.unit, data * self.unit)
        return slopes / (self.scale * self.unit)

    def prox(self, residual: Tensor, data: Tensor, step: Tensor) -> Tensor:
        if hasattr(self.term, "prox"):
            point = (data + residual) * self.unit
            return self.term.prox(point, data * self.unit, step / self.scale) / self.unit - data

        def excess(guess: Tensor) -> Tensor:
            """It rises with the guess, and is zero at the result."""
            return guess - residual + step * self._gradient(guess, data)

        with torch.no_grad():
            # The result is between the point and a perfect fit, or else a gradient step away.
            far, at_far, near = residual, excess(residual), torch.zeros_like(residual)
            near = torch.where(excess(near) * at_far > 0, far - at_far, near)
            for _ in range(_HALVINGS):
                middle = (near + far) / 2
                is_near = excess(middle) * (far - near) < 0
                near, far = middle.where(is_near, near), far.where(is_near, middle)
            far = far.where(excess(far).isfinite(), near)
        at_near, width = excess(near), far - near
        slope = ((excess(far) - at_near).detach() / width).nan_to_num(1.0).clamp(min=1)
        found = near - at_near / slope
        return found + (found.clamp(near.minimum(far), near.maximum(far)) - found).detach()


class OwnChoice(Choice):
    is_smooth = False

    def __init__(self, term: Any) -> None:
        if isinstance(term, type) or not callable(getattr(term, "value", term)):
            raise TypeError(
                f"data_term is {term!r}; pass 'l2', 'huber', 'poisson', or an object whose "
                "value(predicted, data), or call, gives the cost of each ray"
            )
        self.term = term

    def check(self, sinograms: Tensor) -> None:
        with torch.no_grad():
            if not _slopes(self.term, sinograms, sinograms).isfinite().all():
                raise ValueError(
                    "data_term or its gradient is not finite where the prediction equals the "
                    "data; add a small constant inside its logarithm or root"
                )

    def learns(self, sinograms: Tensor) -> bool:
        return _values(self.term, sinograms.detach(), sinograms.detach()).requires_grad

    def fitted(self, measured: Measured, ray_noise: Tensor, weights: Tensor | None) -> Fitted:
        """The scale compares its slopes with the squares', a standard deviation to each side."""
        level, noise = measured.filled, ray_noise.expand_as(measured.filled)
        plain = Own(self.term, measured.levels.contrast, 1.0)
        mass = level.abs() + 1e-6
        rise = plain.gradient(noise, level) - plain.gradient(-noise, level)
        scale = total(mass * rise) / total(mass * 4 * noise)
        if not (scale > 0).all():
            raise ValueError(
                "data_term does not rise as the prediction leaves the data; give a convex cost, "
                "such as a negative log-likelihood"
            )
        weights = super().fitted(measured, ray_noise, weights).weights
        return Fitted(plain._replace(scale=scale), weights, scale)
