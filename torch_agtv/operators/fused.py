"""Autograd for the kernels that build a graph and step on it.

They save only their inputs. A back end may supply the first derivative; every other derivative
comes from the plain kernel's formula, so none is lost or approximate.
"""

from typing import Any

import torch
from torch import Tensor

from torch_agtv import kernels
from torch_agtv.kernels import plain
from torch_agtv.kernels.table import Table
from torch_agtv.operators.linear import needs_gradient, transformed

_Tables = tuple[Table] | tuple[()]


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        name: str,
        backend: str,
        table: _Tables,
        settings: tuple[Any, ...],
        *inputs: Tensor,
    ) -> Any:
        ctx.call = name, backend, table, settings
        ctx.save_for_backward(*inputs)
        return kernels.kernel(name, backend, inputs[0].device)(*table, *inputs, *settings)

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor) -> tuple[Tensor | None, ...]:
        name, backend, table, settings = ctx.call
        inputs = ctx.saved_tensors
        fast = kernels.find(f"{name}_backward", backend, inputs[0].device)
        batched = any(map(torch._C._functorch.is_legacy_batchedtensor, seeds))
        if fast and not (torch.is_grad_enabled() or batched or transformed(*seeds)):
            return None, None, None, None, *fast(*table, *inputs, *settings, *seeds)
        higher = torch.is_grad_enabled()
        with torch.enable_grad():
            # Aliases, so that inputs which depend on each other count as separate.
            free = [
                x.view_as(x) if x.requires_grad else x.detach().requires_grad_() for x in inputs
            ]
            result = getattr(plain, name)(*table, *free, *settings)
            gradients = torch.autograd.grad(result, free, seeds, create_graph=higher)
        return None, None, None, None, *gradients


def _run(
    name: str,
    backend: str,
    table: _Tables,
    inputs: tuple[Tensor, ...],
    settings: tuple[Any, ...],
    **untracked: Any,
) -> Any:
    if transformed(*inputs):
        return getattr(plain, name)(*table, *inputs, *settings)
    if needs_gradient(*inputs):
        return _Fused.apply(name, backend, table, settings, *inputs)
    return kernels.kernel(name, backend, inputs[0].device)(*table, *inputs, *settings, **untracked)


def dual_step(
    backend: str,
    table: Table,
    image: Tensor,
    dual: Tensor,
    gain: Tensor,
    radius: Tensor,
    relax: float,
    grouped: bool,
) -> tuple[Tensor, Tensor]:
    """See `plain.dual_step`. Where autograd is off, `dual` may be overwritten."""
    inputs, reuse = (image, dual, gain, radius), not torch.is_grad_enabled()
    return _run("dual_step", backend, (table,), inputs, (relax, grouped), reuse=reuse)


def distances(backend: str, table: Table, points: Tensor) -> Tensor:
    """See `plain.distances`."""
    return _run("distances", backend, (table,), (points,), ())


def degrees(backend: str, table: Table, gain: Tensor) -> Tensor:
    """See `plain.degrees`."""
    return _run("degrees", backend, (table,), (gain,), ())


def rows(backend: str, features: Tensor, place: Tensor) -> Tensor:
    """See `plain.rows`."""
    return _run("rows", backend, (), (features, place), ())
