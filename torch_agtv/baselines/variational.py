"""Settings of the one solver. Each is `AGTVReconstructor.paper` with its graph held fixed.

Further options go to that constructor: `iterations=IterationOptions(...)`, for example, swaps in
the preconditioned iteration, which allows `nonnegative=True`.
"""

from typing import Any

import torch

from torch_agtv.graph.graph import Graph, grid_graph
from torch_agtv.operators.radon import Radon
from torch_agtv.solver.learning.weights import Weight
from torch_agtv.solver.module import AGTVReconstructor, paper_settings
from torch_agtv.solver.options import GraphOptions, IterationOptions


class _OneGraph(AGTVReconstructor):
    def __init__(
        self,
        radon: Radon,
        lam: Weight,
        gamma: Weight,
        count: int,
        search: dict[str, Any],
        options: dict[str, Any],
    ) -> None:
        own: dict[str, Any] = {
            "graph": GraphOptions.paper(rebuild=False, **search),
            "iterations": IterationOptions.paper(outer=1, inner=count),
        }
        super().__init__(radon, lam, gamma, **paper_settings() | own | options)


class CS(_OneGraph):
    """Compressed sensing: the wavelet term alone, for 500 iterations.

    (..., views, bins) to (..., H, W), in the units of `Radon.fbp`.

    Examples:
        >>> from torch_agtv import ParallelBeam, Radon, baselines, simulate
        >>> radon = Radon(ParallelBeam(32, 20))
        >>> baselines.CS(radon, lam=0.5)(radon(simulate.torso(32))).shape
        torch.Size([32, 32])
    """

    def __init__(self, radon: Radon, lam: Weight = 0.5, **options: Any) -> None:
        super().__init__(radon, lam, 0.0, 500, {"k": 1}, options)
        no_edges = torch.zeros(2, 0, dtype=torch.long)
        self.fixed_graph = Graph(no_edges, torch.zeros(0), self.image_size)


class CSTV(_OneGraph):
    """Wavelets and anisotropic total variation, which is graph TV on `grid_graph`.

    (..., views, bins) to (..., H, W), in the units of `Radon.fbp`.

    Examples:
        >>> from torch_agtv import ParallelBeam, Radon, baselines, simulate
        >>> radon = Radon(ParallelBeam(32, 20))
        >>> baselines.CSTV(radon, gamma=0.1)(radon(simulate.torso(32))).shape
        torch.Size([32, 32])
    """

    def __init__(
        self, radon: Radon, lam: Weight = 0.5, gamma: Weight = 0.1, **options: Any
    ) -> None:
        super().__init__(radon, lam, gamma, 100, {"k": 1}, options)
        self.fixed_graph = grid_graph(self.image_size)


class GTV(_OneGraph):
    """Graph TV on the patch graph of the FBP image.

    (..., views, bins) to (..., H, W), in the units of `Radon.fbp`.

    Examples:
        >>> from torch_agtv import ParallelBeam, Radon, baselines, simulate
        >>> radon = Radon(ParallelBeam(32, 20))
        >>> baselines.GTV(radon, k=8)(radon(simulate.torso(32))).shape
        torch.Size([32, 32])
    """

    def __init__(
        self, radon: Radon, lam: Weight = 0.5, gamma: Weight = 0.2, *, k: int = 15, **options: Any
    ) -> None:
        super().__init__(radon, lam, gamma, 100, {"k": k}, options)


class NLTV(_OneGraph):
    """As `GTV`, by exact search: of the whole image, or within `window` rows and columns.

    (..., views, bins) to (..., H, W), in the units of `Radon.fbp`.

    Examples:
        >>> from torch_agtv import ParallelBeam, Radon, baselines, simulate
        >>> radon = Radon(ParallelBeam(32, 20))
        >>> baselines.NLTV(radon, window=5)(radon(simulate.torso(32))).shape
        torch.Size([32, 32])
    """

    def __init__(
        self,
        radon: Radon,
        lam: Weight = 0.5,
        gamma: Weight = 0.2,
        *,
        k: int = 15,
        window: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__(
            radon, lam, gamma, 100, {"k": k, "search": "exact", "window": window}, options
        )
