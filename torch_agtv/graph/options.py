"""What the caller says of the graph, and what parameter selection does."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

from torch import Tensor

from torch_agtv import checks
from torch_agtv.graph.patches import check_patch_size
from torch_agtv.graph.search import METHODS


@dataclass(frozen=True, kw_only=True)
class GraphOptions:
    """How the graph is built and penalised. The four factors multiply the selected values.

    Sizes count pixels, and the factors have no unit.

    Attributes:
        penalty: "adaptive" is the default method. "paper" is Eq. 1 as written: l1 over the edges
            of `knn_graph`, which only `width` and `locality` scale. "l1" is that penalty on a
            graph that follows the noise; it suits piecewise-constant objects, and needs tuning.
            "tv" is isotropic total variation, with no search.
        k: Neighbours of each pixel.
        patch_size: The side of a patch; odd.
        search: "auto", "faiss", "exact" or "torch", as for `knn_graph`.
        window: Look for neighbours no further than this many pixels along each axis.
        distant: The most pixels, as a share, that look for neighbours beyond their surroundings:
            those that found the least there. By default all, but few in a volume.
        rebuild: If false, the first graph is kept.
        width: Scales the kernel's width.
        locality: Scales the weight of a pixel's place in the search.
        local: Scales the edges to adjacent pixels.
        residual: Scales the share of the residual in the image that the graph is built from.

    Examples:
        >>> from torch_agtv import AGTVReconstructor, GraphOptions, ParallelBeam, Radon, simulate
        >>> radon = Radon(ParallelBeam(32, 20))
        >>> model = AGTVReconstructor(radon, graph=GraphOptions(k=6))
        >>> model.solve(radon(simulate.torso(32))).neighbours.shape
        torch.Size([6, 32, 32])
    """

    penalty: str = "adaptive"
    k: int = 8
    patch_size: int = 3
    search: str = "auto"
    window: int | None = None
    distant: float | None = None
    rebuild: bool = True
    width: float = 1.0
    locality: float = 1.0
    local: float = 1.0
    residual: float = 1.0

    def __post_init__(self) -> None:
        checks.one_of("penalty", self.penalty, ("adaptive", "l1", "paper", "tv"))
        checks.one_of("search", self.search, METHODS)
        check_patch_size(self.patch_size)
        for name in ("k", "patch_size", "window"):
            checks.store(self, name, checks.whole)
        for name in ("width", "locality", "local", "residual"):
            checks.store(self, name, checks.positive, or_zero=name in ("local", "residual"))
        checks.store(self, "distant", checks.positive, or_zero=True)
        if (self.distant or 0) > 1:
            raise ValueError(f"distant is {self.distant}; give a share of the pixels, from 0 to 1")

    @classmethod
    def paper(cls, **changes: Any) -> Self:
        """The paper's graph: 15 neighbours, 3 x 3 patches, l1."""
        return replace(cls(penalty="paper", k=15), **changes)


class SliceScales(NamedTuple):
    """What a volume adds to `GraphScales`. The weights are zero where slices are unrelated."""

    across: Tensor  # the strength of the edges to the next slices, beside those within a slice
    residual_mix: Tensor  # the weight of the next slices in the guide's residual
    broad_mix: Tensor  # in the blurred guide
    patch_mix: Tensor  # and in its patches
    thickness: Tensor  # how many pixels a step between slices counts for
    spacing: float  # the geometry's, in pixels
    coupling: Tensor  # from 0 for unrelated slices to 1


class Wedge(NamedTuple):
    """Each sample's missing wedge."""

    power: Tensor  # how far it sways the edges' weights
    cosine: Tensor  # of twice the mean view
    mean_view: Any  # one angle for all samples, or an array


class GraphScales(NamedTuple):
    """Tensors have a value for each sample, in units of the pixel and of the image's contrast."""

    residual: Tensor  # the guide's share of the residual
    blurred_residual: Tensor
    width: Tensor  # of the kernel on the guide's patches
    taper: Tensor  # of a patch, from its middle
    image_width: Tensor  # of the kernel on the iterate's own values
    broad_width: Tensor  # on the blurred guide
    slope_width: Tensor  # on the blurred guide's slopes
    locality: Tensor
    tail: Tensor  # how fast an edge's weight falls with distance
    balance: Tensor  # how far each pixel's weights are normalised
    far: Tensor  # the strength of the K-NN edges
    local: Tensor  # of the edges to adjacent pixels
    local_width: Tensor
    local_tail: Tensor
    along_wedge: Tensor  # favours edges in the direction that the views see worst
    local_along_wedge: Tensor
    image_noise: Tensor
    spread: Tensor  # the unit of the widths: the noise, or without any, texture
    kernel_factor: Tensor | float  # the caller's factor on the widths
    missing: Tensor  # the share of all directions that no view has
    wedge: Wedge | None  # None if no sample has one
    conditions: tuple[Tensor, ...]  # what a network is told of the scan
    regional: Tensor  # the coefficients of `regions`, for all samples
    slices: SliceScales | None
    lending: tuple[Tensor, Tensor] | None  # a component's say in its own graph, and in the others'
