"""The one solver loop: build a graph, iterate on it, and repeat."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_agtv.solver.edges import GraphBuilder
from torch_agtv.solver.features import Sources
from torch_agtv.solver.forward_backward import ForwardBackward
from torch_agtv.solver.options import IterationOptions
from torch_agtv.solver.preconditioned import Preconditioned
from torch_agtv.solver.problem import Edges, Iteration, Problem, State
from torch_agtv.solver.recompute import Chain
from torch_agtv.solver.rule import Rule, Settings

_METHODS: dict[str, Callable[[Problem, Settings], Iteration]] = {
    "preconditioned": Preconditioned,
    "paper": ForwardBackward,
}
_SEGMENT = 10  # iterations between looks at the stopping test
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


def _change(new: Tensor, old: Tensor, reference: Tensor) -> Tensor:
    new, old, reference = (each.detach().flatten(1) for each in (new, old, reference))
    return (new - old).square().sum(1) / (reference.square().sum(1) + _DELTA)


def _where(chosen: Tensor, new: Tensor, old: Tensor) -> Tensor:
    return torch.where(chosen.view(-1, 1, 1), new, old)


def _advance(
    method: Any, tolerance: float | None, attributes: dict[str, Any], progress: _Progress
) -> _Progress:
    """One inner iteration; a sample that has met the stopping test is held still.

    The iteration comes as its class and attributes, so that recomputation can swap its tensors.
    """
    iteration: Iteration = object.__new__(method)
    vars(iteration).update(attributes)
    state, running, taken = progress
    if not tolerance:
        return _Progress(iteration.step(state), running, taken + running)
    new = iteration.step(state._replace(duals=tuple(v.clone() for v in state.duals)))
    pairs = zip((new.primal, *new.duals), (state.primal, *state.duals), strict=True)
    moving = torch.stack([_change(a, b, b) >= tolerance for a, b in pairs]).any(0)
    state = new.map(functools.partial(_where, running), state)
    return _Progress(state, running & moving, taken + running)


def _finished(options: IterationOptions, most: int, progress: _Progress, count: int) -> bool:
    looking = bool(options.tolerance) and count % _SEGMENT == 0
    return count == most or (looking and not progress.running.any())


def _set_up(
    method: Callable[[Problem, Settings], Iteration],
    build: GraphBuilder,
    outer: int,
    problem: Problem,
    settings: Settings,
    sources: Sources,
    image: Tensor,
    carried: tuple[Tensor, ...],
    active: Tensor,
) -> tuple[tuple[Edges, ...], dict[str, Any], _Progress]:
    graph = problem.graph or build(problem, image, settings, outer, sources)
    iteration = method(problem._replace(graph=graph), settings)
    taken = torch.zeros_like(active, dtype=torch.long)
    return graph, vars(iteration), _Progress(iteration.start(image, carried), active, taken)


class Loop:
    """Iterating over it runs the outer iterations.

    Args:
        pose: Gives an outer iteration's problem, with a graph only if it is fixed, and settings.
        recompute: Keep only each outer iteration's start, and redo the rest in backward.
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
        self.recompute = recompute
        budgets = rule.outer_iterations()
        self.budgets = torch.full_like(budgets, options.outer) if options.outer else budgets
        self.outer = options.outer or int(budgets.max())
        self.inner = options.inner or rule.inner_iterations()

    def __iter__(self) -> Iterator[Round]:
        image, tolerance, method = self.start, self.options.tolerance, _METHODS[self.options.method]
        carried: tuple[Tensor, ...] = ()
        graph: tuple[Edges, ...] = ()
        active = self.budgets > 0
        for outer in range(self.outer):
            problem, settings = self.pose(outer)
            problem = problem._replace(graph=graph or problem.graph)
            sources = self.build.sources(problem, image, settings, outer)
            chain = Chain(
                functools.partial(_set_up, method, self.build, outer),
                functools.partial(_advance, method, tolerance),
                functools.partial(_finished, self.options, self.inner),
            )
            run = chain.run_without_tape if self.recompute else chain.run
            graph, (state, _, taken), _ = run(problem, settings, sources, image, carried, active)
            change = _change(state.image, image, state.image)
            image, carried = _where(active, state.image, image), state.carried
            yield Round(problem._replace(graph=graph), image, change, taken, active)
            graph = () if self.build.rebuilds else graph
            del state, sources  # the next graph needs the room
            active = active & (self.budgets > outer + 1)
            if tolerance:
                active = active & (change >= tolerance)
                if not active.any():
                    return
