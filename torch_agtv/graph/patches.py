"""What the search compares: the patch around each pixel, and the pixel's place."""

import torch
from torch import Tensor

from torch_agtv import checks
from torch_agtv.operators import fused


def check_patch_size(patch_size: int) -> None:
    if checks.whole("patch_size", patch_size) % 2 == 0:
        raise ValueError(f"patch_size must be odd, to centre on a pixel, but is {patch_size}")


def _mirrored(images: Tensor, dim: int, margin: int) -> Tensor:
    size = images.shape[dim]
    place = torch.arange(-margin, size + margin, device=images.device) % (2 * size)
    return images.index_select(dim, torch.minimum(place, 2 * size - 1 - place))


def patches(images: Tensor, size: int) -> Tensor:
    """(B, H, W) to (B, size², H, W), mirrored at the border."""
    _, height, width = images.shape
    padded = _mirrored(_mirrored(images, 1, size // 2), 2, size // 2)
    shifts = [padded[:, r : r + height, c : c + width] for r in range(size) for c in range(size)]
    return torch.stack(shifts, 1)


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
