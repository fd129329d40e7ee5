"""The algebraic methods, with the paper's settings as defaults."""

import operator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_agtv import checks, kernels
from torch_agtv.geometry import ConeBeam, Geometry, VectorGeometry
from torch_agtv.kernels.constants import constant
from torch_agtv.kernels.plain.projection import by_slice
from torch_agtv.operators.linear import LinearMap, MapModule
from torch_agtv.operators.probing import largest_eigenvalue
from torch_agtv.operators.radon import Radon, as_radon
from torch_agtv.operators.shapes import as_image, checked_sinogram

_HOST = torch.device("cpu")
_GRAZING = 1e-3  # a ray with less of the largest energy than this would only amplify noise


def _inverse_energies(geometry: Geometry) -> np.ndarray:
    if isinstance(geometry, ConeBeam | VectorGeometry):
        raise ValueError(
            "ART and Cimmino's method take no cone beam, and no vectors; use SIRT(variant='sart')"
        )
    energies = kernels.kernel("row_energies", "auto", _HOST)(geometry.plane)
    return np.where(energies > _GRAZING * energies.max(), 1 / energies.clip(min=1e-300), 0)


class _Algebraic(nn.Module):
    radon: Radon

    @staticmethod
    def _checked(iterations: int, relaxation: float) -> tuple[int, float]:
        if checks.positive("relaxation", relaxation) >= 2:
            raise ValueError(f"relaxation is {relaxation}; the method converges only below 2")
        return checks.whole("iterations", iterations, 0), float(relaxation)

    def forward(self, sinogram: Tensor, *, initial: Tensor | None = None) -> Tensor:
        """(..., views, bins) to (..., H, W), starting from FBP or from `initial`."""
        sinogram = checked_sinogram(sinogram, self.radon.geometry.sinogram_size)
        data = sinogram.to(checks.working_dtype(sinogram.dtype))
        start = self.radon.fbp(data) if initial is None else initial
        start = as_image("initial", start, self.radon.geometry.image_size).to(data)
        return self._improve(start, data).to(sinogram.dtype)

    def _improve(self, image: Tensor, data: Tensor) -> Tensor:
        raise NotImplementedError


class _Sweeps(LinearMap):
    """Kaczmarz's correction is linear in the residual, so it is differentiated as any map is."""

    def __init__(
        self, geometry: Geometry, sweeps: int, relaxation: float, seed: int | None
    ) -> None:
        super().__init__(geometry, sweeps, relaxation, seed)
        self.geometry, self.sweeps, self.seed = geometry, sweeps, seed
        self.domain, self.range = geometry.sinogram_size, geometry.image_size
        self.rates = relaxation * _inverse_energies(geometry)

    def orders(self) -> list[np.ndarray]:
        (rays,) = self.rates.nonzero()
        if self.seed is None:
            return [rays] * self.sweeps
        rng, energy = np.random.default_rng(self.seed), 1 / self.rates[rays]
        return list(rng.choice(rays, (self.sweeps, len(rays)), p=energy / energy.sum()))

    def compute(self, batch: Tensor, transpose: bool) -> Tensor:
        run = kernels.kernel("kaczmarz", "auto", _HOST)
        plane, orders = self.geometry.plane, self.orders()
        return by_slice(
            lambda slices: run(plane, slices, orders, self.rates, transpose),
            batch.cpu(),
            not transpose,
        ).to(batch.device)


class ART(_Algebraic, MapModule):
    """Kaczmarz's method: one ray at a time, on the CPU. An iteration is a sweep of all rays.

    (..., views, bins) to (..., H, W), in the units of `Radon.fbp`.

    With `randomised`, rays are drawn in proportion to their squared norms, fixed by `seed`.

    Examples:
        >>> from torch_agtv import ParallelBeam, Radon, baselines, simulate
        >>> radon = Radon(ParallelBeam(32, 20))
        >>> baselines.ART(radon, iterations=3)(radon(simulate.torso(32))).shape
        torch.Size([32, 32])
    """

    def __init__(
        self,
        radon: Radon,
        iterations: int = 100,
        relaxation: float = 0.25,
        *,
        randomised: bool = False,
        seed: int = 0,
    ) -> None:
        super().__init__(
            as_radon(radon).geometry,
            *self._checked(iterations, relaxation),
            operator.index(seed) if randomised else None,
        )
        self.radon, (_, self.iterations, self.relaxation, _) = as_radon(radon), self._arguments

    def _build(self, *arguments: Any) -> _Sweeps:
        return _Sweeps(*arguments)

    def _improve(self, image: Tensor, data: Tensor) -> Tensor:
        return image + self._maps.apply(data - self.radon(image))


class SIRT(_Algebraic):
    """`x += relaxation · C Aᵀ R (b - Ax)`, for all rays at once.

    (..., views, bins) to (..., H, W), in the units of `Radon.fbp`.

    For "sart", R and C are the inverse row and column sums. For "cimmino", R is the inverse
    squared row norms, and C the number that makes a relaxation of 2 the limit of convergence.

    Examples:
        >>> from torch_agtv import ParallelBeam, Radon, baselines, simulate
        >>> radon = Radon(ParallelBeam(32, 20))
        >>> baselines.SIRT(radon, iterations=10)(radon(simulate.torso(32))).shape
        torch.Size([32, 32])
    """

    def __init__(
        self,
        radon: Radon,
        iterations: int = 100,
        relaxation: float = 0.25,
        *,
        variant: str = "sart",
    ) -> None:
        super().__init__()
        checks.one_of("variant", variant, ("sart", "cimmino"))
        self.radon, self.variant = as_radon(radon), variant
        self.iterations, self.relaxation = self._checked(iterations, relaxation)

    def _improve(self, image: Tensor, data: Tensor) -> Tensor:
        radon, geometry = self.radon, self.radon.geometry
        ones = data.new_ones(geometry.image_size)
        if self.variant == "sart":
            sums = radon(ones), radon.adjoint(data.new_ones(geometry.sinogram_size))
            rows, columns = (torch.where(s > 1e-6 * s.max(), 1 / s, 0) for s in sums)
        else:
            inverse = _inverse_energies(geometry).reshape(
                len(geometry.angles), *[1] * (ones.ndim - 2), -1
            )
            rows = constant(inverse, data.device, data.dtype)
            columns = ones / largest_eigenvalue(lambda x: radon.adjoint(rows * radon(x)), ones)
        for _ in range(self.iterations):
            image = image + self.relaxation * columns * radon.adjoint(rows * (data - radon(image)))
        return image
