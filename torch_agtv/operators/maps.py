"""The linear maps of a geometry, or of one geometry for each sample."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_agtv import kernels
from torch_agtv.geometry import ConeBeam, Geometries, Geometry
from torch_agtv.kernels import cache, threads
from torch_agtv.operators.fbp import FilteredBackprojection
from torch_agtv.operators.fdk import FDK
from torch_agtv.operators.linear import LinearMap


def projection(geometry: Geometries, backend: str) -> LinearMap:
    if isinstance(geometry, tuple):
        return PerSample(geometry, backend)
    return Projection(geometry, backend)


def filtered_backprojection(geometry: Geometries, backend: str, *filter: Any) -> LinearMap:
    """`filter` is a window's name, and optionally a cutoff."""
    if isinstance(geometry, tuple):
        return PerSample(geometry, backend, *filter)
    kind: Any = FDK if isinstance(geometry, ConeBeam) else FilteredBackprojection
    return kind(geometry, backend, *filter)


class Projection(LinearMap):
    """Image to sinogram."""

    def __init__(self, geometry: Geometry, backend: str) -> None:
        super().__init__(geometry, backend)
        self.domain, self.range, self.backend = geometry.image_size, geometry.sinogram_size, backend
        self.family, self.geometry = "volume_" if len(self.domain) == 3 else "", geometry.plane
        if isinstance(geometry, ConeBeam):
            self.family, self.geometry = "cone_", geometry

    def compute(self, batch: Tensor, transpose: bool) -> Tensor:
        name = self.family + ("backproject" if transpose else "project")
        return kernels.kernel(name, self.backend, batch.device)(self.geometry, batch)


class PerSample(LinearMap):
    """Each entry of the last batch dimension by its own projection, or with a `filter` its FBP."""

    def __init__(self, geometries: Sequence[Geometry], backend: str, *filter: Any) -> None:
        super().__init__(geometries, backend, *filter)
        build = filtered_backprojection if filter else projection
        self.maps = [build(each, backend, *filter) for each in geometries]
        self.domain, self.range = self.maps[0].domain, self.maps[0].range
        cache.make_room(len(geometries))

    def compute(self, batch: Tensor, transpose: bool) -> Tensor:
        count, parts = len(self.maps), {}
        samples = batch.detach().unflatten(0, (-1, count)).unbind(1)

        def task(index: int) -> None:
            parts[index] = self.maps[index].compute(samples[index], transpose)

        # A CPU's threads each take whole samples, which spares them a meeting in every kernel.
        work = samples[0].numel() * max(self.domain) if batch.is_cpu else 0
        threads.run_samples(task, count, work)
        return torch.stack([parts[index] for index in range(count)], 1).flatten(0, 1)
