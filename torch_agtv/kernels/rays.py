"""The numbers that every back end's projector works from, in pixels and bins.

Joseph's weight of a pixel on a ray is `length * hat(distance / m)`, where `m` is the larger
component of the ray's unit direction and `length = pixel_size / m`. `joseph_rays` states that from
the ray's side and `footprints` from the pixel's, so both directions can gather.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from torch_agtv.geometry import ConeBeam, FanBeam, Geometry
from torch_agtv.kernels.cache import cached


class Rays(NamedTuple):
    """Tables of shape (views, bins). A ray meets line `i` at `start + i * slope`."""

    steep: np.ndarray  # whether those lines are rows; if not, they are columns
    start: np.ndarray
    slope: np.ndarray
    length: np.ndarray


def joseph_rays(geometry: Geometry) -> Rays:
    angle, offset = geometry.in_pixels().rays()
    cos, sin = np.cos(angle), np.sin(angle)
    steep = np.abs(cos) >= np.abs(sin)
    major = np.where(steep, cos, -sin)
    slope = np.where(steep, sin, -cos) / major
    y, x = ((side - 1) / 2 for side in geometry.image_size)
    start = offset / major + np.where(steep, x - y * slope, y - x * slope)
    return Rays(steep, start, slope, geometry.pixel_size / np.abs(major))


def crossed_rows(
    start: np.ndarray, slope: np.ndarray, size: tuple[Any, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last + 1 row in which each ray is within a pixel of the image."""
    rows, columns = size
    safe = np.where(np.abs(slope) < 1e-12, 1e-12, slope)
    enter, leave = np.sort([(-1 - start) / safe, (columns - start) / safe], axis=0)
    return np.ceil(enter).clip(0, rows), (np.floor(leave) + 1).clip(0, rows)


class Footprints(NamedTuple):
    """Where the pixel at (x, y) from the axis lands in each view.

    With `depth = 1 - inverse_source * (x sin + y cos)`, it lands on the fractional bin
    `q = center + scale * (x cos - y sin) / depth`. Its Joseph weight on bin `k` is
    `length[k] * hat((k - q) * depth * sharpness[k])`, which is zero beyond `reach / depth` bins.
    Its weight in filtered backprojection is `hat(k - q) / depth**2`.
    """

    cos: np.ndarray  # (views,)
    sin: np.ndarray
    reach: np.ndarray
    length: np.ndarray  # (views, bins), or (views, 1) for parallel rays
    sharpness: np.ndarray
    center: float
    scale: float
    inverse_source: float
    taps: int  # the most bins that one pixel touches


def _taps(reach: float, inverse_source: float, size: tuple[int, ...]) -> int:
    """For the pixel that is nearest to the source."""
    depth = 1 - inverse_source * math.hypot(*(side - 1 for side in size[-2:])) / 2
    return max(1, math.ceil(2 * reach / depth - 1e-12))


@cached(8)
def footprints(geometry: Geometry) -> Footprints:
    unit = geometry.in_pixels()
    views = np.array(unit.angles)
    scale = unit.magnification / unit.det_spacing
    if isinstance(unit, FanBeam):
        angle, inverse_source = unit.rays()[0], 1 / unit.source_distance
    else:
        angle, inverse_source = views[:, None], 0.0
    major = np.maximum(np.abs(np.cos(angle)), np.abs(np.sin(angle)))
    sharpness = np.cos(angle - views[:, None]) / (major * scale)
    reach = 1 / sharpness.min(1)
    return Footprints(
        np.cos(views),
        np.sin(views),
        reach,
        geometry.pixel_size / major,
        sharpness,
        unit.center,
        scale,
        inverse_source,
        _taps(reach.max(), inverse_source, unit.image_size),
    )


class Heights(NamedTuple):
    """Where a cone's slices land; across the axis, a voxel has the footprint of its plane's pixel.

    Slice `k` lands on the fractional row `center + scale * (k + first[view]) / depth`. A ray takes
    the two slices nearest to it, with linear weights; filtered backprojection the two nearest rows.
    """

    first: np.ndarray
    center: float
    scale: float
    slant: np.ndarray  # (rows, bins): a ray's length over that of its shadow on the plane
    taps: int  # the most rows whose rays touch one voxel


@cached(8)
def heights(geometry: ConeBeam) -> Heights:
    unit = geometry.in_pixels()
    sources = unit.pitch * np.array(unit.angles) / (2 * math.pi)
    rise = unit.row_positions()[:, None] / np.hypot(unit.span, unit.bin_positions())
    return Heights(
        unit.elevation - (unit.image_size[0] - 1) / 2 - sources,
        unit.center_row,
        scale := unit.magnification / unit.row_spacing,
        np.hypot(1, rise),
        _taps(scale, 1 / unit.source_distance, unit.image_size),
    )
