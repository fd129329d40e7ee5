"""The paper's patch graph."""

import math

import torch
from torch import Tensor

from torch_agtv import checks
from torch_agtv.graph import weights
from torch_agtv.graph.graph import Graph
from torch_agtv.graph.neighbours import neighbours
from torch_agtv.graph.patches import as_points, check_patch_size, patches, per_axis
from torch_agtv.graph.search import APART, METHODS, Search, check_neighbours

LOCALITY = 1e-3
"""GSPBox's weight on the coordinates, for an image that spans 0 to 1."""


def unit_range_patches(images: Tensor, patch_size: int) -> Tensor:
    """Patches of a batch of images, free of each image's offset and scale."""
    axes = tuple(range(1, images.ndim))
    low, high = images.amin(axes, keepdim=True), images.amax(axes, keepdim=True)
    return patches((images - low) / torch.where(high > low, high - low, 1), patch_size)


def knn_graph(
    image: Tensor,
    k: int = 15,
    patch_size: int = 3,
    *,
    search: str = "auto",
    locality: float = LOCALITY,
    window: int | None = None,
    dims: int = 2,
    slice_spacing: float = 1.0,
) -> Graph:
    """Join each pixel to the `k` whose patches are most like its own.

    Weights are exp(-d²/σ²), with σ the mean distance d to a neighbour, averaged with their
    transpose. They have no unit. They are differentiable in `image`; the neighbours are not.

    Args:
        image: (H, W), or with `dims=3` a volume (D, H, W), whose patches are cubes.
        search: "auto" is exact up to 80² pixels and approximate, about N log N, above. It takes
            FAISS where that runs on the image's device, except on macOS, and else our own search.
            "faiss" and "torch" force one or the other; "exact" is exact at every size.
        locality: The distance that a step of one pixel adds, as a share of the image's range.
        window: Look no further than this many pixels along each axis.
        slice_spacing: The length of a step between slices, in pixels.

    Examples:
        >>> from torch_agtv import knn_graph, simulate
        >>> graph = knn_graph(simulate.torso(16), k=4)
        >>> graph.image_size, len(graph.edges)
        ((16, 16), 2)
    """
    checks.one_of("dims", dims, (2, 3))
    image = checks.real_tensor("image", image, dims)
    size, thickness = tuple(image.shape[-dims:]), checks.positive("slice_spacing", slice_spacing)
    if image.numel() != math.prod(size):
        raise ValueError(
            f"image has shape {tuple(image.shape)}, but a graph is of one image of {dims} axes; "
            "call knn_graph on each" + ", or pass dims=3 for a volume" * (dims == 2)
        )
    check_patch_size(patch_size)
    checks.one_of("search", search, METHODS)
    locality = max(checks.positive("locality", locality, or_zero=True), 1e-12)
    window = None if window is None else checks.whole("window", window)
    check_neighbours(checks.whole("k", k), size, window)
    needed = image.numel() * (40 * k + 16 * patch_size**dims)
    checks.fits_in_memory("the graph", needed, image.device, "lower k or bin the image")
    checks.all_finite("image", image)

    features = unit_range_patches(
        image.reshape(1, *size).to(checks.working_dtype(image.dtype)), patch_size
    )
    wanted = Search(k, search, window, thorough=True, apart=thickness >= APART)
    table = neighbours(features, wanted, locality, thickness)
    shares = weights.shares(table, "auto")[0]
    values = (
        weights.gaussian(
            table, as_points(features, per_axis(locality, thickness, dims)), 1.0, "auto"
        )[0]
        * shares
    )
    start, slot = shares.T.nonzero().unbind(1)
    end = table.index[0, slot, start].long()
    edges = torch.stack([start.minimum(end), start.maximum(end)])
    return Graph(edges, values[slot, start].to(image.dtype), size)


def graph_to_table(graph: Graph) -> tuple[Tensor, Tensor]:
    """A graph as a padded (K, N) table of neighbours, and their weights."""
    pixels = math.prod(graph.image_size)
    degree = torch.bincount(graph.edges.flatten(), minlength=pixels)
    # The end with fewer edges owns each one, so that a hub does not make the table tall.
    owner, end = torch.where(
        degree[graph.edges[0]] <= degree[graph.edges[1]], graph.edges, graph.edges.flip(0)
    )
    owner, order = owner.sort(stable=True)
    slot = torch.arange(len(owner), device=owner.device) - torch.searchsorted(owner, owner)
    height = int(slot.max()) + 1 if len(slot) else 1
    index = torch.arange(pixels, dtype=torch.int32, device=owner.device).repeat(height, 1)
    index[slot, owner] = end[order].int()
    return index, graph.weights.new_zeros(index.shape).index_put(
        (slot, owner), graph.weights[order]
    )
