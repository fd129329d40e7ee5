"""The reconstructor's further options, in small immutable groups."""

from dataclasses import dataclass, replace
from typing import Any, Self

from torch_agtv import checks
from torch_agtv.graph.options import GraphOptions

__all__ = ["GraphOptions", "IterationOptions", "LearnOptions"]  # old pickles find the first here


@dataclass(frozen=True, kw_only=True)
class IterationOptions:
    """Which inner iteration runs, and for how long.

    All its values are counts or ratios.

    Attributes:
        method: "preconditioned", or "paper" for Algorithm 1.
        outer: How many graphs; chosen for each sample if None.
        inner: Iterations on each graph; chosen from the geometry if None.
        tolerance: The ε of both stopping tests, on the squared relative change. If None, the
            whole budget is run.
        step: Scales how far a pixel may move in a preconditioned iteration. Below 1 suits an image
            that is far below its noise.
        graph_step: Scales the steps of the graph's duals in that iteration.

    Examples:
        >>> from torch_agtv import AGTVReconstructor, IterationOptions
        >>> from torch_agtv import ParallelBeam, Radon, simulate
        >>> radon = Radon(ParallelBeam(32, 20))
        >>> model = AGTVReconstructor(radon, iterations=IterationOptions(outer=2, inner=5))
        >>> result = model.solve(radon(simulate.torso(32)))
        >>> [int(each.iterations) for each in result.history]
        [5, 5]
    """

    method: str = "preconditioned"
    outer: int | None = None
    inner: int | None = None
    tolerance: float | None = None
    step: float = 1.0
    graph_step: float = 1.0

    def __post_init__(self) -> None:
        checks.one_of("method", self.method, ("preconditioned", "paper"))
        checks.store(self, "outer", checks.whole)
        checks.store(self, "inner", checks.whole)
        checks.store(self, "tolerance", checks.positive, or_zero=True)
        checks.store(self, "step", checks.positive)
        checks.store(self, "graph_step", checks.positive)
        if self.method == "paper" and (self.step, self.graph_step) != (1, 1):
            raise ValueError("Algorithm 1 fixes its steps; leave out step and graph_step")

    @classmethod
    def paper(cls, **changes: Any) -> Self:
        """Algorithm 1 with I = J = 30. The paper gives no ε."""
        return replace(cls(method="paper", outer=30, inner=30, tolerance=1e-8), **changes)


@dataclass(frozen=True, kw_only=True)
class LearnOptions:
    """What `learnable` makes a parameter, beyond one λ and one γ.

    Each parameter is the logarithm of a factor: a scalar, or one for each outer iteration.

    Attributes:
        per_outer: One of each for every outer iteration; needs `IterationOptions(outer=...)`.
        width: The kernel's width too.

    Examples:
        >>> from torch_agtv import AGTVReconstructor, IterationOptions, LearnOptions
        >>> from torch_agtv import ParallelBeam, Radon
        >>> model = AGTVReconstructor(
        ...     Radon(ParallelBeam(32, 20)),
        ...     learnable=LearnOptions(per_outer=True, width=True),
        ...     iterations=IterationOptions(outer=4),
        ... )
        >>> [tuple(each.shape) for each in model.parameters()]
        [(4,), (4,), (4,)]
    """

    per_outer: bool = False
    width: bool = False
