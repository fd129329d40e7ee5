"""The convex problem that one outer iteration solves."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_agtv.graph.gradient import Gradient
from torch_agtv.kernels.bands import TILED_LEVELS
from torch_agtv.kernels.plain.graph import clip
from torch_agtv.kernels.plain.steps import feasible
from torch_agtv.operators import fused, probing
from torch_agtv.operators.wavelet import WaveletTransform
from torch_agtv.solver.system import System

_HAAR = ("haar", "db1")


class Sparsity(NamedTuple):
    """The wavelet module, and what a probe tells of it."""

    transform: Any
    squared_norm: float | None  # None if it is orthonormal
    learns: bool  # it holds a tensor that wants a gradient
    tiled: bool = False  # it is our Haar transform, and keeps within tiles that a kernel can hold

    @classmethod
    def of(cls, transform: Any, images: Tensor) -> "Sparsity":
        if WaveletTransform.is_stock(transform) and transform.dims == images.ndim - 1:
            is_ours = transform.name in _HAAR and transform.backend != "pytorch_wavelets"
            tiled = is_ours and transform.depth(images.shape[1:]) <= TILED_LEVELS
            return cls(transform, None, False, tiled)
        probe = probing.noise((1, *images.shape[1:]), images)
        coefficients = transform(probe)
        if coefficients.shape != probe.shape:
            raise ValueError(
                f"the wavelet turns shape {tuple(probe.shape)} into {tuple(coefficients.shape)}; "
                "its coefficients must have the image's shape"
            )
        back = transform.adjoint(coefficients)
        misses = (back - probe).norm() + (coefficients.norm() - probe.norm()).abs()
        if misses < probing.TOLERANCE * probe.norm():
            return cls(transform, None, back.requires_grad)
        if not probing.dot_test(probe, coefficients, transform.adjoint) < probing.TOLERANCE:
            raise ValueError("the wavelet's adjoint fails the dot test; make it the transpose")
        norm = probing.largest_eigenvalue(lambda x: transform.adjoint(transform(x)), probe)
        return cls(transform, norm, back.requires_grad)


class Problem(NamedTuple):
    """Minimise Σ weights (Ax - data)² + lam ‖Φ*x‖₁ + gamma ‖∇_G x‖ + Σ ridge x², over feasible x.

    A value for each sample has the shape (B, 1, 1), with as many axes as the images and the data.
    """

    system: System
    data: Tensor
    filled: Tensor  # the data, with interpolated values as far as rays are absent
    weights: Tensor  # broadcasts to `data`
    wavelet: Sparsity | None  # None where λ is known to be zero
    lam: Tensor
    gamma: Tensor  # for each sample, or each pixel
    nonnegative: bool
    support: Tensor | None
    ridge: Tensor | None = None  # for each sample, or each pixel
    density: Tensor | float = 1.0  # the share of the rays that are present, in the views that are
    graph: tuple[Gradient, ...] = ()
    radius: Any = None  # gamma as (B, N)

    def on(self, graph: tuple[Gradient, ...]) -> "Problem":
        radius = self.gamma.expand(-1, *self.system.image_size).clone().flatten(1)
        return self._replace(graph=graph, radius=radius)

    def feasible(self, image: Tensor) -> Tensor:
        return feasible(image, self.support, self.nonnegative)

    def residual(self, image: Tensor) -> Tensor:
        return self.data - self.system.project(image)

    def unexplained(self, image: Tensor) -> Tensor:
        """The residual as an image."""
        return self.system.fbp(self.residual(image) * (self.weights.clamp(max=1) / self.density))

    def data_gradient(self, image: Tensor) -> Tensor:
        return self.system.backproject(-2 * self.weights * self.residual(image))

    def shrink_wavelets(self, image: Tensor, step: Tensor) -> Tensor:
        if self.wavelet is None:
            return image
        coefficients = self.wavelet.transform(image)
        return self.wavelet.transform.adjoint(coefficients - clip(coefficients, step * self.lam))

    def update_wavelet_dual(
        self, dual: Tensor, image: Tensor, step: Tensor, relax: float
    ) -> tuple[Tensor, Tensor | None]:
        """c + step Φ*x, held to lam and relaxed; and Φ of that, if there is a wavelet term."""
        if (wavelet := self.wavelet) is None:
            return dual, None
        backend = self.system.backend if wavelet.tiled else "torch"
        inputs = image, dual, step, self.lam
        return fused.formula("wavelet_step", backend, inputs, relax, leading=(wavelet.transform,))

    def update_dual(
        self, duals: Sequence[Tensor], image: Tensor, steps: Sequence[Tensor], relax: float
    ) -> tuple[tuple[Tensor, ...], list[Tensor]]:
        """Each v + step ∇_G x, held to gamma and relaxed; and ∇_Gᵀ of each."""
        duals, adjoints = zip(
            *(
                gradient.update_dual(dual, step.flatten(1), image.flatten(1), self.radius, relax)
                for gradient, dual, step in zip(self.graph, duals, steps, strict=True)
            ),
            strict=True,
        )
        return duals, [each.view_as(image) for each in adjoints]

    def objective(self, image: Tensor, residual: Tensor) -> Tensor:
        terms = [self.weights * residual.square()]
        if self.wavelet is not None:
            terms.append(self.lam * self.wavelet.transform(image).abs())
        if self.ridge is not None:
            terms.append(self.ridge * image.square())
        totals = [each.flatten(1).sum(1) for each in terms]
        totals += [gradient.variation(image.flatten(1), self.radius) for gradient in self.graph]
        return torch.stack(totals).sum(0)
