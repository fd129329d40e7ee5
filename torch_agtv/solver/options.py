"""The reconstructor's further options, in small immutable groups."""

from dataclasses import dataclass, replace
from typing import Any, Self

from torch_agtv import checks
from torch_agtv.graph.patches import check_patch_size
from torch_agtv.graph.search import METHODS


def _store(options: Any, name: str, check: Any, **allowed: Any) -> None:
    """Keep the checked value, so that options hold plain Python numbers only."""
    if (value := getattr(options, name)) is not None:
        object.__setattr__(options, name, check(name, value, **allowed))


@dataclass(frozen=True, kw_only=True)
class GraphOptions:
    """How the graph is built and penalised. The four factors multiply the automatic choices.

    Attributes:
        penalty: "adaptive" is the default method. "paper" is Eq. 1 as written: l1 over the edges
            of `knn_graph`, which only `width` and `locality` scale. "l1" is that penalty on a
            graph that follows the noise; it suits piecewise-constant objects, and needs tuning.
            "tv" is isotropic total variation, with no search.
        k: Neighbours of each pixel.
        patch_size: The side of a patch; odd.
        search: "faiss", "exact" or "torch", as for `knn_graph`.
        window: Look for neighbours no further than this many rows and columns.
        rebuild: If false, the first graph is kept.
        width: Scales the kernel's width.
        locality: Scales the weight of a pixel's place in the search.
        local: Scales the edges to adjacent pixels.
        residual: Scales the share of the residual in the image that the graph is built from.
    """

    penalty: str = "adaptive"
    k: int = 8
    patch_size: int = 3
    search: str = "faiss"
    window: int | None = None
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
            _store(self, name, checks.whole)
        for name in ("width", "locality", "local", "residual"):
            _store(self, name, checks.positive, or_zero=name in ("local", "residual"))

    @classmethod
    def paper(cls, **changes: Any) -> Self:
        """The paper's graph: 15 neighbours, 3 x 3 patches, l1."""
        return replace(cls(penalty="paper", k=15), **changes)


@dataclass(frozen=True, kw_only=True)
class IterationOptions:
    """Which inner iteration runs, and for how long.

    Attributes:
        method: "preconditioned", or "paper" for Algorithm 1.
        outer: How many graphs; chosen for each sample if None.
        inner: Iterations on each graph; chosen from the geometry if None.
        tolerance: The ε of both stopping tests, on the squared relative change. If None, the
            whole budget is run.
    """

    method: str = "preconditioned"
    outer: int | None = None
    inner: int | None = None
    tolerance: float | None = None

    def __post_init__(self) -> None:
        checks.one_of("method", self.method, ("preconditioned", "paper"))
        _store(self, "outer", checks.whole)
        _store(self, "inner", checks.whole)
        _store(self, "tolerance", checks.positive, or_zero=True)

    @classmethod
    def paper(cls, **changes: Any) -> Self:
        """Algorithm 1 with I = J = 30. The paper gives no ε."""
        return replace(cls(method="paper", outer=30, inner=30, tolerance=1e-8), **changes)


@dataclass(frozen=True, kw_only=True)
class LearnOptions:
    """What `learnable` makes a parameter, beyond one λ and one γ.

    Attributes:
        per_outer: One of each for every outer iteration; needs `IterationOptions(outer=...)`.
        width: The kernel's width too.
    """

    per_outer: bool = False
    width: bool = False
