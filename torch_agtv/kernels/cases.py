"""Arguments on which to try each kernel. They are the same on every device."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_agtv.geometry import ConeBeam, FanBeam, ParallelBeam, VectorGeometry, trajectories
from torch_agtv.kernels import plain
from torch_agtv.kernels.cells import Cells
from torch_agtv.kernels.constants import constant
from torch_agtv.kernels.table import Grid, Table
from torch_agtv.kernels.window import ball, box

Made = Iterator[tuple[Any, ...]]
_LOW = np.array([1 + 3**0.5, 3 + 3**0.5, 3 - 3**0.5, 1 - 3**0.5]) / 32**0.5  # Daubechies's four
_BANKS = np.array([[1, 1], [1, -1]]) / 2**0.5, np.stack([_LOW, _LOW[::-1] * [1, -1, 1, -1]])


class _Haar:
    """What `wavelet_step` asks of a wavelet."""

    def depth(self, size: tuple[int, ...]) -> int:
        return 3

    def __call__(self, image: Tensor) -> Tensor:
        return plain.wavelet(image, _BANKS[0], 3, False)

    def adjoint(self, coefficients: Tensor) -> Tensor:
        return plain.wavelet(coefficients, _BANKS[0], 3, True)


class Cases:
    """On two images of about `side`², or volumes of as many voxels.

    The method that is named for a kernel yields its arguments, the solver's usual ones first.
    """

    def __init__(self, device: torch.device, dtype: torch.dtype, side: int) -> None:
        edge, self.rng = round(side ** (2 / 3)), np.random.default_rng(0)
        self.device, self.dtype, self.views = device, dtype, side // 3
        self.flat, self.deep = (side, side + 4), (edge - 1, max(edge, 7), max(edge + 2, 8))
        self.pixels = math.prod(self.flat)

    def random(self, *shape: int) -> Tensor:
        return constant(self.rng.random(shape), self.device, self.dtype)

    def _whole(self, values: Any, dtype: torch.dtype = torch.int64) -> Tensor:
        return constant(np.asarray(values), self.device, dtype)

    def _index(self, *shape: int) -> Tensor:
        return self._whole(self.rng.integers(self.pixels, size=shape), torch.int32)

    def _planes(self, size: tuple[int, ...]) -> list[Any]:
        distances: Any = {"source_distance": 1.5 * size[1], "det_distance": size[0]}
        fan = FanBeam(size, self.views, det_offset=0.3, **distances)
        return [ParallelBeam(size, self.views), fan]

    def _cone(self) -> ConeBeam:
        distances = {"source_distance": 2 * self.deep[2], "det_distance": self.deep[1]}
        return ConeBeam(self.deep, self.views, det_offset=(0.4, -0.7), pixel_size=0.9, **distances)

    def project(self) -> Made:
        return ((each, self.random(2, *self.flat)) for each in self._planes(self.flat))

    def backproject(self) -> Made:
        return ((each, self.random(2, *each.sinogram_size)) for each in self._planes(self.flat))

    def voxel_backproject(self) -> Made:
        return ((*each, power) for each in self.backproject() for power in (2, 1))

    def voxel_project(self) -> Made:
        return ((*each, 2) for each in self.project())

    def volume_project(self) -> Made:
        yield self._planes(self.deep[1:])[0], self.random(2, *self.deep)

    def volume_backproject(self) -> Made:
        plane = self._planes(self.deep[1:])[0]
        yield plane, self.random(2, self.views, self.deep[0], plane.det_count)

    def cone_project(self) -> Made:
        return ((self._cone(), self.random(2, *self.deep), driven) for driven in (False, True))

    def cone_backproject(self) -> Made:
        cone = self._cone()
        return ((cone, self.random(2, *cone.sinogram_size), driven) for driven in (False, True))

    def _by_vectors(self) -> Iterator[VectorGeometry]:
        """A curved helix, and parallel rays along each axis; all with shaken detectors."""
        (slices, _, width), angles = self.deep, 0.3 + 1.1 * np.arange(self.views)
        helix = trajectories.helix(angles, pitch=2, source_distance=2 * width, det_distance=0)
        plate = trajectories.laminography(angles, tilt=0.66)
        for vectors, beam in ((helix, "cone"), (plate, "parallel")):
            kind = VectorGeometry(self.deep, (slices + 1, width + 1), beam, 0.9, beam == "cone")
            yield kind.at(vectors.numpy() + self.rng.normal(0, 0.05, vectors.shape))

    def vector_project(self) -> Made:
        return ((each, self.random(2, *self.deep)) for each in self._by_vectors())

    def vector_backproject(self) -> Made:
        return ((each, self.random(2, *each.sinogram_size)) for each in self._by_vectors())

    def vector_slopes_transposed(self) -> Made:
        return ((each, self.random(2, 6 * self.views, *each.pixels)) for each in self._by_vectors())

    vector_slopes = vector_voxel_project = vector_project
    vector_voxel_backproject = vector_backproject

    def wavelet(self, size: tuple[int, ...] = ()) -> Made:
        for bank in _BANKS:
            for inverse in (False, True):
                yield self.random(2, *size or self.flat), bank, 2, inverse

    def volume_wavelet(self) -> Made:
        return self.wavelet(self.deep)

    def wavelet_step(self) -> Made:
        for size in (self.flat, self.deep):
            step, bound = (self.random(2, *[1] * len(size)) for _ in range(2))
            yield _Haar(), self.random(2, *size), self.random(2, *size) - 0.5, step, bound, 1.7

    def primal_step(self) -> Made:
        primal, step, adjoint, decay, support, upper = self.random(6, 2, *self.flat)
        yield primal, step, adjoint, None, None, None, True, 1.7
        yield primal, step, adjoint, decay, support > 0.3, upper / 2, False, 1.7

    def slack_step(self) -> Made:
        slack, rays, decay, projected, data = self.random(5, 2, *self.flat)
        for each in (decay, self.random(2, 1, 1)):
            yield slack, self.random(2, 1, 1), rays, each, projected, data, 1.7

    def summed(self) -> Made:
        yield (terms := tuple(self.random(4, 2, *self.flat)))
        yield terms[0], None, terms[2], None

    def _tables(self) -> list[Table]:
        return [Table(self._index(2, 8, self.pixels)), Grid(self.random(2, *self.deep))]

    def dual_step(self) -> Made:
        near, grid = self._tables()
        for table, grouped in ((near, True), (near, False), (grid, True)):
            image, radius = self.random(2, 2, table.shape[2])
            dual, gain = self.random(2, *table.shape)
            yield table, image, dual - 0.5, gain, 1.5 * radius, 1.7, grouped

    def scaled_dual_step(self) -> Made:
        return ((table, self.random(2, 1), *rest) for table, *rest in self.dual_step())

    def degrees(self) -> Made:
        return ((table, self.random(*table.shape)) for table in self._tables())

    def distances(self) -> Made:
        return ((table, self.random(2, table.shape[2], 16)) for table in self._tables())

    def edge_weights(self) -> Made:
        (stretch, strength), (tail, balance) = (self.random(2, 2, 1, n) for n in (self.pixels, 1))
        for even, scale in ((balance, self.random(2, 1, 1)), (None, self.random(2, 8, 1))):
            yield 9 * self.random(2, 8, self.pixels), stretch, tail, even, scale, strength

    def alignment(self) -> Made:
        yield self._index(2, 8, self.pixels), self.flat, 0.4, self.dtype

    def rows(self) -> Made:
        yield self.random(2, 13, self.pixels), self.random(2, 2, self.pixels)

    def mutual(self) -> Made:
        yield (self._index(8, self.pixels),)

    def nearest_in_window(self) -> Made:
        yield self.random(13, 1, *self.flat).float(), box((0, *[min(5, self.views)] * 2)), 0.05, 8

    def search_windows(self) -> Made:
        window = ball(min(84, 8 * self.views), 1.3, self.deep, 5)
        offsets = self._whole([window.offsets] * 2, torch.int32)
        yield self.random(2, 13, *self.deep), offsets, self.random(*offsets.shape[:2]) / 9, 5

    def _points(self) -> Tensor:
        return self.random(self.pixels, 16).float()

    def closest(self) -> Made:
        rows, first = self._whole(self.rng.integers(self.pixels - 8, size=(2, self.pixels)))
        yield self._points(), rows, first, 8

    def search_runs(self) -> Made:
        size = self.flat[0]
        bounds = np.r_[0, np.cumsum(self.rng.integers(1, size + 1, self.pixels))]
        run = bounds.searchsorted(np.arange(self.pixels), "right")
        first, stop = self._whole([bounds[run - 1], bounds[run].clip(max=self.pixels)])
        yield self._points(), first, stop, size, 5

    def merge_candidates(self) -> Made:
        neighbours = (np.arange(self.pixels) + np.arange(1, 5)[:, None]) % self.pixels
        points, index = self._points(), self._whole(neighbours, torch.int32)
        yield points, self._whole(range(self.pixels)), self._index(self.pixels, 12).long(), index

    def probe(self) -> Made:
        (points, rows, more, index), (count, size) = next(self.merge_candidates()), self.flat
        plain.merge_candidates(points, rows, more, index)  # which puts the nearest first
        members, bounds = (self._whole(range(0, self.pixels + n - 1, n)) for n in (1, size))
        centres, near = points.view(count, size, -1).mean(1), self._whole(range(count))[:, None]
        yield points, Cells(members, bounds, centres, near), 0.0, index
