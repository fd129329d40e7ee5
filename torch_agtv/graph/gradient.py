"""The gradient on a graph: as a module, and as the solver steps on it."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torch_agtv import checks, kernels, migration
from torch_agtv.graph.graph import Graph, root
from torch_agtv.kernels.packed import Packed
from torch_agtv.kernels.plain import incidence
from torch_agtv.kernels.plain.graph import arriving, at_neighbours, clip, differences
from torch_agtv.kernels.table import Table
from torch_agtv.operators import fused
from torch_agtv.operators.linear import Incidence, check_values
from torch_agtv.operators.shapes import as_image


class GraphGradient(nn.Module):
    """`sqrt(w) * (x[j] - x[i])` on each edge (i, j); differentiable in `x` and in the weights.

    It takes (..., *image_size) to (..., E), in the image's unit.

    Both directions are `torch.sparse` products with the graph's incidence matrix.

    Examples:
        >>> import torch
        >>> from torch_agtv import Graph, GraphGradient
        >>> graph = Graph(torch.tensor([[0, 1], [1, 3]]), torch.tensor([1.0, 4.0]), (2, 2))
        >>> GraphGradient(graph)(torch.tensor([[0.0, 1.0], [5.0, 4.0]]))
        tensor([1., 6.])
    """

    edges: Tensor
    weights: Tensor

    def __init__(self, graph: Graph) -> None:
        super().__init__()
        if not isinstance(graph, Graph):
            raise TypeError(f"graph is a {type(graph).__name__}; pass a Graph, as from knn_graph")
        self.image_size = graph.image_size
        self.register_buffer("edges", graph.edges, persistent=False)
        if isinstance(graph.weights, nn.Parameter):
            self.weights = graph.weights
        else:
            self.register_buffer("weights", graph.weights, persistent=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(migration.graph_gradient(state))

    def forward(self, image: Tensor) -> Tensor:
        """(..., *image_size) to (..., E)."""
        image = as_image("image", image, self.image_size)
        check_values("image", image)
        differences, gains = self._factors(image)
        flat = image.flatten(-len(self.image_size)).to(gains.dtype)
        return (differences.apply(flat) * gains).to(image.dtype)

    def adjoint(self, values: Tensor) -> Tensor:
        """The transpose, a negative divergence: (..., E) to (..., *image_size)."""
        values, count = checks.real_tensor("values", values, least=1), len(self.weights)
        checks.trailing_shape("values", values, (count,), f"the graph has {count} edges")
        check_values("values", values)
        differences, gains = self._factors(values)
        flat = differences.apply(values * gains, transpose=True)
        return flat.unflatten(-1, self.image_size).to(values.dtype)

    def matrix(self) -> Tensor:
        """The (E, N) `torch.sparse` matrix, in COO form; gradients reach the weights."""
        return incidence.matrix(self.edges, root(self.weights), math.prod(self.image_size))

    def _factors(self, like: Tensor) -> tuple[Incidence, Tensor]:
        gains = root(self.weights.to(like.device, checks.working_dtype(like.dtype)))
        return Incidence(self.edges.to(like.device), math.prod(self.image_size)), gains

    def extra_repr(self) -> str:
        return f"image_size={self.image_size}, edges={len(self.weights)}"


class TableGradient(NamedTuple):
    """The solver's fused `GraphGradient`, with a graph for each sample. Images are (B, N)."""

    table: Table
    gain: Tensor  # (B, K, N), the root of the weight
    grouped: bool  # the norm is l2 over each pixel's edges; if not, l1
    backend: str = "auto"

    def __call__(self, image: Tensor) -> Tensor:
        return self.gain * differences(self.table, image)

    def adjoint(self, values: Tensor) -> Tensor:
        flow = self.gain * values
        return arriving(self.table, flow) - flow.sum(1)

    def zeros(self) -> Tensor:
        return torch.zeros_like(self.gain)

    def update_dual(
        self, dual: Tensor, step: Tensor, image: Tensor, radius: Tensor, relax: float
    ) -> Any:
        """`dual + self(step * image)`, held to `radius` and relaxed, and its adjoint.

        `step` is (B, 1). Without autograd, `dual` is used up.
        """
        table, gain, grouped, backend = self
        return fused.dual_step(backend, table, step, image, dual, gain, radius, relax, grouped)

    def variation(self, image: Tensor, gamma: Tensor) -> Tensor:
        """The penalty of each sample."""
        slopes = self(image)
        return (
            gamma * (root(slopes.square().sum(1)) if self.grouped else slopes.abs().sum(1))
        ).sum(1)

    def degrees(self) -> Tensor:
        """The weight at each pixel. Twice that, as a diagonal, bounds ∇ᵀ∇."""
        return fused.degrees(self.backend, self.table, self.gain)

    def squared_norm(self) -> Tensor:
        """At most the largest sum of the degrees of an edge's two pixels."""
        degrees = self.degrees()
        return ((at_neighbours(self.table, degrees) + degrees.unsqueeze(1)) * (self.gain > 0)).amax(
            (1, 2)
        )


class PackedGradient(NamedTuple):
    """The same steps on a `Packed` graph, which has no derivative. Its norm is grouped."""

    edges: Packed

    @property
    def table(self) -> Table:
        return self.edges.table()

    def unpacked(self) -> TableGradient:
        return TableGradient(self.table, self.edges.gains(), True)

    def zeros(self) -> tuple[Tensor, ...]:
        near, distant = (
            torch.from_numpy(np.zeros(self.edges.gain.shape, np.int16)),
            self.edges.distant,
        )
        return (near,) if distant is None else (near, torch.zeros_like(distant.gain))

    def update_dual(
        self, dual: Any, step: Tensor, image: Tensor, radius: Tensor, relax: float
    ) -> Any:
        kernel = kernels.kernel("packed_step", "numba", image.device)
        return dual, kernel(self.edges, step, image, dual, radius, relax)

    def variation(self, image: Tensor, gamma: Tensor) -> Tensor:
        return self.unpacked().variation(image, gamma)

    def degrees(self) -> Tensor:
        return kernels.kernel("packed_degrees", "numba", self.edges.gain.device)(self.edges)


class ModuleGradient(NamedTuple):
    """The same steps by a caller's `GraphGradient`, so that a subclass or a hook takes effect."""

    module: Any
    table: Table
    bound: Tensor  # as `TableGradient.degrees`

    def __call__(self, image: Tensor) -> Tensor:
        return self.module(image.unflatten(1, self.module.image_size))

    def adjoint(self, values: Tensor) -> Tensor:
        return self.module.adjoint(values).flatten(1)

    def zeros(self) -> Tensor:
        return self.bound.new_zeros(len(self.bound), self.module.edges.shape[1])

    def update_dual(
        self, dual: Tensor, step: Tensor, image: Tensor, radius: Tensor, relax: float
    ) -> Any:
        dual = dual.lerp(clip(dual + self(step * image), self._on_edges(radius)), relax)
        return dual, self.adjoint(dual)

    def variation(self, image: Tensor, gamma: Tensor) -> Tensor:
        return (self._on_edges(gamma) * self(image).abs()).sum(1)

    def degrees(self) -> Tensor:
        return self.bound

    def squared_norm(self) -> Tensor:
        return 2 * self.bound.amax(1)

    def _on_edges(self, values: Tensor) -> Tensor:
        return values.index_select(1, self.module.edges[0].to(values.device))
