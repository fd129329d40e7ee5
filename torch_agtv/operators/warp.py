"""Resampling of images and volumes: along a flow, or onto another grid."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

_NEGLIGIBLE = 1e-6  # a smaller weight would only make products denormal, and slow


class Warp(NamedTuple):
    """Takes each image's values at p + flow(p), by cubic interpolation along one axis at a time."""

    places: tuple[Tensor, ...]  # for each axis, the pixel before each new place: (B, *size)
    weights: tuple[Tensor, ...]  # of the four pixels around that place: (4, B, *size)

    @classmethod
    def by(cls, flow: Tensor) -> "Warp":
        """`flow` is (B, axes, *size), in pixels. Places outside the image move to its edge."""
        places, weights = [], []
        for axis, shift in enumerate(flow.unbind(1), 1):
            last = shift.shape[axis] - 1
            own = torch.arange(last + 1, device=flow.device)
            at = (shift + own.view(-1, *[1] * (shift.ndim - 1 - axis))).clamp(0, last)
            t = at - (whole := at.floor())
            both = t * (u := 1 - t)
            inner = u + both * (1 - 1.5 * t), t + both * (1 - 1.5 * u)  # Catmull and Rom's spline
            taps = torch.stack(
                [both * u * (whole > 0) / -2, *inner, both * t * (whole < last - 1) / -2]
            )
            places.append(whole.long())
            weights.append(taps / taps.sum(0))
        return cls(tuple(places), tuple(weights))

    def __call__(self, images: Tensor) -> Tensor:
        for axis, (places, weights) in enumerate(zip(*self, strict=True), 1):
            first, *others = (
                each.gather(axis, places) for each in _taps(_padded(images, axis), axis)
            )
            images = first * weights[0]
            for values, weight in zip(others, weights[1:], strict=True):
                images = images.addcmul(values, weight)
        return images

    def adjoint(self, images: Tensor) -> Tensor:
        for axis, (places, weights) in reversed(list(enumerate(zip(*self, strict=True), 1))):
            side, sums = images.shape[axis], _padded(torch.zeros_like(images), axis)
            for tap, weight in enumerate(weights):
                sums.narrow(axis, tap, side).scatter_add_(axis, places, images * weight)
            images = sums.narrow(axis, 1, side)
        return images.contiguous()


def _padded(images: Tensor, axis: int) -> Tensor:
    return functional.pad(images, [0, 0] * (images.ndim - 1 - axis) + [1, 2])


def _taps(padded: Tensor, axis: int) -> list[Tensor]:
    return [padded.narrow(axis, tap, padded.shape[axis] - 3) for tap in range(4)]


def resampled(values: Tensor, size: Sequence[int], blur: float) -> Tensor:
    """The last axes on a grid of `size`, by a Gaussian of `blur` pixels of the coarser grid."""
    for side in size:
        values = values.movedim(-len(size), -1)
        old, new = ((torch.arange(n).to(values) + 0.5) / n for n in (values.shape[-1], side))
        distances = (old[:, None] - new) * (min(len(old), side) / blur)
        weights = (distances.square() / -2).softmax(0)
        values = values @ functional.threshold(weights, _NEGLIGIBLE, 0)
    return values
