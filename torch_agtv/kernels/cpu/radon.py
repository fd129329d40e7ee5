"""Picks the CPU projector that has the least work to do. They all compute the same matrix."""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_agtv.geometry import Geometry
from torch_agtv.kernels.cpu import backprojection, folded, interleaved, projection, symmetry
from torch_agtv.kernels.cpu.gather import has_two_taps
from torch_agtv.kernels.cpu.simd import LANES

# Measured costs, in steps of `lanes`: of one sample of a ray, of a pixel, and of a call.
_SAMPLE, _SCATTERED_SAMPLE = 0.35, 1.1
_FOLDED_PIXEL, _INTERLEAVED_PIXEL = 3, 12
_CALL = 20_000


@functools.lru_cache(maxsize=64)
def _costs(geometry: Geometry) -> tuple[float, float]:
    """About how many samples the rays take, and what one image costs when it is folded."""
    (height, width), spacing = geometry.image_size, geometry.in_pixels().det_spacing
    per_view = height * width * geometry.magnification / spacing
    samples = 0.9 * len(geometry.angles) * min(per_view, geometry.det_count * max(height, width))
    fixed = _FOLDED_PIXEL * height * width + _CALL
    if height != width or fixed > _SCATTERED_SAMPLE * samples or symmetry.repeats(geometry) < 1.5:
        return samples, math.inf
    return samples, symmetry.orbits(geometry).lines.steps + fixed


@functools.lru_cache(maxsize=256)
def _choose(
    geometry: Geometry, count: int, dtype: torch.dtype, transpose: bool
) -> Callable[..., Tensor]:
    single = backprojection.backproject if transpose else projection.project
    if dtype != torch.float32:
        return single
    samples, folded_cost = _costs(geometry)
    scattered = transpose and not has_two_taps(geometry, dtype)
    group = samples + _INTERLEAVED_PIXEL * math.prod(geometry.image_size) + 2 * _CALL
    costs = {
        single: samples * (_SCATTERED_SAMPLE if scattered else _SAMPLE),
        folded.backproject if transpose else folded.project: folded_cost,
        interleaved.backproject if transpose else interleaved.project: (
            group * math.ceil(count / LANES) / count
        ),
    }
    return min(costs, key=costs.__getitem__)


def project(geometry: Geometry, images: Tensor) -> Tensor:
    """(B, H, W) to (B, views, bins)."""
    return _choose(geometry, len(images), images.dtype, False)(geometry, images)


def backproject(geometry: Geometry, sinograms: Tensor) -> Tensor:
    """(B, views, bins) to (B, H, W)."""
    return _choose(geometry, len(sinograms), sinograms.dtype, True)(geometry, sinograms)
