"""Our projector as deepinv's physics, and its projector as our operator."""

import copy
import math
from typing import Any

import deepinv
import numpy as np
import torch
from torch import Tensor

from torch_agtv.geometry import FanBeam, Geometry, ParallelBeam
from torch_agtv.kernels.constants import constant
from torch_agtv.operators import probing
from torch_agtv.operators.custom import Operator
from torch_agtv.operators.fbp import convolve
from torch_agtv.operators.protocol import as_module, as_operator
from torch_agtv.operators.radon import Radon


class Tomography(deepinv.physics.LinearPhysics):
    """A `Radon` or an `Operator` as physics: (B, C, H, W) to (B, C, views, bins).

    Without `normalize`, the units are those of `Radon`.

    Args:
        normalize: Divide by the operator's norm, as deepinv's default step sizes expect.
        options: For `LinearPhysics`, such as `noise_model`.

    Examples:
        >>> import torch
        >>> from torch_agtv import ParallelBeam, Radon
        >>> from torch_agtv.compat.deepinv import Tomography
        >>> physics = Tomography(Radon(ParallelBeam(32, 20, det_count=48)), normalize=True)
        >>> physics(torch.ones(2, 1, 32, 32)).shape
        torch.Size([2, 1, 20, 48])
    """

    def __init__(self, radon: Any, *, normalize: bool = False, **options: Any) -> None:
        radon = as_module(radon)
        size = as_operator(radon).image_size
        super().__init__(**{"img_size": (1, *size)} | options)
        self.radon, self.operator_norm = radon, 1.0
        if normalize:
            with torch.no_grad():
                square = probing.largest_eigenvalue(self.A_adjoint_A, torch.empty(size), safety=1)
            self.operator_norm = math.sqrt(square)

    def A(self, x: Tensor, **kwargs: Any) -> Tensor:
        return self.radon(x) / self.operator_norm

    def A_adjoint(self, y: Tensor, **kwargs: Any) -> Tensor:
        return self.radon.adjoint(y) / self.operator_norm

    def fbp(self, y: Tensor, filter: str = "ramp", **kwargs: Any) -> Tensor:
        return self.radon.fbp(y, filter) * self.operator_norm

    def A_dagger(self, y: Tensor, fbp: bool = False, **kwargs: Any) -> Tensor:
        """The least-squares image, or with `fbp` a quick one, as in deepinv's own class."""
        return self.fbp(y) if fbp else super().A_dagger(y, **kwargs)


def scan_operator(physics: Any, y: Tensor) -> Any:
    """Our `Tomography` or deepinv's, as an operator whose views come first."""
    if not isinstance(physics, Tomography):
        return _their_tomography(physics, y)
    if type(physics) is Tomography and physics.operator_norm == 1:
        return physics.radon
    size, scan = as_operator(physics.radon).image_size, physics.radon.geometry
    pair = _one_channel(physics.A), _one_channel(physics.A_adjoint)
    return Operator(*pair, image_size=size, geometry=scan)


def _one_channel(function: Any) -> Any:
    return lambda x: function(x.unsqueeze(1)).squeeze(1)


def _their_tomography(physics: Any, y: Tensor) -> Operator:
    """With views first. Their quicker backprojection is not the adjoint, so autograd's is used."""
    exact = copy.copy(physics)
    exact.adjoint_via_backprop = True
    project, geometry = _one_channel(exact.A), _resembled(physics, y.shape[-2])
    size, grid = physics.img_width, _grid(physics)
    # They may pad the image half a pixel off the axis, which shifts each view.
    off = (grid // 2 - size // 2) - (grid - size) / 2
    angles, length = np.array(geometry.angles)[:, None], 2 * geometry.det_count
    shifts = off * (np.cos(angles) - np.sin(angles)) * geometry.magnification / geometry.det_spacing
    phases = constant(2 * np.pi * shifts * np.fft.rfftfreq(length), y.device, torch.float32)
    like = y.new_empty(0, dtype=physics.dtype)
    gain, radon = probing.gain(lambda x: project(x).mT, geometry, like), Radon(geometry)

    def fbp(views: Tensor) -> Tensor:
        centred = convolve(views, torch.exp(1j * phases), length)[..., : geometry.det_count]
        return radon.fbp(centred) / gain

    return Operator(lambda x: project(x).mT, image_size=size, geometry=geometry, fbp=fbp)


def _grid(physics: Any) -> int:
    """The side that they pad the image to."""
    return physics.img_width if physics.radon.circle else math.ceil(2**0.5 * physics.img_width)


def _resembled(physics: Any, bins: int) -> Geometry:
    """Their scan in our conventions."""
    size, angles = (
        physics.img_width,
        np.radians(physics.radon.theta.detach().cpu().double().numpy()),
    )
    if not physics.fan_beam:
        return ParallelBeam(size, angles, det_count=bins)
    fan = physics.radon.fan_parameters
    grid = _grid(physics)
    pixel = fan["pixel_spacing"] * grid / (grid - 1)
    return FanBeam(
        size,
        angles - math.pi / 2,
        source_distance=fan["source_radius"] / pixel,
        det_distance=fan["detector_radius"] / pixel,
        det_count=bins,
        det_spacing=fan["detector_spacing"] / pixel,
    )
