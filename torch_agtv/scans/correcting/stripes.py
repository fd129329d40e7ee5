"""Each pixel's offset, from its own row alone, for stripes that a coarse copy cannot show.

The views are averaged in sectors. What a pixel adds bends every sector's profile alike, while the
object's features move on from one sector to the next. The offsets are the Wiener estimate from that
common curvature, which is trusted at each bin as far as the sectors agree.
"""

from collections.abc import Iterable

import torch
from torch import Tensor
from torch.nn import functional

from torch_agtv.fitting.calibration.joint import conjugate_gradients
from torch_agtv.fitting.terms.rings import concentric, stripe_variances
from torch_agtv.solver.automatic.noise import local_mean

_SECTORS = 24
_VARIANCE_OF_A_MEDIAN = 3.5  # over that of a mean, times the squared median absolute deviation
_REFITS, _ITERATIONS = 3, 60
_LEAST_BINS = 16
_TAPS_SQUARED = 6  # of a second difference
_LEAST_DOUBT = 1e-4  # of the mean square, which keeps noise-free rows well conditioned
_SURELY = 2.0  # a whole band keeps its stripes for one concentric bin, so that must be plain
_TINY = 1e-30


def _curvatures(sinograms: Tensor) -> Tensor:
    """(rows, views in the order of their angles, bins) to (rows, sectors, bins - 2)."""
    sectors = sinograms.tensor_split(min(_SECTORS, sinograms.shape[1]), 1)
    return torch.stack([each.mean(1) for each in sectors], 1).double().diff(2)


def _spread_back(curvatures: Tensor) -> Tensor:
    return functional.pad(curvatures, (2, 2)).diff(2)


def _wiener(curvatures: Tensor, weights: Tensor, prior: Tensor) -> Tensor:
    """The offsets that have these curvatures, as far as their `prior` variances allow."""
    diagonal = _TAPS_SQUARED * local_mean(functional.pad(weights, (1, 1))) + 1 / prior
    return conjugate_gradients(
        lambda each: _spread_back(weights * each.diff(2)) + each / prior,
        lambda each: each / diagonal,
        _spread_back(weights * curvatures),
        _ITERATIONS,
    )


def _are_concentric(common: Tensor, axes: Iterable[float], margin: float = 1.0) -> Tensor:
    pairs = zip(common, axes, strict=True)
    return torch.stack([concentric(row, row.new_tensor([axis - 1]), margin) for row, axis in pairs])


def concentric_bins(sinograms: Tensor, axes: Iterable[float]) -> Tensor:
    """(rows, bins): where a row shows something that is concentric about its axis's bin."""
    if sinograms.shape[2] < _LEAST_BINS:
        return torch.zeros_like(sinograms[:, 0]) > 0
    common = _curvatures(sinograms).quantile(0.5, 1, keepdim=True)
    return functional.pad(_are_concentric(common, axes, _SURELY)[:, 0], (1, 1))


def offsets(sinograms: Tensor, axis: float) -> tuple[Tensor, Tensor]:
    """(rows, 1, bins); and which bins are left alone, being concentric about the `axis`'s bin."""
    if sinograms.shape[2] < _LEAST_BINS:
        none = torch.zeros_like(sinograms[:, :1])
        return none, none[:, 0] > 0
    curvatures = _curvatures(sinograms)
    common = curvatures.quantile(0.5, 1, keepdim=True)
    spread = (curvatures - common).abs().quantile(0.5, 1, keepdim=True).square()
    variances = _VARIANCE_OF_A_MEDIAN * local_mean(spread) / curvatures.shape[1]
    variances += _LEAST_DOUBT * common.square().mean(2, keepdim=True) + _TINY
    is_real = _are_concentric(common, [axis] * len(common))
    weights = (local_mean(is_real.double()) == 0) / variances
    prior = ((weights > 0) * common.square()).mean(2, keepdim=True) / _TAPS_SQUARED + _TINY
    for _ in range(_REFITS):
        found = _wiener(common, weights, prior)
        prior = stripe_variances(found) + _TINY
    return found.to(sinograms), functional.pad(is_real[:, 0], (1, 1))


def held_out_gain(sinograms: Tensor, axis: float) -> float:
    """The share of the roughness of alternate sectors that the other views' offsets remove."""
    count = sinograms.shape[1]
    is_held_out = torch.arange(count) * min(_SECTORS, count) // count % 2 == 1
    found, rest = offsets(sinograms[:, ~is_held_out], axis)[0], sinograms[:, is_held_out]
    before, after = (float(each.mean(1).diff(2).abs().mean()) for each in (rest, rest - found))
    return 1 - after / before if before else 0.0
