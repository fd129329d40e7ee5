"""Every private torch API that the package uses. Check this file against each new torch."""

import contextlib
import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd import forward_ad
from torch.utils import _pytree

tree_flatten, tree_leaves = _pytree.tree_flatten, _pytree.tree_leaves
tree_map, tree_map_only = _pytree.tree_map, _pytree.tree_map_only
NATIVE_LIBRARY = torch._C.__file__
"""The file through which torch's OpenMP runtime can be reached."""
CHILDREN, BUFFERS, UNSAVED_BUFFERS = "_modules", "_buffers", "_non_persistent_buffers_set"
"""Keys of a module's pickled attributes."""


def is_intercepted() -> bool:
    """Whether a transform of `torch.func`, or a dispatch mode, is active."""
    return torch._C._are_functorch_transforms_active() or torch._C._len_torch_dispatch_stack() > 0


def in_forward_mode() -> bool:
    return forward_ad._current_level >= 0


def is_batched(tensor: Tensor) -> bool:
    """By `torch.vmap`, or by the older vmap of `autograd.grad(is_grads_batched=True)`."""
    functorch = torch._C._functorch
    return functorch.is_batchedtensor(tensor) or functorch.is_legacy_batchedtensor(tensor)


def on_host(tensor: Tensor) -> np.ndarray:
    """A tensor's values, also under `torch.func.grad` and `jvp`, whose wrappers have no storage."""
    functorch = torch._C._functorch
    while functorch.is_gradtrackingtensor(tensor):
        tensor = functorch.get_unwrapped(tensor)
    with torch._C._DisableFuncTorch():
        return tensor.detach().cpu().numpy()


@contextlib.contextmanager
def unobserved() -> Iterator[None]:
    """For plain arithmetic on the host's tensors, whatever transform or mode is active."""
    with (
        torch._C._DisableFuncTorch(),
        torch._C._DisableTorchDispatch(),
        torch._C.DisableTorchFunction(),
        torch.autocast("cpu", enabled=False),
    ):
        yield


def has_forward_hooks(module: nn.Module) -> bool:
    return bool(module._forward_hooks or module._forward_pre_hooks)


def with_parameters(module: nn.Module, values: dict[str, Tensor], prefix: str = "") -> nn.Module:
    """A copy on other tensors. `functional_call` would swap them under another thread's feet."""
    twin = copy.copy(module)
    own = {name: values[prefix + name] for name, _ in module.named_parameters(recurse=False)}
    parts = {n: with_parameters(m, values, f"{prefix}{n}.") for n, m in module.named_children()}
    vars(twin).update(_parameters=module._parameters | own, _modules=parts)
    return twin


class AdaptsToState(nn.Module):
    """A module that sees a state dict before it is loaded. A hook would enter its pickles."""

    def adapt_to_state(self, state: dict[str, Any], prefix: str) -> None:
        """May change the module, and the entries of `state` that start with `prefix`."""
        raise NotImplementedError

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        self.adapt_to_state(state, prefix)
        super()._load_from_state_dict(state, prefix, *rest)
