"""Both projector pairs from one list of (bin, weight) per pixel, a few views at a time."""

import functools
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torch_agtv.geometry import Geometry
from torch_agtv.kernels.constants import constant
from torch_agtv.kernels.rays import footprints

_CHUNK = {"cpu": 2**20}
_DEVICE_CHUNK = 2**24


@functools.lru_cache(maxsize=8)
def footprint_tables(geometry: Geometry, device: torch.device, dtype: torch.dtype) -> list[Tensor]:
    """cos, sin and reach per view, then length and sharpness per ray."""
    f = footprints(geometry)
    per_ray = (np.broadcast_to(each, geometry.sinogram_size) for each in (f.length, f.sharpness))
    return [constant(each, device, dtype) for each in (f.cos, f.sin, f.reach, *per_ray)]


def entries(
    geometry: Geometry, like: Tensor, falloff: int
) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """Views, and the bin and weight, each (views, N), of one tap of every pixel.

    `falloff` is 0 for Joseph's weights; 1 or 2 interpolates, over that power of the depth.
    """
    f = footprints(geometry)
    tables = footprint_tables(geometry, like.device, like.dtype)
    (height, width), (count, bins) = geometry.image_size, geometry.sinogram_size
    y, x = (
        torch.arange(side, device=like.device, dtype=like.dtype) - (side - 1) / 2
        for side in (height, width)
    )
    y, x = y.unsqueeze(1).expand(height, width).flatten(), x.repeat(height)
    step = max(1, _CHUNK.get(like.device.type, _DEVICE_CHUNK) // (len(like) * height * width))
    for first in range(0, count, step):
        views = slice(first, min(first + step, count))
        cos, sin, reach, length, sharpness = (
            table.view(count, -1).narrow(0, first, views.stop - first) for table in tables
        )
        depth = 1 - f.inverse_source * (x * sin + y * cos)
        position = f.center + f.scale * (x * cos - y * sin) / depth
        lowest = (position - (1 if falloff else reach / depth)).floor().clamp(min=-1) + 1
        for tap in range(min(2 if falloff else f.taps, bins)):
            cell = lowest + tap
            index, away = cell.clamp(max=bins - 1).long(), (cell - position).abs()
            if falloff:
                weight = (1 - away).relu() / depth**falloff
            else:
                hat = (1 - away * depth * sharpness.gather(1, index)).relu()
                weight = hat * length.gather(1, index)
            yield views, index, weight * (cell < bins)


def _rows(sinograms: Tensor, views: slice) -> Tensor:
    return sinograms.narrow(1, views.start, views.stop - views.start)


def _to_sinogram(geometry: Geometry, images: Tensor, falloff: int) -> Tensor:
    out = images.new_zeros(len(images), *geometry.sinogram_size)
    for views, index, weight in entries(geometry, images, falloff):
        values = images.reshape(len(images), 1, -1) * weight
        _rows(out, views).scatter_add_(2, index.expand_as(values), values)
    return out


def _to_image(geometry: Geometry, sinograms: Tensor, falloff: int) -> Tensor:
    out = sinograms.new_zeros(len(sinograms), *geometry.image_size)
    for views, index, weight in entries(geometry, sinograms, falloff):
        values = _rows(sinograms, views).gather(2, index.expand(len(out), -1, -1))
        out += (values * weight).sum(1).view_as(out)
    return out


project = functools.partial(_to_sinogram, falloff=0)
backproject = functools.partial(_to_image, falloff=0)
smear = _to_image
smear_transpose = _to_sinogram
