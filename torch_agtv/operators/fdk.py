"""Feldkamp, Davis and Kress's filtered backprojection of a cone, as a linear map."""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_agtv import kernels
from torch_agtv.geometry import AnyGeometry, ConeBeam
from torch_agtv.kernels.cache import cached
from torch_agtv.kernels.constants import constant, constants
from torch_agtv.operators.coverage import coverage, ray_shares
from torch_agtv.operators.fbp import convolve, windowed_ramp, with_tails
from torch_agtv.operators.linear import LinearMap
from torch_agtv.warnings import GeometryWarning, warn

_BLOCK = 2**22  # values that are filtered at a time


@functools.lru_cache(maxsize=16)
def _shortfall(geometry: ConeBeam) -> str | None:
    weights, wedges = coverage(geometry.angles, geometry.period)
    ends = np.degrees(np.abs(np.arctan(geometry.bin_positions()[[0, -1]] / geometry.span)))
    arc, aside = math.degrees(weights.sum()), abs(geometry.det_offset) > geometry.det_count / 10
    if abs(geometry.det_offset) >= geometry.det_count / 2:
        return "the detector does not reach the axis; move it until it does"
    if wedges and aside:
        return (
            f"a detector so far off centre needs a full turn, but the views span {arc:.0f} degrees"
        )
    if wedges and arc < 179 + 2 * ends.min():
        return f"the views span {arc:.0f} degrees, under 180 plus the fan's {2 * ends.min():.0f}"
    return None


def warn_if_short(geometry: AnyGeometry) -> None:
    if isinstance(geometry, ConeBeam) and (reason := _shortfall(geometry)):
        message = f"some lines are in no view, so FDK is not exact: {reason}"
        warn(message, GeometryWarning)


@cached(8)
def _tables(fdk: "FDK", device: torch.device, dtype: torch.dtype) -> list[Tensor]:
    cone = fdk.geometry
    shares = ray_shares(cone.plane, offset=True) * cone.magnification / cone.det_spacing
    away = np.hypot(cone.row_positions()[:, None], cone.bin_positions())
    cosines, response = (
        cone.span / np.hypot(cone.span, away),
        windowed_ramp(*fdk.filter, fdk.length),
    )
    rows = np.arange(fdk.wide.row_count) - fdk.below
    tables = constants(device, dtype, shares[:, None], cosines, response)
    return [*tables, constant(rows.clip(0, cone.row_count - 1), device, torch.int64)]


class FDK(LinearMap):
    """Sinogram to volume. Beyond the detector's first and last row, a view repeats that row."""

    def __init__(self, geometry: ConeBeam, backend: str, window: str, cutoff: float = 1.0) -> None:
        super().__init__(geometry, backend, window, cutoff)
        self.domain, self.range = geometry.sinogram_size, geometry.image_size
        self.geometry, self.backend, self.filter = geometry, backend, (window, cutoff)
        wide: Any
        wide, self.before, self.length = with_tails(geometry)
        low, high = (geometry.center_row + each for each in geometry.landings(geometry.radius))
        most = geometry.row_count + 8
        self.below = min(max(0, math.ceil(-low)), most)
        stop = min(max(geometry.row_count, math.ceil(high) + 1), geometry.row_count + most)
        self.wide: ConeBeam = wide.rows_from(-self.below - geometry.center_row, stop + self.below)

    def compute(self, batch: Tensor, transpose: bool) -> Tensor:
        shares, cosines, response, rows = _tables(self, batch.device, batch.dtype)
        name = "cone_project" if transpose else "cone_backproject"
        kernel, (views, _, bins) = kernels.kernel(name, self.backend, batch.device), self.domain
        given = kernel(self.wide, batch, True) if transpose else batch
        out = batch.new_zeros(len(batch), *(self.domain if transpose else self.wide.sinogram_size))
        step = max(1, _BLOCK // (len(batch) * len(rows) * self.length))
        for some in (slice(first, first + step) for first in range(0, views, step)):
            weights = shares[some] * cosines
            if transpose:
                filtered = convolve(given[:, some], response, self.length)
                out[:, some].index_add_(2, rows, filtered.narrow(3, self.before, bins))
                out[:, some].mul_(weights)
            else:
                padded = torch.nn.functional.pad(given[:, some] * weights, (self.before, 0))
                filtered = convolve(padded, response, self.length)
                out[:, some].copy_(filtered.narrow(3, 0, self.wide.det_count).index_select(2, rows))
        return out if transpose else kernel(self.wide, out, True)
