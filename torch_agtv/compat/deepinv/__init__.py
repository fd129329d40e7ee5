"""Our projector as deepinv's physics, and AGTV as its reconstructor and its denoiser.

See `docs/how-to/deepinv.md`.
"""

from typing import Any

from torch import Tensor

try:
    import deepinv
except (ImportError, RuntimeError) as error:  # the latter is a torchvision for another torch
    raise ImportError(
        f"deepinv does not import ({error}); pip install deepinv, with a torchvision that matches "
        "your torch"
    ) from error

from torch_agtv.compat.deepinv.measurements import measurements
from torch_agtv.compat.deepinv.physics import Tomography
from torch_agtv.geometry import ParallelBeam
from torch_agtv.operators.radon import Radon
from torch_agtv.solver import denoiser
from torch_agtv.solver.inputs import Keywords
from torch_agtv.solver.module import AGTVReconstructor

__all__ = ["AGTV", "AGTVDenoiser", "Tomography"]
_IMAGES = ("support", "initial", "guide", "reference")


class AGTV(deepinv.models.Reconstructor):
    """`AGTVReconstructor` for whichever physics each call brings.

    It takes the physics's measurements, and gives (B, C, H, W) in the unit of its input.

    That is our `Tomography` or deepinv's, also masked or stacked; or, given `lam` and `gamma`, any
    other linear physics. The arguments are those of `AGTVReconstructor`, or with `pretrained` of
    its shipped model.

    Examples:
        >>> from torch_agtv import ParallelBeam, Radon, simulate
        >>> from torch_agtv.compat.deepinv import AGTV, Tomography
        >>> physics = Tomography(Radon(ParallelBeam(32, 20)))
        >>> AGTV()(physics(simulate.torso(32)[None, None]), physics).shape
        torch.Size([1, 1, 32, 32])
    """

    def __init__(self, *arguments: Any, pretrained: bool = False, **options: Any) -> None:
        super().__init__()
        options |= dict(zip(("lam", "gamma", "learnable"), arguments, strict=False))
        build = AGTVReconstructor.pretrained if pretrained else AGTVReconstructor
        # The parameters must exist before any physics is known, and none depends on the scan.
        self.model = build(Radon(ParallelBeam(64, 2)), **options)

    def forward(self, y: Any, physics: Any, **given: Any) -> Tensor:
        """Keywords are those of `AGTVReconstructor.forward`; deepinv's own are ignored."""
        given = {name: value for name, value in given.items() if name in Keywords._fields}
        found = measurements(y, physics, given.pop("ray_weights", None))
        model = self.model.on(found.operator)
        if found.has_channels:
            return model(found.data, ray_weights=found.weights, **given)
        for name in _IMAGES:
            if getattr(given.get(name), "ndim", 0) == 2 + len(model.image_size):
                given[name] = given[name].squeeze(1)
        return model(found.data, ray_weights=found.weights, **given).unsqueeze(1)


class AGTVDenoiser(denoiser.AGTVDenoiser, deepinv.models.Denoiser):
    """`torch_agtv.AGTVDenoiser`, for plug-and-play methods and diffusion samplers.

    It takes (B, C, H, W) or (B, C, D, H, W), and `sigma` is in their unit.

    Examples:
        >>> import torch
        >>> from torch_agtv.compat.deepinv import AGTVDenoiser
        >>> AGTVDenoiser()(torch.rand(1, 1, 32, 32), 0.1).shape
        torch.Size([1, 1, 32, 32])
    """

    def forward(self, image: Tensor, sigma: Any = None, **ignored: Any) -> Tensor:
        """(B, C, H, W) or (B, C, D, H, W). deepinv's further keywords are ignored."""
        return super().forward(image, sigma)


Tomography.__module__ = __name__  # which pickles name it by
