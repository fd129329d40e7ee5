"""Picks the CPU projector that has the least work to do. They all compute the same matrix."""

import functools
import math
from types import ModuleType

import torch
from torch import Tensor

from torch_agtv.geometry import Geometry, VectorGeometry
from torch_agtv.kernels.cpu.projection import (
    backprojection,
    folded,
    gather,
    interleaved,
    oblique,
    packets,
    symmetry,
    tiles,
    upright,
    weaving,
)
from torch_agtv.kernels.cpu.simd import LANES
from torch_agtv.kernels.plain.projection import for_volumes

# Measured costs, in steps of `lanes`: of one sample of a ray, of a pixel, and of a call.
_SAMPLE, _SCATTERED_SAMPLE = 0.35, 1.1
_FOLDED_PIXEL, _WOVEN_PIXEL = 3, 4
_WOVEN_STEP, _WOVEN_VECTOR = 0.65, 0.4  # of a sample of several images, and of each eight of them
_CALL = 20_000
_ALONE = 5  # up to this many samples go one by one, so that each is rounded as it would be alone


def _samples(geometry: Geometry) -> float:
    """About how many times the rays sample the image."""
    (height, width), spacing = geometry.image_size, geometry.in_pixels().det_spacing
    per_view = height * width * geometry.magnification / spacing
    return 0.9 * len(geometry.angles) * min(per_view, geometry.det_count * max(height, width))


def _folded_cost(geometry: Geometry, to_beat: float) -> float:
    height, width = geometry.image_size
    fixed = _FOLDED_PIXEL * height * width + 1.5 * _CALL
    if height != width or fixed > to_beat or symmetry.repeats(geometry) < 1.5:
        return math.inf
    return symmetry.orbits(geometry).lines.steps + fixed


@functools.lru_cache(maxsize=256)
def _choose(geometry: Geometry, count: int, dtype: torch.dtype, transpose: bool) -> ModuleType:
    samples, size = _samples(geometry), geometry.image_size
    scattered = dtype != torch.float32 or (transpose and not gather.has_two_taps(geometry, dtype))
    alone = samples * (_SCATTERED_SAMPLE if scattered else _SAMPLE) + _CALL
    costs: dict[ModuleType, float] = {backprojection if transpose else packets: alone}
    if dtype == torch.float32:
        costs[folded] = _folded_cost(geometry, min(costs.values()))
        if count > _ALONE:
            vectors, groups = math.ceil(count / LANES), len(weaving.groups(count))
            cost = samples * (_WOVEN_STEP * groups + _WOVEN_VECTOR * vectors)
            cost += _WOVEN_PIXEL * math.prod(size) * vectors + 4 * _CALL * groups
            costs[tiles if transpose and tiles.serves(geometry) else interleaved] = cost / count
    return min(costs, key=costs.__getitem__)


def project(geometry: Geometry, images: Tensor) -> Tensor:
    """(B, H, W) to (B, views, bins)."""
    return _choose(geometry, len(images), images.dtype, False).project(geometry, images)


def backproject(geometry: Geometry, sinograms: Tensor) -> Tensor:
    """(B, views, bins) to (B, H, W)."""
    return _choose(geometry, len(sinograms), sinograms.dtype, True).backproject(geometry, sinograms)


def voxel_backproject(geometry: Geometry, sinograms: Tensor, falloff: int) -> Tensor:
    if len(sinograms) > _ALONE and sinograms.dtype == torch.float32:
        return tiles.backproject(geometry, sinograms, falloff)
    return gather.voxel_backproject(geometry, sinograms, falloff)


volume_project, volume_backproject = for_volumes(project, False), for_volumes(backproject, True)


def vector_project(geometry: VectorGeometry, volumes: Tensor) -> Tensor:
    return (upright if upright.serves(geometry) else oblique).project(geometry, volumes)


def vector_backproject(geometry: VectorGeometry, sinograms: Tensor) -> Tensor:
    return (upright if upright.serves(geometry) else oblique).backproject(geometry, sinograms)
