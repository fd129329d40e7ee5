"""Finds the rays of a scan that are mirror images or quarter turns of each other.

A square has eight symmetries. Each half of a ray is the upper half of a ray that slants to the
right, in one of those eight copies of the image. Evenly spread views repeat the same such ray in
many copies, which can then share its weights.
"""

import math
from typing import NamedTuple

import numpy as np

from torch_agtv.geometry import Geometry, with_angles
from torch_agtv.kernels.cache import cached
from torch_agtv.kernels.cpu.projection import lanes
from torch_agtv.kernels.cpu.simd import LANES
from torch_agtv.kernels.rays import joseph_rays

_SAME_ANGLE = 5e-7  # what rounding two angles to float32 can put between them
_SLOPE_BITS, _START_BITS = 26, 18


class Orbits(NamedTuple):
    """A slot is `8 * line + lane`. Lane bits: 1 mirrors columns, 2 mirrors rows, 4 transposes."""

    lines: lanes.Lines
    halves: np.ndarray  # (rays, 2): the slots of each ray
    slots: np.ndarray  # those that lie on the image, in rising order
    rays: np.ndarray  # the ray of each of `slots`


def _from_axes(geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
    """Each view's nearest axis and its angle from it, equal where only rounding differs."""
    angles = np.array(geometry.angles)
    axis = np.rint(angles / (math.pi / 2)) * (math.pi / 2)
    away = np.abs(angles - axis)
    known = np.unique(np.append(away, 0))
    known = known[np.diff(known, prepend=-1) > _SAME_ANGLE]
    below = known[np.searchsorted(known, away, "right") - 1]
    return axis, np.copysign(np.where(away - below <= _SAME_ANGLE, below, away), angles - axis)


def repeats(geometry: Geometry) -> float:
    """How many views share one set of weights, on average: a quick look before `orbits`."""
    return len(geometry.angles) / len(np.unique(np.abs(_from_axes(geometry)[1])))


@cached(4)
def orbits(geometry: Geometry) -> Orbits:
    """For a square image."""
    side = geometry.image_size[0]
    rays = joseph_rays(with_angles(geometry, np.add(*_from_axes(geometry))))
    steep, start, slope, length = (table.reshape(-1, 1) for table in rays)
    lower, middle = np.array([0, 1], np.int8), (side - 1) / 2
    # Rays far beside the image are drawn in, so that their key fits; they still miss.
    centre = np.clip(start + slope * middle - middle, -2 * side, 2 * side)
    tilt, place = (
        np.rint(value * 2**bits).astype(np.int64)
        for value, bits in ((slope, _SLOPE_BITS), (centre, _START_BITS))
    )
    mirrored = np.where(tilt == 0, place < 0, (tilt < 0) != lower)
    keys = (np.where(mirrored, -place, place) << _SLOPE_BITS + 1) + np.abs(tilt)
    _, first, orbit = np.unique(keys.ravel(), return_index=True, return_inverse=True)
    slant, centre = np.abs(slope[first // 2, 0]), centre[first // 2, 0]
    start = np.where(mirrored.ravel()[first], -centre, centre) + middle - slant * middle
    lines = lanes.lines(start, slant, length[first // 2, 0], ((side + 1) // 2, side))

    line = np.full(len(first), len(lines.chosen), np.uint32)
    line[lines.chosen] = np.arange(len(lines.chosen))
    lane = (mirrored + 2 * lower + np.where(steep, 0, 4)).astype(np.uint32)
    halves = line[orbit].reshape(-1, 2) * LANES + lane
    order = np.argsort(halves.ravel(), kind="stable")
    order = order[: np.count_nonzero(halves < LANES * len(lines.chosen))]
    return Orbits(lines, halves, halves.ravel()[order], (order // 2).astype(np.uint32))


@cached(8)
def turns(geometry: Geometry, most: int) -> list[np.ndarray]:
    """All views, as rows of four that lie quarter turns apart, then of two, and then of one.

    Each is in the order of turning, and none is longer than `most`.
    """
    angles, free, found = np.array(geometry.angles), set(range(len(geometry.angles))), []
    for count in (each for each in (4, 2) if each <= most):
        rows = []
        for view in sorted(free):
            if view not in free:
                continue
            ahead = (angles - angles[view]) * count / (2 * math.pi)
            (fitting,) = np.nonzero(abs(ahead - ahead.round()) * 2 * math.pi / count < _SAME_ANGLE)
            places = {round(ahead[each]) % count: each for each in fitting[::-1] if each in free}
            if len(places) == count:
                rows.append([places[turn] for turn in range(count)])
                free -= set(rows[-1])
        found.append(rows)
    return [np.array(each, np.intp) for each in (*found, [[view] for view in sorted(free)]) if each]
