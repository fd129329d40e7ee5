"""A stand-in for a GPU. It computes on the CPU, and is as strict as CUDA and MPS together.

It refuses float64 and operands that were left on the host, rounds the inputs of products to TF32,
and keeps a tally. Importing it takes torch's one slot for a custom device, for good.
"""

import collections
import contextlib
import dataclasses
import functools
import importlib.util
import os

import torch
from torch.utils import _pytree as pytree
from torch.utils import backend_registration

backend_registration._setup_privateuseone_for_python_backend("remote")
torch.remote.get_amp_supported_dtype = list
torch.__future__.set_swap_module_params_on_conversion(True)
DEVICE = torch.device("remote:0")

_PRODUCTS = {"mm": 0, "bmm": 0, "mv": 0, "convolution": 0, "addmm": 1, "baddbmm": 1}
_READS = torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape


@dataclasses.dataclass
class Tally:
    launches: int = 0
    waits: int = 0  # of the host for the device
    operators: collections.Counter = dataclasses.field(default_factory=collections.Counter)


_tallies = []


@contextlib.contextmanager
def counting():
    _tallies.append(Tally())
    try:
        yield _tallies[-1]
    finally:
        _tallies.pop()


def _note(name, launches, waits):
    for tally in _tallies:
        tally.launches += launches
        tally.waits += waits
        tally.operators[name] += 1


class Remote(torch.Tensor):
    """Holds its values in `host`."""

    @staticmethod
    def __new__(cls, host):
        if host.dtype in (torch.float64, torch.complex128):
            raise TypeError(f"{DEVICE} has no {host.dtype}")
        layout = {"strides": host.stride(), "storage_offset": host.storage_offset()}
        made = cls._make_wrapper_subclass(
            cls, host.shape, dtype=host.dtype, device=DEVICE, **layout
        )
        made.host = host
        return made

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        return _dispatch(operator, *args, **(kwargs or {}))

    def __repr__(self):
        return f"Remote({self.host!r})"

    def tolist(self):
        _note("aten::_to_copy", 1, 1)
        return self.host.tolist()


def _on_host(values):
    return pytree.tree_map_only(Remote, lambda each: each.host, values)


def _as_tf32(values):
    return ((values.contiguous().view(torch.int32) + 2**12) & -(2**13)).view(torch.float32)


def _dispatch(operator, *args, **kwargs):
    if operator.namespace == "torch_agtv":
        return operator._op_dk(torch._C.DispatchKey.CompositeExplicitAutograd, *args, **kwargs)
    short, target = operator._opname, kwargs.get("device")
    leaves = [each for each in pytree.tree_leaves((args, kwargs)) if torch.is_tensor(each)]
    copies, indexes = short in ("_to_copy", "copy_"), short.strip("_").startswith("index_put")
    indexes |= short == "index"
    local = [each for each in leaves if type(each) is not Remote and (each.ndim or copies)]
    if local and not (copies or indexes):
        raise RuntimeError(f"{operator} has operands on {DEVICE} and on the CPU")
    leaving = target is not None and torch.device(target).type == "cpu"
    reads = any(tag in operator.tags for tag in _READS)
    if indexes:
        reads = any(each is not None and each.dtype == torch.bool for each in args[1])
    free = operator.is_view or "empty" in short or short in ("_unsafe_view", "_local_scalar_dense")
    _note(operator.name(), not free, bool(reads or local or leaving))

    given, named = _on_host((list(args), kwargs | ({"device": "cpu"} if target else {})))
    if (at := _PRODUCTS.get(short)) is not None:
        given[at : at + 2] = map(_as_tf32, given[at : at + 2])
    result = given[0].conj_physical() if short == "_conj" else operator(*given, **named)
    if operator._schema.is_mutable:
        return kwargs.get("out", args[0])
    return result if leaving else pytree.tree_map_only(torch.Tensor, Remote, result)


_FACTORIES = torch.library.Library("_", "IMPL")
_FACTORIES.fallback(_dispatch, "PrivateUse1")
_OVERRIDES = torch.library.Library("aten", "IMPL")
for _each in (
    *(getattr(torch.ops.aten, name).default for name in ("_to_copy", "full", "ones", "zeros")),
    *(getattr(torch.ops.aten.arange, form) for form in ("default", "start", "start_step")),
    torch.ops.aten.scalar_tensor.default,
):
    _OVERRIDES.impl(_each, functools.partial(_dispatch, _each), "PrivateUse1")


def _interpret_triton():
    """Let Triton's interpreter take this device's tensors; each call is one launch."""
    from triton.runtime.interpreter import InterpretedFunction

    run = InterpretedFunction.run

    def counted(kernel, *arguments, **named):
        _note(f"triton::{kernel.fn.__name__}", 1, 0)
        return run(kernel, *_on_host(arguments), **named)

    InterpretedFunction.run = counted


if importlib.util.find_spec("triton"):
    os.environ["TRITON_INTERPRET"] = "1"
    _interpret_triton()
