"""The gradient on a graph."""

from torch import Tensor, nn

from torch_agtv import checks
from torch_agtv.graph.graph import Graph, root
from torch_agtv.operators.incidence import Incidence
from torch_agtv.operators.linear import check_values
from torch_agtv.operators.radon import as_image


class GraphGradient(nn.Module):
    """`sqrt(w) * (x[j] - x[i])` on each edge (i, j); differentiable in `x` and in the weights."""

    weights: Tensor

    def __init__(self, graph: Graph) -> None:
        super().__init__()
        if not isinstance(graph, Graph):
            raise TypeError(f"graph is a {type(graph).__name__}; pass a Graph, as from knn_graph")
        self._incidence = Incidence(graph.edges, graph.image_size)
        if isinstance(graph.weights, nn.Parameter):
            self.weights = graph.weights
        else:
            self.register_buffer("weights", graph.weights, persistent=False)

    def forward(self, image: Tensor) -> Tensor:
        """(..., H, W) to (..., E)."""
        image = as_image("image", image, self._incidence.image_size)
        check_values("image", image)
        return self._incidence(image).squeeze(-2) * self._gains(image)

    def adjoint(self, values: Tensor) -> Tensor:
        """The transpose, a negative divergence: (..., E) to (..., H, W)."""
        count = self._incidence.count
        if not isinstance(values, Tensor) or values.shape[-1:] != (count,):
            shape = tuple(getattr(values, "shape", ()))
            raise ValueError(f"values has shape {shape}; pass a tensor that ends in {count} edges")
        row = checks.real_tensor("values", values.unsqueeze(-2))
        check_values("values", row)
        return self._incidence(row * self._gains(row), transpose=True)

    def _gains(self, like: Tensor) -> Tensor:
        return root(self.weights.to(like.device, checks.working_dtype(like.dtype))).to(like.dtype)

    def extra_repr(self) -> str:
        return f"image_size={self._incidence.image_size}, edges={self._incidence.count}"
