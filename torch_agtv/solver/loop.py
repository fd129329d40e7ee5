"""The one solver loop: build a graph, iterate on it, and repeat."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from torch_agtv.graph.builder import GraphBuilder
from torch_agtv.graph.options import GraphScales
from torch_agtv.solver.automatic.budget import Budget
from torch_agtv.solver.iterations.state import State, StepScales
from torch_agtv.solver.problem import Problem

_STRETCH = 10  # the fewest iterations between looks at the stopping test
_DELTA = 1e-20


class Round(NamedTuple):
    """Where an outer iteration ended; per-sample values are (B,)."""

    problem: Problem
    image: Tensor
    change: Tensor
    iterations: Tensor
    active: Tensor  # whether the sample took part


class _Progress(NamedTuple):
    state: State
    running: Tensor  # (B,)
    taken: Tensor


class Solver(NamedTuple):
    pose: Callable[
        [int], tuple[Problem, GraphScales, StepScales]
    ]  # an outer iteration, less its graph
    build_graph: GraphBuilder
    method: Any  # one of `iterations`
    budget: Budget
    run: Callable[..., Any]  # calls a function, and may call it again in backward
    watch: Callable[[Round], None] | None

    def solve(self, image: Tensor) -> Tensor:
        state, budget = State.at(image), self.budget
        active = budget.graphs > 0
        for outer in range(budget.outer):
            state, change = self._outer_iteration(outer, state, active)
            active = active & (budget.graphs > outer + 1)
            if budget.tolerance:
                active = active & (change >= budget.tolerance)
                if not active.any():
                    break
        return state.image

    def _outer_iteration(self, outer: int, before: State, active: Tensor) -> tuple[State, Tensor]:
        problem, graph_scales, step_scales = self.pose(outer)
        problem = problem.on(self.build_graph(before.image, problem.unexplained, graph_scales))
        steps = self.method.step_sizes(problem, step_scales)
        after, _, taken = self._iterate(problem, steps, before, active)
        change = _change(after.image, before.image, after.image)
        image = _where(active, after.image, before.image)
        if self.watch is not None:
            self.watch(Round(problem, image, change, taken, active))
        return State.at(image, after.carried), change

    def _iterate(self, problem: Problem, steps: Any, state: State, active: Tensor) -> _Progress:
        """In stretches, of a length that lets recomputation keep the least."""
        _, outer, inner, tolerance = self.budget
        length = _STRETCH if tolerance else max(_STRETCH, math.isqrt(outer * inner))
        progress = _Progress(state, active, torch.zeros_like(active, dtype=torch.long))
        for first in range(0, inner, length):
            count = min(length, inner - first)
            progress = self.run(advance, self.method, problem, steps, progress, count, tolerance)
            if tolerance and not progress.running.any():
                break
        return progress


def advance(
    method: Any,
    problem: Problem,
    steps: Any,
    progress: _Progress,
    count: int,
    tolerance: float | None,
) -> _Progress:
    """`count` inner iterations. A sample that has met the stopping test is held still."""
    state, running, taken = progress
    if not state.duals:
        state = method.start(problem, state, steps)
    for _ in range(count):
        taken = taken + running
        if not tolerance:
            state = method.step(problem, state, steps)
            continue
        new = method.step(problem, state._replace(duals=tree_map(torch.clone, state.duals)), steps)
        pairs = zip((new.primal, *new.duals), (state.primal, *state.duals), strict=True)
        moving = torch.stack([_change(a, b, b) >= tolerance for a, b in pairs]).any(0)
        state, running = tree_map(functools.partial(_where, running), new, state), running & moving
    return _Progress(state, running, taken)


def _change(new: Tensor, old: Tensor, reference: Tensor) -> Tensor:
    new, old, reference = (each.detach().flatten(1) for each in (new, old, reference))
    return (new - old).square().sum(1) / (reference.square().sum(1) + _DELTA)


def _where(chosen: Tensor, new: Tensor, old: Tensor) -> Tensor:
    return torch.where(chosen.view(-1, *[1] * (new.ndim - 1)), new, old)
