"""The one solver loop: build a graph, iterate on it, and repeat."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_agtv.graph.builder import GraphBuilder
from torch_agtv.graph.options import GraphScales
from torch_agtv.kernels.constants import per_sample
from torch_agtv.solver.automatic.budget import Budget, movement
from torch_agtv.solver.iterations.state import State, StepScales
from torch_agtv.solver.problem import Problem
from torch_agtv.torch_internals import tree_map

_STRETCH = 10  # the fewest iterations between looks at the stopping test
_DELTA = 1e-20


class Round(NamedTuple):
    """Where an outer iteration ended; per-sample values are (B,)."""

    problem: Problem
    image: Tensor
    change: Tensor
    iterations: Tensor
    active: Tensor  # whether the sample took part
    converged: Tensor  # whether both its last iteration and the whole round moved it little


class _Progress(NamedTuple):
    state: State
    running: Tensor  # (B,)
    taken: Tensor
    moved: Tensor  # by the last iteration


class Solver(NamedTuple):
    pose: Callable[[int], tuple[Problem, GraphScales, StepScales]]  # all but the graph
    build_graph: GraphBuilder
    method: Any  # one of `iterations`
    budget: Budget
    run: Callable[..., Any]  # calls a function, and may call it again in backward
    watch: Callable[[Round], None] | None

    def solve(self, image: Tensor) -> Tensor:
        state, budget = State.at(image), self.budget
        active, certain = budget.graphs > 0, 0 if budget.tolerance else int(budget.graphs.min())
        for outer in range(budget.outer):
            state, active = self._outer_iteration(outer, state, active)
            if certain <= outer + 1 < budget.outer and not active.any():
                break
        return state.image

    def _outer_iteration(self, outer: int, before: State, active: Tensor) -> tuple[State, Tensor]:
        """Also tells which samples go on to another graph."""
        problem, graph_scales, step_scales = self.pose(outer)
        problem = problem.on(self.build_graph(before.image, problem.unexplained, graph_scales))
        steps, budget = self.method.step_sizes(problem, step_scales), self.budget
        limit = budget.step_tolerance_in(outer)
        after, _, taken, moved = self._iterate(problem, steps, before, active, limit)
        image = _where(active, after.image, before.image)
        change = _change(after.image, before.image, after.image)
        in_round = movement(after.image, before.image)
        converged = (moved <= limit) & (in_round <= budget.graph_tolerance)
        going_on = active & budget.goes_on(outer, change, converged)
        if budget.settling.any():
            settling = per_sample(budget.settling, taken) * (active & ~going_on)
            if settling.any():
                image = _where(settling > 0, self._settled(problem, steps, after), image)
                taken = taken + settling
        if self.watch is not None:
            self.watch(Round(problem, image, change, taken, active, converged))
        return State.at(image, after.carried), going_on

    def _settled(self, problem: Problem, steps: Any, state: State) -> Tensor:
        """The mean of further iterates, which circle the solution where the data are silent."""
        counts, total = self.budget.settling, torch.zeros_like(state.image)
        for length, taking in _stretches(counts, _STRETCH, self.budget.graphs):
            state, more = self.run(accumulate, self.method, problem, steps, state, total, length)
            total = more if taking is None else _where(taking, more, total)
        return total / per_sample(np.maximum(counts, 1), problem.lam)

    def _iterate(
        self, problem: Problem, steps: Any, state: State, active: Tensor, limit: Tensor
    ) -> _Progress:
        """In stretches, of a length that lets recomputation keep the least."""
        budget, tolerance = self.budget, self.budget.tolerance
        length = max(_STRETCH, 0 if tolerance else math.isqrt(budget.outer * budget.inner.max()))
        run = functools.partial(self.run, advance, self.method, problem, steps)

        def stretch(progress: _Progress, count: int, taking: Tensor | None) -> _Progress:
            if taking is None:
                return run(progress, count, tolerance)
            new = run(progress._replace(state=_spare(progress.state)), count, tolerance)
            return tree_map(functools.partial(_where, taking), new, progress)

        progress = _Progress(state, active, 0 * budget.graphs, 0 * budget.step_tolerance)
        for count, taking in _stretches(budget.inner, length, budget.graphs):
            progress = stretch(progress, count, taking)
            if tolerance and not progress.running.any():
                break
        for _ in range(budget.stretches):
            running = progress.running & (progress.moved > limit)
            if not running.any():
                break
            progress = progress._replace(running=running)
            progress = stretch(progress, _STRETCH, None if running.all() else running)
        return progress


def _stretches(counts: np.ndarray, length: int, like: Tensor) -> Iterator[tuple[int, Any]]:
    """Cuts each sample's count of iterations: a length, and who takes part, or None for all."""
    for done, stop in itertools.pairwise([0, *np.unique(counts).tolist()]):
        taking = None if (counts >= stop).all() else per_sample(counts, like) >= stop
        yield from ((min(length, stop - first), taking) for first in range(done, stop, length))


def advance(
    method: Any,
    problem: Problem,
    steps: Any,
    progress: _Progress,
    count: int,
    tolerance: float | None,
) -> _Progress:
    """`count` inner iterations. A sample that has met the stopping test is held still."""
    state, running, taken, _ = progress
    if not state.duals:
        state = method.start(problem, state, steps)
    for _ in range(count):
        previous = state.image
        if not tolerance:
            state = method.step(problem, state, steps)
            continue
        taken, new = taken + running, method.step(problem, _spare(state), steps)
        pairs = zip((new.primal, *new.duals), (state.primal, *state.duals), strict=True)
        moving = torch.stack([_change(a, b, b) >= tolerance for a, b in pairs]).any(0)
        state, running = tree_map(functools.partial(_where, running), new, state), running & moving
    taken = taken if tolerance else taken.add(running, alpha=count)
    return _Progress(state, running, taken, movement(state.image, previous))


def accumulate(
    method: Any, problem: Problem, steps: Any, state: State, total: Tensor, count: int
) -> tuple[State, Tensor]:
    for _ in range(count):
        state = method.step(problem, state, steps)
        total = total + state.image
    return state, total


def _spare(state: State) -> State:
    """A copy to step from, since a step may overwrite the duals."""
    return state._replace(duals=tree_map(torch.clone, state.duals))


def _change(new: Tensor, old: Tensor, reference: Tensor) -> Tensor:
    new, old, reference = (each.detach().flatten(1) for each in (new, old, reference))
    return (new - old).square().sum(1) / (reference.square().sum(1) + _DELTA)


def _where(chosen: Tensor, new: Tensor, old: Tensor) -> Tensor:
    return torch.where(chosen.view(-1, *[1] * (new.ndim - 1)), new, old)
