"""Input checks that every room shares. Each error names the cause and the cure."""

import math
import operator
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor


class NotFinite(ValueError):
    """A tensor holds NaN or infinite values."""


def no_gradient(name: str, value: Any) -> None:
    """Refuse a tensor whose gradient would be dropped without a word."""
    if isinstance(value, Tensor) and value.requires_grad and torch.is_grad_enabled():
        raise ValueError(f"{name} can have no gradient; pass {name}.detach()")


def store(options: Any, name: str, check: Any, **allowed: Any) -> None:
    """Keep a frozen dataclass's checked value, so that it holds plain Python numbers only."""
    if (value := getattr(options, name)) is not None:
        object.__setattr__(options, name, check(name, value, **allowed))


def whole(name: str, value: Any, least: int = 1) -> int:
    """Return `value` as an int of at least `least`."""
    try:
        result = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a whole number, but is {value!r}") from None
    if result < least:
        raise ValueError(f"{name} must be at least {least}, but is {result}")
    return result


def finite(name: str, value: Any) -> float:
    """Return `value` as a finite float."""
    no_gradient(name, value)
    try:
        result = float(value)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number, but is {value!r}") from None
    if not math.isfinite(result):
        raise ValueError(f"{name} must be finite, but is {result}")
    return result


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    """Return `value` as a finite float above zero, or at zero if that is allowed."""
    result = finite(name, value)
    if result < 0 or (result == 0 and not or_zero):
        wanted = "non-negative" if or_zero else "positive"
        raise ValueError(f"{name} must be {wanted}, but is {result}")
    return result


def by(size: Sequence[int]) -> str:
    return " x ".join(map(str, size))


def one_of(name: str, value: Any, choices: Collection[Any]) -> None:
    if value not in choices:
        raise ValueError(f"{name} is {value!r}; choose from {', '.join(map(repr, choices))}")


def real_tensor(name: str, value: Any, least: int = 2) -> Tensor:
    """Return a tensor of at least `least` dimensions in a floating dtype."""
    if not isinstance(value, Tensor):
        cure = f"pass torch.as_tensor({name})"
        if isinstance(value, list | tuple) and value and all(isinstance(v, Tensor) for v in value):
            shapes = ", ".join(dict.fromkeys(str(tuple(each.shape)) for each in value))
            cure = f"it holds the shapes {shapes}, so pad or crop to one, and torch.stack them"
        raise TypeError(f"{name} must be a tensor, but is a {type(value).__name__}; {cure}")
    if value.is_complex():
        raise TypeError(f"{name} is complex; pass its real and imaginary parts as a batch")
    if value.ndim < least:
        raise ValueError(f"{name} has shape {tuple(value.shape)}, but needs {least} dimensions")
    return value if value.is_floating_point() else value.to(torch.get_default_dtype())


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """Half precision is stored, never summed in."""
    return torch.float64 if dtype == torch.float64 else torch.float32


def trailing_shape(name: str, value: Tensor, shape: tuple[int, ...], meaning: str) -> None:
    if tuple(value.shape[-len(shape) :]) != shape:
        swapped = len(shape) == 2 and tuple(value.shape[-2:]) == shape[::-1]
        cure = f"pass {name}.mT" if swapped else f"it must end in {shape}"
        raise ValueError(f"{name} has shape {tuple(value.shape)}, but {meaning}; {cure}")


def all_finite(name: str, value: Tensor) -> None:
    value = value.detach()
    # The sum is the quick test; it can also overflow, so the count decides.
    if not math.isfinite(value.sum()) and (bad := int((~value.isfinite()).sum())):
        raise NotFinite(
            f"{name} holds {bad} NaN or infinite values; repair them, for example with "
            "torch.nan_to_num"
        )


def all_non_negative(name: str, value: Tensor) -> None:
    if value.is_meta:
        return
    all_finite(name, value)
    if value.numel() and (least := float(value.detach().min())) < 0:
        raise ValueError(f"{name} must be non-negative, but has the negative value {least:g}")


def _host_memory() -> int:
    import psutil

    total = int(psutil.virtual_memory().total)
    try:
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total


def memory_of(device: torch.device) -> int:
    """All of its bytes."""
    if device.type == "cuda" and torch.cuda.is_available():
        return torch.cuda.get_device_properties(device).total_memory
    if device.type == "mps" and torch.backends.mps.is_available():
        return torch.mps.recommended_max_memory()
    return _host_memory()


def fits_in_memory(what: str, size: float, device: torch.device, cure: str) -> None:
    """Refuse work of `size` bytes that the device could not hold even if it were empty."""
    if size >= 2**28 and device.type != "meta" and size > (total := memory_of(device)):
        raise MemoryError(
            f"{what} needs about {size / 2**30:,.1f} GB of memory, but {device} has "
            f"{total / 2**30:,.1f} GB; {cure}"
        )
