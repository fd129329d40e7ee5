"""Builds the graph terms of one outer iteration from the image so far."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_agtv.graph import knn
from torch_agtv.graph.graph import Graph, root
from torch_agtv.graph.patches import as_points, coordinates, patches
from torch_agtv.graph.search import nearest
from torch_agtv.kernels.plain.graph import differences
from torch_agtv.kernels.table import Table
from torch_agtv.operators import fused
from torch_agtv.solver.options import GraphOptions
from torch_agtv.solver.problem import Edges, Problem
from torch_agtv.solver.rule import Rule, Settings

CONTEXT_CHANNELS = 7
_L1_RESIDUAL, _L1_LOCALITY = 0.2, 0.035
_SEARCH_LOCALITY = 2.0  # place counts for more in the choice of neighbours than in their weights


class GraphInputs(NamedTuple):
    """What the caller has fixed; the first that is given wins over the later ones."""

    graph: Graph | None = None
    neighbours: Tensor | None = None  # (B, K, N)
    guide: Tensor | None = None  # (B, H, W), normalised


class GraphBuilder:
    """Keeps the neighbours that it finds, so that recomputation never searches again."""

    def __init__(
        self, options: GraphOptions, network: nn.Module | None, rule: Rule, given: GraphInputs
    ) -> None:
        self.options, self.network, self.rule, self.given = options, network, rule, given
        self.found: dict[int, Table] = {}
        self.latest: Table | None = None
        self._grid: Table | None = None

    @property
    def rebuilds(self) -> bool:
        return self.options.rebuild and self.given.graph is None and self.options.penalty != "tv"

    def __call__(
        self, problem: Problem, image: Tensor, settings: Settings, outer: int
    ) -> tuple[Edges, ...]:
        if self.given.graph is not None:
            index, weights = knn.graph_to_table(self.given.graph)
            index, gain = index.to(image.device), root(weights.to(image))
            table = Table(index.expand(len(image), -1, -1).contiguous())
            return (Edges(table, gain.expand(len(image), -1, -1), grouped=False),)
        if self.options.penalty == "tv":
            table = Table(self._adjacent(image).index[:, 2:].contiguous())
            return (Edges(table, image.new_ones(table.index.shape), grouped=True),)
        build = {"paper": self._paper, "l1": self._l1, "adaptive": self._adaptive}[
            self.options.penalty
        ]
        return build(problem, image, settings, outer)

    def _paper(
        self, problem: Problem, image: Tensor, settings: Settings, outer: int
    ) -> tuple[Edges, ...]:
        guide = image if self.given.guide is None else self.given.guide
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
        self, problem: Problem, image: Tensor, settings: Settings, outer: int
    ) -> tuple[Edges, ...]:
        image, residual = self._with_residual(problem, image)
        guide = image + _L1_RESIDUAL * self.options.residual * residual
        sigma = self.rule.spread * self.options.patch_size * settings.kernel_factor
        features = patches(guide / sigma, self.options.patch_size)
        locality = torch.full_like(sigma, _L1_LOCALITY * self.options.locality)
        table = self._neighbours(problem, features, locality, outer, thorough=False)
        backend = problem.system.backend
        squares = fused.distances(backend, table, as_points(features, 0.0, backend))
        return (
            Edges(table, root(knn.symmetrised(table, torch.exp(-squares), backend)), grouped=False),
        )

    def _with_residual(self, problem: Problem, image: Tensor) -> tuple[Tensor, Tensor]:
        """The image that the graph starts from, and the FBP of what it leaves unexplained.

        The iterate alone would join pixels that already agree and lock its errors in, so the guide
        gets part of the residual back.
        """
        if self.given.guide is not None:
            return self.given.guide, torch.zeros_like(image)
        return image, problem.system.fbp(problem.residual(image) * problem.weights.clamp(max=1))

    def _adaptive(
        self, problem: Problem, image: Tensor, settings: Settings, outer: int
    ) -> tuple[Edges, ...]:
        s, backend = settings, problem.system.backend
        features, strengths = self._features(problem, image, s, outer)
        locality = s.locality * (_SEARCH_LOCALITY * self.options.locality)
        table = self._neighbours(problem, features, locality, outer, thorough=False)
        points = as_points(features, s.locality.unsqueeze(1), backend)

        far = torch.exp(-s.tail * fused.distances(backend, table, points).log1p())
        scale = s.far * (far.square().sum(1, keepdim=True) + 1e-4) ** (-s.balance / 2)
        far = far * (scale * strengths[:, :1])
        grid = self._adjacent(image)
        squares = fused.distances(backend, grid, points) / s.local_width.square()
        local = torch.exp(-s.local_tail * squares.log1p())
        local = local * (s.local * self.options.local * strengths[:, -1:])
        if problem.system.missing > 0.01:
            far = far * self._directional(problem, image, table, s.along_wedge)
            local = local * self._directional(problem, image, grid, s.local_along_wedge)
        return Edges(table, far, grouped=True), Edges(grid, local, grouped=True)

    def _features(
        self, problem: Problem, image: Tensor, s: Settings, outer: int
    ) -> tuple[Tensor, Tensor]:
        """Features in kernel widths, (B, C, H, W), and each pixel's strength, (B, 1 or 2, N)."""
        image, residual = self._with_residual(problem, image)
        blurred = _blur(residual)
        guide = image + self.options.residual * (
            s.residual * residual + s.blurred_residual * blurred
        )
        size = self.options.patch_size
        away = coordinates(image.new_empty(size, size)).square().sum(0).view(-1, 1, 1)
        taper = torch.exp(-s.taper.unsqueeze(1) * away * (3 / size) ** 2) * (3 / size)
        compared = patches(guide, size) * (taper / (s.width * s.kernel_factor).unsqueeze(1))
        broad = _blur(_blur(guide))
        others = [(broad, s.broad_width), *((each, s.slope_width) for each in _slopes(broad))]
        scaled = [v / (width * s.kernel_factor) for v, width in (*others, (image, s.image_width))]
        features = torch.cat([compared, torch.stack(scaled, 1)], 1)
        if self.network is None:
            return features, torch.ones_like(s.far)
        noise, system = self.rule.image_noise, problem.system
        wedge = [3 * system.missing * f(2 * system.mean_view) for f in (math.cos, math.sin)]
        rays = math.log(system.rays_per_pixel / 60) / 2
        flat = [torch.full_like(image, value) for value in (rays, *wedge, 0.6**outer)]
        level = ((noise / 0.1).log() / 2).expand_as(image)
        context = torch.stack([image, residual / (noise + 0.02), level, *flat], 1)
        return _learned(self.network, context, features)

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

        if self.given.neighbours is not None:
            self.latest = latest or Table(self.given.neighbours)
        else:
            earlier = [latest.index] if latest else []
            self.latest = Table(knn.detached(search, features, locality.flatten(), *earlier))
        if torch.is_grad_enabled():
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


def _blur(images: Tensor) -> Tensor:
    """The mean of each 3 x 3 patch."""
    padded = pad(images, (1, 1, 1, 1), mode="replicate")
    rows = padded[:, :-2] + padded[:, 1:-1] + padded[:, 2:]
    return (rows[..., :-2] + rows[..., 1:-1] + rows[..., 2:]) / 9


def _slopes(images: Tensor) -> tuple[Tensor, Tensor]:
    padded = pad(images, (1, 1, 1, 1), mode="replicate")
    return padded[:, 2:, 1:-1] - padded[:, :-2, 1:-1], padded[:, 1:-1, 2:] - padded[:, 1:-1, :-2]


def _learned(network: nn.Module, context: Tensor, features: Tensor) -> tuple[Tensor, Tensor]:
    """Run the caller's network in its own dtype, and check what it returns."""
    like = next(network.parameters(), context)
    if like.device != context.device:
        raise ValueError(
            f"the sinogram is on {context.device}, but the model on {like.device}; call "
            f"model.to('{context.device}')"
        )
    made, strengths = network(context.to(like.dtype), features.to(like.dtype))
    batch, _, *size = context.shape
    for name, value, most in (("features", made, math.inf), ("strengths", strengths, 2)):
        if [len(value), *value.shape[2:]] != [batch, *size] or value.shape[1] > most:
            raise ValueError(
                f"graph_net returned {name} of shape {tuple(value.shape)}; it must return features "
                f"({batch}, C, {size[0]}, {size[1]}) and strengths with 1 or 2 channels for C"
            )
    if not bool(made.isfinite().all() & strengths.isfinite().all() & (strengths >= 0).all()):
        raise ValueError(
            "graph_net returned NaN, infinite values or negative strengths; end its strengths "
            "with softplus or exp, or lower the learning rate"
        )
    return made.to(context.dtype), strengths.to(context.dtype).flatten(2)
