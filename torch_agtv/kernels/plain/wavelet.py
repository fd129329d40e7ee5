"""The periodised wavelet transform, tap by tap.

A convolution would be shorter, but cuDNN rounds its inputs to TF32 unless a global flag forbids it,
and the transform would then be orthonormal to only three digits.
"""

import functools

import torch
from torch import Tensor

from torch_agtv.kernels import bands


def _wrapped(values: Tensor, axis: int, before: int, after: int) -> Tensor:
    """With margins that continue it periodically."""
    if not before + after:
        return values
    ends = values.narrow(axis, values.shape[axis] - before, before), values.narrow(axis, 0, after)
    return torch.cat([ends[0], values, ends[1]], axis)


def _sum_of_products(out: Tensor, pairs: list[tuple[Tensor, Tensor]]) -> None:
    torch.mul(*pairs[0], out=out)
    for values, weights in pairs[1:]:
        out.addcmul_(values, weights)


def _level(band: Tensor, out: Tensor, filters: Tensor, axis: int, inverse: bool) -> None:
    """See `bands.Level`. The last axis of every term is (low, high), or (even, odd)."""
    (half, spare), reach = divmod(band.shape[axis], 2), filters.shape[1] // 2 - 1
    fine, coarse = (out, band) if inverse else (band, out)
    halves, even = coarse.unfold(axis, half, half + spare), fine.narrow(axis, 0, 2 * half)
    halves = halves.transpose(axis, -1)
    if spare:
        source, target = (half, -1) if inverse else (-1, half)
        out.select(axis, target).copy_(band.select(axis, source))
    if not inverse:
        taps = _wrapped(even, axis, reach, reach).unfold(axis, filters.shape[1], 2).split(1, -1)
        _sum_of_products(halves, list(zip(taps, filters.unbind(1), strict=True)))
        return
    delays = _wrapped(halves, axis, reach, 0)
    terms = [
        (delays.narrow(axis, reach - delay, half).narrow(-1, side, 1), weights)
        for side, each in enumerate(filters)
        for delay, weights in enumerate(each.split(2))
    ]
    _sum_of_products(even.unflatten(axis, (half, 2)).movedim(axis + 1, -1), terms)
    if reach:
        even.copy_(even.roll(-reach, axis))


wavelet = volume_wavelet = functools.partial(bands.transform, _level)
