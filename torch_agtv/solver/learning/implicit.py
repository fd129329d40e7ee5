"""Differentiates an iteration at its end alone, by the implicit function theorem.

At a fixed point z = T(z, θ), a seed g reaches θ as Σ_k g Jᵏ ∂T/∂θ, where J = ∂T/∂z. That series
needs the tape of one step. It is cut after as many terms as there were iterations, and what is left
of the seed goes to their start, so a run that has not converged is covered too.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_agtv.solver.iterations.state import State
from torch_agtv.solver.learning.differentiation import Runner
from torch_agtv.solver.learning.recompute import pullback, split
from torch_agtv.solver.problem import Problem
from torch_agtv.solver.samples import where_sample
from torch_agtv.torch_internals import tree_leaves, tree_map


def linearised(
    run: Runner,
    method: Any,
    problem: Problem,
    steps: Any,
    before: State,
    end: State,
    counts: Tensor,
) -> State:
    """`end`, as if each sample had taken its count of steps from `before`, all like the next."""
    ends, join = split(end)
    settings, join_settings = split((problem, steps))

    def step(state: list[Tensor], settings: list[Tensor]) -> list[Tensor]:
        problem, steps = join_settings(settings)
        return split(method.step(problem, join(state), steps))[0]

    # The start has the layout of `end`. Its duals are only a guess, so they count as constant.
    constant: Any = tree_map(lambda _: None, end)
    start = constant._replace(
        image=before.image, primal=before.image, carried=before.carried or constant.carried
    )
    linked = *run(step, ends, settings), *tree_leaves(start)
    return join(_Series.apply(step, counts, ends, settings, *linked))


class _Series(torch.autograd.Function):
    """Its differentiable inputs are the results of the next step, and then the start."""

    @staticmethod
    def forward(
        ctx: Any,
        step: Callable[[list[Tensor], list[Tensor]], list[Tensor]],
        counts: Tensor,
        ends: list[Tensor],
        settings: list[Tensor],
        *_: Tensor | None,
    ) -> tuple[Tensor, ...]:
        ctx.step = step
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(counts, *ends, *(each.detach() for each in settings))
        return tuple(each.detach() for each in ends)

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor | None) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError(
                "gradient='implicit' has no second derivative; use gradient='unrolled'"
            )
        counts, *saved = ctx.saved_tensors
        ends = [each.detach().requires_grad_() for each in saved[: len(seeds)]]
        with torch.enable_grad(), torch.autocast(counts.device.type, enabled=False):
            through_step = pullback(ctx.step(ends, saved[len(seeds) :]), ends, retain_graph=True)

        def longer(sums: list[Any]) -> list[Tensor]:
            """With one more term, by Horner's rule."""
            found = zip(through_step(sums), ends, strict=True)
            made = (torch.zeros_like(end) if each is None else each for each, end in found)
            return [a if b is None else a + b for a, b in zip(made, seeds, strict=True)]

        sums: list[Any] = [None] * len(seeds)
        fewest, most = map(int, counts.aminmax())
        for index in range(most):
            if index < fewest:
                sums = longer(sums)
            else:
                pairs = zip(longer(sums), sums, strict=True)
                sums = [where_sample(counts > index, a, 0 if b is None else b) for a, b in pairs]
        wanted = ctx.needs_input_grad[-len(seeds) :]
        triples = zip(longer(sums), sums, wanted, strict=True)
        left = [(a if b is None else a - b) if want else None for a, b, want in triples]
        return None, None, None, None, *sums, *left
