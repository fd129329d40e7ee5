"""The circular scan that is nearest to a scan by vectors, and how far that one departs from it."""

import math
from typing import Any, NamedTuple

import numpy as np

from torch_agtv.geometry.circular import (
    FanBeam,
    Geometry,
    ParallelBeam,
    stacked,
    turned,
    unchecked,
)
from torch_agtv.geometry.vectors import VectorGeometry, dot, norm, unit

_SCATTERED = math.radians(12)  # rms of the rays about the circle; a C-arm wobbles less
_SCATTERED_SHARE = 0.3  # and of that circle's own radius, where it is small
_RISING = 0.5  # of the detector's height; a scan that travels further is weighted as a helix
_NOT_THE_BEAM = 0.02  # a short arc fixes no plane, so the mean ray is kept from being its axis
_EXACT = 1e-12  # of the largest number in the vectors


class Orbit(NamedTuple):
    """In voxels. The axis runs through the volume's centre."""

    axis: np.ndarray
    foci: np.ndarray  # (views, 3): the point of the axis that each view looks at
    rays: np.ndarray  # (views, 3): the direction of the ray through it
    depths: np.ndarray  # (views,): its depth, as a share of the detector's
    steps: np.ndarray  # (views, 2, 3): how its bin and its row change as it moves
    is_scattered: bool  # no one circle is near the rays' directions
    rises: bool  # views see different parts of the axis, as in a helix
    plane: Any = None  # the `Geometry` across the axis; of one bin if the rows run along the axis

    @property
    def tangents(self) -> np.ndarray:
        """(views, 2): the bins and the rows in a voxel's side, along the source's path."""
        return dot(self.steps, unit(np.cross(self.axis, self.rays))[:, None])

    @property
    def rolls(self) -> np.ndarray:
        """(views,): the angle between that path and the detector's rows."""
        return np.arctan2(*np.abs(self.tangents.T[::-1]))


def orbit_of(geometry: VectorGeometry) -> Orbit:
    (first, centre, by_bin, by_row), middle = geometry.parts, unit(geometry.middle_rays)
    is_cone, rows = geometry.beam == "cone", geometry.pixels[0]
    axis = _axis(middle, unit(by_row)) if len(geometry.image_size) == 3 else by_row[0]
    axis = axis if np.median(dot(np.cross(axis, middle), by_bin)) >= 0 else -axis
    climbs = middle @ axis
    heights = (centre @ axis - climbs * dot(centre, middle)) / np.maximum(1 - climbs**2, 0.05)
    shrink = norm(first - np.outer(heights, axis)) / norm(centre - first) if is_cone else 1
    tall = np.median(rows * norm(by_row) * shrink)
    from_axis = np.arccos(np.clip(climbs * math.copysign(1, climbs.mean()), -1, 1))
    is_scattered = bool(from_axis.std() > min(_SCATTERED, _SCATTERED_SHARE * from_axis.mean()))
    rises = bool(np.ptp(heights) > _RISING * tall) and not is_scattered
    foci = np.outer(heights if rises else 0 * heights, axis)
    nudges = 0.01 * np.concatenate([np.zeros((1, 3)), np.eye(3), -np.eye(3)])
    *places, depths = geometry.landing.of(foci[:, None] + nudges)
    steps = np.stack([(each[:, 1:4] - each[:, 4:]) / 0.02 for each in places], 1)
    depths = np.hypot(depths[:, 0], depths[:, 0] * np.tan(places[0][:, 0] * geometry.landing.step))
    rays = unit(foci - first) if is_cone else middle
    orbit = Orbit(axis, foci, rays, depths, steps, is_scattered, rises)
    return orbit._replace(plane=_plane(geometry, orbit, float(np.median(places[0][:, 0]))))


def _plane(geometry: VectorGeometry, orbit: Orbit, offset: float) -> Geometry:
    has_bins = np.median(orbit.rolls) < math.pi / 4
    zoom = 1 / float(np.median(orbit.depths))
    radius = max(float(np.median(norm(np.cross(geometry.parts[0], orbit.axis)))), 1.0)
    values = {
        "image_size": geometry.image_size[-2:],
        "angles": tuple(_azimuths(-orbit.rays, orbit.axis).tolist()),
        "det_count": geometry.pixels[1] if has_bins else 1,
        "det_spacing": zoom / max(float(np.median(norm(orbit.tangents))), 1e-3),
        "det_offset": offset if has_bins else 0.0,
        "pixel_size": 1.0,
        "source_distance": radius,
        "det_distance": radius * (zoom - 1),
    }
    return unchecked(FanBeam if geometry.beam == "cone" else ParallelBeam, values)


def _axis(rays: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The direction along which the rays vary least; if none do, that of the detector's columns."""
    mean, upright = rays.mean(0), columns.T @ columns / len(rays)
    spread = (rays - mean).T @ (rays - mean) / len(rays)
    spread += _NOT_THE_BEAM * np.trace(spread) * np.outer(mean, mean)
    return np.linalg.eigh(spread - 1e-9 * upright)[1][:, 0]


def _azimuths(out: np.ndarray, axis: np.ndarray) -> np.ndarray:
    """Unwrapped in the views' order. About ±z they are the angles of a circular scan, or minus."""
    zero = np.eye(3)[1 if abs(axis[1]) < 0.9 else 0]
    zero = unit(zero - (zero @ axis) * axis)
    return np.unwrap(np.arctan2(out @ np.cross(zero, axis), out @ zero))


def as_circular(geometry: VectorGeometry) -> Geometry | None:
    """The `ParallelBeam`, `FanBeam` or `ParallelBeam3D` that has exactly its rays, if one does."""
    (first, centre, by_bin, _), size = geometry.parts, geometry.pixel_size
    is_cone, (slices, *plane) = geometry.beam == "cone", geometry.volume
    if (
        geometry.curved
        or geometry.pixels[0] != slices
        or (is_cone and len(geometry.image_size) > 2)
    ):
        return None
    angles = np.arctan2(-by_bin[:, 1], by_bin[:, 0])
    out, across, up = turned(angles)
    spacing, aside, source = norm(by_bin[0]), centre[0] @ across[0], first[0] @ out[0]
    detector = -centre[0] @ out[0] if is_cone else -dot(centre, out)[:, None]
    ideal = source * out if is_cone else dot(first, out)[:, None] * out
    ideal = np.stack([ideal, aside * across - detector * out, spacing * across, up])
    differs = np.abs(ideal - geometry.parts).max() > _EXACT * np.abs(ideal).max()
    if differs or (is_cone and (source <= math.hypot(*plane) / 2 or detector < 0)):
        return None
    values = {
        "image_size": tuple(plane),
        "angles": tuple(angles.tolist()),
        "det_count": geometry.pixels[1],
        "det_spacing": float(spacing * size),
        "det_offset": float(-aside / spacing),
        "pixel_size": size,
    }
    if is_cone:
        distances = {
            "source_distance": float(source * size),
            "det_distance": float(detector * size),
        }
        return unchecked(FanBeam, values | distances)
    flat = unchecked(ParallelBeam, values)
    return stacked(flat, slices) if len(geometry.image_size) == 3 else flat
