"""A cone's two projector pairs, from its plane's footprints: some views and voxels at a time."""

import functools
from collections.abc import Iterator

import torch
from torch import Tensor

from torch_agtv.geometry import ConeBeam
from torch_agtv.kernels.cache import cached
from torch_agtv.kernels.constants import constants
from torch_agtv.kernels.plain.memory import part, pieces
from torch_agtv.kernels.plain.projection import tap_count, taps
from torch_agtv.kernels.rays import heights

Pairs = list[tuple[Tensor, Tensor]]  # indices and their weights, a row for each view and column


@cached(8)
def height_tables(geometry: ConeBeam, device: torch.device, dtype: torch.dtype) -> list[Tensor]:
    """`first` per view, `slant` per detector pixel, and the two numbers of `Heights`."""
    h = heights(geometry)
    return constants(device, dtype, h.first, h.slant, [h.center, h.scale])


def _pieces(
    geometry: ConeBeam, like: Tensor, voxel_driven: bool
) -> Iterator[tuple[slice, Pairs, Pairs]]:
    """Some columns of voxels, their taps on the bins of some views, and those along the axis."""
    plane, (slices, height, width) = geometry.plane, geometry.image_size
    h, (count, rows, bins) = heights(geometry), geometry.sinogram_size
    firsts = height_tables(geometry, like.device, like.dtype)[0].view(-1, 1, 1)
    places = torch.arange(slices if voxel_driven else rows, device=like.device, dtype=like.dtype)
    length, column = rows if voxel_driven else slices, len(like) * max(slices, rows)
    every_tap = slice(0, tap_count(plane, 2 * voxel_driven))
    for views in pieces(count, height * width * max(column, every_tap.stop), like):
        index, weight, depths = taps(plane, like, 2 * voxel_driven, views, every_tap)
        starts = torch.arange(views.start * bins, views.stop * bins, bins, device=like.device)
        index, first = index + starts.view(-1, 1, 1), part(firsts, 0, views)
        for some in pieces(height * width, column, like):
            depth = part(depths, 2, some).mT
            if voxel_driven:
                at = h.center + (places + first) * (h.scale / depth)
            else:
                at = (places - h.center) * (depth / h.scale) - first
            along, below = [], at.floor()
            for cell in (below, below + 1):
                nearest = cell.clamp(0, length - 1)
                along.append((nearest.long(), (1 - (at - cell).abs_()).mul_(nearest == cell)))
            across = zip(*(part(each, 2, some).unbind(1) for each in (index, weight)), strict=True)
            yield some, [(i.flatten(), w.unsqueeze(2)) for i, w in across], along


def _resampled(values: Tensor, along: Pairs, length: int, gather: bool) -> Tensor:
    """(B, views or 1, columns, any) to (B, views, columns, `length`)."""
    shape = len(values), *along[0][0].shape[:2]
    out = values.new_zeros(*shape, length)
    for index, weight in along:
        if gather:
            out.addcmul_(values.expand(*shape, -1).gather(3, index.expand(*shape, -1)), weight)
        else:
            out.scatter_add_(3, index.expand(*shape, -1), values * weight)
    return out


def _slanted(geometry: ConeBeam, sinograms: Tensor, voxel_driven: bool) -> Tensor:
    slant = height_tables(geometry, sinograms.device, sinograms.dtype)[1]
    return sinograms if voxel_driven else sinograms * slant


def cone_project(geometry: ConeBeam, volumes: Tensor, voxel_driven: bool = False) -> Tensor:
    """(B, D, H, W) to (B, views, rows, bins); if `voxel_driven`, FDK's last step transposed."""
    (views, rows, bins), columns = geometry.sinogram_size, volumes.flatten(2).mT.unsqueeze(1)
    out = volumes.new_zeros(len(volumes), views * bins, rows)
    for some, across, along in _pieces(geometry, volumes, voxel_driven):
        landed = _resampled(part(columns, 2, some), along, rows, not voxel_driven)
        for index, weight in across:
            out.index_add_(1, index, (landed * weight).flatten(1, 2))
    return _slanted(geometry, out.unflatten(1, (views, bins)).mT, voxel_driven)


def cone_backproject(geometry: ConeBeam, sinograms: Tensor, voxel_driven: bool = False) -> Tensor:
    """The transpose."""
    slices, height, width = geometry.image_size
    columns = _slanted(geometry, sinograms, voxel_driven).mT.flatten(1, 2)
    out = sinograms.new_zeros(len(sinograms), height * width, slices)
    for some, across, along in _pieces(geometry, sinograms, voxel_driven):
        parts = (columns.index_select(1, i).unflatten(1, w.shape[:2]).mul_(w) for i, w in across)
        landed = _resampled(functools.reduce(Tensor.add_, parts), along, slices, voxel_driven)
        part(out, 1, some).add_(landed.sum(1))
    return out.mT.unflatten(2, (height, width))
