"""The one autograd rule of all linear operators: the gradient is the transpose.

A map runs through the operator `torch_agtv::linear`, with a recipe from which any process can
rebuild it. The recipe is a tensor, so compiled code is not specialised on one geometry. Where that
geometry wants a gradient, the operator also takes its `lines`; see `slopes`.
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
from torch_agtv.operators import slopes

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


def is_stock(module: Any, kind: Any) -> bool:
    """Whether it is exactly that class, with no hook and no method replaced."""
    return type(module) is kind and not (
        torch_internals.has_forward_hooks(module)
        or vars(module).keys() & {"forward", "adjoint", "fbp"}
    )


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
        if (watched := _watched(x, self.recipe, transpose, given, made)) is not None:
            return watched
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
        return is_stock(module, cls)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_maps": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(migration.linear_module(state))
        self._maps = self._build(*self._arguments)


def _watched(
    x: Tensor, recipe: Any, transpose: bool, given: Any, made: Any, lines: Tensor | None = None
) -> Tensor | None:
    """The result by way of the rule or the operator; None if nothing watches that needs them."""
    # Neither a compiler nor a saved trace can hold the Function.
    if isinstance(recipe, Tensor) and (torch.compiler.is_compiling() or torch.jit.is_tracing()):
        return _launch(x, recipe, transpose, made, lines)
    if lines is not None or needs_gradient(x) or transformed(x) or x.is_meta:
        return _Rule.apply(x, recipe, transpose, tuple(given), tuple(made), lines)
    return None


def by_recipe(
    x: Tensor, recipe: Tensor, transpose: bool, sizes: Sizes, lines: Tensor | None
) -> Tensor:
    """As `LinearMap.apply`, for a recipe that holds vectors."""
    given, made = sizes[:: -1 if transpose else 1]
    if (watched := _watched(x, recipe, transpose, given, made, lines)) is not None:
        return watched
    return _rebuilt_at_vectors(recipe.numpy().tobytes()).evaluate(x, transpose, given, made)


class _Rule(torch.autograd.Function):
    """`recipe` is the map itself where it calls a user's code, which no recipe can describe."""

    @staticmethod
    def forward(
        x: Tensor, recipe: Any, transpose: bool, given: Any, made: Any, lines: Any
    ) -> Tensor:
        if isinstance(recipe, LinearMap):
            return recipe.evaluate(x, transpose, given, made)
        return _launch(x, recipe, transpose, made)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        x, ctx.recipe, ctx.transpose, ctx.given, ctx.made, lines = inputs
        ctx.has_lines = lines is not None
        if ctx.has_lines:
            ctx.set_materialize_grads(False)
            ctx.save_for_backward(x, lines)
            ctx.save_for_forward(x, lines)

    @staticmethod
    def backward(ctx: Any, seed: Tensor | None) -> tuple[Tensor | None, ...]:
        x, lines = _saved(ctx)
        found: list[Tensor | None] = [None] * len(ctx.needs_input_grad)
        if seed is not None and ctx.needs_input_grad[0]:
            found[0] = _Rule.apply(seed, ctx.recipe, not ctx.transpose, ctx.made, ctx.given, lines)
        if seed is not None and ctx.has_lines and ctx.needs_input_grad[-1]:
            image, data = (seed, x) if ctx.transpose else (x, seed)
            found_slopes = _slopes(ctx, image.to(lines.dtype), False)
            gradient = slopes.to_lines(found_slopes, data.to(lines.dtype), len(ctx.made))
            found[-1] = gradient.sum_to_size(lines.shape) + slopes.Final.apply(lines)
        return tuple(found)

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor | None, *others: Any) -> Tensor:
        (x, lines), parts = _saved(ctx), []
        if tangent is not None:
            call = ctx.recipe, ctx.transpose, ctx.given, ctx.made, lines
            parts.append(_Rule.apply(tangent, *call))
        if (change := others[-1]) is not None:
            change = change + slopes.Final.apply(lines)
            parts.append(_moved(ctx, x.to(lines.dtype), change).to(x.dtype))
        return functools.reduce(Tensor.add, parts)

    @staticmethod
    def vmap(info: Any, dims: tuple[Any, ...], *arguments: Any) -> tuple[Tensor, int]:
        return _vmapped(_Rule.apply, info, dims, *arguments)


def _saved(ctx: Any) -> Any:
    """The input and the lines, which are kept only if there are lines."""
    return ctx.saved_tensors if ctx.has_lines else (None, None)


def _slopes(ctx: Any, x: Tensor, transpose: bool) -> Tensor:
    """From an image to the slopes of the rays of that call, or the transpose."""
    image, sinogram = (ctx.made, ctx.given) if ctx.transpose else (ctx.given, ctx.made)
    given, made = (image, slopes.size_of(sinogram))[:: -1 if transpose else 1]
    return _Rule.apply(x, slopes.for_slopes(ctx.recipe), transpose, given, made, None)


def _moved(ctx: Any, x: Tensor, change: Tensor) -> Tensor:
    """How the result of that call follows a change of its lines."""
    axis, by_ray = (
        -len(ctx.made) - 1,
        slopes.to_rays(change, ctx.given if ctx.transpose else ctx.made),
    )
    if ctx.transpose:
        return _slopes(ctx, (by_ray * x.unsqueeze(axis)).flatten(axis, axis + 1), True)
    return (_slopes(ctx, x, False).unflatten(axis + 1, (6, -1)) * by_ray).sum(axis)


def _vmapped(
    call: Any, info: Any, dims: tuple[Any, ...], x: Tensor, *rest: Any
) -> tuple[Tensor, int]:
    """One call, unless each sample has its own recipe, as stacked graphs do."""
    x = x.expand(info.batch_size, *x.shape) if dims[0] is None else x.movedim(dims[0], 0)
    if dims[1] is None:
        return call(x, *rest), 0

    def own(sample: int) -> Tensor:
        pairs = zip(rest, dims[1:], strict=False)
        chosen = (value.select(d, sample) if isinstance(d, int) else value for value, d in pairs)
        return call(x[sample], *chosen)

    return torch.stack([own(sample) for sample in range(info.batch_size)]), 0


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


@functools.lru_cache(maxsize=16)
def _rebuilt_at_vectors(recipe: bytes) -> LinearMap:
    plain, *rest = slopes.unpacked(recipe)
    return _rebuilt(plain).at(*rest)  # type: ignore[attr-defined]


def _launch(
    x: Tensor, recipe: Tensor, transpose: bool, made: Sequence[int], lines: Tensor | None = None
) -> Tensor:
    """The size goes as three numbers, since `torch.jit.trace` cannot record a list of them."""
    return torch.ops.torch_agtv.linear(x, recipe, transpose, len(made), *(1, 1, *made)[-3:], lines)


def _evaluate(x: Tensor, recipe: Tensor, transpose: bool, axes: int, *rest: Any) -> Tensor:
    made = rest[3 - axes : 3]
    if recipe.dtype == torch.uint8:
        linear = _rebuilt(recipe.numpy(force=True).tobytes())
    elif recipe.is_floating_point():
        linear = _rebuilt_at_vectors(recipe.numpy(force=True).tobytes())
    else:
        linear = Incidence(recipe, made[-1] if transpose else x.shape[-1])
    return linear.evaluate(x, transpose, x.shape[-axes:], made)


def _shape_only(x: Tensor, recipe: Tensor, transpose: bool, axes: int, *rest: Any) -> Tensor:
    return x.new_empty((*x.shape[:-axes], *rest[3 - axes : 3]))


def _remember(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    x, recipe, transpose, axes, *_, lines = inputs
    sizes = tuple(x.shape[-axes:]), tuple(output.shape[-axes:])
    _Rule.setup_context(ctx, (x, recipe, transpose, *sizes, lines), output)


def _batched(info: Any, dims: tuple[Any, ...], x: Tensor, *rest: Any) -> tuple[Tensor, int]:
    return _vmapped(torch.ops.torch_agtv.linear, info, dims, x, *rest)


_NAME = "torch_agtv::linear"
_LIBRARY = torch.library.Library("torch_agtv", "DEF")
_LIBRARY.define(
    "linear(Tensor x, Tensor recipe, bool transpose, int axes, SymInt slices, SymInt rows, "
    "SymInt columns, Tensor? lines=None) -> Tensor"
)
_LIBRARY.impl("linear", _evaluate, "CompositeExplicitAutograd")
torch.library.register_fake(_NAME, _shape_only, lib=_LIBRARY)
torch.library.register_vmap(_NAME, _batched, lib=_LIBRARY)
torch.library.register_autograd(_NAME, _Rule.backward, setup_context=_remember, lib=_LIBRARY)
