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
from torch_agtv.kernels import workspace
from torch_agtv.kernels.constants import per_sample
from torch_agtv.solver.automatic.budget import Budget, movement
from torch_agtv.solver.iterations.state import State, StepScales
from torch_agtv.solver.learning.differentiation import Differentiation
from torch_agtv.solver.learning.implicit import linearised
from torch_agtv.solver.problem import Problem
from torch_agtv.solver.samples import where_sample
from torch_agtv.torch_internals import tree_map

_STRETCH = 10  # the fewest iterations between looks at the stopping test
_DELTA = 1e-20
Posed = tuple[Problem, GraphScales, StepScales]
"""All that an outer iteration needs but its graph."""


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
    pose: Callable[[int], Posed]
    method: Any  # one of `iterations`
    budget: Budget
    differentiation: Differentiation
    watch: Callable[[Round], None] | None

    def solve(self, image: Tensor, builder: GraphBuilder) -> Tensor:
        state, budget = State.at(image), self.budget
        active, certain = budget.graphs > 0, 0 if budget.tolerance else int(budget.graphs.min())
        run = functools.partial(self.differentiation.run_round, self._outer_iteration)
        for outer in range(budget.outer):
            done, state, builder, active = run(outer, self.pose(outer), state, builder, active)
            if self.watch is not None:
                self.watch(done)
            del done  # or its graph would stand beside the next
            if certain <= outer + 1 < budget.outer and not active.any():
                break
        return state.image

    def _outer_iteration(
        self, outer: int, posed: Posed, before: State, builder: GraphBuilder, active: Tensor
    ) -> tuple[Round, State, GraphBuilder, Tensor]:
        """Also tells which samples go on to another graph."""
        (problem, graph_scales, step_scales), how = posed, self.differentiation
        unexplained = functools.partial(problem.unexplained, before.image)
        graph, builder = builder(problem.components(before.image), unexplained, graph_scales)
        problem = problem.on(graph)._replace(through_restarts=how.through_restarts)
        steps = self.method.step_sizes(problem, step_scales)
        if not how.implicit:
            done, after, going_on = self._on_graph(outer, problem, steps, before, active)
            return done, State.at(done.image, after.carried), builder, going_on
        with torch.no_grad():
            untaped = self._replace(differentiation=Differentiation(implicit=True))
            done, after, going_on = untaped._on_graph(outer, problem, steps, _spare(before), active)
        end = after._replace(image=done.image)
        after = linearised(how.run, self.method, problem, steps, before, end, done.iterations)
        return done, State.at(after.image, after.carried), builder, going_on

    def _on_graph(
        self, outer: int, problem: Problem, steps: Any, before: State, active: Tensor
    ) -> tuple[Round, State, Tensor]:
        budget, limit = self.budget, self.budget.step_tolerance_in(outer)
        with workspace.recycling():
            after, _, taken, moved = self._iterate(problem, steps, before, active, limit)
        image = where_sample(active, after.image, before.image)
        change = problem.together(_change(after.image, before.image, after.image))
        in_round = problem.together(movement(after.image, before.image))
        converged = (moved <= limit) & (in_round <= budget.graph_tolerance)
        going_on = active & budget.goes_on(outer, change, converged)
        if budget.settling.any():
            settling = per_sample(budget.settling, taken) * (active & ~going_on)
            if settling.any():
                image = where_sample(settling > 0, self._settled(problem, steps, after), image)
                taken = taken + settling
        return Round(problem, image, change, taken, active, converged), after, going_on

    def _settled(self, problem: Problem, steps: Any, state: State) -> Tensor:
        """The mean of further iterates, which circle the solution where the data are silent."""
        counts, total = self.budget.settling, torch.zeros_like(state.image)
        run = functools.partial(self.differentiation.run, accumulate, self.method, problem, steps)
        state = _spare(state)  # an implicit gradient needs it later, and so does a further graph
        for length, taking in _stretches(counts, _STRETCH, self.budget.graphs):
            state, more = run(state, total, length)
            total = more if taking is None else where_sample(taking, more, total)
        return total / per_sample(np.maximum(counts, 1), problem.lam)

    def _iterate(
        self, problem: Problem, steps: Any, state: State, active: Tensor, limit: Tensor
    ) -> _Progress:
        """In stretches, of a length that lets recomputation keep the least."""
        budget, tolerance = self.budget, self.budget.tolerance
        length = max(_STRETCH, 0 if tolerance else math.isqrt(budget.outer * budget.inner.max()))
        run = functools.partial(self.differentiation.run, advance, self.method, problem, steps)

        def stretch(progress: _Progress, count: int, taking: Tensor | None) -> _Progress:
            if taking is None:
                return run(progress, count, tolerance)
            new = run(progress._replace(state=_spare(progress.state)), count, tolerance)
            return tree_map(functools.partial(where_sample, taking), new, progress)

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
        state, running = (
            tree_map(functools.partial(where_sample, running), new, state),
            running & problem.together(moving),
        )
    taken = taken if tolerance else taken.add(running, alpha=count)
    return _Progress(state, running, taken, problem.together(movement(state.image, previous)))


def accumulate(
    method: Any, problem: Problem, steps: Any, state: State, total: Tensor, count: int
) -> tuple[State, Tensor]:
    for _ in range(count):
        state = method.step(problem, state, steps)
        total = total + state.image
    return state, total


def _spare(state: State) -> State:
    """A copy to step from. Without autograd a step overwrites the duals, and on the CPU more."""
    if torch.is_grad_enabled():
        return state
    if state.image.is_cpu:
        return tree_map(torch.clone, state)
    return state._replace(duals=tree_map(torch.clone, state.duals))


def _change(new: Tensor, old: Tensor, reference: Tensor) -> Tensor:
    new, old, reference = (each.detach().flatten(1) for each in (new, old, reference))
    return (new - old).square_().sum(1) / (reference.square().sum(1) + _DELTA)
