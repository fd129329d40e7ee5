"""The one autograd rule of all linear operators: the gradient is the transpose.

Every map runs through the operator `torch_agtv::linear`, which finds it by a handle. The handle is
a tensor, so compiled code is not specialised on one geometry.
"""

import inspect
import itertools
import math
import weakref
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torch_agtv import checks

_MAPS: weakref.WeakValueDictionary[int, "LinearMap"] = weakref.WeakValueDictionary()
_HANDLES = itertools.count()


def transformed(*tensors: Tensor) -> bool:
    """Whether anything but reverse-mode autograd watches: a compiler, a tracer, vmap or jvp."""
    return (
        torch.compiler.is_compiling()
        or torch._C._are_functorch_transforms_active()
        or torch._C._len_torch_dispatch_stack() > 0
        or torch.jit.is_tracing()
        or (
            forward_ad._current_level >= 0
            and any(forward_ad.unpack_dual(each).tangent is not None for each in tensors)
        )
    )


def needs_gradient(*tensors: Tensor) -> bool:
    return torch.is_grad_enabled() and any(each.requires_grad for each in tensors)


def check_values(name: str, value: Tensor) -> None:
    """Refuse NaN where looking is free: on a GPU it would stall the stream."""
    if value.device.type == "cpu" and not transformed(value):
        checks.all_finite(name, value)


class LinearMap:
    """A map between the last two dimensions of tensors, and its transpose."""

    def __init__(self) -> None:
        number = next(_HANDLES)
        _MAPS[number] = self
        with torch.inference_mode(False):
            self.handle = torch.tensor(number, device="cpu")
        vars(self.handle)["number"] = number  # readable without a tensor operation

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        LinearMap.__init__(self)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "handle"}

    def result_size(self, size: tuple[int, int], transpose: bool) -> tuple[int, int]:
        raise NotImplementedError

    def compute(self, batch: Tensor, transpose: bool) -> Tensor:
        """Map a non-empty float32 or float64 batch to a new tensor."""
        raise NotImplementedError

    def __call__(self, x: Tensor, transpose: bool = False) -> Tensor:
        size = self.result_size((x.shape[-2], x.shape[-1]), transpose)
        if torch.compiler.is_compiling():  # the compiler cannot trace a Function that has a jvp
            return torch.ops.torch_agtv.linear(x, self.handle, transpose, *size)
        if needs_gradient(x) or transformed(x) or x.is_meta:
            return _Rule.apply(x, self.handle, transpose, *size)
        return self.evaluate(x, transpose, *size)

    def evaluate(self, x: Tensor, transpose: bool, rows: int, columns: int) -> Tensor:
        shape = (*x.shape[:-2], rows, columns)
        if x.numel() == 0 or 0 in shape:
            return x.new_zeros(shape)
        if torch.is_autocast_enabled(x.device.type):
            with torch.autocast(x.device.type, enabled=False):
                return self.evaluate(x, transpose, rows, columns)
        size = 3 * math.prod(shape) * x.element_size()
        checks.fits_in_memory(f"a result of shape {shape}", size, x.device, "use a smaller batch")
        working = checks.working_dtype(x.dtype)
        if x.ndim == 3 and x.dtype == working:  # the solver's case, with nothing to convert
            result = self.compute(x, transpose)
        else:
            batch = x.reshape(-1, *x.shape[-2:]).to(working)
            result = self.compute(batch, transpose).to(x.dtype)
        result = result if result.shape == shape else result.reshape(shape)
        # Detached, since autograd forbids changing a custom function's view in place.
        return result.contiguous().detach()


class _Rule(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, handle: Tensor, transpose: bool, rows: int, columns: int) -> Tensor:
        return torch.ops.torch_agtv.linear(x, handle, transpose, rows, columns)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        x, ctx.handle, ctx.transpose, *ctx.result_size = inputs
        ctx.size = x.shape[-2:]
        ctx.keep_alive = _MAPS.get(getattr(ctx.handle, "number", -1))  # may outlive the module

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return _Rule.apply(gradient, ctx.handle, not ctx.transpose, *ctx.size), *[None] * 4

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Any) -> Tensor:
        return _Rule.apply(tangent, ctx.handle, ctx.transpose, *ctx.result_size)


# `apply` inspects this on every call, which costs more than projecting a small image.
vars(_Rule.forward)["__signature__"] = inspect.signature(_Rule.forward)


def _evaluate(x: Tensor, handle: Tensor, transpose: bool, rows: int, columns: int) -> Tensor:
    return _MAPS[int(handle)].evaluate(x, transpose, rows, columns)


def _shape_only(x: Tensor, handle: Tensor, transpose: bool, rows: int, columns: int) -> Tensor:
    return x.new_empty((*x.shape[:-2], rows, columns))


def _batched(info: Any, dims: tuple[Any, ...], x: Tensor, *rest: Any) -> tuple[Tensor, int]:
    return torch.ops.torch_agtv.linear(x.movedim(dims[0], 0), *rest), 0


_NAME = "torch_agtv::linear"
_LIBRARY = torch.library.Library("torch_agtv", "DEF")
_LIBRARY.define(
    "linear(Tensor x, Tensor handle, bool transpose, SymInt rows, SymInt columns) -> Tensor"
)
_LIBRARY.impl("linear", _evaluate, "CompositeExplicitAutograd")
torch.library.register_fake(_NAME, _shape_only, lib=_LIBRARY)
torch.library.register_vmap(_NAME, _batched, lib=_LIBRARY)
torch.library.register_autograd(
    _NAME, _Rule.backward, setup_context=_Rule.setup_context, lib=_LIBRARY
)
