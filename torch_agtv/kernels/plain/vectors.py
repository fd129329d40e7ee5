"""The maps of a scan by vectors, as sparse matrices that are made a few rows at a time."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_agtv.geometry import VectorGeometry
from torch_agtv.kernels.cache import cached
from torch_agtv.kernels.constants import constants
from torch_agtv.kernels.lines import KINK, MINOR_AXES, NEAREST, landing_table, lines_of
from torch_agtv.kernels.plain.memory import part, pieces

Tap = tuple[Tensor, Tensor]  # places in the input, (targets, steps), and weights, (sums, ...)


class _Piece(NamedTuple):
    """Some targets, rays or voxels. Each sums its taps over its steps, and mixes those sums."""

    targets: slice
    taps: Iterator[Tap]
    mix: Tensor  # (outputs, sums, targets)


@cached(8)
def tables(geometry: VectorGeometry, device: torch.device, dtype: torch.dtype) -> list[Tensor]:
    """The lines, the favours, the landings, and the pixel size with the reach of a kink."""
    lines, numbers = lines_of(geometry), [geometry.pixel_size, KINK[dtype]]
    return constants(device, dtype, lines.table, lines.favours, landing_table(geometry), numbers)


def _counted(some: slice, like: Tensor) -> Tensor:
    return torch.arange(some.start, some.stop, device=like.device)


def _neighbours(
    position: Tensor, size: Tensor | int, kink: float | None = None
) -> Iterator[tuple[Tensor, ...]]:
    """The cells near a position from the middle, with their weights, and perhaps those slopes."""
    position = position + (size - 1) / 2
    first = position.floor() if kink is None else position.round() - 1
    for tap in range(2 if kink is None else 3):
        cell = first + tap
        inside = (cell >= 0) & (cell < size)
        found = (cell * inside).long(), (1 - (position - cell).abs()).relu() * inside
        if kink is None:
            yield found
        else:
            above = ((position - first - 1) / (2 * kink) + 0.5).clamp(0, 1)
            yield *found, (above - 1, 1 - 2 * above, above)[tap] * inside


def _by_ray(geometry: VectorGeometry, like: Tensor, slopes: bool) -> Iterator[_Piece]:
    lines, favours, *_ = tables(geometry, like.device, like.dtype)
    (rows, bins), (_, height, width) = geometry.pixels, geometry.volume
    numbers = geometry.volume[::-1], [(a, *MINOR_AXES[a]) for a in range(3)]
    sides, orders = _integers(*map(tuple, numbers), like.device)
    planes = max(
        side for side, used in zip(numbers[0], lines_of(geometry).majors, strict=True) if used.any()
    )
    plane = _counted(slice(0, planes), like)
    for some in pieces(len(lines) * rows, len(like) * bins * planes * (5 if slopes else 1), like):
        count = _counted(some, like)
        own = lines.index_select(0, count // rows).transpose(0, 1)
        heights = ((count % rows).to(like.dtype) - (rows - 1) / 2).unsqueeze(1)
        point, way = (own[..., :-1] + heights * own[..., -1:]).flatten(1).split(3)
        x, y, z = way.abs() * favours.unsqueeze(1)
        order = orders[torch.where(z > x.maximum(y), 2, (y > x).long())].T  # the major axis first
        point, way = (each.gather(0, order).unsqueeze(2) for each in (point, way))
        size = sides[order].unsqueeze(2).to(like.dtype)
        stride = torch.where(order == 2, height * width, 1 + (width - 1) * order).unsqueeze(2)
        times = (plane - (size[0] - 1) / 2 - point[0]) / way[0]
        positions = (point[1:] + times * way[1:]).where(plane < size[0], -size[1:] - 2)
        start = plane * (plane < size[0]) * stride[0]
        taps = _ray_taps(start, positions, size[1:], stride[1:], times if slopes else None)
        way = way.squeeze(2)
        length = geometry.pixel_size * way.square().sum(0).sqrt() / way[0].abs()
        mix = length * _slopes_from_sums(way, order) if slopes else length.view(1, 1, -1)
        yield _Piece(slice(some.start * bins, some.stop * bins), taps, mix)


@cached(8)
def _integers(
    sides: tuple[int, ...], orders: tuple[int, ...], device: torch.device
) -> list[Tensor]:
    return constants(device, torch.int64, sides, orders)


def _ray_taps(
    start: Tensor, positions: Tensor, sizes: Tensor, strides: Tensor, times: Tensor | None
) -> Iterator[Tap]:
    """With `times`, five sums: of the value, its two slopes, and those times the time."""
    kink = None if times is None else KINK[times.dtype]
    near = (_neighbours(*each, kink) for each in zip(positions, sizes, strict=True))
    for p, q in itertools.product(*near):
        weights = [p[1] * q[1]]
        if times is not None:
            weights += [by_p := p[2] * q[1], by_q := p[1] * q[2], times * by_p, times * by_q]
        yield start + p[0] * strides[0] + q[0] * strides[1], torch.stack(weights)


def _slopes_from_sums(way: Tensor, order: Tensor) -> Tensor:
    """(6, 5, rays), for a unit of length in each step. `way` has its axes in that `order`."""
    zero, one = torch.zeros_like(way[0]), torch.ones_like(way[0])
    by_p = torch.stack([-way[1] / way[0], one, zero])
    by_q = torch.stack([-way[2] / way[0], zero, one])
    by_length = way / way.square().sum(0) - torch.stack([1 / way[0], zero, zero])
    sums = torch.stack([by_length, by_p, by_q], 1)
    length, minor = sums.scatter(0, order.unsqueeze(1).expand_as(sums), sums).split([1, 2], 1)
    by_point = torch.cat([0 * length, minor, 0 * minor], 1)
    return torch.cat([by_point, torch.cat([length, 0 * minor, minor], 1)])


def _by_voxel(geometry: VectorGeometry, like: Tensor) -> Iterator[_Piece]:
    *matrix, step, lift = tables(geometry, like.device, like.dtype)[2].T
    (rows, bins), (slices, height, width) = geometry.pixels, geometry.volume
    start = _counted(slice(0, len(step)), like) * (rows * bins)
    for some in pieces(slices * height * width, len(like) * len(step), like):
        voxel = _counted(some, like).unsqueeze(1)
        places = voxel % width, voxel // width % height, voxel // (height * width)
        sides = zip(places, (width, height, slices), strict=True)
        x, y, z = (place.to(like.dtype) - (side - 1) / 2 for place, side in sides)
        a, b, c = (
            matrix[k] * x + matrix[k + 1] * y + matrix[k + 2] * z + matrix[k + 3] for k in (0, 4, 8)
        )
        depth = c.clamp(min=NEAREST)
        across = a / depth
        if geometry.curved:
            depth, across = depth.hypot(a * step), (across * step).atan() / step
        falloff = (c > NEAREST) / depth.square()
        near = itertools.product(_neighbours(across, bins), _neighbours(b / depth - lift, rows))
        taps = [(start + p[0] + q[0] * bins, (p[1] * q[1] * falloff)[None]) for p, q in near]
        yield _Piece(some, iter(taps), like.new_ones(1, 1, 1))


def _gathered(made: Iterator[_Piece], given: Tensor, outputs: int, targets: int) -> Tensor:
    """(B, ...) to (B, outputs, targets)."""
    out, given = given.new_empty(len(given), outputs, targets), given.flatten(1).unsqueeze(1)
    for some, taps, mix in made:
        sums = sum((given[..., places] * weights).sum(3) for places, weights in taps)
        part(out, 2, some).copy_((mix * sums[:, None]).sum(2))  # type: ignore[index]
    return out


def _scattered(made: Iterator[_Piece], given: Tensor, size: tuple[int, ...]) -> Tensor:
    """The transpose: (B, outputs, targets) to (B, *size)."""
    out = given.new_zeros(len(given), math.prod(size))
    for some, taps, mix in made:
        sums = (mix * part(given, 2, some).unsqueeze(2)).sum(1).unsqueeze(3)
        for places, weights in taps:
            out.index_add_(1, places.flatten(), (sums * weights).sum(1).flatten(1))
    return out.view(-1, *size)


def _rays(geometry: VectorGeometry) -> tuple[int, ...]:
    return geometry.sinogram_size[0], *geometry.pixels


def vector_project(geometry: VectorGeometry, volumes: Tensor) -> Tensor:
    """(B, D, H, W) to (B, views, rows, bins)."""
    made, size = _by_ray(geometry, volumes, False), _rays(geometry)
    return _gathered(made, volumes, 1, math.prod(size)).view(-1, *size)


def vector_backproject(geometry: VectorGeometry, sinograms: Tensor) -> Tensor:
    made = _by_ray(geometry, sinograms, False)
    return _scattered(made, sinograms.flatten(1).unsqueeze(1), geometry.volume)


def vector_slopes(geometry: VectorGeometry, volumes: Tensor) -> Tensor:
    """(B, D, H, W) to (B, 6 views, rows, bins): all views for each slope in turn."""
    made, size = _by_ray(geometry, volumes, True), _rays(geometry)
    return _gathered(made, volumes, 6, math.prod(size)).view(len(volumes), -1, *size[1:])


def vector_slopes_transposed(geometry: VectorGeometry, slopes: Tensor) -> Tensor:
    made = _by_ray(geometry, slopes, True)
    return _scattered(made, slopes.reshape(len(slopes), 6, -1), geometry.volume)


def vector_voxel_backproject(geometry: VectorGeometry, sinograms: Tensor) -> Tensor:
    """FBP's last step: each voxel interpolates each view, over its squared depth."""
    made, size = _by_voxel(geometry, sinograms), geometry.volume
    return _gathered(made, sinograms, 1, math.prod(size)).view(-1, *size)


def vector_voxel_project(geometry: VectorGeometry, volumes: Tensor) -> Tensor:
    made = _by_voxel(geometry, volumes)
    return _scattered(made, volumes.flatten(1).unsqueeze(1), _rays(geometry))
