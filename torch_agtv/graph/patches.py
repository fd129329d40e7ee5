"""What the search compares: the patch around each pixel, and the pixel's place."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_agtv import checks
from torch_agtv.kernels.table import Table
from torch_agtv.operators import fused


def check_patch_size(patch_size: int) -> None:
    if checks.whole("patch_size", patch_size) % 2 == 0:
        raise ValueError(f"patch_size must be odd, to centre on a pixel, but is {patch_size}")


def mirrored(images: Tensor, margin: int) -> Tensor:
    """With a margin around the last two dimensions, which repeats the border backwards."""
    if margin == 1:
        return pad(images, (1, 1, 1, 1), mode="replicate")
    for dim in (-2, -1):
        size = images.shape[dim]
        place = torch.arange(-margin, size + margin, device=images.device) % (2 * size)
        images = images.index_select(dim, torch.minimum(place, 2 * size - 1 - place))
    return images


def patches(images: Tensor, size: int) -> Tensor:
    """(B, H, W) to (B, size², H, W), mirrored at the border."""
    (_, height, width), padded = images.shape, mirrored(images, size // 2)
    shifts = [padded[:, r : r + height, c : c + width] for r in range(size) for c in range(size)]
    return torch.stack(shifts, 1)


def adjacent(images: Tensor) -> Table:
    """Each pixel's neighbours along the axes, by rising number; at the border, itself."""
    size = images.shape[1:]
    own = torch.arange(size.numel(), dtype=torch.int32, device=images.device).view(size)
    moves = [(dim, -1) for dim in range(len(size))] + [(dim, 1) for dim in range(len(size))][::-1]
    places = [torch.arange(side, device=images.device) for side in size]
    ends = [own.index_select(d, (places[d] + by).clamp(0, size[d] - 1)) for d, by in moves]
    return Table(torch.stack(ends).flatten(1).expand(len(images), -1, -1).contiguous())


def coordinates(like: Tensor) -> Tensor:
    """Each pixel's (row, column) from the middle of `like`'s last two dimensions: (2, H, W)."""
    axes = [
        torch.arange(side, dtype=like.dtype, device=like.device) - (side - 1) / 2
        for side in like.shape[-2:]
    ]
    return torch.stack(torch.meshgrid(*axes, indexing="ij"))


def as_points(features: Tensor, locality: Tensor | float, backend: str = "auto") -> Tensor:
    """(..., C, H, W) to one row a pixel, with its scaled coordinates and zeros.

    The zeros fill the row to a multiple of eight, which the CPU kernels load at once.
    """
    *batch, _, height, width = features.shape
    place = (locality * coordinates(features)).expand(*batch, -1, -1, -1)
    channels = (each.reshape(-1, each.shape[-3], height * width) for each in (features, place))
    return fused.rows(backend, *channels).view(*batch, height * width, -1)
