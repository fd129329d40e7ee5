"""Filtered backprojection with a cropped filter."""

from typing import Any

from torch import Tensor

from torch_agtv import checks
from torch_agtv.operators.fbp import WINDOWS
from torch_agtv.operators.linear import LinearMap, MapModule
from torch_agtv.operators.maps import filtered_backprojection
from torch_agtv.operators.radon import Radon, as_radon
from torch_agtv.operators.shapes import checked_sinogram


class FBP(MapModule):
    """By default the Ram-Lak filter, cropped at `cutoff` times the Nyquist frequency.

    (..., views, bins) to (..., H, W), in the units of `Radon.fbp`.

    Examples:
        >>> from torch_agtv import ParallelBeam, Radon, baselines, simulate
        >>> radon = Radon(ParallelBeam(32, 20))
        >>> baselines.FBP(radon, cutoff=0.8)(radon(simulate.torso(32))).shape
        torch.Size([32, 32])
    """

    def __init__(self, radon: Radon, filter: str = "ramp", cutoff: float = 1.0) -> None:
        checks.one_of("filter", filter, WINDOWS)
        if checks.positive("cutoff", cutoff) > 1:
            raise ValueError(f"cutoff is {cutoff}; give a share of the Nyquist frequency, up to 1")
        radon = as_radon(radon)
        super().__init__(radon.geometry, radon.backend, filter, float(cutoff))
        self.radon = radon

    def _build(self, *arguments: Any) -> LinearMap:
        return filtered_backprojection(*arguments)

    def forward(self, sinogram: Tensor) -> Tensor:
        return self._maps.apply(checked_sinogram(sinogram, self._maps.domain))
