"""The geometry of a helix, of laminography or of given vectors, for the binned views."""

import math

import numpy as np

from torch_agtv.geometry import VectorGeometry, trajectories
from torch_agtv.geometry.orbit import Orbit, orbit_of
from torch_agtv.geometry.vectors import norm
from torch_agtv.scans.choices import MARGIN, Outline
from torch_agtv.scans.correcting.preparation import Preparation

_WIDEST_MARGIN = 0.5  # for a plate, which tilted rays cross far to the side
_UPRIGHT = math.cos(math.radians(10))  # an axis that leans more from the first gets a cube
_UNSEEN = 0.25  # of a volume about the vectors' origin; with more, it is cut to what is seen


def heights(preparation: Preparation) -> np.ndarray:
    """Of a helix's source in the views that are used, from the middle of the whole path."""
    assert preparation.scan.angles is not None
    turns = np.unwrap(preparation.scan.angles) / (2 * np.pi)
    return (turns - (turns.min() + turns.max()) / 2)[preparation.views] * (
        preparation.settings.pitch or 0
    )


def _stored_vectors(preparation: Preparation, center: float) -> np.ndarray:
    settings, (rows, bins) = preparation.settings, preparation.size
    if preparation.scan.vectors is not None:
        return preparation.scan.vectors[preparation.views]
    lift = 0 if settings.center_row is None else settings.center_row - (rows - 1) / 2
    tilt, spacing = math.radians(settings.lamino_angle or 0), settings.pixel_size or 1.0
    vectors = trajectories.laminography(
        preparation.angles % (2 * np.pi),
        tilt=tilt,
        source_distance=settings.source_distance,
        det_distance=settings.det_distance or 0,
        det_spacing=(spacing * preparation.scan.aspect, spacing),
        det_offset=(lift, center - (bins - 1) / 2),
    ).numpy()
    # The volume's centre is the point of the axis that the detector's middle row looks at.
    source = settings.source_distance or math.inf
    up = -lift * spacing / (1 + (settings.det_distance or 0) / source)
    rise = heights(preparation) - up / (math.cos(tilt) + up / source * math.sin(tilt))
    vectors[:, [5] if settings.source_distance is None else [2, 5]] += rise[:, None]
    return vectors


def binned(vectors: np.ndarray, size: tuple[int, ...], by: tuple[int, int]) -> np.ndarray:
    """For a detector of `size` whose (rows, bins) are averaged `by` so many, from the first."""
    first, centre, by_bin, by_row = np.split(vectors, 4, 1)
    centre = centre - size[0] % by[0] / 2 * by_row - size[1] % by[1] / 2 * by_bin
    return np.hstack([first, centre, by[1] * by_bin, by[0] * by_row])


def _probe(preparation: Preparation, center: float) -> tuple[VectorGeometry, Orbit]:
    """With a volume that is yet to be sized, and the voxel as the unit of the orbit."""
    settings, by = preparation.settings, (preparation.row_binning, preparation.settings.binning)
    vectors = binned(_stored_vectors(preparation, center), preparation.size, by)
    detector = preparation.size[0] // by[0], preparation.size[1] // by[1]
    beam = "cone" if settings.beam == "cone" else "parallel"
    if settings.vectors is None:
        zoom = 1 + (settings.det_distance or 0) / (settings.source_distance or math.inf)
        voxel = (settings.pixel_size or 1.0) * by[1] / zoom
    elif settings.pixel_size is None:
        rough = VectorGeometry((1, 1, 1), detector, beam, float(norm(vectors[0, 6:9])), False)
        depths = orbit_of(rough.at(vectors)).depths
        voxel = float(f"{np.median(norm(vectors[:, 6:9]) * depths):.3g}")
    else:
        voxel = settings.pixel_size * by[1]
    geometry = VectorGeometry((1, 1, 1), detector, beam, voxel, False).at(vectors)
    return geometry, orbit_of(geometry)


def center_of_vectors(preparation: Preparation) -> float:
    """The stored bin that the axis usually lands on."""
    plane, n = _probe(preparation, 0)[1].plane, preparation.settings.binning
    return (plane.det_offset + (preparation.size[1] // n - 1) / 2) * n + (n - 1) / 2


def geometry_of(
    preparation: Preparation, outline: Outline
) -> tuple[VectorGeometry, tuple[int, int], float]:
    """The geometry to solve on, the middle of a slice that is kept, and its centre's height."""
    settings, (geometry, orbit) = preparation.settings, _probe(preparation, outline.center)
    (rows, bins), pace = geometry.pixels, np.median(norm(orbit.steps), 0)
    aside = 2 * round(abs(orbit.plane.det_offset)) * outline.half_acquisition
    width, tall = _like(bins, (bins + aside) / pace[0]), _like(rows, rows / pace[1])
    thickness = settings.thickness and max(1, settings.thickness // settings.binning)
    lowest, highest = orbit.foci[:, 2].min(), orbit.foci[:, 2].max()
    is_plate = settings.lamino_angle or (settings.vectors and not geometry.stands)
    depth, middle = tall + 2 * round(max(-lowest, highest)), 0
    if settings.volume_shape:
        depth, height, width = settings.volume_shape
    elif abs(orbit.axis[2]) < _UPRIGHT:
        depth = height = width = max(width, tall) + 2 * round(norm(orbit.foci).max())
        height = thickness or height
    elif is_plate and not orbit.rises:
        depth, height = thickness or depth, width
    else:
        height, middle = thickness or width, round((lowest + highest) / 2)
        middle = middle if 2 * abs(middle) > _UNSEEN * depth else 0
        depth -= 2 * abs(middle)
    margin = MARGIN * outline.truncated * width
    if margin and is_plate and thickness:
        sine = max(abs(np.mean(orbit.rays[:, 2])), 1e-3)
        reach = math.hypot(width, (tall + thickness) / sine) / 2
        margin = np.clip(reach - width / 2, margin, _WIDEST_MARGIN * width)
    size = depth, height + 2 * round(margin), width + 2 * round(margin)
    geometry = geometry.at(geometry.array(), image_size=size).slices(middle, middle + depth)
    return geometry, (height, width), middle * geometry.pixel_size


def _like(count: int, length: float) -> int:
    """The nearest whole number with the parity of `count`, so that voxels line up with pixels."""
    return max(1, count + 2 * round((length - count) / 2))
