"""A weighted, undirected graph on the pixels of an image."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_agtv import checks
from torch_agtv.geometry import Size, as_shape


@dataclass(frozen=True, eq=False, init=False)
class Graph:
    """A weighted, undirected graph on an image's pixels, of which there are N.

    Pixels are numbered as by `image.flatten()`, and each edge is listed once.

    Args:
        edges: Integers of shape (2, E).
        weights: Non-negative and without unit, of shape (E,). Gradients reach them.
        image_size: An int, (H, W) or (D, H, W).

    Examples:
        >>> import torch
        >>> from torch_agtv import Graph
        >>> graph = Graph(torch.tensor([[0, 1], [1, 3]]), torch.tensor([1.0, 4.0]), (2, 2))
        >>> graph.laplacian().to_dense()[1]
        tensor([-1.,  5.,  0., -4.])
    """

    edges: Tensor
    weights: Tensor
    image_size: tuple[int, ...]

    def __init__(self, edges: Tensor, weights: Tensor, image_size: Size) -> None:
        edges, weights = torch.as_tensor(edges), torch.as_tensor(weights)
        size = as_shape(image_size)
        if edges.ndim != 2 or len(edges) != 2 or edges.is_floating_point():
            raise ValueError(
                f"edges must be integers of shape (2, E), but are {edges.dtype} of shape "
                f"{tuple(edges.shape)}"
            )
        if weights.shape != edges.shape[1:]:
            raise ValueError(
                f"weights has shape {tuple(weights.shape)}; give one for each of the "
                f"{edges.shape[1]} edges"
            )
        if edges.numel() and not 0 <= edges.min() <= edges.max() < math.prod(size):
            raise ValueError(
                f"edges name pixels {int(edges.min())} to {int(edges.max())}, but a "
                f"{checks.by(size)} image has pixels 0 to {math.prod(size) - 1}"
            )
        if (edges[0] == edges[1]).any():
            raise ValueError("an edge joins a pixel to itself; remove such edges")
        weights = weights if weights.is_floating_point() else weights.float()
        checks.all_non_negative("weights", weights)
        self.__dict__.update(edges=edges.long(), weights=weights, image_size=size)

    def laplacian(self) -> Tensor:
        """The combinatorial Laplacian D - W, as a sparse (N, N) tensor."""
        start, end = self.edges
        where = torch.stack(
            [torch.cat([start, end, start, end]), torch.cat([start, end, end, start])]
        )
        values = torch.cat([self.weights, self.weights, -self.weights, -self.weights])
        size = (math.prod(self.image_size),) * 2
        return torch.sparse_coo_tensor(where, values, size, check_invariants=False).coalesce()


def grid_graph(
    image_size: Size,
    *,
    slice_spacing: float = 1.0,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
) -> Graph:
    """Unit edges between neighbours along each axis: its graph TV is anisotropic TV.

    `image_size` is an int, (H, W) or (D, H, W).

    Edges between slices weigh 1 / `slice_spacing`², with the spacing in pixels.

    Examples:
        >>> from torch_agtv import grid_graph
        >>> grid_graph((2, 3)).edges.shape  # four along the rows, and three across them
        torch.Size([2, 7])
    """
    size, across = as_shape(image_size), checks.positive("slice_spacing", slice_spacing) ** -2
    pixels, edges, weights = torch.arange(math.prod(size), device=device).view(size), [], []
    for axis, weight in zip(range(-1, -len(size) - 1, -1), (1.0, 1.0, across), strict=False):
        edges.append(
            torch.stack([pixels.narrow(axis, at, size[axis] - 1).flatten() for at in (0, 1)])
        )
        weights.append(torch.full(edges[-1].shape[1:], weight, dtype=dtype, device=device))
    return Graph(torch.cat(edges, 1), torch.cat(weights), size)


def root(weights: Tensor) -> Tensor:
    """The square root, with a gradient of zero in place of infinity at zero."""
    present = weights > 0
    return torch.where(present, weights, 1).sqrt() * present
