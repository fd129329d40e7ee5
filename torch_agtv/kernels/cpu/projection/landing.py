"""The voxel-driven pair of filtered backprojection for any vectors, with a line in the lanes."""

import functools
from typing import Any

import numpy as np
from torch import Tensor

from torch_agtv.geometry import VectorGeometry
from torch_agtv.kernels.cpu import simd
from torch_agtv.kernels.cpu.compiler import array, bare_kernel, inlined
from torch_agtv.kernels.cpu.projection import quads as cells
from torch_agtv.kernels.cpu.projection.quads import MARGIN, sample, spread
from torch_agtv.kernels.cpu.simd import LANES
from torch_agtv.kernels.lines import HALVINGS, NEAREST, TERMS, landing_table


@inlined
def _arctangent(tangent: Any) -> Any:
    for _ in range(HALVINGS):
        tangent = tangent / (1 + simd.sqrt(1 + tangent * tangent))
    series = simd.splat(tangent, 0)
    for term in range(TERMS - 1, -1, -1):
        series = 1 / (2 * term + 1) - tangent * tangent * series
    return series * tangent * 2**HALVINGS


@inlined
def _along(landing: Any, first: Any, y: Any, z: Any, like: Any) -> Any:
    """One row of the matrix on a line of voxels: its value at x = 0, and its slope."""
    middle = landing[first + 1] * y + landing[first + 2] * z + landing[first + 3]
    return simd.splat(like, middle), simd.splat(like, landing[first])


@bare_kernel
def _land(
    to_views: bool,
    table: np.ndarray,
    xs: np.ndarray,
    volume: np.ndarray,
    quads: np.ndarray,
    first: int,
    start: int,
    stop: int,
) -> None:
    """A ticket is a line of voxels, and the planes of `quads` are views."""
    slices, height, width = volume.shape
    middle_p, middle_q = (quads.shape[2] + MARGIN - 2) / 2, (quads.shape[1] + MARGIN - 2) / 2
    for line in range(start, stop):
        z, y = line // height - (slices - 1) / 2, line % height - (height - 1) / 2
        for view in range(len(quads)):
            landing = table[first + view]
            step, level = landing[12], simd.splat(xs, middle_q - landing[13])
            (a0, by_a), (b0, by_b) = _along(landing, 0, y, z, xs), _along(landing, 4, y, z, xs)
            c0, by_c = _along(landing, 8, y, z, xs)
            for column in range(0, width, LANES):
                x, at, count = simd.load(xs, column), line * width + column, width - column
                a, c = a0 + x * by_a, c0 + x * by_c
                depth = simd.maximum(c, NEAREST)
                near = 1 / depth
                p = a * near
                if step > 0:
                    p, a = _arctangent(p * step) * (1 / step), a * step
                    near = 1 / simd.sqrt(depth * depth + a * a)
                p, q = p + middle_p, (b0 + x * by_b) * near + level
                falloff = simd.where_above(c, NEAREST, near * near, 0)
                own = simd.load_some(volume, at, count)
                if to_views:
                    spread(quads, view, p, q, own * falloff)
                else:
                    simd.store_some(volume, at, count, own + sample(quads, view, p, q) * falloff)


def _run(to_views: bool, geometry: VectorGeometry, volumes: Tensor, sinograms: Tensor) -> None:
    (slices, height, width), table = geometry.volume, landing_table(geometry)
    for volume, sinogram in zip(array(volumes), array(sinograms), strict=True):
        xs = (np.arange(width + LANES) - (width - 1) / 2).astype(volume.dtype)
        task = functools.partial(_land, to_views, table, xs, volume)
        run = cells.write if to_views else cells.read
        run(cells.Planes.of(sinogram), task, slices * height, 4 * volume.size * len(table))


def vector_voxel_backproject(geometry: VectorGeometry, sinograms: Tensor) -> Tensor:
    out = sinograms.new_zeros(len(sinograms), *geometry.volume)
    _run(False, geometry, out, sinograms)
    return out


def vector_voxel_project(geometry: VectorGeometry, volumes: Tensor) -> Tensor:
    out = volumes.new_zeros(len(volumes), geometry.sinogram_size[0], *geometry.pixels)
    _run(True, geometry, volumes, out)
    return out
