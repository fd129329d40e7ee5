"""The projector classes of both torch-radon APIs. See `docs/how-to/torch-radon.md`."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_agtv import checks
from torch_agtv.compat.scanner import Scanner, as_angles
from torch_agtv.compat.volume import Grid, Volume2D, Volume3D
from torch_agtv.graph.patches import coordinates
from torch_agtv.operators import radon
from torch_agtv.operators.protocol import BaseOperator
from torch_agtv.operators.shapes import as_image, as_sinogram
from torch_agtv.operators.vector_radon import VectorRadon

__all__ = ["ConeBeam", "FanBeam", "ParallelBeam", "Radon", "RadonFanbeam", "Volume2D", "Volume3D"]


class Radon(Scanner):
    """Version 1's parallel beam. As there, `angles` holds the negated angles.

    (..., N, N) to (..., views, bins). Angles are radians, and lengths are in pixels.

    Examples:
        >>> import torch
        >>> from torch_agtv.compat import torch_radon
        >>> radon = torch_radon.Radon(32, torch.arange(20) * torch.pi / 20)
        >>> radon.forward(torch.ones(32, 32)).shape
        torch.Size([20, 32])
    """

    def __init__(
        self,
        resolution: int,
        angles: Any,
        det_count: int = -1,
        det_spacing: float = 1.0,
        clip_to_circle: bool = False,
    ) -> None:
        self._size, self.angles = (resolution, resolution), -as_angles(angles)
        self.det_count = det_count if det_count > 0 else resolution
        self.det_spacing, self.clip_to_circle = det_spacing, clip_to_circle
        self._pair(self._size, -self.angles)

    def _detector(self) -> dict[str, Any]:
        return {"det_count": self.det_count, "det_spacing": self.det_spacing}

    def _clipped(self, image: Tensor) -> Tensor:
        if not self.clip_to_circle:
            return image
        place = coordinates(self._size, torch.empty(0, device=image.device))
        return image * (place.square().sum(0) <= (self.det_count / 2) ** 2)

    def as_radon(self) -> radon.Radon:
        """This scan as a `torch_agtv.Radon`, which does not clip to the circle."""
        return self._pair(self._size, -self.angles)[0]

    def forward(self, x: Tensor) -> Tensor:
        return self.as_radon()(self._clipped(as_image("x", x, self._size)))

    def backprojection(self, sinogram: Tensor) -> Tensor:
        return self._clipped(self._backproject(sinogram, self._size, -self.angles))

    backward = backprojection


class RadonFanbeam(Radon):
    """Version 1's fan beam. As there, leaving out `det_distance` forces a spacing of 2.

    (..., N, N) to (..., views, bins). Angles are radians, and lengths are in pixels.

    Examples:
        >>> import torch
        >>> from torch_agtv.compat import torch_radon
        >>> radon = torch_radon.RadonFanbeam(32, torch.arange(20) * torch.pi / 10, 64)
        >>> radon.forward(torch.ones(32, 32)).shape
        torch.Size([20, 32])
    """

    def __init__(
        self,
        resolution: int,
        angles: Any,
        source_distance: float,
        det_distance: float = -1,
        det_count: int = -1,
        det_spacing: float = -1,
        clip_to_circle: bool = False,
    ) -> None:
        if det_distance < 0:
            det_distance, det_spacing = source_distance, 2.0
        elif det_spacing < 0:
            det_spacing = (source_distance + det_distance) / source_distance
        self.source_distance, self.det_distance = source_distance, det_distance
        super().__init__(resolution, angles, det_count, det_spacing, clip_to_circle)

    def _detector(self) -> dict[str, Any]:
        fan = {"source_distance": self.source_distance, "det_distance": self.det_distance}
        return super()._detector() | fan


def _spread(angles: Any) -> Tensor:
    if isinstance(angles, tuple) and len(angles) == 3:
        count = checks.whole("the count in (start, end, count)", angles[2])
        angles = np.linspace(angles[0], angles[1], count, endpoint=False)
    return as_angles(angles)


class ParallelBeam(Scanner):
    """Version 2's parallel beam. A tuple of three is (start, end, count), without the end.

    (..., H, W) to (..., views, bins). Angles are radians, and lengths are in the volume's unit.

    Examples:
        >>> import torch
        >>> from torch_agtv.compat import torch_radon
        >>> torch_radon.ParallelBeam(48, (0, torch.pi, 20)).forward(torch.ones(32, 32)).shape
        torch.Size([20, 48])
    """

    def __init__(
        self, det_count: int, angles: Any, det_spacing: float = 1.0, volume: Volume2D | None = None
    ) -> None:
        self.det_count, self.det_spacing = det_count, det_spacing
        self.angles, self.volume = _spread(angles), volume or Volume2D()

    def _detector(self) -> dict[str, Any]:
        return {"det_count": self.det_count, "det_spacing": self.det_spacing}

    def as_radon(self) -> radon.Radon:
        """This scan as a `torch_agtv.Radon`; without a size, the image is `det_count` square."""
        volume = self.volume
        if not volume.has_size():
            volume = Volume2D(volume.center, volume.voxel_size)
            volume.set_size(self.det_count, self.det_count)
        grid = Grid(volume)
        if not grid.is_plain:
            raise ValueError("reconstruction needs a centred Volume2D with square voxels")
        return self._pair(grid.size, self.angles, pixel_size=grid.pixel_size)[0]

    def forward(self, x: Tensor, angles: Any = None, exec_cfg: Any = None) -> Tensor:
        """Project, and remember the image's size for `backward`."""
        x = checks.real_tensor("x", x)
        self.volume.set_size(*x.shape[-2:])
        grid = Grid(self.volume)
        project = self._pair(grid.size, self._chosen(angles), pixel_size=grid.pixel_size)[0]
        return project(grid.enter(x))

    def backward(
        self,
        sinogram: Tensor,
        angles: Any = None,
        volume: Volume2D | None = None,
        exec_cfg: Any = None,
    ) -> Tensor:
        grid, angles = Grid(volume or self.volume), self._chosen(angles)
        return grid.leave(
            self._backproject(sinogram, grid.size, angles, pixel_size=grid.pixel_size)
        )


class FanBeam(ParallelBeam):
    """Version 2's fan beam.

    (..., H, W) to (..., views, bins). Angles are radians, and lengths are in the volume's unit.

    Examples:
        >>> import torch
        >>> from torch_agtv.compat import torch_radon
        >>> radon = torch_radon.FanBeam(48, (0, 2 * torch.pi, 20), src_dist=64)
        >>> radon.forward(torch.ones(32, 32)).shape
        torch.Size([20, 48])
    """

    def __init__(
        self,
        det_count: int,
        angles: Any,
        src_dist: float | None = None,
        det_dist: float | None = None,
        det_spacing: float | None = None,
        volume: Volume2D | None = None,
    ) -> None:
        self.src_dist = det_count if src_dist is None else src_dist
        self.det_dist = self.src_dist if det_dist is None else det_dist
        if det_spacing is None:
            det_spacing = (self.src_dist + self.det_dist) / self.src_dist
        super().__init__(det_count, angles, det_spacing, volume)

    def _detector(self) -> dict[str, Any]:
        fan = {"source_distance": self.src_dist, "det_distance": self.det_dist}
        return super()._detector() | fan


def _mirrored(views: Tensor) -> Tensor:
    return views.flip(-1)


class ConeBeam(Scanner):
    """Version 2's cone beam. Unlike in its fan, the source starts before the first row.

    (..., D, H, W) to (..., views, rows, bins). Angles are radians, and lengths are in the volume's
    unit.

    Examples:
        >>> import torch
        >>> from torch_agtv.compat import torch_radon
        >>> radon = torch_radon.ConeBeam(24, (0, 2 * torch.pi, 20), 48, 24, det_count_v=12)
        >>> radon.forward(torch.ones(8, 16, 16)).shape
        torch.Size([20, 12, 24])
    """

    def __init__(
        self,
        det_count_u: int,
        angles: Any,
        src_dist: float | None = None,
        det_dist: float | None = None,
        det_count_v: int = -1,
        det_spacing_u: float = 1.0,
        det_spacing_v: float = -1.0,
        pitch: float = 0.0,
        base_z: float = 0.0,
        volume: Volume3D | None = None,
    ) -> None:
        self.det_count_u, self.det_spacing_u = det_count_u, det_spacing_u
        self.det_count_v = det_count_v if det_count_v > 0 else det_count_u
        self.det_spacing_v = det_spacing_v if det_spacing_v > 0 else det_spacing_u
        self.src_dist = det_count_u if src_dist is None else src_dist
        self.det_dist = self.src_dist if det_dist is None else det_dist
        self.pitch, self.base_z = pitch, base_z
        self.angles, self.volume = _spread(angles), volume or Volume3D()

    def _detector(self) -> dict[str, Any]:
        return {
            "source_distance": self.src_dist,
            "det_distance": self.det_dist,
            "det_count": (self.det_count_v, self.det_count_u),
            "det_spacing": (self.det_spacing_v, self.det_spacing_u),
        }

    def _operators(self, volume: Volume3D, angles: Any) -> tuple[Grid, radon.Radon, Any]:
        """Ours at π - t has the same source, and its bins in the other order."""
        grid, chosen = Grid(volume), self._chosen(angles)
        height = {
            "elevation": volume.center[2] - self.base_z - self.pitch / 2,
            "pitch": -self.pitch,
        }
        turned = np.pi - chosen.cpu().double()
        return grid, *self._pair(grid.size, turned, pixel_size=grid.pixel_size, **height)

    def as_radon(self) -> BaseOperator:
        """This scan as an operator; without a size, the volume is as the detector."""
        volume = self.volume
        if not volume.has_size():
            volume = Volume3D(volume.center, volume.voxel_size)
            volume.set_size(self.det_count_v, self.det_count_u, self.det_count_u)
        grid, ours, _ = self._operators(volume, None)
        if grid.is_plain and not self.pitch:
            return ours.followed_by(_mirrored, _mirrored, inverse=_mirrored)
        if max(volume.voxel_size) != grid.pixel_size:
            raise ValueError("reconstruction needs voxels that are cubes; give one voxel_size")
        vectors = ours.geometry.vectors().view(-1, 4, 3)
        vectors[:, :2, :2] -= vectors.new_tensor(volume.center[:2])
        vectors[:, 2] *= -1
        return VectorRadon(
            (volume.depth, volume.height, volume.width),
            vectors.flatten(1),
            det_count=ours.sinogram_size[1:],
            beam="cone",
            pixel_size=grid.pixel_size,
        )

    def forward(self, x: Tensor, angles: Any = None, exec_cfg: Any = None) -> Tensor:
        """Project, and remember the volume's size for `backward`."""
        x = checks.real_tensor("x", x, 3)
        self.volume.set_size(*x.shape[-3:])
        grid, project, _ = self._operators(self.volume, angles)
        return project(grid.enter(x)).flip(-1)

    def backward(
        self,
        sinogram: Tensor,
        angles: Any = None,
        volume: Volume3D | None = None,
        exec_cfg: Any = None,
    ) -> Tensor:
        grid, _, backprojector = self._operators(volume or self.volume, angles)
        return grid.leave(backprojector.apply(as_sinogram(sinogram, backprojector.domain).flip(-1)))
