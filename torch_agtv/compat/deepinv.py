"""Our projector as deepinv's physics, and AGTV as its reconstructor. See `docs/operators.md`."""

import copy
import math
from typing import Any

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
from torch_agtv.solver.inputs import Keywords
from torch_agtv.solver.module import AGTVReconstructor

try:
    import deepinv
except (
    ImportError,
    RuntimeError,
) as error:  # a torchvision built for another torch raises the latter
    raise ImportError(
        f"deepinv does not import ({error}); pip install deepinv, with a torchvision that matches "
        "your torch"
    ) from error

__all__ = ["AGTV", "Tomography"]


class Tomography(deepinv.physics.LinearPhysics):
    """A `Radon` or an `Operator` as physics: (B, C, H, W) to (B, C, views, bins).

    Args:
        normalize: Divide by the operator's norm, as deepinv's default step sizes expect.
        options: For `LinearPhysics`, such as `noise_model`.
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


class AGTV(deepinv.models.Reconstructor):
    """`AGTVReconstructor` for whichever physics each call brings.

    That is our `Tomography` or deepinv's; or, given `lam` and `gamma`, any other linear physics.
    The arguments are those of `AGTVReconstructor`, or with `pretrained` of its shipped model.
    """

    def __init__(self, *arguments: Any, pretrained: bool = False, **options: Any) -> None:
        super().__init__()
        options |= dict(zip(("lam", "gamma", "learnable"), arguments, strict=False))
        build = AGTVReconstructor.pretrained if pretrained else AGTVReconstructor
        # The parameters must exist before any physics is known, and none depends on the scan.
        self.model = build(Radon(ParallelBeam(64, 2)), **options)

    def forward(self, y: Tensor, physics: Any, **given: Any) -> Tensor:
        """Keywords are those of `AGTVReconstructor.forward`; deepinv's own are ignored."""
        given = {name: value for name, value in given.items() if name in Keywords._fields}
        if type(physics) is Tomography and physics.operator_norm == 1:
            return self.model.on(physics.radon)(y, **given)
        if isinstance(physics, Tomography):
            size, scan = as_operator(physics.radon).image_size, physics.radon.geometry
            pair = _one_channel(physics.A), _one_channel(physics.A_adjoint)
            operator = Operator(*pair, image_size=size, geometry=scan)
            return self.model.on(operator)(y, **given)
        if isinstance(physics, deepinv.physics.Tomography):
            if isinstance(weights := given.get("ray_weights"), Tensor):
                given["ray_weights"] = weights.broadcast_to(y.shape).mT
            return self.model.on(_their_tomography(physics, y))(y.mT, **given)
        if not isinstance(physics, deepinv.physics.LinearPhysics):
            raise TypeError(f"physics is a {type(physics).__name__}; AGTV needs a LinearPhysics")
        shape = physics.A_adjoint(y).shape
        if shape[1] != 1:
            raise ValueError(f"the physics has images of {shape[1]} channels; AGTV takes one")
        operator = Operator(lambda x: physics.A(x.unsqueeze(1)), image_size=shape[2:])
        return self.model.on(operator)(y, **given).reshape(shape)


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
