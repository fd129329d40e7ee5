"""The reconstructor on the identity operator, with constants of its own."""

from typing import Any

import torch
from torch import Tensor, nn

from torch_agtv import checks
from torch_agtv.operators.identity import Identity
from torch_agtv.solver.automatic.constants import NAMES, default_constants
from torch_agtv.solver.automatic.levels import MIDDLING, Levels
from torch_agtv.solver.automatic.noise import row_gap, white_noise
from torch_agtv.solver.inputs import Batch
from torch_agtv.solver.module import AGTVReconstructor
from torch_agtv.solver.options import GraphOptions, IterationOptions
from torch_agtv.solver.samples import total

# What the constants were learned for.
_DEFAULTS: dict[str, Any] = {
    "iterations": IterationOptions(outer=3, inner=8),
    "graph": GraphOptions(patch_size=5),
}
_MOST_CONTRAST = 10.0  # in standard deviations, so that the smoothing vanishes with the noise
_LEAST_NOISE = 1e-6  # of the largest value, which is all that float32 resolves
_OPTIONS = ("learnable", "strength", "graph", "iterations", "graph_net", "recompute", "gradient")


class AGTVDenoiser(nn.Module):
    """Removes white Gaussian noise by adaptive graph total variation. Values may have any sign.

    The result has the image's shape and unit, and `sigma` is in that unit too.

    Args:
        dims: 2 for images, (..., H, W); 3 for volumes, (..., D, H, W). Each entry of the leading
            dimensions, such as a colour channel, is denoised alone.
        options: `learnable`, `strength`, `graph`, `iterations`, `graph_net`, `recompute` and
            `gradient`, as for `AGTVReconstructor`.

    Examples:
        >>> import torch
        >>> from torch_agtv import AGTVDenoiser, metrics, simulate
        >>> truth = simulate.torso(32)
        >>> noisy = truth + 0.1 * torch.randn(32, 32)
        >>> bool(metrics.psnr(AGTVDenoiser()(noisy), truth) > metrics.psnr(noisy, truth))
        True
    """

    def __init__(self, dims: int = 2, **options: Any) -> None:
        super().__init__()
        checks.one_of("dims", dims, (2, 3))
        for name in options:
            checks.one_of("an option", name, _OPTIONS)
        options = _DEFAULTS | options
        self.dims, constants = dims, default_constants("denoiser")
        # The parameters must exist before any image is known, and none depends on its size.
        self.model = AGTVReconstructor(
            Identity((64,) * dims), nonnegative=False, noise_weights=False, **options
        )
        self.model.limits = constants.limits
        for table in NAMES:
            setattr(self.model, table, getattr(constants, table))

    def forward(self, image: Tensor, sigma: float | Tensor | None = None) -> Tensor:
        """`sigma` is the noise's standard deviation: a number, or one for each sample.

        If None, it is estimated for each sample. Scaling or shifting the image does the same to
        the result.
        """
        image = checks.real_tensor("image", image, self.dims)
        checks.all_finite("image", image)
        operator = Identity(tuple(image.shape[-self.dims :]))
        model, batch = self.model.on(operator), Batch(operator, image, None)
        if not batch.count:
            return model(image)
        with torch.autocast(image.device.type, enabled=False):
            images, axes = batch.sinograms, tuple(range(1, self.dims + 1))
            mean = total(images) / images[0].numel()
            # The result does not depend on this unit, which keeps squares within float32.
            unit = (images - mean).detach().abs().amax(axes, keepdim=True)
            unit = torch.where(unit > 1e-30, unit, 1)
            centred = (images - mean) / unit
            if sigma is None:
                variance = white_noise(centred)
            else:
                variance = (batch.weight("sigma", sigma) / unit).square()
            smooth = model(centred, levels=_levels(centred, variance + _LEAST_NOISE**2))
            denoised = torch.where(variance > 0, smooth * unit + mean, images)
        return batch.restore(denoised).to(batch.dtype)

    def extra_repr(self) -> str:
        return f"dims={self.dims}"


def _levels(images: Tensor, variance: Tensor) -> Levels:
    """Of images whose mean is zero."""
    power = (total(images.square()) / images[0].numel()).maximum(variance)
    contrast = (1 / power + 1 / (_MOST_CONTRAST**2 * variance)).rsqrt()
    levels = {"contrast": contrast, "noise": variance.sqrt()}
    if images.ndim == 4:
        levels["gap"] = row_gap(images.transpose(1, 2), variance, torch.ones_like(variance))
    return Levels.of(MIDDLING | levels)
