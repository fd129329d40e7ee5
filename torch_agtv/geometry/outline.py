"""The lines that draw a scan, in the unit of its vectors."""

import itertools
from typing import NamedTuple

import numpy as np

from torch_agtv.geometry.vectors import VectorGeometry, dot, norm, unit

_ARC_POINTS = 17


class Outline(NamedTuple):
    """Each array ends in (x, y, z)."""

    edges: np.ndarray  # (12, 2, 3), of the volume
    sources: np.ndarray  # (views, 3); parallel rays start as far before the volume as it is wide
    centres: np.ndarray  # of the detector, which for parallel rays is slid to as far behind it
    frames: np.ndarray  # (views, points, 3): its border, from the corner of row 0 and bin 0
    starts: np.ndarray  # where the rays to those points start


def outline_of(geometry: VectorGeometry) -> Outline:
    """Also of vectors that describe no sound scan."""
    (first, centre, by_bin, by_row), (rows, bins) = geometry.parts, geometry.pixels
    corners, middle = geometry.corners(), geometry.middle_rays
    pairs = [pair for pair in itertools.combinations(corners, 2) if (pair[0] != pair[1]).sum() == 1]
    along = np.linspace(-bins / 2, bins / 2, _ARC_POINTS)
    across = np.concatenate([along, along[::-1], along[:1]])[:, None]
    down = np.repeat([-rows / 2, rows / 2, -rows / 2], [_ARC_POINTS, _ARC_POINTS, 1])[:, None]
    offsets = across * by_bin[:, None]
    if geometry.curved:
        radial = (middle - dot(middle, unit(by_row))[:, None] * unit(by_row))[:, None]
        radius = norm(radial)[..., None]
        fan = across * norm(by_bin)[:, None, None] / np.maximum(radius, 1e-9)
        offsets = np.sin(fan) * radius * unit(by_bin)[:, None] + (np.cos(fan) - 1) * radial
    offsets, starts = offsets + down * by_row[:, None], first[:, None]
    if geometry.beam == "parallel":
        way, far = unit(first), max(geometry.volume)
        nearest = centre - dot(centre, way)[:, None] * way
        first, centre = nearest - far * way, nearest + far * way
        starts = first[:, None] + offsets
    frames = centre[:, None] + offsets
    parts = np.array(pairs), first, centre, frames, np.broadcast_to(starts, frames.shape)
    return Outline(*(each * geometry.pixel_size for each in parts))
