"""What the automatic choices know of a scan: five numbers, and a weight for each ray."""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torch_agtv.solver.automatic.noise import (
    fill_masked,
    local_mean,
    ray_variances,
    total,
    view_drift,
)
from torch_agtv.solver.system import System

_COARSE_SIDE = 32
_LEAST_VARIANCE = 0.1  # of the typical ray's, so that noise-free air does not outweigh the object


class Levels(NamedTuple):
    """Tensors with the batch's shape, or scalars that hold for every sample."""

    contrast: Tensor
    """A typical value inside the object, times the pixel size: what one pixel adds to a ray."""
    noise: Tensor
    """The standard deviation of a typical ray through the object."""
    extent: Tensor
    """The square root of the object's area, in pixels."""
    detail: Tensor
    """The variation of a coarse copy over its l2 norm: about 4 for a disc, more with structure."""
    drift: Tensor
    """How much more the views' totals vary than the noise explains: 1 for a flawless scanner."""


class Measured(NamedTuple):
    """A batch of sinograms divided by `levels.contrast`; per-sample values are (B, 1, 1)."""

    data: Tensor
    fbp: Tensor
    levels: Levels
    variances: Tensor  # in the units of `data`
    given: Tensor | None  # the caller's ray weights over their mean
    given_mean: Tensor | float


def measure(
    system: System, sinograms: Tensor, weights: Tensor | None, levels: Levels | None = None
) -> Measured:
    """Normalise (B, views, bins) by their own levels, or by the given ones."""
    given_mean: Tensor | float = 1.0
    if weights is not None:
        given_mean = total(weights) / total(weights > 0)
        sinograms, weights = fill_masked(sinograms, weights > 0), weights / given_mean
    # Everything below is equivariant to this scale, which only keeps float32 in range.
    peak = sinograms.detach().abs().amax((1, 2), keepdim=True)
    peak = torch.where(peak > 1e-30, peak, 1)
    sinograms = sinograms / peak
    fbp = system.fbp(sinograms, smooth=True)
    variances = ray_variances(sinograms, weights)
    mass = local_mean(sinograms).abs() + 1e-6
    typical = total(mass * variances) / total(mass)
    if levels is None:
        cell = [max(1, side // _COARSE_SIDE) for side in fbp.shape[1:]]
        coarse = avg_pool2d(fbp.unsqueeze(1), cell).squeeze(1).abs() + 1e-7
        contrast = total(coarse**3) / total(coarse**2)
        extent = (total(coarse**2) * (cell[0] * cell[1])).sqrt() / contrast
        variation = total(coarse.diff(dim=1).abs()) + total(coarse.diff(dim=2).abs())
        detail = variation / total(coarse**2).sqrt() + 1e-3
        ray_noise = variances if weights is None else variances / weights.where(weights > 0, 1)
        drift = view_drift(sinograms, ray_noise, system.sampling.view_order)
        levels = Levels(contrast * peak, typical.sqrt() * peak, extent, detail, drift)
    scale = peak / levels.contrast
    relative = (variances / typical + _LEAST_VARIANCE) / (1 + _LEAST_VARIANCE)
    variances = relative * (levels.noise / levels.contrast).square()
    return Measured(sinograms * scale, fbp * scale, levels, variances, weights, given_mean)


def warn_if_signed(measured: Measured, switch: str = "nonnegative=False") -> None:
    with torch.no_grad():
        level = local_mean(measured.data)
        below = (-level - 2 * measured.variances.sqrt()).relu()
        signed = bool((total(below) > 0.1 * total(level.abs())).any())
    if signed:
        warnings.warn(
            "the sinogram is plainly signed, but the image is held non-negative; pass "
            f"{switch}, or correct the background",
            stacklevel=2,
        )
