"""Calls a function without a tape, and again with one in backward.

torch's own checkpoint loads the compiler, and keeps every step's autograd nodes, which pin freed
tensors in the C heap: together that more than doubles the memory. It serves only where a function
reads tensors that are not among its arguments.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_agtv.torch_internals import tree_flatten

Pullback = Callable[[Sequence[Tensor | None]], list[Tensor | None]]
"""From a seed for each output to each input's gradient."""


def checkpointed(function: Callable[..., Any], *arguments: Any) -> Any:
    from torch.utils.checkpoint import checkpoint

    return checkpoint(function, *arguments, use_reentrant=False)


def recomputed(function: Callable[..., Any], *arguments: Any) -> Any:
    """Arguments and results are tensors in nested tuples or dicts."""
    inputs, as_arguments = split(arguments)
    joins: list[Any] = []

    def flat(tensors: Sequence[Tensor]) -> list[Tensor]:
        outputs, join = split(function(*as_arguments(tensors)))
        joins[:] = [join]
        return outputs

    outputs = _Recomputed.apply(flat, *inputs)
    return joins[0](outputs)


def split(tree: Any) -> tuple[list[Tensor], Callable[[Sequence[Tensor]], Any]]:
    """A tree's tensors, and a function that puts others in their places."""
    leaves, shape = tree_flatten(tree)
    places = [i for i, leaf in enumerate(leaves) if isinstance(leaf, Tensor)]
    others = [None if isinstance(leaf, Tensor) else leaf for leaf in leaves]

    def join(tensors: Sequence[Tensor]) -> Any:
        given = dict(zip(places, tensors, strict=True))
        return shape.unflatten(given.get(i, other) for i, other in enumerate(others))

    return [leaves[i] for i in places], join


class _Seeded(torch.autograd.Function):
    """A scalar whose gradients are the seeds. Handing them to `autograd.grad` would load SymPy."""

    @staticmethod
    def forward(ctx: Any, seeds: list[Tensor | None], *outputs: Tensor) -> Tensor:
        ctx.seeds = seeds
        return outputs[0].new_zeros((), dtype=torch.float32)

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> tuple[Tensor | None, ...]:
        seeds, ctx.seeds[:] = list(ctx.seeds), []
        return None, *seeds


def pullback(outputs: Sequence[Tensor], inputs: Sequence[Tensor], **how: Any) -> Pullback:
    """It keeps the tape, but not the outputs. `how` is for `autograd.grad`."""
    held: list[Tensor | None] = []
    end, wanted = _Seeded.apply(held, *outputs), [each for each in inputs if each.requires_grad]

    def gradients(seeds: Sequence[Tensor | None]) -> list[Tensor | None]:
        if not end.requires_grad:
            return [None] * len(inputs)
        held[:] = seeds
        found = iter(torch.autograd.grad(end, wanted, allow_unused=True, **how))
        return [next(found) if each.requires_grad else None for each in inputs]

    return gradients


class _Recomputed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, function: Any, *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.function = function
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs)
        with torch.enable_grad():  # which keeps the function from working in place
            return tuple(function([each.detach() for each in inputs]))

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor | None) -> tuple[Tensor | None, ...]:
        inputs, higher = ctx.saved_tensors, torch.is_grad_enabled()
        with torch.enable_grad(), torch.autocast(inputs[0].device.type, enabled=False):
            # Aliases, so that inputs which depend on each other count as separate.
            free = [each.view_as(each) for each in inputs]
            return None, *pullback(ctx.function(free), free, create_graph=higher)(seeds)
