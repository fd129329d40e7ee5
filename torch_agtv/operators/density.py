"""How densely a scan by vectors measures each line and each spatial frequency.

Filtered backprojection divides by these densities, and so does the preconditioner.
"""

import math

import numpy as np

from torch_agtv.geometry import FanBeam, VectorGeometry
from torch_agtv.geometry import orbit as orbits
from torch_agtv.geometry.vectors import dot, norm, unit
from torch_agtv.kernels.cache import cached
from torch_agtv.operators.coverage import on_detector

orbit_of = cached(16)(orbits.orbit_of)
_TAPERED = 0.4  # of a helix's rows, at each end; less harms a high pitch, and more a low one
_AZIMUTHS, _DIRECTIONS = 180, 64  # at which densities are tabulated: round the axis, and in a view
_MOST_NEIGHBOURS = 512  # views that stand for all in a density
_PROBES = 1024  # directions by which a share of all is measured
_LEAST_DENSITY = 0.05  # of the usual one; rarer lines are not made to count in full


def _rows_at(geometry: VectorGeometry, heights: np.ndarray) -> np.ndarray:
    """(views, heights): the row that each point of the axis lands on, from -1 to 1."""
    points = np.outer(heights, orbit_of(geometry).axis)
    return geometry.landing.of(points)[1] / (geometry.pixels[0] / 2)


def _taper(rows: np.ndarray) -> np.ndarray:
    return np.sin(np.pi / 2 * ((1 - np.abs(rows)) / (2 * _TAPERED)).clip(0, 1)) ** 2


def typical_views(geometry: VectorGeometry) -> np.ndarray:
    """Those that see one typical point of the axis: all, unless the scan rises along it."""
    if not (orbit := orbit_of(geometry)).rises:
        return np.arange(len(orbit.foci))
    reach = np.abs(orbit.axis) @ geometry.corners()[-1]
    heights = np.quantile((orbit.foci @ orbit.axis).clip(-reach, reach), [0.3, 0.4, 0.5, 0.6, 0.7])
    sees = np.abs(_rows_at(geometry, heights)) <= 1
    views = np.flatnonzero(sees[:, np.argsort(sees.sum(0), kind="stable")[2]])
    return views if len(views) else np.arange(len(orbit.foci))


class HelixShares:
    """The angle that each ray stands for, so that all rays along one direction count once.

    Rows are tapered and normalised as in Stierstorfer's weighted FBP, but by the rays that cross
    the axis at the same height, so that the weights can be applied before the filter.
    """

    def __init__(self, geometry: VectorGeometry) -> None:
        orbit, rows = orbit_of(geometry), geometry.pixels[0]
        self.plane, self.rows = orbit.plane, np.arange(rows) - (rows - 1) / 2
        self.azimuths, self.taper = np.array(self.plane.angles), _taper(self.rows / (rows / 2))
        self.middles = geometry.landing.of(orbit.foci[:, None])[1]
        self.pace = orbit.steps[:, 1:] @ orbit.axis  # rows to a voxel along the axis
        self.pace = np.where(np.abs(self.pace) < 1e-3, 1e-3, self.pace)
        self.foci = (orbit.foci @ orbit.axis)[:, None]
        self.cell = 1 / (2 * np.median(np.abs(self.pace)))
        # Backprojection interpolates the rows, so a view fades out over one more at each end.
        ends, profile = np.arange(rows + 2) - (rows + 1) / 2, np.pad(self.taper, 1)
        heights = self.foci + (ends - self.middles) / self.pace
        self.lowest = heights.min()
        seen = np.sort(self.azimuths[typical_views(geometry)] % (2 * np.pi))
        gaps = np.diff(seen)[np.diff(seen) > 1e-4]
        step = max(np.quantile(gaps, 0.75) if len(gaps) else np.pi, 2 * np.pi / _AZIMUTHS)
        self.table = np.zeros((_AZIMUTHS, math.ceil(np.ptp(heights) / self.cell) + 2))
        grid = np.arange(_AZIMUTHS) * (2 * np.pi / _AZIMUTHS)
        for view, own in enumerate(heights):
            cells = np.arange(self._cell(own.min()), self._cell(own.max()) + 1)
            row = (self.lowest + cells * self.cell - self.foci[view]) * self.pace[view]
            away = (grid - self.azimuths[view] + np.pi) % (2 * np.pi) - np.pi
            near = np.exp(-((away / (0.7 * step)) ** 2) / 2)
            near /= near.sum() * (2 * np.pi / _AZIMUTHS)
            self.table[:, cells] += np.outer(
                near, np.interp(row + self.middles[view], ends, profile)
            )
        self.least = _LEAST_DENSITY / step

    def _heights(self, views: slice) -> np.ndarray:
        return self.foci[views] + (self.rows - self.middles[views]) / self.pace[views]

    def _cell(self, height: float) -> int:
        return round((height - self.lowest) / self.cell)

    def _density(self, azimuths: np.ndarray, heights: np.ndarray) -> np.ndarray:
        turn = np.round(azimuths * (_AZIMUTHS / (2 * np.pi))).astype(int) % _AZIMUTHS
        place = (heights - self.lowest) / self.cell
        low, high = (self.table[turn, place.astype(int) + side] for side in (0, 1))
        return low + (place % 1) * (high - low)

    def of(self, views: slice) -> np.ndarray:
        """(views, rows, bins or 1)."""
        plane, heights = self.plane, self._heights(views)[..., None]
        azimuths, (here, there) = self.azimuths[views, None, None], on_detector(plane)
        fan = np.arctan2(plane.bin_positions(), plane.span) if isinstance(plane, FanBeam) else 0
        same, opposite = (self._density(azimuths + by, heights) for by in (0, np.pi - 2 * fan))
        density = same + opposite * (there / here)
        return self.taper[:, None] / np.maximum(density, self.least)


def scattered_ramp(
    geometry: VectorGeometry, by_row: np.ndarray, by_bin: np.ndarray, views: slice = slice(None)
) -> np.ndarray:
    """(views, rows, bins) at those frequencies: |ξ| over the density of the views that hold ξ."""
    orbit = orbit_of(geometry)
    count, steps = len(orbit.rays), orbit.steps[views]
    others = orbit.rays[np.random.default_rng(0).permutation(count)[:_MOST_NEIGHBOURS]]
    width, turns = len(others) ** -0.5, np.arange(_DIRECTIONS) * (np.pi / _DIRECTIONS)
    scale = count / len(others) / (width * math.sqrt(2 * np.pi))
    frequencies = np.stack(np.broadcast_arrays(by_bin, by_row[:, None]), -1)
    nearest = np.round(np.arctan2(by_row[:, None], by_bin) * (_DIRECTIONS / np.pi)).astype(int)
    ramps = []
    for own in steps:
        held = unit(np.stack([np.cos(turns), np.sin(turns)], 1) @ own)
        near = np.exp(-((held @ others.T / width) ** 2) / 2).sum(1)
        density = scale * np.maximum(near, len(others) / count)
        ramps.append(norm(frequencies @ own) / density[nearest % _DIRECTIONS])
    return np.stack(ramps)


def along_path(tangents: np.ndarray, by_row: np.ndarray, by_bin: np.ndarray) -> np.ndarray:
    """(views, rows, bins): the part of each of those frequencies that lies along the tangent."""
    frequencies = np.stack(np.broadcast_arrays(by_bin, by_row[:, None]), -1)
    return np.abs(dot(frequencies, tangents[:, None, None]))


def hermitian(response: np.ndarray) -> np.ndarray:
    """The last bin is also its own negative, so a real filter has the mean of both there."""
    last = response[..., -1]
    response[..., -1] = (last + np.roll(last[..., ::-1], 1, -1)) / 2
    return response


def missing_share(rays: np.ndarray, weights: np.ndarray | None) -> float:
    """Of all directions: those to which no ray on the path is at right angles."""
    rays = rays if weights is None else rays[weights >= weights.max() / 2]
    index = np.arange(_PROBES) + 0.5
    z, turn = index / _PROBES, index * np.pi * (3 - math.sqrt(5))  # a Fibonacci hemisphere
    probes = np.stack([np.sqrt(1 - z**2) * np.cos(turn), np.sqrt(1 - z**2) * np.sin(turn), z])
    cosines = rays[:: math.ceil(len(rays) / _MOST_NEIGHBOURS)] @ probes
    gap = np.ptp(cosines, axis=0).max() / max(len(cosines) - 1, 1)  # about half a step
    return float(np.mean((cosines.min(0) > gap) | (cosines.max(0) < -gap)))
