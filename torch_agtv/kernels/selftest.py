"""Checks a kernel, on its device, against the plain one on the CPU."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from torch_agtv.kernels import plain
from torch_agtv.kernels.cases import Cases

Kernel = Callable[..., Any]
TINY = 9
"""A side at which a check costs only its compilation."""
DIFFERENTIATED = ("degrees", "distances", "dual_step", "rows", "scaled_dual_step")
"""The kernels for which some back end has a `_backward` one."""
_TOLERANCE = 1e-4  # TF32 is off by more
_TIES = 0.01  # the share of indices that may differ, since rounding decides between close ones
_CPU = torch.device("cpu")


def _tensors(values: Any) -> list[Tensor]:
    return [values] if isinstance(values, Tensor) else [v for v in values if isinstance(v, Tensor)]


def _copied(arguments: Any) -> list[Any]:
    """Since a kernel may use up its arguments."""
    return [each.clone() if isinstance(each, Tensor) else each for each in arguments]


def plain_kernel(name: str) -> Kernel:
    """For a backward kernel, autograd through the plain forward one; its seeds come last."""
    if not name.endswith("_backward"):
        return getattr(plain, name)
    forward = getattr(plain, name.removesuffix("_backward"))

    def backward(*arguments: Any) -> tuple[Tensor, ...]:
        count = 1 + ("dual_step" in name)
        given = _copied(arguments[:-count])
        free = [each.requires_grad_() for each in _tensors(given)]
        with torch.enable_grad():
            return torch.autograd.grad(forward(*given), free, arguments[-count:])

    return backward


def arguments(name: str, device: torch.device, dtype: torch.dtype, side: int) -> Iterator[Any]:
    cases, forward = Cases(device, dtype, side), name.removesuffix("_backward")
    for given in getattr(cases, forward)():
        made = () if forward == name else getattr(plain, forward)(*_copied(given))
        yield *given, *(cases.random(*each.shape) for each in _tensors(made))


def _results(kernel: Kernel, given: Any) -> list[Tensor]:
    """One that returns nothing has changed its last argument."""
    given = _copied(given)
    made = kernel(*given)
    return [each.cpu() for each in _tensors(given[-1] if made is None else made)]


def compare(
    name: str, kernel: Kernel, device: torch.device, dtype: torch.dtype, side: int = TINY
) -> tuple[float, float]:
    """The largest relative error of its values, and the largest share of differing indices."""
    errors, shares = [torch.zeros((), device=_CPU)], [0.0]
    with torch.inference_mode(False), torch.no_grad(), torch.autocast("cpu", enabled=False):
        for pair in zip(*(arguments(name, d, dtype, side) for d in (device, _CPU)), strict=True):
            results = map(_results, (kernel, plain_kernel(name)), pair)
            for got, expected in zip(*results, strict=True):
                if got.shape != expected.shape:
                    raise AssertionError(f"{name} gives shape {got.shape}, not {expected.shape}")
                if expected.is_floating_point():
                    errors.append((got - expected).norm() / expected.norm())
                else:
                    shares.append(float((got != expected).float().mean()))
    return float(torch.stack(errors).max()), max(shares)


def agrees(error: float, share: float) -> bool:
    return error <= _TOLERANCE and share <= _TIES


def require(name: str, kernel: Kernel, device: torch.device) -> None:
    error, share = compare(name, kernel, device, torch.float32)
    if not agrees(error, share):
        raise AssertionError(f"{name} is off by {error:.1e}, and in {share:.1%} of its indices")
