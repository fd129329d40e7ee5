"""`agtv doctor`: what runs on this machine, whether it is right, and how fast it is.

The report names no user, host or path, so it can be pasted in public.
"""

import functools
import importlib.metadata
import platform
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_agtv import checks, kernels, metrics, simulate
from torch_agtv.geometry import ConeBeam, ParallelBeam, ParallelBeam3D
from torch_agtv.graph import engines
from torch_agtv.kernels import plain, selftest
from torch_agtv.operators.radon import Radon
from torch_agtv.solver.module import AGTVReconstructor
from torch_agtv.solver.options import IterationOptions

_PACKAGES = (
    "torch-agtv torch numpy numba llvmlite triton faiss-cpu faiss-gpu faiss pytorch-wavelets"
)
_CHECKED_SIDE = 45  # several blocks and tiles, none of them full
_BYTES_A_PIXEL = 4000  # of the plain search, which needs the most
_SOLVED = 0.01, 0.25
"""How far an image and its gradient may be from the plain path's. Rounding decides whether a few
values are clipped, which alone moves the gradient by some percent."""
_CPU = torch.device("cpu")


def report(names: Sequence[str] | None, size: int) -> list[str]:
    """Print it, line by line in case the process dies; return what failed."""
    size, failures = checks.whole("size", size, least=selftest.TINY), []
    devices = [_device(name) for name in names or _present()]
    for device in (_CPU, *devices):
        what = f"timing the kernels at a size of {size}"
        checks.fits_in_memory(what, _BYTES_A_PIXEL * size**2, device, "lower --size")
    say = functools.partial(print, flush=True)
    say(*_setting(), sep="\n")
    for device in devices:
        backend = kernels.preferred(device)
        say(f"\n## {_described(device)}\n\nBack end: {backend}, and plain torch for the rest.")
        for title, columns, checks_made in (
            ("Kernel", "Back end | Error | ms | Plain, ms", _kernel_checks(backend, device, size)),
            ("Solve", "Search | Image, gradient | ms | Plain, CPU, ms", _solves(device, size)),
        ):
            say(f"\n| {title} | {columns} | Verdict |\n{'| --- ' * 6}|")
            for name, check in checks_made:
                try:
                    right, *cells = check()
                    verdict = "ok" if right else "WRONG"
                except Exception as error:
                    right, cells, verdict = False, [""] * 4, f"FAILED: {_briefly(error)}"
                failures += [f"{name} on {device}"] * (not right)
                say(f"| {' | '.join([name, *cells, verdict])} |")
    say(f"\nKernels were timed on two images of about {size} x {size}. Failures: {len(failures)}.")
    return failures


def _present() -> list[str]:
    gpus = [f"cuda:{i}" for i in range(torch.cuda.device_count())]
    return ["cpu", *gpus, *["mps"] * torch.backends.mps.is_available()]


def _device(name: str) -> torch.device:
    try:
        return torch.empty(1, device=name).device
    except (RuntimeError, AssertionError, ImportError):
        raise ValueError(f"there is no device {name!r}; choose from {_present()}") from None


def _setting() -> Iterator[str]:
    """Versions come from the metadata, since importing FAISS is unsafe on macOS."""
    versions = []
    for package in _PACKAGES.split():
        try:
            versions.append(f"{package} {importlib.metadata.version(package)}")
        except importlib.metadata.PackageNotFoundError:
            versions += ["no triton"] * (package == "triton")
    yield "# agtv doctor\n"
    yield f"- {platform.system()} {platform.machine()}, Python {platform.python_version()}"
    yield f"- {', '.join(versions)}"
    runtime = torch.version.cuda or torch.version.hip
    yield f"- torch's GPU runtime: {runtime}; GPUs found: {len(_present()) - 1}"


def _described(device: torch.device) -> str:
    if device.type == "cpu":
        return f"cpu: {torch.backends.cpu.get_cpu_capability()}, {torch.get_num_threads()} threads"
    if device.type != "cuda":
        return str(device)
    gpu = torch.cuda.get_device_properties(device)
    ones = torch.full((256, 256), 1 + 2**-15, device=device)
    tf32 = "on" if float((ones @ ones)[0, 0]) == 256 else "off"
    memory = f"{gpu.total_memory / 2**30:.0f} GB"
    return f"{device}: {gpu.name}, sm_{gpu.major}{gpu.minor}, {memory}, TF32 products {tf32}"


def _briefly(error: Exception) -> str:
    words = ("..." if "/" in each or "\\" in each else each for each in str(error).split())
    return f"{type(error).__name__}: {' '.join(words).replace('|', '')[-300:]}"


def _milliseconds(function: Callable[[], Any], device: torch.device) -> str:
    """The best of a few calls; the first may compile."""
    seconds: list[float] = []
    while len(seconds) < 2 or (len(seconds) < 20 and sum(seconds[1:]) < 0.1):
        torch.ones(1, device=device).cpu()  # waits for all that is queued
        began = time.perf_counter()
        function()
        torch.ones(1, device=device).cpu()
        seconds.append(time.perf_counter() - began)
    return f"{1e3 * min(seconds):.2f}"


def _kernel_checks(backend: str, device: torch.device, size: int) -> Iterator[tuple[str, Any]]:
    """Every kernel of the back end; on a GPU also the plain ones, against themselves on the CPU."""

    def check(name: str) -> tuple[Any, ...]:
        own, reference = kernels.find(name, backend, device), selftest.plain_kernel(name)
        error, share = selftest.compare(
            name, own or reference, device, torch.float32, _CHECKED_SIDE
        )
        given = next(selftest.arguments(name, device, torch.float32, size))
        with torch.no_grad():
            times = [
                _milliseconds(functools.partial(each, *given), device) if each else ""
                for each in (own, reference if own is not reference else None)
            ]
        found = f"{error:.0e}" + f", {share:.2%} of indices" * (share > 0)
        return selftest.agrees(error, share), backend if own else "torch", found, *times

    for name in sorted([*plain.__all__, *(f"{each}_backward" for each in selftest.DIFFERENTIATED)]):
        try:
            used = kernels.find(name, backend, device) is not None
        except Exception:  # the check will say why
            used = True
        if used or (device != _CPU and name in plain.__all__):
            yield name, functools.partial(check, name)


def _solves(device: torch.device, size: int) -> Iterator[tuple[str, Any]]:
    side = min(max(size // 2, 16), 128)
    flat, short = simulate.torso(side), max(side // 3, 12)
    deep = simulate.torso(short) * torch.linspace(0.5, 1, 8).view(-1, 1, 1)
    cone = ConeBeam(deep.shape, 20, source_distance=3 * short, det_distance=short)
    for name, geometry, truth, build in (
        ("slice", ParallelBeam(side, 30), flat, AGTVReconstructor),
        ("pretrained", ParallelBeam(side, 30), flat, AGTVReconstructor.pretrained),
        ("volume", ParallelBeam3D(deep.shape, 20), deep, AGTVReconstructor),
        ("cone", cone, deep, AGTVReconstructor),
    ):
        yield name, functools.partial(_solve, build, geometry, truth, device)


def _solve(build: Any, geometry: Any, truth: Tensor, device: torch.device) -> tuple[Any, ...]:
    """Forward and backward, beside the plain path on the CPU."""
    sinogram = simulate.gaussian_noise(Radon(geometry, "torch")(truth), 0.03)
    results, times = [], []
    for backend, place in (("auto", device), ("torch", _CPU)):
        model = build(Radon(geometry, backend), iterations=IterationOptions(outer=2, inner=5))
        model, given = model.to(place), sinogram.to(place).detach().requires_grad_()
        image = model(given)
        (gradient,) = torch.autograd.grad(image.square().sum(), given)
        results.append([each.detach().cpu().view(1, -1) for each in (image, gradient)])
        times.append(_milliseconds(functools.partial(model, given.detach()), place))
    errors = [float(metrics.relative_error(*pair)) for pair in zip(*results, strict=True)]
    right = all(error <= most for error, most in zip(errors, _SOLVED, strict=True))
    search = "FAISS" if engines.choose("auto", device) is engines.search_faiss else "own"
    return right, search, ", ".join(f"{each:.0e}" for each in errors), *times
