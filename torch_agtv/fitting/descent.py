"""The optimiser of `fit`."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torch_agtv.solver.learning.corrector import Corrector
from torch_agtv.solver.learning.network import GraphNet
from torch_agtv.solver.learning.weights import Weights

# λ and γ move by ratios. This rate crosses a factor of 30 in a few steps, and Adam's short memory
# lets it settle there, although the slope falls a hundredfold on the way.
_WEIGHT_RATE, _WEIGHT_MEMORY = 0.8, (0.5, 0.6)
_WEIGHT_STEPS = 30  # in a longer run their rate is lower, so that a network can follow them
_WARM_UP = 0.05  # the share of the steps over which a network's rate rises
_LARGEST_NORM = 1.0  # of a network's gradient; the loss is a logarithm, so this has no unit


class Descent:
    """Adam, with a group for each of the reconstructors' weights, and two for all the rest.

    Args:
        rates: Of the package's own networks, and of the user's.
    """

    def __init__(self, model: nn.Module, steps: int, rates: tuple[float, float]) -> None:
        learnable = {name: p for name, p in model.named_parameters() if p.requires_grad}
        if not learnable:
            raise ValueError(
                "the model has nothing to learn; build it with learnable=True or a graph_net, or "
                "call requires_grad_() on a pretrained one, or on its corrector"
            )
        own, ours = _parameters_of(model, Weights), _parameters_of(model, GraphNet | Corrector)
        self.weights = {name: p for name, p in learnable.items() if id(p) in own}
        self.others, self.rates = [p for p in learnable.values() if id(p) not in own], rates
        self.weight_rate = _WEIGHT_RATE * min(1.0, _WEIGHT_STEPS / steps)
        groups: list[dict[str, Any]] = [
            {"params": [p], "betas": _WEIGHT_MEMORY} for p in self.weights.values()
        ]
        groups += [
            {"params": [p for p in self.others if (id(p) in ours) == v]} for v in (True, False)
        ]
        # A small eps, since a weight that is far too small has next to no slope.
        self.adam = torch.optim.Adam(groups, eps=1e-12)

    def value(self, name: str) -> float:
        parameter = self.weights[name].detach()
        return float((parameter.exp() if _is_logarithm(name) else parameter).mean())

    def step(self, loss: Tensor, done: float) -> None:
        """`done` is the share of all steps."""
        self.adam.zero_grad()
        if not loss.requires_grad:
            raise ValueError(
                "no parameter of the model reaches its image, so it has nothing to learn"
            )
        loss.backward(inputs=[*self.weights.values(), *self.others])
        norm = nn.utils.clip_grad_norm_(self.others, _LARGEST_NORM)
        slopes = [p.grad.sum() for p in self.weights.values() if p.grad is not None]
        if not all(math.isfinite(each) for each in (loss.detach(), norm, *slopes)):
            raise FloatingPointError(
                "the loss or its gradient is not finite, so the model keeps its last values; lower "
                "learning_rate"
            )
        groups, networks = self.adam.param_groups[:-2], self.adam.param_groups[-2:]
        for group, rate in zip(networks, self.rates, strict=True):
            group["lr"] = rate * min(1.0, 1.5 * (1 - done), done / _WARM_UP)
        for group, name in zip(groups, self.weights, strict=True):
            unit = 1 if _is_logarithm(name) else self.value(name)
            group["lr"] = self.weight_rate * (1 - done) * unit
        self.adam.step()
        for name, parameter in self.weights.items():
            if not _is_logarithm(name):
                parameter.detach().clamp_(min=0)


def _parameters_of(model: nn.Module, kind: Any) -> set[int]:
    return {id(p) for part in model.modules() if isinstance(part, kind) for p in part.parameters()}


def _is_logarithm(name: str) -> bool:
    return name.rpartition(".")[2].startswith("log_")
