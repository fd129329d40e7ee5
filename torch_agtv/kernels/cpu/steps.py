"""The pieces of an iteration on a large sample, in one pass each. `plain.steps` has the formulas.

They have no derivative of their own. What is small, or has options of the rarer kinds, is left to
the plain ones.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_agtv.kernels import threads, workspace
from torch_agtv.kernels.cpu import simd
from torch_agtv.kernels.cpu.compiler import array, bare_kernel
from torch_agtv.kernels.cpu.simd import LANES
from torch_agtv.kernels.cpu.simd import load_some as load
from torch_agtv.kernels.cpu.simd import store_some as store
from torch_agtv.kernels.plain import steps as plain


@bare_kernel
def _primal(given: Any, out: Any, numbers: np.ndarray, start: int, stop: int) -> None:
    (primal, step, adjoint), lowest, relax = given, numbers[0], numbers[1]
    for i in range(start, stop, LANES):
        n = stop - i
        old = load(primal, i, n)
        image = old - load(step, i, n) * load(adjoint, i, n)
        image = simd.maximum(simd.splat(image, lowest), image)  # which keeps a NaN
        store(out[0], i, n, image)
        store(out[1], i, n, image + (image - old))
        store(out[2], i, n, old + (image - old) * relax)


@bare_kernel
def _slack(given: Any, out: Any, numbers: np.ndarray, start: int, stop: int) -> None:
    (slack, rays, decay, projected, data), step, relax = given, numbers[0], numbers[1]
    for i in range(start, stop, LANES):
        n = stop - i
        old = load(slack, i, n)
        new = (old + load(rays, i, n) * step) * load(decay, i, n)
        store(out[0], i, n, load(projected, i, n) - load(data, i, n) - (new + (new - old)))
        store(out[1], i, n, old + (new - old) * relax)


@bare_kernel
def _clipped(given: Any, out: Any, numbers: np.ndarray, start: int, stop: int) -> None:
    (dual, slopes), step, bound, relax = given, numbers[0], numbers[1], numbers[2]
    for i in range(start, stop, LANES):
        old = load(dual, i, stop - i)
        new = simd.minimum(simd.maximum(old + load(slopes, i, stop - i) * step, -bound), bound)
        store(out[0], i, stop - i, old + (new - old) * relax)


@bare_kernel
def _sum(given: Any, out: Any, numbers: np.ndarray, start: int, stop: int) -> None:
    for i in range(start, stop, LANES):
        n = stop - i
        first, second = load(given[0], i, n) + load(given[1], i, n), load(given[2], i, n)
        store(out[0], i, n, first + (second + load(given[3], i, n)))


def _serves(*tensors: Any) -> bool:
    alike = all(each is not None and each.shape == tensors[0].shape for each in tensors)
    return alike and workspace.is_large(tensors[0])


def _run(function: Callable[..., None], given: Any, out: Any, *numbers: Any) -> tuple[Tensor, ...]:
    """`out` has tensors to overwrite, or None. Each of `numbers` may have one for each sample."""
    sources = [array(each).reshape(len(each), -1) for each in given]
    (count, length), kind = sources[0].shape, sources[0].dtype
    results = tuple(
        torch.from_numpy(workspace.empty(given[0].shape, kind))
        if each is None or not each.is_contiguous()
        else each
        for each in out
    )
    targets, table = (
        [array(each).reshape(count, -1) for each in results],
        np.empty((count, 3), kind),
    )
    for i, each in enumerate(numbers):
        table[:, i] = array(each).ravel() if isinstance(each, Tensor) else each

    def task(i: int, start: int, stop: int) -> None:
        function(tuple(v[i] for v in sources), tuple(v[i] for v in targets), table[i], start, stop)

    threads.run_ranges(task, count, length, count * length * len(given))
    return results


def primal_step(primal: Tensor, step: Tensor, adjoint: Tensor, *rest: Any) -> tuple[Tensor, ...]:
    *bounds, nonnegative, relax = rest
    if any(each is not None for each in bounds) or not _serves(primal, step, adjoint):
        return plain.primal_step(primal, step, adjoint, *rest)
    return _run(
        _primal,
        (primal, step, adjoint),
        (None, adjoint, primal),
        0 if nonnegative else -np.inf,
        relax,
    )


def slack_step(slack: Tensor, step: Tensor, *rest: Any) -> tuple[Tensor, ...]:
    *others, relax = rest
    if step.numel() > len(slack) or not _serves(slack, *others):
        return plain.slack_step(slack, step, *rest)
    return _run(_slack, (slack, *others), (None, slack), step, relax)


def wavelet_step(wavelet: Any, image: Tensor, dual: Tensor, *rest: Any) -> tuple[Tensor, Tensor]:
    if not _serves(image, dual):
        return plain.wavelet_step(wavelet, image, dual, *rest)
    (dual,) = _run(_clipped, (dual, wavelet(image)), [dual], *rest)
    return dual, wavelet.adjoint(dual)


def summed(*terms: Any) -> Tensor:
    return _run(_sum, terms, terms[:1])[0] if _serves(*terms) else plain.summed(*terms)
