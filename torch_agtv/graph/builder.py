"""Builds the graph of each outer iteration: features, then their neighbours, then the weights."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_agtv.graph import knn, weights
from torch_agtv.graph.features import adaptive_features, compared
from torch_agtv.graph.gradient import ModuleGradient, PackedGradient, TableGradient
from torch_agtv.graph.graph import Graph, root
from torch_agtv.graph.neighbours import neighbours
from torch_agtv.graph.options import GraphOptions, GraphScales
from torch_agtv.graph.packing import Packing
from torch_agtv.graph.patches import as_points, patches, per_axis
from torch_agtv.graph.search import APART, Search
from torch_agtv.kernels.packed import Distant
from torch_agtv.kernels.table import Grid, Table
from torch_agtv.operators import fused, probing

_L1_RESIDUAL, _L1_LOCALITY = 0.2, 0.035
_SEARCH_LOCALITY = 2.0  # place counts for more in the choice of neighbours than in their weights

Gradient = TableGradient | ModuleGradient | PackedGradient


def fixed_gradient(graph: Any, like: Tensor, backend: str) -> Gradient:
    """The caller's `Graph` or `GraphGradient`, for a batch of images `like` this."""
    index, values = knn.graph_to_table(Graph(graph.edges, graph.weights, graph.image_size))
    table = Table(index.to(like.device).expand(len(like), -1, -1).contiguous())
    plain = TableGradient(table, root(values.to(like)).expand(table.index.shape), False, backend)
    if isinstance(graph, Graph):
        return plain
    degrees = plain.degrees() + 1e-12
    scale = degrees[0].detach().rsqrt().view(graph.image_size)
    norm = probing.largest_eigenvalue(lambda x: scale * graph.adjoint(graph(scale * x)), scale)
    return ModuleGradient(graph, table, degrees * (norm / 2))


Built = tuple[tuple[Gradient, ...], "GraphBuilder"]
"""A graph's terms, and the builder of the next one."""


class GraphBuilder(NamedTuple):
    """What one reconstruction carries from graph to graph. As a value, it can be called again."""

    options: GraphOptions
    backend: str
    run: Callable[..., Any]  # calls a function, and may call it again in backward
    network: nn.Module | None = None
    parameters: dict[str, Tensor] | None = None  # the network's, if it may be called again
    guide: Tensor | None = None  # stands in for the image
    neighbours: Table | None = None  # stand in for every search
    kept: tuple[Gradient, ...] = ()  # stands in for every graph
    channels: int = 1  # how many consecutive samples share their edges
    may_pack: bool = False  # whether a large volume's graph may be rounded to sixteen bits
    latest: Table | None = None
    distant: Distant | None = None  # what a packed graph keeps of it
    apart: bool | None = None  # as in `Search`; read once, since a GPU must be waited for
    grid: Grid | None = None
    memory: Tensor | None = None  # the network's

    def __call__(self, image: Tensor, unexplained: Callable[[], Tensor], s: GraphScales) -> Built:
        """`unexplained` gives the FBP of the residual."""
        if self.kept:
            return self.kept, self
        penalty, guided = self.options.penalty, self.guide is not None
        image = image if self.guide is None else self.guide
        if penalty in ("tv", "paper"):
            graph, builder = (self._tv if penalty == "tv" else self._paper)(image, s)
        else:
            residual = torch.zeros_like(image) if guided else unexplained()
            graph, builder = (self._l1 if penalty == "l1" else self._adaptive)(image, residual, s)
        is_last = penalty == "tv" or not self.options.rebuild
        return graph, builder._replace(kept=graph if is_last else ())

    def _tv(self, image: Tensor, s: GraphScales) -> Built:
        table = Table(Grid(image).index[:, image.ndim - 1 :].contiguous())
        gain = image.new_ones(table.shape)
        gain[:, 2:] *= (image.shape[1] > 1) / _spacing(s)
        return (TableGradient(table, gain, True, self.backend),), self

    def _paper(self, image: Tensor, s: GraphScales) -> Built:
        features = knn.unit_range_patches(image, self.options.patch_size)
        locality = knn.LOCALITY * self.options.locality
        table, builder = self._search(features, locality, _spacing(s), thorough=True)
        points = as_points(features, per_axis(locality, _spacing(s), image.ndim - 1), self.backend)
        values = weights.gaussian(table, points, s.kernel_factor, self.backend)
        return self._undirected(table, values), builder

    def _l1(self, image: Tensor, residual: Tensor, s: GraphScales) -> Built:
        guide = image + _L1_RESIDUAL * self.options.residual * residual
        features = patches(guide / (s.spread * s.kernel_factor), self.options.patch_size)
        features = features / features.shape[1] ** 0.5
        table, builder = self._search(features, _L1_LOCALITY * self.options.locality, _spacing(s))
        points = as_points(features, [0.0] * (image.ndim - 1), self.backend)
        values = torch.exp(-fused.distances(self.backend, table, points))
        return self._undirected(table, values), builder

    def _adaptive(self, image: Tensor, residual: Tensor, s: GraphScales) -> Built:
        options, parameters = self.options, self.parameters or {}
        locality = s.locality * (_SEARCH_LOCALITY * options.locality)
        if packing := self._packing(image, s):
            graph = packing.graph(*compared(options, image, residual, s), locality, self.distant)
            return graph, self._replace(distant=graph[0].edges.distant)
        arguments = options, self.network, parameters, image, residual, self.memory, s
        if self.network is None or parameters:
            features = self.run(adaptive_features, *arguments)
        else:  # it may draw random numbers, keep state or close over tensors, so it runs once
            features = adaptive_features(*arguments)
        thickness = s.slices.thickness if s.slices else 1.0
        says = None if s.lending is None else weights.says_of(*s.lending, self.channels)
        near, builder = self._shared_search(features.values, locality, thickness, says)
        grid = self.grid or Grid(image)
        run = self.run
        graph = run(weights.heavy_tailed, run, options, self.backend, near, grid, features, s, says)
        return graph, builder._replace(grid=grid, memory=features.memory)

    def _packing(self, image: Tensor, s: GraphScales) -> Packing | None:
        if not self.may_pack or self.neighbours is not None:
            return None
        return Packing.of(self.options, self._wanted(), s, image)

    def _wanted(self, thorough: bool = False, apart: bool = False) -> Search:
        o = self.options
        return Search(o.k, o.search, o.window, thorough, o.distant, self.backend, apart)

    def _undirected(self, table: Table, values: Tensor) -> tuple[Gradient, ...]:
        gain = root(values * weights.shares(table, self.backend))
        return (TableGradient(table, gain, False, self.backend),)

    def _shared_search(
        self, features: Tensor, locality: Tensor, thickness: Any, says: Tensor | None
    ) -> tuple[Table, "GraphBuilder"]:
        """Each component takes the neighbours of the one that has the most say in its graph."""
        if says is None or self.neighbours is not None:
            return self._search(features, locality, thickness)
        firsts = torch.arange(0, len(features), self.channels, device=features.device)
        some, places = (says.argmax(2) + firsts[:, None]).flatten().unique(return_inverse=True)
        few = self._replace(latest=self.latest and Table(self.latest.index[some]))
        thickness = thickness[some] if isinstance(thickness, Tensor) else thickness
        found, builder = few._search(features[some], locality[some], thickness)
        return (found := Table(found.index[places])), builder._replace(latest=found)

    def _search(
        self, features: Tensor, locality: Any, thickness: Any, thorough: bool = False
    ) -> tuple[Table, "GraphBuilder"]:
        """`locality` and `thickness` are numbers, or have one for each sample."""
        if self.neighbours is not None:
            return self.neighbours, self
        if (apart := self.apart) is None:
            apart = bool(torch.as_tensor(thickness >= APART).any())
        found = neighbours(
            features, self._wanted(thorough, apart), locality, thickness, self.latest
        )
        return found, self._replace(latest=found, apart=apart)


def _spacing(s: GraphScales) -> float:
    return s.slices.spacing if s.slices else 1.0
