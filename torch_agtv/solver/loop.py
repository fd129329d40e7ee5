"""The one solver loop: build a graph, iterate on it, and repeat."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_agtv.solver.edges import GraphBuilder
from torch_agtv.solver.forward_backward import ForwardBackward
from torch_agtv.solver.options import IterationOptions
from torch_agtv.solver.preconditioned import Preconditioned
from torch_agtv.solver.problem import Edges, Iteration, Problem, State
from torch_agtv.solver.rule import Rule, Settings

_METHODS: dict[str, Callable[[Problem, Settings], Iteration]] = {
    "preconditioned": Preconditioned,
    "paper": ForwardBackward,
}
_SEGMENT = 10  # iterations between looks at the stopping test, and between checkpoints
_DELTA = 1e-20


class Round(NamedTuple):
    """Where an outer iteration ended; per-sample values are (B,)."""

    problem: Problem
    image: Tensor
    change: Tensor
    iterations: Tensor
    active: Tensor  # whether the sample took part


def _change(new: Tensor, old: Tensor, reference: Tensor) -> Tensor:
    new, old, reference = (each.detach().flatten(1) for each in (new, old, reference))
    return (new - old).square().sum(1) / (reference.square().sum(1) + _DELTA)


def _where(chosen: Tensor, new: Tensor, old: Tensor) -> Tensor:
    return torch.where(chosen.view(-1, 1, 1), new, old)


def _advance(
    iteration: Iteration, state: State, count: int, tolerance: float | None, running: Tensor
) -> tuple[State, Tensor, Tensor]:
    """`count` inner iterations; a sample that meets the stopping test is held still."""
    if not tolerance:
        for _ in range(count):
            state = iteration.step(state)
        return state, running, count * running
    taken = torch.zeros_like(running, dtype=torch.long)
    for _ in range(count):
        new = iteration.step(state._replace(duals=tuple(v.clone() for v in state.duals)))
        pairs = zip((new.primal, *new.duals), (state.primal, *state.duals), strict=True)
        moving = torch.stack([_change(a, b, b) >= tolerance for a, b in pairs]).any(0)
        state = new.map(lambda a, b, chosen=running: _where(chosen, a, b), state)
        taken, running = taken + running, running & moving
    return state, running, taken


class Loop:
    """Iterating over it runs the outer iterations.

    Args:
        pose: Gives an outer iteration's problem, still without a graph, and its settings.
        recompute: Keep checkpoints in place of the whole tape, and redo the rest in backward.
    """

    def __init__(
        self,
        pose: Callable[[int], tuple[Problem, Settings]],
        build: GraphBuilder,
        rule: Rule,
        options: IterationOptions,
        start: Tensor,
        recompute: bool,
    ) -> None:
        self.pose, self.build, self.options, self.start = pose, build, options, start
        self.recompute = recompute and torch.is_grad_enabled()
        budgets = rule.outer_iterations()
        self.budgets = torch.full_like(budgets, options.outer) if options.outer else budgets
        self.outer = options.outer or int(budgets.max())
        self.inner = options.inner or rule.inner_iterations()

    def _run(self, function: Callable[..., Any], *arguments: Any) -> Any:
        if not self.recompute:
            return function(*arguments)
        from torch.utils.checkpoint import checkpoint

        return checkpoint(function, *arguments, use_reentrant=False)

    def _prepare(
        self, outer: int, image: Tensor, carried: tuple[Tensor, ...], graph: tuple[Edges, ...]
    ) -> tuple[Problem, Iteration, State]:
        problem, settings = self.pose(outer)
        problem = problem._replace(graph=graph or self.build(problem, image, settings, outer))
        iteration = _METHODS[self.options.method](problem, settings)
        return problem, iteration, iteration.start(image, carried)

    def __iter__(self) -> Iterator[Round]:
        image, tolerance = self.start, self.options.tolerance
        carried: tuple[Tensor, ...] = ()
        graph: tuple[Edges, ...] = ()
        active = self.budgets > 0
        segment = max(_SEGMENT, math.isqrt(self.outer * self.inner)) if self.recompute else _SEGMENT
        for outer in range(self.outer):
            problem, iteration, state = self._run(self._prepare, outer, image, carried, graph)
            running, taken = active, torch.zeros_like(self.budgets)
            for first in range(0, self.inner, segment):
                count = min(segment, self.inner - first)
                state, running, more = self._run(
                    _advance, iteration, state, count, tolerance, running
                )
                taken = taken + more
                if tolerance and not running.any():
                    break
            change = _change(state.image, image, state.image)
            image, carried = _where(active, state.image, image), state.carried
            yield Round(problem, image, change, taken, active)
            graph = () if self.build.rebuilds else problem.graph
            del problem, iteration, state  # the next graph needs the room
            active = active & (self.budgets > outer + 1)
            if tolerance:
                active = active & (change >= tolerance)
                if not active.any():
                    return
