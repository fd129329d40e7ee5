"""The fused dual step on a neighbour table, and its derivative. `plain.dual_step` is the formula.

Pixels go in blocks, so that only the gather and the scatter are scalar loops.
"""

import numpy as np
import torch
from torch import Tensor

from torch_agtv.kernels.cpu.compiler import array, kernel
from torch_agtv.kernels.cpu.scatter import scatter
from torch_agtv.kernels.table import Table

_BLOCK = 512


@kernel
def _differences(values: np.ndarray, index: np.ndarray, first: int, out: np.ndarray) -> None:
    own = values[first:]
    for i in range(len(index)):
        out[i] = values[index[i]] - own[i]


@kernel
def _spread(flow: np.ndarray, index: np.ndarray, first: int, total: np.ndarray) -> None:
    """The transpose of `_differences`, added to `total`."""
    own = total[first:]
    for i in range(len(index)):
        own[i] -= flow[i]
    for i in range(len(index)):
        total[index[i]] += flow[i]


@kernel
def _ascend(
    image: np.ndarray,
    dual: np.ndarray,
    index: np.ndarray,
    gain: np.ndarray,
    a: int,
    b: int,
    change: np.ndarray,
    moved: np.ndarray,
    squares: np.ndarray,
) -> None:
    squares[:] = 0
    for k in range(len(index)):
        d, t, u, c = change[k], moved[k], dual[k, a:b], gain[k, a:b]
        _differences(image, index[k, a:b], a, d)
        for i in range(b - a):
            t[i] = u[i] + c[i] * d[i]
            squares[i] += t[i] * t[i]


@kernel
def _forward(
    image: np.ndarray,
    dual: np.ndarray,
    index: np.ndarray,
    gain: np.ndarray,
    radius: np.ndarray,
    relax: float,
    grouped: bool,
    start: int,
    stop: int,
    out: np.ndarray,
    pull: np.ndarray,
) -> None:
    moved = np.empty((len(index), _BLOCK), image.dtype)
    change, shrink = np.empty_like(moved), np.empty(_BLOCK, image.dtype)
    one = image.dtype.type(1)
    for a in range(start, stop, _BLOCK):
        b = min(a + _BLOCK, stop)
        r = radius[a:b]
        _ascend(image, dual, index, gain, a, b, change, moved, shrink)
        for i in range(b - a):
            norm = np.sqrt(shrink[i])
            shrink[i] = r[i] / norm if norm > r[i] else one
        for k in range(len(index)):
            t, u, c, new = moved[k], dual[k, a:b], gain[k, a:b], out[k, a:b]
            for i in range(b - a):
                inside = t[i] * shrink[i] if grouped else min(max(t[i], -r[i]), r[i])
                t[i] = u[i] + relax * (inside - u[i])
            for i in range(b - a):
                new[i] = t[i]
                t[i] *= c[i]
            _spread(t, index[k, a:b], a, pull)


@kernel
def _backward(
    image: np.ndarray,
    dual: np.ndarray,
    index: np.ndarray,
    gain: np.ndarray,
    radius: np.ndarray,
    relax: float,
    grouped: bool,
    d_out: np.ndarray,
    d_pull: np.ndarray,
    start: int,
    stop: int,
    d_dual: np.ndarray,
    d_gain: np.ndarray,
    d_radius: np.ndarray,
    d_image: np.ndarray,
) -> None:
    moved = np.empty((len(index), _BLOCK), image.dtype)
    change, seed, echo = np.empty_like(moved), np.empty_like(moved), np.empty_like(moved)
    shrink, along = np.empty(_BLOCK, image.dtype), np.empty(_BLOCK, image.dtype)
    zero, one = image.dtype.type(0), image.dtype.type(1)
    for a in range(start, stop, _BLOCK):
        b = min(a + _BLOCK, stop)
        r, d_r = radius[a:b], d_radius[a:b]
        _ascend(image, dual, index, gain, a, b, change, moved, shrink)
        along[:] = 0
        for k in range(len(index)):
            e, g, t, c, given = echo[k], seed[k], moved[k], gain[k, a:b], d_out[k, a:b]
            _differences(d_pull, index[k, a:b], a, e)
            for i in range(b - a):
                g[i] = given[i] + c[i] * e[i]
                along[i] += relax * g[i] * t[i]
        for i in range(b - a):
            norm = np.sqrt(shrink[i])
            inverse = one / norm if grouped and norm > r[i] else zero
            shrink[i] = r[i] * inverse if inverse > 0 else one
            d_r[i] = along[i] * inverse
            along[i] = d_r[i] * shrink[i] * inverse
        for k in range(len(index)):
            e, g, t, d = echo[k], seed[k], moved[k], change[k]
            u, c, d_u, d_c = dual[k, a:b], gain[k, a:b], d_dual[k, a:b], d_gain[k, a:b]
            if grouped:
                for i in range(b - a):
                    e[i] *= u[i] + relax * (t[i] * shrink[i] - u[i])
                    t[i] = relax * g[i] * shrink[i] - along[i] * t[i]
            else:
                for i in range(b - a):
                    e[i] *= u[i] + relax * (min(max(t[i], -r[i]), r[i]) - u[i])
                    free, push = abs(t[i]) <= r[i], relax * g[i]
                    d_r[i] += zero if free else push if t[i] > 0 else -push
                    t[i] = push if free else zero
            for i in range(b - a):
                d_u[i] = (one - relax) * g[i] + t[i]
            for i in range(b - a):
                d_c[i] = e[i] + t[i] * d[i]
                t[i] *= c[i]
            _spread(t, index[k, a:b], a, d_image)


def _operands(
    table: Table, image: Tensor, dual: Tensor, gain: Tensor, radius: Tensor
) -> list[np.ndarray]:
    # Unsigned indices spare numba its test for negative ones.
    index = array(table.index).view(np.uint32)
    return [array(image), array(dual), index, array(gain), array(radius)]


def dual_step(
    table: Table,
    image: Tensor,
    dual: Tensor,
    gain: Tensor,
    radius: Tensor,
    relax: float,
    grouped: bool,
    reuse: bool = False,
) -> tuple[Tensor, Tensor]:
    """See `plain.dual_step`. With `reuse`, the result may overwrite `dual`."""
    operands = _operands(table, image, dual, gain, radius)
    out = operands[1] if reuse else np.empty_like(operands[1])
    rate = out.dtype.type(relax)

    def task(i: int, start: int, stop: int, pull: np.ndarray) -> None:
        _forward(*(each[i] for each in operands), rate, grouped, start, stop, out[i], pull)

    pull = scatter(task, operands[0], 8 * out.size)
    return torch.from_numpy(out), pull


def dual_step_backward(
    table: Table,
    image: Tensor,
    dual: Tensor,
    gain: Tensor,
    radius: Tensor,
    relax: float,
    grouped: bool,
    d_out: Tensor,
    d_pull: Tensor,
) -> tuple[Tensor, ...]:
    """The gradients of `image`, `dual`, `gain` and `radius`."""
    operands = _operands(table, image, dual, gain, radius)
    seeds = array(d_out), array(d_pull)
    results = [torch.empty(each.shape, dtype=each.dtype) for each in (dual, gain, radius)]
    outs = [each.numpy() for each in results]
    rate = outs[0].dtype.type(relax)

    def task(i: int, start: int, stop: int, d_image: np.ndarray) -> None:
        given, wanted = (each[i] for each in seeds), (each[i] for each in outs)
        inputs = (each[i] for each in operands)
        _backward(*inputs, rate, grouped, *given, start, stop, *wanted, d_image)

    return scatter(task, operands[0], 16 * outs[0].size), *results
