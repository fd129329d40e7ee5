"""Builds the graph terms of one outer iteration from the image so far."""

import functools
import math

import torch
from torch import Tensor, nn

from torch_agtv.graph import knn
from torch_agtv.graph.graph import Graph, root
from torch_agtv.graph.patches import as_points, coordinates, patches
from torch_agtv.graph.search import nearest
from torch_agtv.kernels.plain.graph import differences
from torch_agtv.kernels.table import Table
from torch_agtv.operators import fused
from torch_agtv.solver.features import Sources, adaptive_features, with_residual
from torch_agtv.solver.network import GraphNet
from torch_agtv.solver.options import GraphOptions
from torch_agtv.solver.problem import Edges, Problem
from torch_agtv.solver.rule import Settings

_L1_RESIDUAL, _L1_LOCALITY = 0.2, 0.035
_SEARCH_LOCALITY = 2.0  # place counts for more in the choice of neighbours than in their weights


def fixed_edges(graph: Graph, like: Tensor) -> Edges:
    """The caller's graph, for a batch `like` this."""
    index, weights = knn.graph_to_table(graph)
    index, gain = index.to(like.device), root(weights.to(like))
    table = Table(index.expand(len(like), -1, -1).contiguous())
    return Edges(table, gain.expand(len(like), -1, -1), grouped=False)


def _times(values: Tensor, factor: Tensor) -> Tensor:
    """In place without autograd: fresh memory for a large table costs more than the product."""
    return values * factor if torch.is_grad_enabled() else values.mul_(factor)


def _falling(squares: Tensor, tail: Tensor) -> Tensor:
    """(1 + squares) to the power -tail; it may use up `squares`."""
    return _times(squares.log1p() if torch.is_grad_enabled() else squares.log1p_(), -tail).exp_()


class GraphBuilder:
    """With `repeats`, it keeps the neighbours that it finds, and never searches twice.

    `neighbours`, (B, K, N), stand in for every search.
    """

    def __init__(
        self,
        options: GraphOptions,
        network: nn.Module | None,
        guide: Tensor | None,
        neighbours: Tensor | None,
        repeats: bool,
    ) -> None:
        self.options, self.network, self.neighbours = options, network, neighbours
        self.guide, self.repeats = guide, repeats
        self.features = functools.partial(adaptive_features, options, network)
        self.found: dict[int, Table] = {}
        self.latest: Table | None = None
        self._grid: Table | None = None

    @property
    def rebuilds(self) -> bool:
        return self.options.rebuild and self.options.penalty != "tv"

    def sources(self, problem: Problem, image: Tensor, settings: Settings, outer: int) -> Sources:
        """All that a repeated call needs to give the same graph and the whole gradient."""
        sources = Sources(self.guide)
        if not self.repeats or self.network is None or problem.graph:
            return sources
        # A replica of `DataParallel` lists none.
        parameters: dict[str, Tensor] = dict(self.network.named_parameters())
        if type(self.network) is GraphNet and parameters:
            return sources._replace(parameters=parameters)
        # Another network may draw random numbers, keep state or close over tensors: it runs once.
        return sources._replace(features=self.features(problem, image, settings, outer, sources))

    def __call__(
        self, problem: Problem, image: Tensor, settings: Settings, outer: int, sources: Sources
    ) -> tuple[Edges, ...]:
        if self.options.penalty == "tv":
            table = Table(self._adjacent(image).index[:, 2:].contiguous())
            return (Edges(table, image.new_ones(table.index.shape), grouped=True),)
        build = {"paper": self._paper, "l1": self._l1, "adaptive": self._adaptive}[
            self.options.penalty
        ]
        return build(problem, image, settings, outer, sources)

    def _paper(
        self, problem: Problem, image: Tensor, settings: Settings, outer: int, sources: Sources
    ) -> tuple[Edges, ...]:
        guide = image if sources.guide is None else sources.guide
        features = knn.unit_range_patches(guide, self.options.patch_size)
        locality = torch.full_like(settings.locality, knn.LOCALITY * self.options.locality)
        table = self._neighbours(problem, features, locality, outer, thorough=True)
        points = as_points(features, locality.unsqueeze(1), problem.system.backend)
        weights = knn.gaussian_weights(
            table, points, settings.kernel_factor, problem.system.backend
        )
        return (
            Edges(
                table, root(knn.symmetrised(table, weights, problem.system.backend)), grouped=False
            ),
        )

    def _l1(
        self, problem: Problem, image: Tensor, settings: Settings, outer: int, sources: Sources
    ) -> tuple[Edges, ...]:
        image, residual = with_residual(problem, image, sources.guide)
        guide = image + _L1_RESIDUAL * self.options.residual * residual
        sigma = settings.spread * self.options.patch_size * settings.kernel_factor
        features = patches(guide / sigma, self.options.patch_size)
        locality = torch.full_like(sigma, _L1_LOCALITY * self.options.locality)
        table = self._neighbours(problem, features, locality, outer, thorough=False)
        backend = problem.system.backend
        squares = fused.distances(backend, table, as_points(features, 0.0, backend))
        return (
            Edges(table, root(knn.symmetrised(table, torch.exp(-squares), backend)), grouped=False),
        )

    def _adaptive(
        self, problem: Problem, image: Tensor, settings: Settings, outer: int, sources: Sources
    ) -> tuple[Edges, ...]:
        s, backend = settings, problem.system.backend
        features, strengths = sources.features or self.features(problem, image, s, outer, sources)
        locality = s.locality * (_SEARCH_LOCALITY * self.options.locality)
        table = self._neighbours(problem, features, locality, outer, thorough=False)
        points = as_points(features, s.locality.unsqueeze(1), backend)

        far = _falling(fused.distances(backend, table, points), s.tail)
        scale = s.far * (far.square().sum(1, keepdim=True) + 1e-4) ** (-s.balance / 2)
        far = _times(far, scale * strengths[:, :1])
        grid = self._adjacent(image)
        local = _times(fused.distances(backend, grid, points), s.local_width**-2)
        local = _times(
            _falling(local, s.local_tail), s.local * self.options.local * strengths[:, -1:]
        )
        if problem.system.missing > 0.01:
            far = far * self._directional(problem, image, table, s.along_wedge)
            local = local * self._directional(problem, image, grid, s.local_along_wedge)
        return Edges(table, far, grouped=True), Edges(grid, local, grouped=True)

    def _neighbours(
        self,
        problem: Problem,
        features: Tensor,
        locality: Tensor,
        outer: int,
        thorough: bool,
    ) -> Table:
        if outer in self.found:
            return self.found[outer]
        options, latest = self.options, self.latest

        def search(batch: Tensor, localities: Tensor, *earlier: Tensor) -> Tensor:
            tables = [
                nearest(
                    sample,
                    options.k,
                    step,
                    options.search,
                    window=options.window,
                    thorough=thorough,
                    previous=earlier[0][i] if earlier else None,
                    backend="torch" if problem.system.backend == "torch" else "auto",
                )
                for i, (sample, step) in enumerate(zip(batch, localities.tolist(), strict=True))
            ]
            return torch.stack(tables)

        if self.neighbours is not None:
            self.latest = latest or Table(self.neighbours)
        else:
            earlier = [latest.index] if latest else []
            self.latest = Table(knn.detached(search, features, locality.flatten(), *earlier))
        if self.repeats:
            self.found[outer] = self.latest
        return self.latest

    def _adjacent(self, image: Tensor) -> Table:
        if self._grid is None:
            batch, height, width = image.shape
            own = torch.arange(height * width, dtype=torch.int32, device=image.device)
            around = patches(own.view(1, height, width), 3)[:, 1::2].flatten(2)
            self._grid = Table(around.expand(batch, -1, -1).contiguous())
        return self._grid

    @staticmethod
    def _directional(problem: Problem, image: Tensor, table: Table, ratio: Tensor) -> Tensor:
        """`ratio` for edges along the mean ray, its inverse across; less for a narrow wedge."""
        system = problem.system
        row, column = coordinates(image).flatten(1)
        cos, sin = math.cos(system.mean_view), math.sin(system.mean_view)
        along, across = (
            differences(table, axis.expand(len(image), -1)).square()
            for axis in (row * cos + column * sin, column * cos - row * sin)
        )
        alignment = (along - across) / (along + across + 1e-6)
        return torch.exp(alignment * (ratio.log() * min(3 * system.missing, 1.5)))
