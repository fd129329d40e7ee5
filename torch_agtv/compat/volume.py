"""torch-radon's volumes, and their place on a centred grid of square pixels."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_agtv import checks
from torch_agtv.geometry import as_shape
from torch_agtv.kernels.constants import constant


class _Volume:
    center: Sequence[float]
    voxel_size: Sequence[float]

    def shape(self) -> tuple[int, ...]:
        raise NotImplementedError

    def num_dimensions(self) -> int:
        return len(self.shape())

    def has_size(self) -> bool:
        return min(self.shape()) > 0

    def _corner(self, side: int) -> list[float]:
        axes = zip(self.center, self.voxel_size, self.shape()[::-1], strict=True)
        return [middle + side * count * step / 2 for middle, step, count in axes]

    def min(self) -> list[float]:
        """The lowest corner, x first."""
        return self._corner(-1)

    def max(self) -> list[float]:
        """The highest corner, x first."""
        return self._corner(1)


class Volume2D(_Volume):
    """Where an image lies. Both pairs are (x, y): along a row, then down a column.

    Both are in the unit of the scan's lengths. Its shape is (H, W).

    Examples:
        >>> from torch_agtv.compat import torch_radon
        >>> volume = torch_radon.Volume2D(voxel_size=(0.5, 0.5))
        >>> volume.set_size(32, 48)
        >>> volume.shape()
        (32, 48)
    """

    def __init__(
        self, center: Sequence[float] = (0.0, 0.0), voxel_size: Sequence[float] = (1.0, 1.0)
    ) -> None:
        self.center, self.voxel_size = center, voxel_size
        self.height = self.width = -1

    def set_size(self, height: int, width: int) -> None:
        self.height, self.width = checks.whole("height", height), checks.whole("width", width)

    def shape(self) -> tuple[int, ...]:
        return self.height, self.width


class Volume3D(_Volume):
    """Where a volume lies. Both triples are (x, y, z).

    Both are in the unit of the scan's lengths. Its shape is (D, H, W).

    Examples:
        >>> from torch_agtv.compat import torch_radon
        >>> volume = torch_radon.Volume3D(voxel_size=(0.5, 0.5, 0.5))
        >>> volume.set_size(8, 32, 48)
        >>> volume.shape()
        (8, 32, 48)
    """

    def __init__(
        self,
        center: Sequence[float] = (0.0, 0.0, 0.0),
        voxel_size: Sequence[float] = (1.0, 1.0, 1.0),
    ) -> None:
        self.center, self.voxel_size = center, voxel_size
        self.depth = self.height = self.width = -1

    def set_size(self, depth: int, height: int, width: int) -> None:
        self.depth, self.height, self.width = as_shape((depth, height, width))

    def shape(self) -> tuple[int, ...]:
        return self.depth, self.height, self.width


class Grid:
    """The square-pixel grid about the axis that covers a volume; values move by their overlap."""

    def __init__(self, volume: Volume2D | Volume3D) -> None:
        if not volume.has_size():
            raise ValueError("the image's size is unknown; call forward first, or volume.set_size")
        self.pixel_size = min(checks.positive("voxel_size", side) for side in volume.voxel_size)
        self.is_plain = not any(volume.center[:2]) and max(volume.voxel_size) == self.pixel_size
        self.size = volume.shape()
        if not self.is_plain:
            middles = (*[0.0] * (len(self.size) - 2), volume.center[1], volume.center[0])
            axes = zip(self.size, middles, volume.voxel_size[::-1], strict=True)
            self._overlaps = [self._overlap(*axis) for axis in axes]
            self.size = tuple(map(len, self._overlaps))

    def _overlap(self, count: int, center: float, step: float) -> np.ndarray:
        given = (center + (np.arange(count + 1) - count / 2) * step) / self.pixel_size
        cells = math.ceil(2 * np.abs(given).max() - 1e-9)
        own = (np.arange(cells + 1) - cells / 2)[:, None]
        return (np.minimum(own[1:], given[1:]) - np.maximum(own[:-1], given[:-1])).clip(min=0)

    def _resampled(self, image: Tensor, matrices: list[np.ndarray]) -> Tensor:
        dtype: torch.dtype = checks.working_dtype(image.dtype)
        values = image.to(dtype)
        for axis, matrix in enumerate(matrices, -len(matrices)):
            values = (values.movedim(axis, -1) @ constant(matrix.T, image.device, dtype)).movedim(
                -1, axis
            )
        return values.to(image.dtype)

    def enter(self, image: Tensor) -> Tensor:
        return image if self.is_plain else self._resampled(image, self._overlaps)

    def leave(self, image: Tensor) -> Tensor:
        if self.is_plain:
            return image
        return self._resampled(image, [(each / each.sum(0)).T for each in self._overlaps])
