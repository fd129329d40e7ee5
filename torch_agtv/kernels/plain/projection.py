"""Both projector pairs from one list of (bin, weight) per pixel, a few views at a time."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_agtv.geometry import Geometry
from torch_agtv.kernels.cache import cached
from torch_agtv.kernels.constants import constants
from torch_agtv.kernels.plain.memory import part, pieces
from torch_agtv.kernels.rays import footprints

_KEPT = 2**22  # a scan with no more taps than this keeps them, in 12 bytes each


class Taps(NamedTuple):
    """Of every pixel, in some views."""

    bins: Tensor  # (views, taps, N)
    weight: Tensor
    depth: Tensor  # (views, 1, N), as in `Footprints`


@cached(8)
def footprint_tables(geometry: Geometry, device: torch.device, dtype: torch.dtype) -> list[Tensor]:
    """cos, sin and reach per view, length and sharpness per ray, and the three numbers."""
    f = footprints(geometry)
    per_ray = (np.broadcast_to(each, geometry.sinogram_size) for each in (f.length, f.sharpness))
    numbers = [f.center, f.scale, f.inverse_source]
    return constants(device, dtype, f.cos, f.sin, f.reach, *per_ray, numbers)


def tap_count(geometry: Geometry, falloff: int) -> int:
    return min(2 if falloff else footprints(geometry).taps, geometry.det_count)


def taps(geometry: Geometry, like: Tensor, falloff: int, views: slice, some: slice) -> Taps:
    """`falloff` is 0 for Joseph's weights; 1 or 2 interpolates, over that power of the depth."""
    count, scan = len(geometry.angles), (geometry, like.device, like.dtype, falloff)
    if count * tap_count(geometry, falloff) * np.prod(geometry.image_size) > _KEPT:
        return _computed(*scan, views, some)
    on_gpu = like.is_cuda and torch.cuda.is_initialized()
    kept = _kept(*scan, torch.cuda.current_stream(like.device) if on_gpu else None)
    index, weight, depth = (part(each, 0, views) for each in kept)
    return Taps(part(index, 1, some), part(weight, 1, some), depth)


@functools.lru_cache(maxsize=4)
def _kept(
    geometry: Geometry, device: torch.device, dtype: torch.dtype, falloff: int, stream: Any
) -> Taps:
    """For each `stream`, since another might read them before they are written."""
    everything = slice(0, len(geometry.angles)), slice(0, tap_count(geometry, falloff))
    return _computed(geometry, device, dtype, falloff, *everything)


def _computed(
    geometry: Geometry,
    device: torch.device,
    dtype: torch.dtype,
    falloff: int,
    views: slice,
    some: slice,
) -> Taps:
    f, (count, bins) = footprints(geometry), geometry.sinogram_size
    cos, sin, reach, length, sharpness = (
        part(table.view(count, 1, -1), 0, views)
        for table in footprint_tables(geometry, device, dtype)[:-1]
    )

    def counted(first: float, stop: float) -> Tensor:
        return torch.arange(first, stop, device=device, dtype=dtype)

    y, x = (counted((1 - side) / 2, side / 2) for side in geometry.image_size)
    y = y.unsqueeze(1)
    depth = (1 - f.inverse_source * x * sin).addcmul(y, cos, value=-f.inverse_source)
    position = ((x * cos).addcmul(y, sin, value=-1) * f.scale).div_(depth).add_(f.center)
    depth, position = (each.view(len(each), 1, -1) for each in (depth, position))
    lowest = (position - (1 if falloff else reach / depth)).floor_().clamp_(min=-1)
    cell = lowest + counted(some.start + 1, some.stop + 1).unsqueeze(1)
    index, away = cell.clamp(max=bins - 1).long(), (cell - position).abs_()
    if falloff:
        weight = (1 - away).relu_().div_(depth**falloff)
    else:
        length, sharpness = (
            each.expand(-1, index.shape[1], -1).gather(2, index) for each in (length, sharpness)
        )
        weight = (1 - away.mul_(depth).mul_(sharpness)).relu_().mul_(length)
    return Taps(index, weight.mul_(cell < bins), depth)


def _entries(
    geometry: Geometry, like: Tensor, falloff: int
) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """Some views, their bins as (B, views, taps N), and their weights as (views, taps, N)."""
    count, values = tap_count(geometry, falloff), len(like) * int(np.prod(geometry.image_size))
    for views in pieces(len(geometry.angles), count * values, like):
        for some in pieces(count, values, like):
            index, weight, _ = taps(geometry, like, falloff, views, some)
            yield views, index.flatten(1).expand(len(like), -1, -1), weight


def _to_sinogram(geometry: Geometry, images: Tensor, falloff: int) -> Tensor:
    out = images.new_zeros(len(images), *geometry.sinogram_size)
    for views, index, weight in _entries(geometry, images, falloff):
        values = images.reshape(len(images), 1, 1, -1) * weight
        part(out, 1, views).scatter_add_(2, index, values.flatten(2))
    return out


def _to_image(geometry: Geometry, sinograms: Tensor, falloff: int) -> Tensor:
    sums = (
        part(sinograms, 1, views).gather(2, index).view(-1, *weight.shape).mul_(weight).sum((1, 2))
        for views, index, weight in _entries(geometry, sinograms, falloff)
    )
    return functools.reduce(Tensor.add_, sums).view(-1, *geometry.image_size)


project = functools.partial(_to_sinogram, falloff=0)
backproject = functools.partial(_to_image, falloff=0)
voxel_backproject = _to_image
voxel_project = _to_sinogram


def by_slice(function: Callable[[Tensor], Tensor], batch: Tensor, to_image: bool) -> Tensor:
    """Apply a map between batches of slices and of their sinograms, also to volumes."""
    if batch.ndim == 3:
        return function(batch)
    slices = (batch.transpose(1, 2) if to_image else batch).flatten(0, 1)
    result = function(slices).unflatten(0, (len(batch), -1))
    return result if to_image else result.transpose(1, 2)


def for_volumes(kernel: Callable[[Geometry, Tensor], Tensor], to_image: bool) -> Any:
    """The kernel that applies a slice's to each slice of a volume."""
    return lambda plane, batch: by_slice(functools.partial(kernel, plane), batch, to_image)


volume_project, volume_backproject = for_volumes(project, False), for_volumes(backproject, True)
