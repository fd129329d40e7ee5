"""What the search compares: the patch around each pixel, and the pixel's place."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_agtv import checks
from torch_agtv.kernels import workspace
from torch_agtv.operators import fused


def check_patch_size(patch_size: int) -> None:
    if checks.whole("patch_size", patch_size) % 2 == 0:
        raise ValueError(f"patch_size must be odd, to centre on a pixel, but is {patch_size}")


def mirrored(images: Tensor, margin: int, axes: Sequence[int] = (-2, -1)) -> Tensor:
    """With a margin at both ends of these axes, which repeats the border backwards."""
    for axis in axes:
        size = images.shape[axis]
        if margin <= size:
            ends = [images.narrow(axis, at, margin) for at in (0, size - margin)]
            before, after = (each.flip(axis) if margin > 1 else each for each in ends)
            images = torch.cat([before, images, after], axis)
        else:
            place = torch.arange(-margin, size + margin, device=images.device) % (2 * size)
            images = images.index_select(axis, torch.minimum(place, 2 * size - 1 - place))
    return images


def shifted(images: Tensor, size: int, axes: Sequence[int] = (-2, -1)) -> list[Tensor]:
    """Views of the images, one for each place in a patch along these axes."""
    pad = functools.partial(mirrored, margin=size // 2, axes=axes)
    views = [pad(images) if -3 in axes else by_slices(pad, images)]
    for axis in axes:
        views = [each.narrow(axis, at, images.shape[axis]) for each in views for at in range(size)]
    return views


def by_slices(function: Callable[..., Tensor], *images: Tensor, growth: int = 1) -> Tensor:
    """`function` treats each slice alone, and so may get a few of a volume's at a time."""
    if images[0].ndim < 4:
        return function(*images)
    return workspace.in_pieces(function, -3, *images, growth=growth)


def blurred(images: Tensor) -> Tensor:
    """The mean of each 3 x 3 patch."""
    padded = mirrored(images, 1)
    rows = padded[..., :-2, :] + padded[..., 1:-1, :] + padded[..., 2:, :]
    return (rows[..., :-2] + rows[..., 1:-1] + rows[..., 2:]) / 9


def mixed(volumes: Tensor, weight: Tensor) -> Tensor:
    """Each slice averaged with the two next to it, which together have this weight."""

    def of_rows(rows: Tensor) -> Tensor:
        before, _, after = shifted(rows, 3, [-3])
        return torch.lerp(rows, before.lerp(after, 0.5), weight / (1 + weight))

    return workspace.in_pieces(of_rows, -2, volumes)


def patches(images: Tensor, size: int) -> Tensor:
    """(B, H, W) to (B, size², H, W), or volumes to size³ channels; one slice has flat patches."""
    deep = images.ndim == 4 and images.shape[1] > 1
    return torch.stack(shifted(images, size, (-3, -2, -1) if deep else (-2, -1)), 1)


def coordinates(size: Sequence[int], like: Tensor) -> Tensor:
    """Each pixel's place along each axis, from the middle: (axes, *size)."""
    axes = [torch.arange(n, dtype=like.dtype, device=like.device) - (n - 1) / 2 for n in size]
    return torch.stack(torch.meshgrid(*axes, indexing="ij"))


def as_points(
    features: Tensor, localities: Sequence[Tensor | float], backend: str = "auto"
) -> Tensor:
    """(B, C, *size) to one row a pixel: its features, its place times `localities`, and zeros.

    There is a locality for each axis. The zeros fill the row to a multiple of eight, which the CPU
    kernels load at once.
    """
    batch, _, *size = features.shape
    pairs = zip(localities, coordinates(size, features).flatten(1), strict=True)
    place = [(each * axis).reshape(-1, len(axis)).expand(batch, -1) for each, axis in pairs]
    return fused.rows(backend, features.flatten(2), torch.stack(place, 1))


def per_axis(locality: Any, thickness: Any, axes: int) -> tuple[Any, ...]:
    """The localities for `as_points`, where a step between slices is `thickness` pixels long."""
    return (locality * thickness, locality, locality)[-axes:]
