"""Joseph projection as a cached sparse matrix, which small scans repay."""

import functools
import warnings

import numpy as np
import torch
from torch import Tensor

from torch_agtv.geometry import Geometry
from torch_agtv.kernels.constants import constant
from torch_agtv.kernels.rays import joseph_rays

ALONE = 5
"""Up to this many samples go one by one, so that each is rounded as it would be alone."""


def _entries(geometry: Geometry) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rays, pixels and weights."""
    height, width = geometry.image_size
    steep, start, slope, length = (table.reshape(-1, 1, 1) for table in joseph_rays(geometry))
    line = np.arange(max(height, width))[:, None]
    position = start + slope * line
    cell = np.floor(position).clip(-2, len(line)).astype(np.int64) + np.arange(2)
    weights = length * (1 - np.abs(position - cell))
    row, column = np.where(steep, line, cell), np.where(steep, cell, line)
    inside = (cell >= 0) & (row < height) & (column < width) & (weights > 0)
    return inside.nonzero()[0], (row * width + column)[inside], weights[inside]


@functools.lru_cache(maxsize=8)
def _matrices(geometry: Geometry, dtype: torch.dtype) -> list[Tensor]:
    rays, pixels, weights = _entries(geometry)
    shape = int(np.prod(geometry.sinogram_size)), int(np.prod(geometry.image_size))
    result, cpu = [], torch.device("cpu")
    for rows, columns, size in ((rays, pixels, shape), (pixels, rays, shape[::-1])):
        order = np.argsort(rows * size[1] + columns)
        starts = np.searchsorted(rows[order], np.arange(size[0] + 1))
        bounds, ends = (constant(each, cpu, torch.int32) for each in (starts, columns[order]))
        with warnings.catch_warnings(), torch.inference_mode(False):
            warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
            values = constant(weights[order], cpu, dtype)
            result.append(
                torch.sparse_csr_tensor(
                    bounds, ends, values, size, device=cpu, check_invariants=False
                )
            )
    return result


def _multiply(matrix: Tensor, batch: Tensor) -> Tensor:
    flat = batch.detach().flatten(1)
    if len(flat) > ALONE:
        return (matrix @ flat.T.contiguous()).T
    return torch.stack([torch.mv(matrix, each) for each in flat])


def project(geometry: Geometry, images: Tensor) -> Tensor:
    return _multiply(_matrices(geometry, images.dtype)[0], images).unflatten(
        1, geometry.sinogram_size
    )


def backproject(geometry: Geometry, sinograms: Tensor) -> Tensor:
    return _multiply(_matrices(geometry, sinograms.dtype)[1], sinograms).unflatten(
        1, geometry.image_size
    )
