"""Arithmetic only, one folder per back end. `find` is the one place that picks among them."""

import functools
import importlib
import importlib.util
from collections.abc import Callable
from types import ModuleType
from typing import Any

import torch

from torch_agtv import checks
from torch_agtv.geometry import AnyGeometry
from torch_agtv.warnings import PerformanceWarning, warn

_FOLDERS = {"numba": "cpu", "torch": "plain", "triton": "triton", "torch_radon": "torch_radon"}
BACKENDS = ("auto", *_FOLDERS)
"""Of the projector."""
WAVELET_BACKENDS = ("auto", "numba", "torch", "triton", "pytorch_wavelets")
_warned: set[torch.device] = set()


def _load(backend: str) -> ModuleType:
    return importlib.import_module(f"{__name__}.{_FOLDERS.get(backend, backend)}")


def require(backend: str, geometry: AnyGeometry) -> None:
    """Say at once if a back end that was asked for by name cannot serve."""
    checks.one_of("backend", backend, BACKENDS)
    if backend == "torch_radon":
        _load(backend).require(geometry)
    if backend == "triton" and importlib.util.find_spec("triton") is None:
        raise ImportError("backend='triton' needs Triton: pip install triton, or use 'auto'")


def preferred(device: torch.device) -> str:
    """The back end that "auto" tries first."""
    if device.type == "cpu":
        return "numba"
    return "triton" if device.type == "cuda" and importlib.util.find_spec("triton") else "torch"


@functools.cache
def _checked(name: str, device: torch.device) -> Callable[..., Any] | None:
    """Triton's kernel, if it builds here and agrees with the plain one on a tiny problem."""
    try:
        if own := getattr(_load("triton"), name, None):
            importlib.import_module(f"{__name__}.selftest").require(name, own, device)
    except Exception as error:
        if device not in _warned:  # without a C compiler, every kernel fails
            _warned.add(device)
            warn(
                f"the Triton kernel {name} failed its check on {device} ({error!r}); the slower "
                "plain torch path stands in for each that fails. `agtv doctor` lists them, and "
                "backend='torch' skips the checks",
                PerformanceWarning,
                stacklevel=2,
            )
        return None
    return own


@functools.cache
def find(name: str, backend: str, device: torch.device) -> Callable[..., Any] | None:
    """The back end's own kernel `name` for tensors on `device`, if it has one."""
    if backend == "auto" and (backend := preferred(device)) == "triton":
        return _checked(name, device)
    if backend == "numba" and device.type != "cpu":
        raise ValueError(f"backend='numba' takes CPU tensors, but got {device}; use 'auto'")
    return getattr(_load(backend), name, None)


def kernel(name: str, backend: str, device: torch.device) -> Callable[..., Any]:
    """As `find`, with the plain kernel standing in for a missing one."""
    return find(name, backend, device) or getattr(_load("torch"), name)
