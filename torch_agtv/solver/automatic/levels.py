"""What parameter selection knows of a scan: a few numbers, and a weight for each ray."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torch_agtv import checks
from torch_agtv.graph.graph import root
from torch_agtv.kernels.constants import per_sample
from torch_agtv.solver.automatic.noise import (
    Statistics,
    local_mean,
    row_gap,
    view_drift,
    white_noise,
)
from torch_agtv.solver.samples import total
from torch_agtv.solver.system import System
from torch_agtv.warnings import SignedDataWarning, warn

MIDDLING = {"extent": 100.0, "detail": 8.0, "drift": 1.0, "dense": 1.0, "gap": 0.1}
"""The levels about which the learned power laws are centred."""
MODEL_ERROR = 0.05
"""What a grid of pixels cannot represent, per ray, in units of the contrast."""
_COARSE_SIDE = 32
_INTACT = 8  # interpolation roughens the views' totals, so drift counts by this power of the rest
_USUAL_RANGE = 3.5  # of the contrast over a typical ray's mean, in objects with no dense part
_LEAST_VARIANCE = 0.1  # of the typical ray's, so that noise-free air does not outweigh the object


class _Fields(NamedTuple):
    contrast: Tensor
    noise: Tensor
    extent: Tensor
    detail: Tensor
    drift: Tensor


class Levels(_Fields):
    """What parameter selection rests on: from `AGTVReconstructor.levels`, or from `assumed`.

    Each is a tensor with the batch's shape, or a scalar for all samples. It unpacks to the first
    five. `dense` and `gap` are None where they are not known.

    Attributes:
        contrast: What a typical pixel of the object adds to a ray, in the sinogram's unit.
        noise: The standard deviation of a typical ray through the object, in that unit.
        extent: The square root of the object's area, in pixels.
        detail: A coarse copy's variation over its l2 norm: about 4 for a disc, more with structure.
        drift: How much more the views' totals vary than the noise explains; 1 without flaws.

    Examples:
        >>> import torch
        >>> from torch_agtv import AGTVReconstructor, ParallelBeam, Radon, simulate
        >>> radon = Radon(ParallelBeam(32, 20))
        >>> model, sinogram = AGTVReconstructor(radon), radon(simulate.torso(32))
        >>> model(torch.stack([sinogram, sinogram / 2]), levels=model.levels(sinogram)).shape
        torch.Size([2, 32, 32])
    """

    NAMES = (*_Fields._fields, "dense", "gap")
    dense: Tensor | None = None
    """The factor by which a small dense part would have raised the contrast; 1 without one."""
    gap: Tensor | None = None
    """How unlike a volume's adjacent slices are: 0 if the same, and 1 if they share no detail."""

    @classmethod
    def of(cls, values: Mapping[str, Any]) -> "Levels":
        levels = cls(*(values[name] for name in cls._fields))
        levels.dense, levels.gap = values.get("dense"), values.get("gap")
        return levels

    @classmethod
    def assumed(cls, contrast: float, noise: float, extent: float, **others: float) -> "Levels":
        """For data too noisy to measure. The `others` default to those of a middling object."""
        given = {"contrast": contrast, "noise": noise, "extent": extent} | others
        for name in others:
            checks.one_of("a level", name, cls.NAMES)
        return cls.of(MIDDLING | {name: checks.positive(name, v) for name, v in given.items()})

    def named(self) -> dict[str, Tensor]:
        return {name: value for name in self.NAMES if (value := getattr(self, name)) is not None}

    def _replace(self, **changes: Any) -> "Levels":
        return self.of(self.named() | changes)


class Measured(NamedTuple):
    """A batch of sinograms divided by `levels.contrast`; per-sample values keep their axes."""

    data: Tensor  # the caller's, wherever a ray has any weight
    filled: Tensor  # with estimates in place of absent rays, outliers and sparse counts
    fbp: Tensor
    levels: Levels
    variances: Tensor  # of a ray of unit weight, in the units of `data`
    precisions: Tensor | float  # what the caller's weights divide those by
    noise: Tensor  # as `levels.noise`, but in those units, and never the caller's
    density: Tensor | float  # the share of the sampling's rays per pixel that are present


def measure(
    system: System,
    sinograms: Tensor,
    robustness: float = 0.0,
    levels: Levels | None = None,
    statistics: Statistics | None = None,
) -> Measured:
    """Normalise a batch by its own levels, or by the given ones.

    `robustness` is how far, from 0 to 1, the levels look past a small dense part.
    """
    statistics = statistics or Statistics()
    presence, scan, given = system.presence, system.sampling, sinograms
    sinograms = sinograms if presence is None else presence.filled(sinograms)
    sinograms, intact = statistics.repaired(sinograms)
    # Everything below is equivariant to this scale, which only keeps float32 in range.
    peak = sinograms.detach().abs().amax(tuple(range(1, sinograms.ndim)), keepdim=True)
    peak = torch.where(peak > 1e-30, peak, 1)
    sinograms, one = sinograms / peak, torch.ones_like(peak)
    precisions: Tensor | float
    if presence is None:
        expected, variances = statistics.moments(sinograms, None, None)
        ray_noise, precisions = variances, 1.0
    else:
        # Heavy views bring the image most of its noise, but their edges also pass for more of it.
        trust = presence.rays * root(presence.standing)
        expected, variances = statistics.moments(sinograms, presence.weights, trust)
        precisions = one.lerp(presence.weights, presence.rays)
        ray_noise = variances / precisions
    fbp, mass = system.fbp(expected, "hann"), local_mean(expected).abs() + 1e-6
    views = one if presence is None else presence.views
    density = 1.0 if presence is None else presence.density(mass)
    contrast, extent, detail = _shape_of(fbp)
    typical, dense = total(views * mass * variances) / total(views * mass), one
    if system.is_scan:  # if not, the data need not be rays
        along, quiet = _typical_ray(mass, variances, views, per_sample(scan.bins_per_pixel, one))
        dense = (contrast / (_USUAL_RANGE * along)).clamp(min=1) ** robustness
        typical = typical * (quiet / typical) ** (1 - 1 / dense)
    if levels is None:
        drift = view_drift(sinograms, ray_noise, scan.view_ranks, views)
        if not scan.steady_rows and sinograms.ndim == 4:  # matter that changes rows is no flicker
            whole, its_noise = (each.sum(2, keepdim=True) for each in (sinograms, ray_noise))
            drift = drift.minimum(view_drift(whole, its_noise, scan.view_ranks, views))
        drift = drift ** (density**_INTACT * intact**2)
        levels = Levels(contrast / dense * peak, typical.sqrt() * peak, extent, detail, drift)
    if levels.dense is None:
        levels = levels._replace(dense=dense)
    if fbp.ndim == 4 and levels.gap is None:
        of_image = fbp.transpose(1, 2), 0 * one, one
        rows = (sinograms, ray_noise, views) if system.is_scan else of_image
        levels = levels._replace(gap=row_gap(*rows))
    scale = peak / levels.contrast
    own_noise = typical.sqrt() * scale
    relative = (variances / typical + _LEAST_VARIANCE) / (1 + _LEAST_VARIANCE)
    variances = relative * (levels.noise / levels.contrast).square()
    data, filled = given / peak * scale, expected * scale
    if presence is not None:
        filled = filled if presence.passes is None else filled * presence.passes
        data = torch.where(presence.weights > 0, data, filled)
    return Measured(data, filled, fbp * scale, levels, variances, precisions, own_noise, density)


def _typical_ray(
    mass: Tensor, variances: Tensor, views: Tensor, bins_per_pixel: Tensor
) -> tuple[Tensor, Tensor]:
    """The mean value along a typical ray through the object, and that ray's variance.

    Both are geometric means over the object's shadow, of which a dense part takes a small share.
    Unlike an FBP, the shadow has no streaks. `views` is how far each view counts.
    """
    above = (mass.square() / (4 * variances + 1e-7)).clamp(max=1e4).square()
    shadow = above / (1 + above) * mass**0.25 * views + 1e-12
    sums = shadow.sum(-1, keepdim=True)
    width = total(sums**3 / shadow.square().sum(-1, keepdim=True)) / total(sums) / bins_per_pixel
    level, variance = ((total(shadow * v.log()) / total(sums)).exp() for v in (mass, variances))
    return level / width, variance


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


def _keeps_the_mean(system: System, like: Tensor) -> bool:
    """Behind a derivative, say, the first image of any object is signed."""
    return bool(system.fbp(system.project(torch.ones_like(like))).mean() > 0.5)


@torch.no_grad()
def warn_if_signed(system: System, measured: Measured, switch: str = "nonnegative=False") -> None:
    """Rays have the image's sign. Other data need not, so there the first image is judged."""
    if system.is_scan:
        values, variances = measured.filled, measured.variances
    else:
        values, variances = measured.fbp, white_noise(measured.fbp)
    level = local_mean(values)
    below = (-level - 2 * variances.sqrt()).relu()
    is_signed = (total(below) > 0.1 * total(level.abs())).any()
    if is_signed and (system.is_scan or _keeps_the_mean(system, measured.fbp)):
        warn(
            "the sinogram is plainly signed, but the image is held non-negative; pass "
            f"{switch}, or correct the background",
            SignedDataWarning,
        )
