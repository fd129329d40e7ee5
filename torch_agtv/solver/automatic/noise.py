"""Each ray's noise, fitted from the sinogram itself, smoothly enough to differentiate."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

_KNOTS = 6
_REFITS = 4
_OUTLIER = 9.0  # a squared difference this many times the variance counts half
_GAUSSIAN_GAIN = 1.1062  # what that down-weighting costs Gaussian noise, undone
_PRIOR_RAYS = 30.0
_TINY = 1e-12


def total(values: Tensor) -> Tensor:
    """Each sample's sum. Axis by axis, so that its order does not depend on the threads."""
    for axis in range(values.ndim - 1, 0, -1):
        values = values.sum(axis, keepdim=True)
    return values


def _stencil(rows: Tensor, taps: tuple[float, ...]) -> Tensor:
    length = rows.shape[-1] - len(taps) + 1
    result = taps[0] * rows[..., :length]
    for i, tap in enumerate(taps[1:], 1):
        result = result.add(rows[..., i : i + length], alpha=tap)
    return result


def local_mean(sinograms: Tensor) -> Tensor:
    padded = torch.nn.functional.pad(sinograms, (2, 2), mode="replicate")
    return _stencil(padded, (0.2,) * 5)


def ray_variances(sinograms: Tensor, weights: Tensor | None) -> Tensor:
    """The variance of a ray of unit weight, as a function of its value: (B, views, bins).

    Fourth differences along the detector remove the object, except at its edges, which a robust
    mean leaves out. That mean is taken around a few values and interpolated between them.
    """
    if sinograms.shape[-1] < 5:
        return torch.full_like(sinograms, _TINY)
    squares = _stencil(sinograms, (1, -4, 6, -4, 1)).square() / 70
    valid = torch.ones_like(squares)
    if weights is not None:
        valid = (_stencil((weights == 0).to(squares.dtype), (1,) * 5) == 0).to(squares.dtype)
        squares = squares * weights[..., 2:-2]
    level = local_mean(sinograms)
    low, high = level.amin((1, 2), keepdim=True), level.amax((1, 2), keepdim=True)
    place = (level - low) / (high - low + 1e-6) * (_KNOTS - 1)
    knots = torch.arange(_KNOTS, device=place.device, dtype=place.dtype).view(-1, 1, 1, 1)
    basis = (1 - (place - knots).abs()).relu()
    inner = basis[..., 2:-2]

    def mean(values: Tensor, trust: Tensor) -> Tensor:
        sums, count = (
            (inner * each).sum(3, keepdim=True).sum(2, keepdim=True)
            for each in (trust * values, trust)
        )
        overall = sums.sum(0) / (count.sum(0) + 1e-6)
        return (sums + _PRIOR_RAYS * overall) / (count + _PRIOR_RAYS)

    variances = mean((squares + _TINY).sqrt(), valid).square() * math.pi / 2
    for _ in range(_REFITS):
        ratio = squares / (_OUTLIER * (variances * inner).sum(0) + _TINY)
        variances = _GAUSSIAN_GAIN * mean(squares, valid / (1 + ratio.clamp(max=1e6).square()))
    return (variances * basis).sum(0) + _TINY


def view_drift(sinograms: Tensor, variances: Tensor, order: Sequence[int]) -> Tensor:
    """How rough each view's total is along `order`, over what white noise would make it.

    The total changes smoothly with the angle, if at all. Flicker and correlated noise, which
    differences along the detector miss, show here.
    """
    if len(order) < 5:
        return torch.ones_like(sinograms[:, :1, :1])
    roughness = _stencil(sinograms.sum(2)[:, list(order)], (1, -4, 6, -4, 1)).square().mean(1) / 70
    return (roughness / variances.sum(2).mean(1) + 1e-2).sqrt().view(-1, 1, 1)


def fill_masked(sinograms: Tensor, known: Tensor) -> Tensor:
    """Interpolate the rays that are not `known` along the detector, or else across the views."""
    filled = _interpolate(torch.where(known, sinograms, 0), known)
    return _interpolate(filled.mT, known.any(2, keepdim=True).expand_as(known).mT).mT


def _interpolate(rows: Tensor, known: Tensor) -> Tensor:
    length = rows.shape[-1]
    place = torch.arange(length, device=rows.device)
    left = torch.where(known, place, -1).cummax(-1).values
    right = torch.where(known, place, length).flip(-1).cummin(-1).values.flip(-1)
    left, right = torch.where(left < 0, right, left), torch.where(right == length, left, right)
    left, right = left.clamp(0, length - 1), right.clamp(0, length - 1)
    share = (place - left).to(rows.dtype) / (right - left).clamp(min=1)
    return rows.gather(-1, left).lerp(rows.gather(-1, right), share * (right > left))
