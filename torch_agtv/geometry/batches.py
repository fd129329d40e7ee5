"""One geometry for all samples, or one for each."""

from collections.abc import Callable
from typing import Any

from torch_agtv.geometry.circular import Geometry
from torch_agtv.geometry.vectors import VectorGeometry

AnyGeometry = Geometry | VectorGeometry
Geometries = AnyGeometry | tuple[AnyGeometry, ...]
"""One for all samples, or one for each entry of the last batch dimension."""


def each_of(geometry: Geometries) -> tuple[AnyGeometry, ...]:
    return geometry if isinstance(geometry, tuple) else (geometry,)


def for_each(geometry: Geometries, change: Callable[[Any], Any]) -> Geometries:
    return tuple(map(change, geometry)) if isinstance(geometry, tuple) else change(geometry)


def as_geometries(value: Any) -> Geometries:
    """Check a geometry, or a list of them."""
    many = isinstance(value, list | tuple)
    given = tuple(value) if many else (value,)
    if not given:
        raise ValueError("the list of geometries is empty; give one for each sample")
    for index, each in enumerate(given):
        name = f"geometry {index}" if many else "geometry"
        if not isinstance(each, AnyGeometry):
            raise TypeError(
                f"{name} is a {type(each).__name__}; pass ParallelBeam(image_size, angles), a "
                "FanBeam, a ParallelBeam3D or a ConeBeam; vectors go to VectorRadon"
            )
        for (what, own), first in zip(_sizes(each).items(), _sizes(given[0]).values(), strict=True):
            if own != first:
                raise ValueError(
                    f"{name} has the {what} {own}, but geometry 0 has {first}; give all the same, "
                    "and mask the views or bins that a sample lacks by ray_weights"
                )
    return given if many else value


def _sizes(geometry: AnyGeometry) -> dict[str, Any]:
    """What the geometries of one batch must share."""
    return {
        "kind": type(geometry).__name__,
        "image size": geometry.image_size,
        "sinogram size": geometry.sinogram_size,
        "pixel size": geometry.pixel_size,
        "slice spacing, in pixels,": geometry.thickness,
    }
