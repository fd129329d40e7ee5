"""Differentiates a set-up and a repeated step exactly, keeping only the set-up's arguments.

Backward runs the steps again and stores a few states on the way. It then tapes the stretches
between them one at a time, last to first, and the set-up after them. torch's own checkpoint
loads the compiler, and keeps every step's autograd nodes, which pin freed tensors in the C heap:
together that more than doubles the memory.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.utils._pytree import tree_flatten

from torch_agtv.operators.linear import transformed
from torch_agtv.solver import heap

_Gradients = Sequence[Tensor | None]
_Join = Callable[[Sequence[Tensor]], Any]
_STEPS_TO_TRIM = 10  # more often saves little memory, and costs page faults
_STATE_OVER_TAPE = 0.8  # of one step, in bytes


class Chain(NamedTuple):
    """Its functions read no tensor but those in their arguments: nested tuples or dicts."""

    set_up: Callable[..., tuple[Any, Any, Any]]
    """Gives a by-product, the step's constants and the first state."""
    step: Callable[[Any, Any], Any]
    """(constants, state) to the next state. Without autograd, it may use up the state."""
    finished: Callable[[Any, int], bool]
    """Whether a state, reached in this many steps, is the last."""

    def run(self, *arguments: Any) -> tuple[Any, Any, int]:
        """The by-product, the last state and the number of steps."""
        product, constants, state = self.set_up(*arguments)
        for count in itertools.count(1):
            state = self.step(constants, state)
            if self.finished(state, count):
                break
        return product, state, count

    def run_without_tape(self, *arguments: Any) -> tuple[Any, Any, int]:
        """As `run`; the set-up must give a state of its own, and the same result every time."""
        tensors, join = _split(arguments)
        call = _Call(self, join)
        outputs = _Recomputed.apply(call, *tensors)
        return call.results(outputs)


def possible() -> bool:
    """Only plain reverse mode can do without a tape."""
    return torch.is_grad_enabled() and not transformed() and forward_ad._current_level < 0


def _split(tree: Any) -> tuple[list[Tensor], _Join]:
    """A tree's tensors, and a function that puts others in their places."""
    leaves, shape = tree_flatten(tree)
    places = [i for i, leaf in enumerate(leaves) if isinstance(leaf, Tensor)]
    others = [None if isinstance(leaf, Tensor) else leaf for leaf in leaves]

    def join(tensors: Sequence[Tensor]) -> Any:
        given = dict(zip(places, tensors, strict=True))
        return shape.unflatten(given.get(i, other) for i, other in enumerate(others))

    return [leaves[i] for i in places], join


class _Call:
    results: _Join
    count: int

    def __init__(self, chain: Chain, arguments: _Join) -> None:
        self.chain, self.arguments = chain, arguments


class _Seeded(torch.autograd.Function):
    """A scalar whose gradients are the seeds. Handing them to `autograd.grad` would load SymPy."""

    @staticmethod
    def forward(ctx: Any, seeds: _Gradients, *outputs: Tensor) -> Tensor:
        ctx.seeds = seeds
        return outputs[0].new_zeros((), dtype=torch.float32)

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> tuple[Tensor | None, ...]:
        seeds, ctx.seeds = ctx.seeds, None  # so that each is freed once it is used
        return None, *seeds


def _seeded(tree: Any, seeds: _Gradients) -> Tensor:
    return _Seeded.apply(list(seeds), *_split(tree)[0])


def _gradients(end: Tensor, inputs: list[Tensor], higher: bool = False) -> list[Tensor | None]:
    if not end.requires_grad:
        return [None] * len(inputs)
    wanted = [each for each in inputs if each.requires_grad]
    found = iter(torch.autograd.grad(end, wanted, create_graph=higher, allow_unused=True))
    return [next(found) if each.requires_grad else None for each in inputs]


def _leaves(tensors: Sequence[Tensor]) -> list[Tensor]:
    return [each.detach().requires_grad_(each.is_floating_point()) for each in tensors]


def _reverse(call: _Call, tensors: Sequence[Tensor], seeds: _Gradients) -> _Gradients:
    """From the seeds of the results to those of all that the set-up gives."""
    (fixed, constants), (first, state) = map(
        _split, call.chain.set_up(*call.arguments(tensors))[1:]
    )
    fixed, size = _leaves(fixed), len(first)

    def advance(start: list[Tensor], count: int) -> Any:
        given, now = constants(fixed), state(start)
        for _ in range(count):
            now = call.chain.step(given, now)
        return now

    lengths, starts = _stretches(call.count), [first]
    for length in lengths[:-1]:
        starts.append(_split(advance([each.clone() for each in starts[-1]], length))[0])
    pulls = seeds[-size:]
    totals: list[Tensor | None] = [None] * len(fixed)
    taped = 0
    for length in reversed(lengths):
        start = _leaves(starts.pop())
        with torch.enable_grad():
            end = _seeded(advance(start, length), pulls)
        del pulls
        pulls = _gradients(end, start + fixed)
        pulls, totals = pulls[:size], list(map(_add, totals, pulls[size:]))
        if (taped := taped + length) >= _STEPS_TO_TRIM:
            heap.trim_after(start)
            taped = 0
    return *seeds[:-size], *totals, *pulls


def _add(total: Tensor | None, more: Tensor | None) -> Tensor | None:
    return more if total is None else total if more is None else total + more


def _stretches(count: int) -> list[int]:
    """Later ones are shorter, since more stored states are alive beside their tape."""
    lengths = []
    while count:
        lengths.append(math.isqrt(int(_STATE_OVER_TAPE * 2 * count)))
        count -= lengths[-1]
    return lengths


class _Recomputed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, call: _Call, *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.call = call
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*tensors)
        results = call.chain.run(*call.arguments(tensors))
        (outputs, call.results), call.count = _split(results), results[2]
        return tuple(outputs)

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor | None) -> tuple[Tensor | None, ...]:
        call, tensors = ctx.call, ctx.saved_tensors
        with torch.autocast(tensors[0].device.type, enabled=False):
            if torch.is_grad_enabled():  # a higher derivative needs the whole tape
                # Aliases, so that inputs which depend on each other count as separate.
                free = [each.view_as(each) for each in tensors]
                chain = call.chain._replace(finished=lambda _, count: count == call.count)
                end = _seeded(chain.run(*call.arguments(free)), seeds)
                return None, *_gradients(end, free, higher=True)
            free = [each.detach().requires_grad_(each.requires_grad) for each in tensors]
            pulls = _reverse(call, tensors, seeds)
            with torch.enable_grad():
                end = _seeded(call.chain.set_up(*call.arguments(free)), pulls)
            del pulls
            return None, *_gradients(end, free)
