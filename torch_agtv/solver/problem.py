"""The convex problem that one outer iteration solves."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_agtv.graph.builder import Gradient
from torch_agtv.graph.gradient import PackedGradient
from torch_agtv.kernels.bands import TILED_LEVELS
from torch_agtv.kernels.plain.graph import clip
from torch_agtv.kernels.plain.steps import feasible
from torch_agtv.operators import fused, probing
from torch_agtv.operators.wavelet import WaveletTransform
from torch_agtv.solver.channels import Channels
from torch_agtv.solver.data_terms.squares import DataTerm, Squares
from torch_agtv.solver.samples import total
from torch_agtv.solver.system import System

_HAAR = ("haar", "db1")
_MOST_RESCALING = 2.0  # an image that needs more holds next to nothing of the data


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
    """Minimise Σ weights term(Ax - data) + lam ‖Φ*u‖₁ + gamma ‖∇_G u‖ + Σ ridge u², for feasible x.

    u is x - reference; with channels, the wavelet and the graph see its components.
    A value for each sample has the shape (B, 1, 1), with as many axes as the images and the data.
    """

    system: System
    data: Tensor
    filled: Tensor  # the data, with estimates in place of absent rays, outliers and sparse counts
    weights: Tensor  # broadcasts to `data`
    wavelet: Sparsity | None  # None where λ is known to be zero
    lam: Tensor
    gamma: Tensor  # for each sample, or each pixel
    nonnegative: bool
    support: Tensor | None
    ridge: Tensor | None = None  # for each sample, or each pixel
    density: Tensor | float = 1.0  # the share of the rays that are present, in the views that are
    term: DataTerm = Squares()
    upper: Tensor | None = None  # for each pixel
    reference: Tensor | None = None
    channels: Channels | None = None
    through_restarts: bool = True  # see `Differentiation`
    graph: tuple[Gradient, ...] = ()
    radius: Any = None  # gamma as (B, N); for a packed graph, that or (B, 1)

    @property
    def is_least_squares(self) -> bool:
        return isinstance(self.term, Squares)

    def on(self, graph: tuple[Gradient, ...]) -> "Problem":
        radius = self.gamma.flatten(1)
        if not isinstance(graph[0], PackedGradient):
            radius = self.gamma.expand(-1, *self.system.image_size).clone().flatten(1)
        return self._replace(graph=graph, radius=radius)

    def feasible(self, image: Tensor) -> Tensor:
        return feasible(image, self.support, self.upper, self.nonnegative)

    def components(self, image: Tensor) -> Tensor:
        return image if self.channels is None else self.channels.mixed(image)

    def together(self, values: Tensor) -> Tensor:
        """For each sample, the largest among its object's channels."""
        return values if self.channels is None else self.channels.pooled(values, torch.amax)

    def departure(self, image: Tensor) -> Tensor:
        return image if self.reference is None else image - self.reference

    def penalised(self, image: Tensor) -> Tensor:
        return self.components(self.departure(image))

    def residual(self, image: Tensor) -> Tensor:
        return self.system.project(image) - self.data

    def unexplained(self, image: Tensor) -> Tensor:
        """What the image lacks: the FBP of the residual, as far as the data term trusts it."""
        residual = self.residual(image)
        trusted = self.term.gradient(residual, self.data) * (self.weights / 2)
        return self.components(self.system.fbp(clip(trusted, residual.abs()) / -self.density))

    def with_total(self, image: Tensor) -> Tensor:
        """Scaled to the data's total over the rays that it can reach; the penalties shrink that."""
        reachable = self.system.project(self.feasible(torch.ones_like(image)).detach()) > 0
        weights = self.weights * reachable
        wanted, found = (total(weights * v) for v in (self.data, self.system.project(image)))
        factor = ((wanted + 1e-9) / (found.relu() + 1e-9)).clamp(max=_MOST_RESCALING)
        return self.feasible(image * factor)

    def data_gradient(self, image: Tensor) -> Tensor:
        slopes = self.term.gradient(self.residual(image), self.data)
        return self.system.backproject(self.weights * slopes)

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
        self, duals: Sequence[Any], image: Tensor, steps: Sequence[Tensor], relax: float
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
        terms = [self.weights * self.term.value(residual, self.data)]
        departure, image = self.departure(image), self.penalised(image)
        if self.wavelet is not None:
            terms.append(self.lam * self.wavelet.transform(image).abs())
        if self.ridge is not None:
            terms.append(self.ridge * departure.square())
        totals = [each.flatten(1).sum(1) for each in terms]
        totals += [gradient.variation(image.flatten(1), self.radius) for gradient in self.graph]
        return torch.stack(totals).sum(0)
