"""What the automatic choices know of a scan: a few numbers, and a weight for each ray."""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torch_agtv.solver.automatic.noise import (
    fill_masked,
    local_mean,
    ray_variances,
    row_gap,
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


class VolumeLevels(NamedTuple):
    """A volume's: the `Levels` of its typical slice, and one more."""

    contrast: Tensor
    noise: Tensor
    extent: Tensor
    detail: Tensor
    drift: Tensor
    gap: Tensor
    """How unlike adjacent slices are: 0 if they are the same, and 1 if they share no detail."""


class Measured(NamedTuple):
    """A batch of sinograms divided by `levels.contrast`; per-sample values keep their axes."""

    data: Tensor
    fbp: Tensor
    levels: Levels | VolumeLevels
    variances: Tensor  # in the units of `data`
    given: Tensor | None  # the caller's ray weights over their mean
    given_mean: Tensor | float


def measure(
    system: System,
    sinograms: Tensor,
    weights: Tensor | None,
    levels: Levels | VolumeLevels | None = None,
) -> Measured:
    """Normalise a batch by its own levels, or by the given ones."""
    given_mean: Tensor | float = 1.0
    if weights is not None:
        given_mean = total(weights) / total(weights > 0)
        sinograms, weights = fill_masked(sinograms, weights > 0), weights / given_mean
    # Everything below is equivariant to this scale, which only keeps float32 in range.
    peak = sinograms.detach().abs().amax(tuple(range(1, sinograms.ndim)), keepdim=True)
    peak = torch.where(peak > 1e-30, peak, 1)
    sinograms = sinograms / peak
    fbp = system.fbp(sinograms, smooth=True)
    variances = ray_variances(sinograms, weights)
    mass = local_mean(sinograms).abs() + 1e-6
    typical = total(mass * variances) / total(mass)
    ray_noise = variances if weights is None else variances / weights.where(weights > 0, 1)
    if levels is None:
        contrast, extent, detail = _shape_of(fbp)
        drift = view_drift(sinograms, ray_noise, system.sampling.view_order)
        levels = Levels(contrast * peak, typical.sqrt() * peak, extent, detail, drift)
    if fbp.ndim == 4 and isinstance(levels, Levels):
        known = system.geometry is not None  # if not, rows of the data need not be slices
        gap = row_gap(sinograms, ray_noise) if known else row_gap(fbp.transpose(1, 2), 0 * peak)
        levels = VolumeLevels(*levels, gap)
    scale = peak / levels.contrast
    relative = (variances / typical + _LEAST_VARIANCE) / (1 + _LEAST_VARIANCE)
    variances = relative * (levels.noise / levels.contrast).square()
    return Measured(sinograms * scale, fbp * scale, levels, variances, weights, given_mean)


def _shape_of(images: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Contrast, extent and detail. A volume's slices count by their energy."""
    cell = [max(1, side // _COARSE_SIDE) for side in images.shape[-2:]]
    coarse = avg_pool2d(images, cell).abs() + 1e-7

    def in_slice(values: Tensor) -> Tensor:
        return values.sum(-1, keepdim=True).sum(-2, keepdim=True)

    energy = in_slice(coarse**2)
    contrast, shares = total(coarse**3) / total(energy), energy / total(energy)
    extent = (total(shares * energy) * (cell[0] * cell[1])).sqrt() / contrast
    variation = in_slice(coarse.diff(dim=-2).abs()) + in_slice(coarse.diff(dim=-1).abs())
    return contrast, extent, total(shares * variation / energy.sqrt()) + 1e-3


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
