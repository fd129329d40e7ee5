"""Graph-TV denoising of the sinogram, before another method reconstructs it."""

import torch
from torch import Tensor, nn

from torch_agtv import checks
from torch_agtv.graph.gradient import TableGradient
from torch_agtv.graph.graph import root
from torch_agtv.graph.knn import graph_to_table, knn_graph
from torch_agtv.kernels.table import Table
from torch_agtv.solver.automatic.noise import ray_variances


class DenoisedSinogram(nn.Module):
    """Minimises ‖z - b‖² + γ‖∇_G z‖₁ on the sinogram's own patch graph, then calls `method`.

    It takes (..., views, bins), and `gamma` is in the sinogram's unit.

    Args:
        method: For example `FBP(radon)` or `SIRT(radon)`.
        gamma: By default the noise's standard deviation, as fitted from each sinogram.
        strength: Scales that default.

    Examples:
        >>> from torch_agtv import ParallelBeam, Radon, baselines, simulate
        >>> radon = Radon(ParallelBeam(32, 20))
        >>> method = baselines.DenoisedSinogram(baselines.FBP(radon))
        >>> method(simulate.gaussian_noise(radon(simulate.torso(32)), 0.05)).shape
        torch.Size([32, 32])
    """

    def __init__(
        self,
        method: nn.Module,
        gamma: float | None = None,
        *,
        strength: float = 1.0,
        k: int = 10,
        iterations: int = 100,
    ) -> None:
        super().__init__()
        self.method, self.k, self.iterations = method, k, checks.whole("iterations", iterations)
        self.strength = checks.positive("strength", strength, or_zero=True)
        self.gamma = None if gamma is None else checks.positive("gamma", gamma, or_zero=True)

    def forward(self, sinogram: Tensor) -> Tensor:
        return self.method(self.denoise(sinogram))

    def denoise(self, sinogram: Tensor) -> Tensor:
        sinogram = checks.real_tensor("sinogram", sinogram)
        checks.all_finite("sinogram", sinogram)
        flat = sinogram.reshape(-1, *sinogram.shape[-2:]).to(checks.working_dtype(sinogram.dtype))
        results = [self._one(each) for each in flat]
        return torch.stack(results).view_as(sinogram).to(sinogram.dtype) if results else sinogram

    def _one(self, sinogram: Tensor) -> Tensor:
        """Projected ascent on the dual, for which z = b - ∇ᵀv / 2."""
        index, weights = graph_to_table(knn_graph(sinogram, self.k))
        gradient = TableGradient(Table(index[None]), root(weights)[None], grouped=False)
        peak = sinogram.detach().abs().max().clamp(min=1e-30)
        noise = ray_variances(sinogram[None] / peak).mean().sqrt() * peak * self.strength
        step, data = 1 / gradient.degrees().max().clamp(min=1e-12), sinogram.reshape(1, -1)
        radius = torch.ones_like(data) * (noise if self.gamma is None else self.gamma)
        estimate, dual = data, gradient.zeros()
        for _ in range(self.iterations):
            dual, adjoint = gradient.update_dual(dual, step.view(1, 1), estimate, radius, 1.0)
            estimate = data - adjoint / 2
        return estimate.view_as(sinogram)
