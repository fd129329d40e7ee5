"""Refuses vectors that describe no scan of the image. Each error names a view and the cure."""

import functools
from typing import Any

import numpy as np

from torch_agtv import checks
from torch_agtv.geometry.vectors import VectorGeometry, dot, norm, unit

_LEAST_SINE = 1e-3  # of the angle between two vectors that must not be parallel
_FINEST, _COARSEST = 1e-3, 1e3  # voxels to a bin, beyond which the units must differ
_FARTHEST = 1e15  # voxels; the square of more would overflow float32


def width_of(axes: int) -> str:
    if axes == 2:
        return (
            "6 numbers: the source (or the rays' direction), the detector's centre and the step "
            "to the next bin, each as (x, y)"
        )
    return (
        "12 numbers: the source (or the rays' direction), the detector's centre, the step to the "
        "next bin and the step to the next row, each as (x, y, z)"
    )


def _refuse(sample: str, numbers: Any, wrong: np.ndarray, fault: str, cure: str) -> None:
    if len(views := np.flatnonzero(wrong)):
        more = f" (and in {len(views) - 1} more)" if len(views) > 1 else ""
        view = views[0] if numbers is None else numbers[views[0]]
        raise ValueError(f"in view {view}{sample}{more}, {fault}; {cure}")


def check_rays(geometry: VectorGeometry, sample: str = "", numbers: Any = None) -> None:
    """That each view has rays. `sample` and `numbers` name the geometry and its views."""
    refuse = functools.partial(_refuse, sample, numbers)
    refuse(
        ~(np.abs(geometry.array()) < _FARTHEST * geometry.pixel_size).all(1),
        "the vectors hold NaN, infinite or enormous values",
        "repair or remove that view, and if they are being learned, lower the learning rate",
    )
    (_, _, by_bin, by_row), middle = geometry.parts, geometry.middle_rays
    is_cone = geometry.beam == "cone"
    for name, step in (("bin", by_bin), ("row", by_row)):
        fault = f"the step to the next {name} is zero"
        refuse(norm(step) == 0, fault, "give it a detector pixel's size as its length")
    normal = np.cross(unit(by_bin), unit(by_row))
    refuse(
        norm(normal) < _LEAST_SINE,
        "the steps to the next bin and to the next row are parallel",
        "give one along the detector's rows and one along its columns",
    )
    refuse(
        np.abs(dot(unit(normal), unit(middle))) < _LEAST_SINE,
        "the source lies in the detector's plane"
        if is_cone
        else "the rays' direction is zero, or lies in the detector's plane",
        f"check the order of a view's {width_of(len(geometry.image_size))}",
    )


def check(geometry: VectorGeometry, sample: str = "", numbers: Any = None) -> None:
    """That, and that they scan the image."""
    check_rays(geometry, sample, numbers)
    refuse, is_cone = functools.partial(_refuse, sample, numbers), geometry.beam == "cone"
    (first, _, by_bin, _), middle = geometry.parts, geometry.middle_rays
    size = f"{checks.by(geometry.image_size)} pixels of size {geometry.pixel_size:g}"
    units = f"measure from the centre of the volume, which has {size}, and in that unit"
    if is_cone:
        refuse(
            (np.abs(first) <= geometry.corners()[-1]).all(1),
            "the source is inside the volume",
            f"{units}; or pass beam='parallel' if it is a direction",
        )
    spread = geometry.landing.step * geometry.detector[-1]
    refuse(spread >= np.pi, "the curved detector spans 180 degrees or more", "give it fewer bins")
    refuse(_strays(geometry), "all rays miss the volume", units)
    seen = norm(by_bin) * (norm(first) / norm(middle) if is_cone else 1)
    refuse(
        (seen < _FINEST) | (seen > _COARSEST),
        f"a bin is not between {_FINEST:g} and {_COARSEST:g} pixels wide at the volume",
        units,
    )
    refuse(
        _looks_back(geometry),
        "some rays' lines meet the volume behind the source",
        "put the detector on the volume's far side, or make the volume smaller",
    )


def _strays(geometry: VectorGeometry) -> np.ndarray:
    """The views that miss, but for those by which a scan runs smoothly past the volume's end."""
    (first, centre, *steps), middle = geometry.parts, geometry.middle_rays
    bins, rows, depths = geometry.landing.of(geometry.corners())
    misses: Any = (depths <= 0).all(1)
    for places, count in zip((rows, bins), geometry.pixels, strict=True):
        beside = (places.min(1) >= count / 2) | (places.max(1) <= -count / 2)
        misses |= beside & (depths > 0).all(1)
    if misses.all() or not misses.any():
        return misses
    distances = norm(np.cross(centre, unit(middle)))
    zoom = np.abs(dot(first, middle)) / dot(middle, middle) if geometry.beam == "cone" else 1
    sides = [n * norm(step) * zoom for n, step in zip(geometry.pixels[::-1], steps, strict=True)]
    stride = np.median(np.max(sides, 0)[~misses]) / 2
    reached = distances[~misses].max()
    for distance in np.sort(distances[misses]):
        reached = max(reached, distance) if distance <= reached + stride else reached
    return misses & ((distances > reached) | (depths <= 0).all(1))


def _looks_back(geometry: VectorGeometry) -> np.ndarray:
    """A ray counts as a whole line, which is wrong if it points away from the volume."""
    half, found = geometry.corners()[-1], np.zeros(geometry.sinogram_size[0], bool)
    for view in np.flatnonzero((geometry.landing.of(geometry.corners())[2] <= 0).any(1)):
        _, directions = geometry.rays(np.arange(geometry.pixels[0]), views=slice(view, view + 1))
        directions = directions.reshape(3, -1).T
        faces = (np.stack([-half, half]) - geometry.parts[0, view])[:, None]
        times = faces / np.where(directions == 0, 1e-300, directions)
        enter, leave = times.min(0).max(1), times.max(0).min(1)
        found[view] = ((enter < leave) & (leave < 0)).any()
    return found
