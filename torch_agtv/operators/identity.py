"""The operator of denoising."""

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from torch_agtv.operators.probing import Probe
from torch_agtv.operators.protocol import BaseOperator
from torch_agtv.operators.sampling import Sampling


class Identity(BaseOperator):
    """One ray for each pixel."""

    def __init__(self, size: tuple[int, ...]) -> None:
        super().__init__()
        self.image_size = self.sinogram_size = size

    def forward(self, image: Tensor) -> Tensor:
        return image

    def adjoint(self, sinogram: Tensor) -> Tensor:
        return sinogram

    def fbp(self, sinogram: Tensor, filter: str = "ramp") -> Tensor:
        return sinogram

    def sampling(self, view_weights: ArrayLike | None = None) -> Sampling:
        return Sampling(rays_per_pixel=1.0)

    def preconditioner(self, view_weights: ArrayLike | None = None) -> np.ndarray:
        return np.ones((1, 1))

    def probe(self, like: Tensor) -> Probe:
        return Probe(1.0, (Identity, self.image_size))
