"""Filtered backprojection for any vectors, as a linear map.

Each view is weighted, filtered along the source's path, and backprojected over the squared depth.
That is FBP for a circle in a plane, and FDK for a cone. Elsewhere it is as approximate as FDK.
"""

import dataclasses
import math

import numpy as np
import torch
from torch import Tensor

from torch_agtv import kernels
from torch_agtv.geometry import VectorGeometry
from torch_agtv.geometry.vectors import dot, norm, unit
from torch_agtv.kernels.cache import cached
from torch_agtv.kernels.constants import constant
from torch_agtv.kernels.plain.memory import part, pieces
from torch_agtv.operators import density
from torch_agtv.operators.coverage import ray_shares
from torch_agtv.operators.fbp import (
    LEAST_2D_LENGTH,
    WINDOWS,
    convolve_views,
    fft_length,
    ramp_response,
)
from torch_agtv.operators.linear import LinearMap

_LEVEL = math.radians(1)  # a detector that is rolled less is filtered along its rows
_BLOCK = 2**18  # rays whose weights are worked out at a time


def _blocks(views: int, each: int) -> list[slice]:
    step = max(1, _BLOCK // each)
    return [slice(first, first + step) for first in range(0, views, step)]


@cached(2)
def _weights(geometry: VectorGeometry, device: torch.device, dtype: torch.dtype) -> Tensor:
    """(views, rows, bins), or with 1 for an axis along which they are constant."""
    orbit, (first, _, by_bin, by_row) = density.orbit_of(geometry), geometry.parts
    scale, is_cone = orbit.depths**2 / geometry.pixel_size, geometry.beam == "cone"
    facing, arms = orbit.rays, np.cross(orbit.axis, first if is_cone else orbit.rays)
    if not orbit.is_scattered:
        scale = scale * norm(arms) * norm(orbit.tangents)
    if is_cone and not orbit.is_scattered:  # a ray counts by the source's speed across it
        normals, path = np.cross(by_bin, by_row), unit(arms)
        facing = unit(normals - dot(normals, path)[:, None] * path)
        scale = scale / np.maximum(np.abs(dot(orbit.foci - first, facing)), 1)
    helix = density.HelixShares(geometry) if orbit.rises else None
    shares = ray_shares(orbit.plane, offset=is_cone or helix is not None)[:, None]

    def of(views: slice) -> np.ndarray:
        weights = scale[views, None, None]
        if not orbit.is_scattered:
            weights = weights * (shares[views] if helix is None else helix.of(views))
        if is_cone:
            ways = np.moveaxis(geometry.rays(np.arange(geometry.pixels[0]), views=views)[1], 0, -1)
            weights = weights * np.abs(dot(ways, facing[views, None, None])) / norm(ways)
        return weights.astype(np.float64 if dtype == torch.float64 else np.float32)

    blocks = _blocks(len(scale), math.prod(geometry.pixels))
    return constant(np.concatenate(list(map(of, blocks))), device, dtype)


@cached(8)
def _layout(geometry: VectorGeometry) -> tuple[VectorGeometry, int, int]:
    """With the further rows and bins that the volume's corners need; and the filter's size."""
    orbit, (rows, bins) = density.orbit_of(geometry), geometry.pixels
    across, down, _ = (np.abs(each).max() for each in geometry.landing.of(geometry.corners()))
    more_bins = math.ceil(np.clip(across - (bins - 1) / 2, 0, 4 * bins))
    more_rows = math.ceil(np.clip(down - (rows - 1) / 2, 0, rows + 8))
    is_flat = len(geometry.image_size) == 2
    tall = rows + (0 if orbit.rises or is_flat else 2 * more_rows)
    wide = dataclasses.replace(geometry, detector=(tall, bins + 2 * more_bins)[is_flat:])
    length = fft_length(2 * (bins + more_bins))
    if not orbit.is_scattered and orbit.rolls.max() < _LEVEL:
        return wide, 1, length
    roll = math.pi / 2 if orbit.is_scattered else orbit.rolls.max()
    spare = min(tall, math.ceil(bins * math.tan(roll)) + 8)
    return wide, fft_length(tall + spare), max(length, LEAST_2D_LENGTH)


@cached(2)
def _response(
    geometry: VectorGeometry, window: str, cutoff: float, device: torch.device, dtype: torch.dtype
) -> Tensor:
    """(views, row frequencies, frequencies), or (1, 1, frequencies) for a filter along the rows."""
    orbit, (_, height, length) = density.orbit_of(geometry), _layout(geometry)
    by_row, by_bin = np.fft.fftfreq(height), np.fft.rfftfreq(length)
    ramp = ramp_response(length, float(np.median(geometry.landing.step)))

    def of(views: slice) -> np.ndarray:
        if orbit.is_scattered:
            lowest = np.maximum(by_bin, ramp[0])
            found = density.scattered_ramp(geometry, by_row, lowest, views)
            along = np.hypot(by_row[:, None], by_bin)
        else:
            along = density.along_path(unit(orbit.tangents[views]), by_row, by_bin)
            found = np.interp(along, [*by_bin, 1], [*ramp, 1])
        kept = WINDOWS[window](np.minimum(along / cutoff, 0.5)) * (
            cutoff == 1 or along <= cutoff / 2
        )
        return density.hermitian(found * kept)

    if height == 1:
        kept = WINDOWS[window](by_bin / cutoff) * (by_bin <= cutoff / 2)
        return constant((ramp * kept)[None, None], device, dtype)
    blocks = _blocks(len(orbit.rays), height * len(by_bin))
    return torch.cat([constant(of(views), device, dtype) for views in blocks])


class VectorFBP(LinearMap):
    """Sinogram to image. Unless the scan is a helix, a view repeats its first and its last row."""

    def __init__(
        self, geometry: VectorGeometry, backend: str, window: str, cutoff: float = 1.0
    ) -> None:
        super().__init__(geometry, backend, window, cutoff)
        self.domain, self.range = geometry.sinogram_size, geometry.image_size
        self.geometry, self.backend, self.filter = geometry, backend, (window, cutoff)

    def compute(self, batch: Tensor, transpose: bool) -> Tensor:
        geometry, like, views = self.geometry, (batch.device, batch.dtype), self.domain[0]
        weights, response = _weights(geometry, *like), _response(geometry, *self.filter, *like)
        (wide, height, length), (rows, bins) = _layout(geometry), geometry.pixels
        below, before = (
            (more - own) // 2 for more, own in zip(wide.pixels, (rows, bins), strict=True)
        )
        repeated = (torch.arange(wide.pixels[0], device=batch.device) - below).clamp(0, rows - 1)
        name = "vector_voxel_project" if transpose else "vector_voxel_backproject"
        kernel = kernels.kernel(name, self.backend, batch.device)
        if transpose:
            given = kernel(wide, batch.reshape(-1, *geometry.volume))
        else:
            given = batch.reshape(-1, views, rows, bins)
        out = batch.new_zeros(len(batch), views, *(geometry if transpose else wide).pixels)
        for some in pieces(views, len(batch) * max(height, len(repeated)) * length, batch):
            own, made = part(given, 1, some), part(out, 1, some)
            kept = response if height == 1 else part(response, 0, some)
            if transpose:
                made.index_add_(2, repeated, convolve_views(own, kept).narrow(3, before, bins))
                made.mul_(part(weights, 0, some))
            else:
                own = (own * part(weights, 0, some)).index_select(2, repeated)
                own = torch.nn.functional.pad(own, (before, before))
                made.copy_(convolve_views(own, kept))
        return out if transpose else kernel(wide, out)
