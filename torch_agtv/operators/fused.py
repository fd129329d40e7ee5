"""Autograd for the kernels that build a graph and step on it.

They save only their inputs. A back end may supply the first derivative; every other derivative
comes from the plain kernel's formula, so none is lost or approximate.
"""

from typing import Any

import torch
from torch import Tensor

from torch_agtv import kernels, torch_internals
from torch_agtv.kernels import plain
from torch_agtv.kernels.table import Table
from torch_agtv.operators.linear import needs_gradient, transformed


class _Fused(torch.autograd.Function):
    """A kernel takes `leading` objects, then tensors or None, then `settings`."""

    @staticmethod
    def forward(
        ctx: Any,
        name: str,
        backend: str,
        leading: tuple[Any, ...],
        settings: tuple[Any, ...],
        *inputs: Tensor,
    ) -> Any:
        ctx.call = name, backend, leading, settings
        ctx.save_for_backward(*inputs)
        return kernels.kernel(name, backend, inputs[0].device)(*leading, *inputs, *settings)

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor) -> tuple[Tensor | None, ...]:
        name, backend, leading, settings = ctx.call
        inputs, wanted = ctx.saved_tensors, ctx.needs_input_grad[4:]
        fast = kernels.find(f"{name}_backward", backend, inputs[0].device)
        batched = any(map(torch_internals.is_batched, seeds))
        if fast and not (torch.is_grad_enabled() or batched or transformed(*seeds)):
            return None, None, None, None, *fast(*leading, *inputs, *settings, *seeds)
        higher = torch.is_grad_enabled()
        with torch.enable_grad():
            # Aliases, so that inputs which depend on each other count as separate.
            given = [x.view_as(x) if want else x for x, want in zip(inputs, wanted, strict=True)]
            made = getattr(plain, name)(*leading, *given, *settings)
            pairs = zip(made if isinstance(made, tuple) else (made,), seeds, strict=True)
            results, seeds = zip(*(pair for pair in pairs if pair[0].requires_grad), strict=True)
            free = [x for x, want in zip(given, wanted, strict=True) if want]
            found = iter(torch.autograd.grad(results, free, seeds, create_graph=higher))
        return None, None, None, None, *(next(found) if want else None for want in wanted)


def _run(
    name: str,
    backend: str,
    leading: tuple[Any, ...],
    inputs: tuple[Any, ...],
    settings: tuple[Any, ...] = (),
    **untracked: Any,
) -> Any:
    tensors = [each for each in inputs if each is not None]
    if transformed(*tensors):
        return getattr(plain, name)(*leading, *inputs, *settings)
    if needs_gradient(*tensors):
        return _Fused.apply(name, backend, leading, settings, *inputs)
    kernel = kernels.kernel(name, backend, inputs[0].device)
    return kernel(*leading, *inputs, *settings, **untracked)


def _has(name: str, backend: str, like: Tensor) -> bool:
    own = None if transformed() else kernels.find(name, backend, like.device)
    return own not in (None, getattr(plain, name))


def formula(
    name: str, backend: str, inputs: tuple[Any, ...], *settings: Any, leading: Any = ()
) -> Any:
    """The plain kernel `name` under ordinary autograd, unless the back end has it in one pass."""
    # Backward would work the formula out again, which only a GPU's saved launches make up for.
    is_taped = backend != "triton" and inputs[0].is_cpu and torch.is_grad_enabled()
    if not is_taped and _has(name, backend, inputs[0]):
        return _run(name, backend, leading, inputs, settings)
    return getattr(plain, name)(*leading, *inputs, *settings)


def dual_step(
    backend: str,
    table: Table,
    scale: Tensor,
    image: Tensor,
    dual: Tensor,
    gain: Tensor,
    radius: Tensor,
    relax: float,
    grouped: bool,
) -> tuple[Tensor, Tensor]:
    """See `plain.scaled_dual_step`. Where autograd is off, `dual` may be overwritten."""
    name, first = "scaled_dual_step", [scale, image]
    if not _has(name, backend, image):
        name, first = "dual_step", [scale * image]
    inputs, reuse = (*first, dual, gain, radius), not torch.is_grad_enabled()
    return _run(name, backend, (table,), inputs, (relax, grouped), reuse=reuse)


def distances(backend: str, table: Table, points: Tensor) -> Tensor:
    """See `plain.distances`."""
    return _run("distances", backend, (table,), (points,))


def degrees(backend: str, table: Table, gain: Tensor) -> Tensor:
    """See `plain.degrees`."""
    return _run("degrees", backend, (table,), (gain,))


def rows(backend: str, features: Tensor, place: Tensor) -> Tensor:
    """See `plain.rows`."""
    return _run("rows", backend, (), (features, place))
