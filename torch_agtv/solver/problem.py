"""The convex problem that one outer iteration solves."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torch_agtv.graph.graph import root
from torch_agtv.kernels.plain.graph import differences
from torch_agtv.kernels.table import Table
from torch_agtv.operators import fused
from torch_agtv.operators.wavelet import WaveletMap
from torch_agtv.solver.system import System


class Edges(NamedTuple):
    """One graph term: the norm of `gain * (x[j] - x[i])`, summed."""

    table: Table
    gain: Tensor  # (B, K, N), the root of the weight
    grouped: bool  # l2 over each pixel's edges; if not, l1

    def degrees(self, backend: str = "auto") -> Tensor:
        """The weight at each pixel, (B, N)."""
        return fused.degrees(backend, self.table, self.gain)

    def variation(self, image: Tensor) -> Tensor:
        """Each pixel's part of the term, (B, N)."""
        slopes = self.gain * differences(self.table, image.flatten(1))
        return root(slopes.square().sum(1)) if self.grouped else slopes.abs().sum(1)


class Problem(NamedTuple):
    """Minimise Σ weights (Ax - data)² + lam ‖Φ*x‖₁ + Σ gamma · variation, over feasible x."""

    system: System
    data: Tensor
    weights: Tensor  # broadcasts to `data`
    wavelet: WaveletMap | None  # None where λ is known to be zero
    lam: Tensor  # (B, 1, 1)
    gamma: Tensor  # (B, 1, 1) or (B, H, W)
    nonnegative: bool
    support: Tensor | None
    graph: tuple[Edges, ...] = ()

    def feasible(self, image: Tensor) -> Tensor:
        image = image.relu() if self.nonnegative else image
        return image if self.support is None else image * self.support

    def residual(self, image: Tensor) -> Tensor:
        return self.data - self.system.project(image)

    def objective(self, image: Tensor, residual: Tensor) -> Tensor:
        total = (self.weights * residual.square()).sum((1, 2))
        if self.wavelet is not None:
            total = total + (self.lam * self.wavelet(image).abs()).sum((1, 2))
        for edges in self.graph:
            total = total + (self.gamma * edges.variation(image).view_as(image)).sum((1, 2))
        return total


class GraphStep(NamedTuple):
    """A graph term's dual ascent. The step is folded in: the dual is kept over the step's root."""

    edges: Edges
    radius: Tensor  # (B, N)
    backend: str

    @classmethod
    def of(cls, problem: Problem, edges: Edges, step: Tensor) -> "GraphStep":
        size = problem.system.geometry.image_size
        radius = (problem.gamma * step.rsqrt()).expand(-1, *size).clone().flatten(1)
        return cls(edges._replace(gain=edges.gain * step.sqrt()), radius, problem.system.backend)

    def __call__(self, image: Tensor, dual: Tensor, relax: float) -> tuple[Tensor, Tensor]:
        """The new dual, and its pull on the image. Without autograd, `dual` is used up."""
        table, gain, grouped = self.edges
        flat = image.flatten(1)
        new, pull = fused.dual_step(
            self.backend, table, flat, dual, gain, self.radius, relax, grouped
        )
        return new, pull.view_as(image)


class State(NamedTuple):
    """What an inner iteration carries; every tensor starts with the batch dimension."""

    image: Tensor  # the estimate so far
    primal: Tensor
    pull: Tensor  # the duals' combined pull on the primal
    duals: tuple[Tensor, ...]  # one for each graph term
    carried: tuple[Tensor, ...] = ()  # what outlives a rebuild of the graph

    def map(self, function: Callable[..., Tensor], other: "State") -> "State":
        """Combine two states, tensor by tensor."""
        return State(
            function(self.image, other.image),
            function(self.primal, other.primal),
            function(self.pull, other.pull),
            tuple(map(function, self.duals, other.duals)),
            tuple(map(function, self.carried, other.carried)),
        )


class Iteration(Protocol):
    """An inner iteration on one problem, with its steps fixed."""

    def start(self, image: Tensor, carried: tuple[Tensor, ...]) -> State: ...

    def step(self, state: State) -> State: ...


def clip(values: Tensor, bound: Tensor) -> Tensor:
    """Clamp to ±bound. `torch.clamp` loses the bound's gradient where the bound is zero."""
    if not (torch.is_grad_enabled() and bound.requires_grad):
        return values.clamp(min=-bound).clamp(max=bound)
    return torch.where(values.abs() > bound, values.sign() * bound, values)
