"""The rays that meet the image, in an order that keeps the pixels they cross in cache."""

import numpy as np

from torch_agtv.geometry import Geometry
from torch_agtv.kernels.cache import cached
from torch_agtv.kernels.cpu.simd import LANES
from torch_agtv.kernels.rays import crossed_rows, joseph_rays

PAD = 2
"""Positions count from this many columns left of the image."""
_BUNDLE = 8  # views whose rays are taken bin by bin, since they cross nearly the same pixels


@cached(4)
def ray_lists(geometry: Geometry, dtype: np.dtype) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each axis, its rays' (start, slope, length) and (number, first row, last row + 1)."""
    rays = joseph_rays(geometry)
    view, place = np.indices(geometry.sinogram_size).reshape(2, -1)
    order = np.lexsort((place % LANES, view, place // LANES, view // _BUNDLE))
    steep, start, slope, length = (table.ravel()[order] for table in rays)
    result = []
    for along, size in ((steep, geometry.image_size), (~steep, geometry.image_size[::-1])):
        top, bottom = crossed_rows(start, slope, size)
        hit = along & (bottom > top)
        lines = np.stack([start + PAD, slope, length], 1)[hit].astype(dtype)
        result.append((lines, np.stack([order, top, bottom], 1)[hit].astype(np.int32)))
    return result
