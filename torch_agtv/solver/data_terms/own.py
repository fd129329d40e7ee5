"""A user's data term: a value for each ray, and a gradient and a proximal map if it has them."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_agtv.solver.automatic.levels import Measured
from torch_agtv.solver.data_terms.huber import HuberChoice
from torch_agtv.solver.data_terms.squares import Choice, Fitted
from torch_agtv.solver.samples import total
from torch_agtv.torch_internals import is_intercepted

_SATURATED = 1.5  # the squares pull twice as hard at twice the error, and the l1 norm no harder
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
    if is_intercepted():  # by torch.func, under which `autograd.grad` does not work
        values, pull_back = torch.func.vjp(lambda each: _values(term, each, data), predicted)[:2]
        return pull_back(torch.ones_like(values))[0].where(values.isfinite(), torch.nan)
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
            """It rises with the guess, is zero at the result, and infinite outside the domain."""
            found = guess - residual + step * self._gradient(guess, data)
            return found.where(found.isfinite(), guess.detach().sign() * torch.inf)

        with torch.no_grad():
            # The result is between the point and a perfect fit, or else a gradient step off that.
            at_fit = excess(fit := torch.zeros_like(residual))
            other = torch.where(at_fit * excess(residual) > 0, -at_fit, residual)
            low, high = fit.minimum(other), fit.maximum(other)
            for _ in range(_HALVINGS):
                middle = (low + high) / 2
                is_low = excess(middle) < 0
                low, high = middle.where(is_low, low), high.where(is_low, middle)
            slope = ((excess(high) - excess(low)) / (high - low)).nan_to_num(1.0, 1e30).clamp(min=1)
            inner = low.where(low.abs() < high.abs(), high)  # which is within the domain
        found = inner - excess(inner) / slope
        return found + (found.clamp(low, high) - found).detach()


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

    def repaired(self, sinograms: Tensor) -> tuple[Tensor, Tensor | float]:
        """As for Huber's loss, if it too pulls little harder at twice a gross error."""
        with torch.no_grad():
            level = total(sinograms.abs()) / sinograms[0].numel()
            usual, high = (
                _slopes(self.term, level.expand_as(sinograms), (level * k).expand_as(sinograms))
                for k in (3, 5)
            )
            is_robust = total(high.abs()) < _SATURATED * total(usual.abs())
        if not is_robust.any():
            return sinograms, 1.0
        repaired, intact = HuberChoice().repaired(sinograms)
        return repaired.where(is_robust, sinograms), torch.where(is_robust, intact, 1)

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
