"""An adapter to an installed torch-radon, of either API. Its backprojection is not the adjoint."""

import functools
import importlib
from typing import Any

import torch
from torch import Tensor

from torch_agtv.geometry import AnyGeometry, ConeBeam, FanBeam, Geometry
from torch_agtv.kernels.plain.projection import for_volumes

DEVICE_TYPE = "cuda"
_MOST_VIEWS = 4096
_INSTALL = (
    "it is not on PyPI: run `conda install -c conda-forge carterbox-torch-radon` (Linux, CUDA), "
    "or use backend='auto'"
)


def _package() -> Any:
    try:
        return importlib.import_module("torch_radon")
    except ImportError as error:
        cuda = "" if torch.cuda.is_available() else " and a CUDA device"
        raise ImportError(
            f"backend='torch_radon' needs the torch-radon package ({error}){cuda}; {_INSTALL}"
        ) from None


def require(geometry: AnyGeometry) -> None:
    if not isinstance(geometry, Geometry):
        raise ValueError("torch-radon takes no vectors; use backend='auto'")
    package = _package()
    if DEVICE_TYPE == "cuda" and not torch.cuda.is_available():
        raise RuntimeError(
            "backend='torch_radon' needs a CUDA device and a CUDA build of torch, and found none; "
            "backend='auto' runs on the CPU"
        )
    height, width = geometry.image_size[-2:]
    for broken, limit in (
        (isinstance(geometry, ConeBeam), "no cone beam here"),
        (geometry.det_offset != 0, f"no det_offset, but it is {geometry.det_offset:g}"),
        (len(geometry.angles) > _MOST_VIEWS, f"at most {_MOST_VIEWS} angles"),
        (height != width and not hasattr(package, "ParallelBeam"), "only square images in v1"),
    ):
        if broken:
            raise ValueError(f"torch-radon takes {limit}; use backend='auto'")


def _construct(unit: Geometry, angles: Tensor) -> Any:
    """Always with unit voxels: the fork misplaces any others when it backprojects."""
    package = _package()
    detector = {"det_count": unit.det_count, "det_spacing": unit.det_spacing, "angles": angles}
    if hasattr(package, "ParallelBeam"):
        volume = package.Volume2D()
        volume.set_size(*unit.image_size)
        if isinstance(unit, FanBeam):
            fan = {"src_dist": unit.source_distance, "det_dist": unit.det_distance}
            return package.FanBeam(**detector, **fan, volume=volume)
        return package.ParallelBeam(**detector, volume=volume)
    if isinstance(unit, FanBeam):
        fan = {"source_distance": unit.source_distance, "det_distance": unit.det_distance}
        return package.RadonFanbeam(unit.image_size[0], **detector, **fan)
    return package.Radon(unit.image_size[0], **detector)


@functools.lru_cache(maxsize=16)
def _handle(geometry: Geometry, device: torch.device) -> Any:
    """Kept here, not on the module, since a handle cannot be copied or pickled."""
    if device.type != DEVICE_TYPE:
        raise ValueError(f"backend='torch_radon' takes CUDA tensors, but got {device}; use 'auto'")
    angles = torch.tensor(geometry.angles, dtype=torch.float32, device=device)
    try:  # its import succeeds even without the compiled extension
        handle = _construct(geometry.in_pixels(), angles)
        handle.backward(handle.forward(angles.new_ones(1, *geometry.image_size)))
    except Exception as error:
        raise RuntimeError(f"torch-radon is installed but fails ({error!r}); {_INSTALL}") from error
    return handle


def _apply(method: str, geometry: Geometry, batch: Tensor) -> Tensor:
    run, data = getattr(_handle(geometry, batch.device), method), batch.float().contiguous()
    if batch.is_cuda:  # it ignores torch's current stream
        torch.cuda.synchronize(batch.device)
    with torch.no_grad():
        result = run(data)
    if batch.is_cuda:
        torch.cuda.synchronize(batch.device)
    return result.to(batch.dtype) * geometry.pixel_size


project = functools.partial(_apply, "forward")
backproject = functools.partial(_apply, "backward")


volume_project, volume_backproject = for_volumes(project, False), for_volumes(backproject, True)
