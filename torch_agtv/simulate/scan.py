"""Simulation on a finer grid than the reconstruction's, so that the two share no discretisation."""

from torch import Tensor

from torch_agtv import checks
from torch_agtv.geometry import Geometry
from torch_agtv.operators.radon import Radon


def project_finely(geometry: Geometry, fine: Tensor) -> tuple[Tensor, Tensor]:
    """The sinogram of `fine`, and `fine` averaged down to the geometry's image size.

    `fine` is a whole number of times as large; each bin averages as many rays. They are (...,
    *sinogram_size) and (..., *image_size), in the units of `Radon`.

    Examples:
        >>> from torch_agtv import ParallelBeam, simulate
        >>> geometry = ParallelBeam(32, 20, det_count=48)
        >>> sinogram, truth = simulate.project_finely(geometry, simulate.torso(64))
        >>> sinogram.shape, truth.shape
        (torch.Size([20, 48]), torch.Size([32, 32]))
    """
    fine = checks.real_tensor("fine", fine)
    size, factor = geometry.image_size, fine.shape[-1] // geometry.image_size[-1]
    if fine.shape[-len(size) :] != tuple(factor * side for side in size):
        raise ValueError(f"fine has shape {tuple(fine.shape)}; make it a whole multiple of {size}")
    rays = Radon(geometry.refined(factor))(fine)
    return _binned(rays, len(size) - 1, factor), _binned(fine, len(size), factor)


def _binned(values: Tensor, axes: int, factor: int) -> Tensor:
    for axis in range(-1, -axes - 1, -1):
        values = values.unflatten(axis, (values.shape[axis] // factor, factor)).mean(axis)
    return values
