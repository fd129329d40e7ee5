"""The one autograd rule of all linear operators: the gradient is the transpose.

A map runs through the operator `torch_agtv::linear`, with a recipe from which any process can
rebuild it. The recipe is a tensor, so compiled code is not specialised on one geometry.
"""

import functools
import inspect
import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

from torch_agtv import checks, geometry, migration, torch_internals
from torch_agtv.kernels.plain import incidence

Sizes = tuple[Sequence[int], Sequence[int]]


def transformed(*tensors: Tensor) -> bool:
    """Whether anything but reverse-mode autograd watches: a compiler, a tracer, vmap or jvp."""
    return (
        torch.compiler.is_compiling()
        or torch_internals.is_intercepted()
        or torch.jit.is_tracing()
        or (
            torch_internals.in_forward_mode()
            and any(forward_ad.unpack_dual(each).tangent is not None for each in tensors)
        )
    )


def needs_gradient(*tensors: Tensor) -> bool:
    return torch.is_grad_enabled() and any(each.requires_grad for each in tensors)


def check_values(name: str, value: Tensor) -> None:
    """Refuse NaN where looking is free: on a GPU it would stall the stream."""
    if value.is_cpu and not transformed(value):
        checks.all_finite(name, value)


class LinearMap:
    """A map between the last dimensions of tensors, and its transpose.

    A subclass passes on its constructor's arguments, which are plain values or geometries.
    """

    recipe: Any
    domain: Sequence[int]
    range: Sequence[int]

    def __init__(self, *arguments: Any) -> None:
        text = json.dumps([type(self).__name__, *arguments], default=geometry.as_record)
        with torch.inference_mode(False):
            self.recipe = torch.from_numpy(np.frombuffer(bytearray(text.encode()), np.uint8))

    def sizes(self, x: Tensor) -> Sizes:
        """Those of the domain and the range."""
        return self.domain, self.range

    def compute(self, batch: Tensor, transpose: bool) -> Tensor:
        """Map a non-empty float32 or float64 batch to a new tensor."""
        raise NotImplementedError

    def apply(self, x: Tensor, transpose: bool = False) -> Tensor:
        """Not `__call__`, since torch 2.6 compiles anew for each callable object."""
        given, made = self.sizes(x)[:: -1 if transpose else 1]
        # Neither a compiler nor a saved trace can hold the Function.
        if isinstance(self.recipe, Tensor) and (
            torch.compiler.is_compiling() or torch.jit.is_tracing()
        ):
            return _launch(x, self.recipe, transpose, made)
        if needs_gradient(x) or transformed(x) or x.is_meta:
            return _Rule.apply(x, self.recipe, transpose, tuple(given), tuple(made))
        return self.evaluate(x, transpose, given, made)

    def evaluate(
        self, x: Tensor, transpose: bool, given: Sequence[int], made: Sequence[int]
    ) -> Tensor:
        shape = (*x.shape[: -len(given)], *made)
        if x.numel() == 0 or 0 in shape:
            return x.new_zeros(shape)
        if torch.is_autocast_enabled(x.device.type):
            with torch.autocast(x.device.type, enabled=False):
                return self.evaluate(x, transpose, given, made)
        size = 3 * math.prod(shape) * x.element_size()
        checks.fits_in_memory(f"a result of shape {shape}", size, x.device, "use a smaller batch")
        working = checks.working_dtype(x.dtype)
        if x.ndim == len(given) + 1 and x.dtype == working:  # the solver's case
            result = self.compute(x, transpose)
        else:
            result = self.compute(x.reshape(-1, *given).to(working), transpose).to(x.dtype)
        result = result if result.shape == shape else result.reshape(shape)
        # Detached, since autograd forbids changing a custom function's view in place.
        return result.contiguous().detach()


class Incidence(LinearMap):
    """Flat images to the differences along a graph's edges, which are also its recipe."""

    def __init__(self, edges: Tensor, pixels: int) -> None:
        self.recipe, self.domain, self.range = edges, (pixels,), (edges.shape[1],)

    def compute(self, batch: Tensor, transpose: bool) -> Tensor:
        return incidence.product(self.recipe, self.domain[0], batch.detach(), transpose)


class MapModule(nn.Module):
    """A module whose `_maps` follow from its `_arguments`, so that a pickle holds those alone."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__()
        self._arguments, self._maps = arguments, self._build(*arguments)

    def _build(self, *arguments: Any) -> Any:
        raise NotImplementedError

    @classmethod
    def is_stock(cls, module: Any) -> bool:
        """Whether it is exactly this class, with no hook and no method replaced."""
        return type(module) is cls and not (
            torch_internals.has_forward_hooks(module)
            or vars(module).keys() & {"forward", "adjoint", "fbp"}
        )

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_maps": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(migration.linear_module(state))
        self._maps = self._build(*self._arguments)


class _Rule(torch.autograd.Function):
    """`recipe` is the map itself where it calls a user's code, which no recipe can describe."""

    @staticmethod
    def forward(x: Tensor, recipe: Any, transpose: bool, given: Any, made: Any) -> Tensor:
        if isinstance(recipe, LinearMap):
            return recipe.evaluate(x, transpose, given, made)
        return _launch(x, recipe, transpose, made)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.recipe, ctx.transpose, ctx.given, ctx.made = inputs

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor | None, ...]:
        gradient = _Rule.apply(seed, ctx.recipe, not ctx.transpose, ctx.made, ctx.given)
        return gradient, *[None] * (len(ctx.needs_input_grad) - 1)

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Any) -> Tensor:
        return _Rule.apply(tangent, ctx.recipe, ctx.transpose, ctx.given, ctx.made)

    @staticmethod
    def vmap(info: Any, dims: tuple[Any, ...], x: Tensor, *rest: Any) -> tuple[Tensor, int]:
        return _vmapped(_Rule.apply, info, dims, x, *rest)


def _vmapped(
    call: Any, info: Any, dims: tuple[Any, ...], x: Tensor, recipe: Any, *rest: Any
) -> tuple[Tensor, int]:
    """One call, unless each sample has its own recipe, as stacked graphs do."""
    x = x.expand(info.batch_size, *x.shape) if dims[0] is None else x.movedim(dims[0], 0)
    if dims[1] is None:
        return call(x, recipe, *rest), 0
    pairs = zip(x, recipe.unbind(dims[1]), strict=True)
    return torch.stack([call(*pair, *rest) for pair in pairs]), 0


# `apply` inspects this on every call, which costs more than projecting a small image.
vars(_Rule.forward)["__signature__"] = inspect.signature(_Rule.forward)


@functools.lru_cache(maxsize=64)
def _rebuilt(recipe: bytes) -> LinearMap:
    name, *arguments = json.loads(recipe, object_hook=geometry.from_record)
    name = migration.LINEAR_MAPS.get(name, name)
    for kind in LinearMap.__subclasses__():
        if kind.__name__ == name:
            return kind(*arguments)
    raise RuntimeError(f"the program needs {name}; import the parts of torch_agtv that made it")


def _launch(x: Tensor, recipe: Tensor, transpose: bool, made: Sequence[int]) -> Tensor:
    """The size goes as three numbers, since `torch.jit.trace` cannot record a list of them."""
    return torch.ops.torch_agtv.linear(x, recipe, transpose, len(made), *(1, 1, *made)[-3:])


def _evaluate(x: Tensor, recipe: Tensor, transpose: bool, axes: int, *made: int) -> Tensor:
    if recipe.dtype == torch.uint8:
        linear = _rebuilt(recipe.numpy(force=True).tobytes())
    else:
        linear = Incidence(recipe, made[-1] if transpose else x.shape[-1])
    return linear.evaluate(x, transpose, x.shape[-axes:], made[-axes:])


def _shape_only(x: Tensor, recipe: Tensor, transpose: bool, axes: int, *made: int) -> Tensor:
    return x.new_empty((*x.shape[:-axes], *made[-axes:]))


def _remember(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    x, ctx.recipe, ctx.transpose, axes, *_ = inputs
    ctx.given, ctx.made = tuple(x.shape[-axes:]), tuple(output.shape[-axes:])


def _batched(info: Any, dims: tuple[Any, ...], x: Tensor, *rest: Any) -> tuple[Tensor, int]:
    return _vmapped(torch.ops.torch_agtv.linear, info, dims, x, *rest)


_NAME = "torch_agtv::linear"
_LIBRARY = torch.library.Library("torch_agtv", "DEF")
_LIBRARY.define(
    "linear(Tensor x, Tensor recipe, bool transpose, int axes, SymInt slices, SymInt rows, "
    "SymInt columns) -> Tensor"
)
_LIBRARY.impl("linear", _evaluate, "CompositeExplicitAutograd")
torch.library.register_fake(_NAME, _shape_only, lib=_LIBRARY)
torch.library.register_vmap(_NAME, _batched, lib=_LIBRARY)
torch.library.register_autograd(_NAME, _Rule.backward, setup_context=_remember, lib=_LIBRARY)
