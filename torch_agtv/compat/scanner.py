"""What torch-radon's projector classes share."""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_agtv import checks, geometry, kernels
from torch_agtv.kernels.constants import constant
from torch_agtv.operators.fbp import WINDOWS, convolve, ramp_response
from torch_agtv.operators.linear import LinearMap
from torch_agtv.operators.radon import Radon
from torch_agtv.operators.shapes import as_sinogram
from torch_agtv.warnings import SettingWarning, warn


class _VoxelBackprojection(LinearMap):
    """torch-radon's backprojection: interpolating, and weighted by the magnification."""

    def __init__(self, scan: geometry.Geometry) -> None:
        super().__init__(scan)
        self.scan, self.domain, self.range = scan, scan.sinogram_size, scan.image_size

    def compute(self, batch: Tensor, transpose: bool) -> Tensor:
        if isinstance(scan := self.scan, geometry.ConeBeam):
            name = "cone_project" if transpose else "cone_backproject"
            gain = scan.magnification**2 / (scan.det_spacing * scan.row_spacing)
            return kernels.kernel(name, "auto", batch.device)(scan, batch, True) * gain
        backprojector = kernels.kernel(
            "voxel_project" if transpose else "voxel_backproject", "auto", batch.device
        )
        return backprojector(self.scan, batch, 1) * (
            self.scan.magnification / self.scan.det_spacing
        )


@functools.lru_cache(maxsize=32)
def _operators(
    size: tuple[int, ...], angles: tuple[float, ...], options: tuple[tuple[str, Any], ...]
) -> tuple[Radon, _VoxelBackprojection]:
    settings = dict(options)
    kind = geometry.FanBeam if "source_distance" in settings else geometry.ParallelBeam
    if len(size) == 3:
        height = settings.pop("elevation"), settings.pop("pitch")
        scan: Any = geometry.ConeBeam(size, angles, **settings).lifted(*height)
    else:
        scan = kind(size, angles, **settings)
    return Radon(scan), _VoxelBackprojection(scan)


def as_angles(angles: Any) -> Tensor:
    return angles if isinstance(angles, Tensor) else torch.tensor(np.asarray(angles)).float()


class Scanner:
    """Subclasses describe the scan from their attributes, which may change between calls."""

    angles: Tensor

    def _detector(self) -> dict[str, Any]:
        raise NotImplementedError

    def _chosen(self, angles: Any) -> Tensor:
        return self.angles if angles is None else as_angles(angles)

    def _pair(
        self, size: tuple[int, ...], angles: Tensor, **more: Any
    ) -> tuple[Radon, _VoxelBackprojection]:
        if angles.requires_grad and torch.is_grad_enabled():
            warn("angles get no gradient; pass angles.detach()", SettingWarning)
        options = tuple((self._detector() | more).items())
        return _operators(size, tuple(angles.tolist()), options)

    def _backproject(
        self, sinogram: Tensor, size: tuple[int, ...], angles: Tensor, **more: Any
    ) -> Tensor:
        radon, backprojector = self._pair(size, angles, **more)
        return backprojector.apply(as_sinogram(sinogram, radon.geometry.sinogram_size))

    def filter_sinogram(self, sinogram: Tensor, filter_name: str = "ramp") -> Tensor:
        """Filter along the detector, scaled so that `backward` of the result is FBP."""
        sinogram = checks.real_tensor("sinogram", sinogram)
        name = filter_name.lower().replace("ram-lak", "ramp")
        if name not in WINDOWS:
            warn(
                f"unknown filter {filter_name!r}, so the ramp is used; choose from {list(WINDOWS)}",
                SettingWarning,
                stacklevel=2,
            )
            name = "ramp"
        views, bins = sinogram.shape[-2:]
        length = max(64, 2 ** math.ceil(math.log2(2 * bins)))
        frequency = np.fft.rfftfreq(length)
        if name in ("hamming", "hann"):  # symmetric windows, which peak half a sample early
            frequency = (np.arange(length // 2 + 1) + length // 2) % length / (length - 1) - 0.5
        response = ramp_response(length) * WINDOWS[name](frequency) * math.pi / views
        rows = sinogram.to(checks.working_dtype(sinogram.dtype))
        filtered = convolve(rows, constant(response, rows.device, rows.dtype), length)
        return filtered[..., :bins].to(sinogram.dtype).contiguous()
