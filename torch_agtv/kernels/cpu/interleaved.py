"""Joseph projection of a batch, with one sample in each lane."""

import functools

import torch
from torch import Tensor

from torch_agtv.geometry import Geometry
from torch_agtv.kernels.cpu import lanes
from torch_agtv.kernels.cpu.lanes import PAD
from torch_agtv.kernels.cpu.simd import LANES
from torch_agtv.kernels.rays import joseph_rays


@functools.lru_cache(maxsize=4)
def _axes(geometry: Geometry) -> list[tuple[lanes.Lines, Tensor]]:
    """The rays that step along rows, and those along columns, with their numbers."""
    steep, *tables = (table.ravel() for table in joseph_rays(geometry))
    result = []
    for along, size in ((steep, geometry.image_size), (~steep, geometry.image_size[::-1])):
        lines = lanes.lines(*(table[along] for table in tables), size)
        with torch.inference_mode(False):
            result.append((lines, torch.from_numpy(along.nonzero()[0][lines.chosen])))
    return result


def _inside(canvas: Tensor, images: Tensor) -> Tensor:
    count, height, width = images.shape
    return canvas[:height, PAD : PAD + width, :count].permute(2, 0, 1)


def project(geometry: Geometry, images: Tensor) -> Tensor:
    out = images.new_empty(len(images), *geometry.sinogram_size)
    for given, made in zip(images.detach().split(LANES), out.split(LANES), strict=True):
        data = given.new_zeros(made[0].numel(), LANES)
        for turned, (lines, rays) in zip((given, given.mT), _axes(geometry), strict=True):
            canvas, sums = lines.canvas(), lines.sums()
            _inside(torch.from_numpy(canvas).zero_(), turned).copy_(turned)
            lines.integrate(canvas, sums)
            data.index_copy_(0, rays, torch.from_numpy(sums[:-1]))
        made.flatten(1).copy_(data.T[: len(given)])
    return out


def backproject(geometry: Geometry, sinograms: Tensor) -> Tensor:
    out = sinograms.new_zeros(len(sinograms), *geometry.image_size)
    for given, made in zip(sinograms.detach().split(LANES), out.split(LANES), strict=True):
        data = given.new_zeros(given[0].numel(), LANES)
        data.T[: len(given)] = given.flatten(1)
        for turned, (lines, rays) in zip((made, made.mT), _axes(geometry), strict=True):
            canvas = lines.canvas()
            lines.spread(data.index_select(0, rays).numpy(), canvas)
            turned += _inside(torch.from_numpy(canvas), turned)
    return out
