"""The module's own λ, γ and kernel width: a given or automatic value, times a learned factor."""

import torch
from torch import Tensor, nn

from torch_agtv import checks
from torch_agtv.solver.options import LearnOptions

Weight = float | Tensor | None
_LOG_LIMIT = 25.0  # keeps a runaway optimiser short of overflow


class Weights(nn.Module):
    """Factors are learned as logarithms, so they stay positive and Adam moves them by ratios."""

    lam: Weight
    gamma: Weight

    def __init__(
        self, lam: Weight, gamma: Weight, learn: LearnOptions | None, outer: int | None
    ) -> None:
        super().__init__()
        self.assign("lam", lam)
        self.assign("gamma", gamma)
        if learn and learn.per_outer and outer is None:
            raise ValueError(
                "per_outer needs a fixed number of outer iterations; pass "
                "iterations=IterationOptions(outer=5)"
            )
        shape = (outer or 1,) if learn and learn.per_outer else ()
        for name, wanted in (("lam", learn), ("gamma", learn), ("width", learn and learn.width)):
            self.register_parameter(
                f"log_{name}", nn.Parameter(torch.zeros(shape)) if wanted else None
            )

    def assign(self, name: str, value: Weight, device: torch.device | None = None) -> None:
        if hasattr(self, name):
            delattr(self, name)
        if isinstance(value, Tensor):
            checks.all_non_negative(name, value)
        elif value is not None:
            value = checks.positive(name, value, or_zero=True)
        if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
            self.register_buffer(name, value.to(device), persistent=False)
        else:
            setattr(self, name, value)

    def factor(self, name: str, outer: int | None = None) -> Tensor | None:
        """The learned factor, for one outer iteration or for all."""
        logarithm: Tensor | None = getattr(self, f"log_{name}")
        if logarithm is None:
            return None
        if outer is not None and logarithm.ndim:
            logarithm = logarithm[outer]
        working = logarithm.to(checks.working_dtype(logarithm.dtype))
        return working.clamp(-_LOG_LIMIT, _LOG_LIMIT).exp()

    def value(self, name: str) -> Weight:
        base, factor = getattr(self, name), self.factor(name)
        return base if base is None or factor is None else base * factor
