"""A cone's two projector pairs, from its plane's footprints: a view and some voxels at a time."""

import itertools
from collections.abc import Iterator

import torch
from torch import Tensor

from torch_agtv.geometry import ConeBeam
from torch_agtv.kernels.constants import constant
from torch_agtv.kernels.plain.projection import entries
from torch_agtv.kernels.rays import footprints, heights

_CHUNK = {"cpu": 2**21}
_DEVICE_CHUNK = 2**25

Taps = list[tuple[Tensor, Tensor]]  # indices, and their weights


def _pieces(
    geometry: ConeBeam, like: Tensor, smear: bool
) -> Iterator[tuple[int, slice, Taps, Taps]]:
    """A view, some columns of voxels, their taps on the bins, and those along the axis."""
    plane, (slices, height, width) = geometry.plane, geometry.image_size
    f, h, rows = footprints(plane), heights(geometry), geometry.row_count

    def places(count: int, middle: float) -> Tensor:
        return torch.arange(count, device=like.device, dtype=like.dtype) - middle

    y, x = places(height, (height - 1) / 2)[:, None], places(width, (width - 1) / 2)
    step = _CHUNK.get(like.device.type, _DEVICE_CHUNK) // (len(like) * max(slices, rows)) + 1
    for views, group in itertools.groupby(entries(plane, like, 2 * smear), lambda each: each[0]):
        taps = list(group)
        for view, start in itertools.product(
            range(views.start, views.stop), range(0, height * width, step)
        ):
            some, own = slice(start, start + step), view - views.start
            depth = 1 - f.inverse_source * (x * float(f.sin[view]) + y * float(f.cos[view]))
            depth, first = depth.view(-1, 1)[some], float(h.first[view])
            if smear:
                at, count = h.center + places(slices, -first) * (h.scale / depth), rows
            else:
                at, count = places(rows, h.center) * (depth / h.scale) - first, slices
            along = [
                (
                    cell.clamp(0, count - 1).long(),
                    (1 - (at - cell).abs()) * ((cell >= 0) & (cell < count)),
                )
                for cell in (at.floor(), at.floor() + 1)
            ]
            yield view, some, [(i[own, some], w[own, some, None]) for _, i, w in taps], along


def _resampled(values: Tensor, taps: Taps, length: int, gather: bool) -> Tensor:
    out = values.new_zeros(*values.shape[:2], length)
    for index, weight in taps:
        if gather:
            out.addcmul_(values.gather(2, index.expand(len(out), -1, -1)), weight)
        else:
            out.scatter_add_(2, index.expand(len(out), -1, -1), values * weight)
    return out


def _slanted(geometry: ConeBeam, sinograms: Tensor, smear: bool) -> Tensor:
    slant = heights(geometry).slant
    return sinograms if smear else sinograms * constant(slant, sinograms.device, sinograms.dtype)


def cone_project(geometry: ConeBeam, volumes: Tensor, smear: bool = False) -> Tensor:
    """(B, D, H, W) to (B, views, rows, bins); with `smear`, the transpose of FDK's last step."""
    (views, rows, bins), columns = geometry.sinogram_size, volumes.flatten(2).mT
    out = volumes.new_zeros(views, len(volumes), bins, rows)
    for view, some, across, along in _pieces(geometry, volumes, smear):
        landed = _resampled(columns[:, some], along, rows, not smear)
        for index, weight in across:
            out[view].index_add_(1, index, landed * weight)
    return _slanted(geometry, out.permute(1, 0, 3, 2), smear)


def cone_backproject(geometry: ConeBeam, sinograms: Tensor, smear: bool = False) -> Tensor:
    """The transpose."""
    (slices, height, width), columns = geometry.image_size, _slanted(geometry, sinograms, smear).mT
    out = sinograms.new_zeros(len(sinograms), height * width, slices)
    for view, some, across, along in _pieces(geometry, sinograms, smear):
        parts = [columns[:, view].index_select(1, index) * weight for index, weight in across]
        out[:, some].add_(_resampled(sum(parts[1:], parts[0]), along, slices, smear))
    return out.mT.unflatten(2, (height, width))
