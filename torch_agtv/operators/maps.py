"""The linear maps of a geometry, or of one geometry for each sample."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_agtv import checks, kernels
from torch_agtv.geometry import AnyGeometry, ConeBeam, Geometries, VectorGeometry, faults
from torch_agtv.geometry.lines import ray_lines
from torch_agtv.geometry.orbit import as_circular
from torch_agtv.kernels import cache, threads
from torch_agtv.operators import slopes
from torch_agtv.operators.fbp import FilteredBackprojection
from torch_agtv.operators.fdk import FDK
from torch_agtv.operators.linear import LinearMap, by_recipe, needs_gradient, transformed
from torch_agtv.operators.vector_fbp import VectorFBP


def projection(geometry: Geometries, backend: str) -> LinearMap:
    if isinstance(geometry, tuple):
        return PerSample(geometry, backend)
    return Projection(geometry, backend)


def filtered_backprojection(geometry: Geometries, backend: str, *filter: Any) -> LinearMap:
    """`filter` is a window's name, and optionally a cutoff."""
    if isinstance(geometry, tuple):
        return PerSample(geometry, backend, *filter)
    if isinstance(geometry, VectorGeometry):
        return VectorFBP(geometry, backend, *filter)
    kind: Any = FDK if isinstance(geometry, ConeBeam) else FilteredBackprojection
    return kind(geometry, backend, *filter)


class Projection(LinearMap):
    """Image to sinogram."""

    def __init__(self, geometry: AnyGeometry, backend: str) -> None:
        super().__init__(geometry, backend)
        self.domain, self.range, self.backend = geometry.image_size, geometry.sinogram_size, backend
        if isinstance(geometry, VectorGeometry):
            geometry = as_circular(geometry) or geometry
        self.geometry: Any = geometry
        if isinstance(geometry, VectorGeometry | ConeBeam):
            self.family = "cone_" if isinstance(geometry, ConeBeam) else "vector_"
        else:
            self.family, self.geometry = "volume_" if len(self.domain) == 3 else "", geometry.plane

    def compute(self, batch: Tensor, transpose: bool) -> Tensor:
        name = self.family + ("backproject" if transpose else "project")
        return _run(name, self.backend, self.geometry, batch)


def _run(name: str, backend: str, geometry: AnyGeometry, batch: Tensor) -> Tensor:
    """The kernels for vectors take a slice as a volume of one slice, and its views as one row."""
    kernel = kernels.kernel(name, backend, batch.device)
    if not isinstance(geometry, VectorGeometry) or batch.ndim == 4:
        return kernel(geometry, batch)
    to_image = name in ("vector_backproject", "vector_slopes_transposed")
    return kernel(geometry, batch.unsqueeze(2 if to_image else 1)).squeeze(1 if to_image else 2)


class Slopes(LinearMap):
    """Image to the six slopes of each ray."""

    def __init__(self, geometries: Sequence[VectorGeometry], backend: str) -> None:
        super().__init__(geometries, backend)
        self.geometries, self.backend = geometries, backend

    def compute(self, batch: Tensor, transpose: bool) -> Tensor:
        name = "vector_slopes_transposed" if transpose else "vector_slopes"
        return _each(
            lambda index, samples: _run(name, self.backend, self.geometries[index], samples),
            len(self.geometries),
            batch,
        )


class ByVectors(LinearMap):
    """The projection, or with a `filter` the FBP, of the vectors that come with each call."""

    def __init__(self, kind: VectorGeometry, views: int, backend: str, *filter: Any) -> None:
        super().__init__(kind, views, backend, *filter)
        self.kind, self.views, self.backend, self.filter = kind, views, backend, filter
        sizes = kind.image_size, (views, *kind.detector)
        self.domain, self.range = sizes[::-1] if filter else sizes
        self.header = slopes.header(self.recipe)

    def apply_at(self, vectors: Tensor, x: Tensor, transpose: bool = False) -> Tensor:
        kind, lines = self.kind, None
        may_have_tangent = not torch.compiler.is_compiling() and transformed(vectors)
        if not self.filter and (needs_gradient(vectors) or may_have_tangent):
            in_voxels = vectors.to(checks.working_dtype(vectors.dtype)) / kind.pixel_size
            lines = ray_lines(in_voxels, kind.detector[-1], kind.beam, kind.curved)
            lines = lines.to(checks.working_dtype(x.dtype)).to(x.device)
        recipe = slopes.with_vectors(self.header, vectors)
        return by_recipe(x, recipe, transpose, self.sizes(x), lines)

    def at(self, vectors: np.ndarray, wants_slopes: bool) -> LinearMap:
        tables = vectors.reshape(-1, self.views, 6 * len(self.kind.detector))
        geometries = tuple(map(self.kind.at, tables))
        for each in geometries:  # under a transform, nothing has looked at them yet
            faults.check_rays(each)
        if wants_slopes:
            return Slopes(geometries, self.backend)
        build: Any = filtered_backprojection if self.filter else projection
        return build(geometries[0] if len(tables) == 1 else geometries, self.backend, *self.filter)


class PerSample(LinearMap):
    """Each entry of the last batch dimension by its own projection, or with a `filter` its FBP."""

    def __init__(self, geometries: Sequence[AnyGeometry], backend: str, *filter: Any) -> None:
        super().__init__(geometries, backend, *filter)
        build = filtered_backprojection if filter else projection
        self.maps = [build(each, backend, *filter) for each in geometries]
        self.domain, self.range = self.maps[0].domain, self.maps[0].range
        cache.make_room(len(geometries))

    def compute(self, batch: Tensor, transpose: bool) -> Tensor:
        return _each(
            lambda index, samples: self.maps[index].compute(samples, transpose),
            len(self.maps),
            batch,
        )


def _each(compute: Callable[[int, Tensor], Tensor], count: int, batch: Tensor) -> Tensor:
    """Sample b takes map b % count."""
    if count == 1:
        return compute(0, batch.detach())
    samples, parts = batch.detach().unflatten(0, (-1, count)).unbind(1), {}

    def task(index: int) -> None:
        parts[index] = compute(index, samples[index])

    # A CPU's threads each take whole samples, which spares them a meeting in every kernel.
    work = samples[0].numel() * max(batch.shape[1:]) if batch.is_cpu else 0
    threads.run_samples(task, count, work)
    return torch.stack([parts[index] for index in range(count)], 1).flatten(0, 1)
