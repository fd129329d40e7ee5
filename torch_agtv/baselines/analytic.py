"""Filtered backprojection with a cropped filter."""

from torch import Tensor, nn

from torch_agtv import checks
from torch_agtv.operators.fbp import WINDOWS, FilteredBackprojection
from torch_agtv.operators.radon import Radon, as_radon, checked_sinogram


class FBP(nn.Module):
    """By default the Ram-Lak filter, cropped at `cutoff` times the Nyquist frequency."""

    def __init__(self, radon: Radon, filter: str = "ramp", cutoff: float = 1.0) -> None:
        super().__init__()
        checks.one_of("filter", filter, WINDOWS)
        if checks.positive("cutoff", cutoff) > 1:
            raise ValueError(f"cutoff is {cutoff}; give a share of the Nyquist frequency, up to 1")
        self.radon = radon = as_radon(radon)
        self._map = FilteredBackprojection(radon.geometry, radon.backend, filter, cutoff)

    def forward(self, sinogram: Tensor) -> Tensor:
        return self._map(checked_sinogram(sinogram, self._map.sinogram_size))
