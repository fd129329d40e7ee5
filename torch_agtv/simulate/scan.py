"""Simulation on a finer grid than the reconstruction's, so that the two share no discretisation."""

from torch import Tensor

from torch_agtv import checks
from torch_agtv.geometry import Geometry
from torch_agtv.operators.radon import Radon


def project_finely(geometry: Geometry, fine: Tensor) -> tuple[Tensor, Tensor]:
    """The sinogram of `fine`, and `fine` averaged down to the geometry's image size.

    `fine` is a whole number of times as large; each bin averages as many rays.
    """
    fine = checks.real_tensor("fine", fine)
    (height, width), factor = geometry.image_size, fine.shape[-1] // geometry.image_size[1]
    if fine.shape[-2:] != (factor * height, factor * width):
        raise ValueError(
            f"fine has shape {tuple(fine.shape)}; make it a whole multiple of {(height, width)}"
        )
    rays = Radon(geometry.refined(factor))(fine)
    truth = fine.unflatten(-1, (width, factor)).mean(-1).unflatten(-2, (height, factor)).mean(-2)
    return rays.unflatten(-1, (geometry.det_count, factor)).mean(-1), truth
