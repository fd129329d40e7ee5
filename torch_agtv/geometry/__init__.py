"""Immutable descriptions of a scan. `docs/reference/conventions.md` states every convention."""

from torch_agtv.geometry.arguments import Angles, Size, as_shape
from torch_agtv.geometry.batches import AnyGeometry, Geometries, as_geometries, each_of, for_each
from torch_agtv.geometry.circular import (
    ConeBeam,
    Crossing,
    FanBeam,
    FanStack,
    Geometry,
    ParallelBeam,
    ParallelBeam3D,
    Stack,
    stacked,
    with_angles,
)
from torch_agtv.geometry.records import as_record, from_record
from torch_agtv.geometry.vectors import VectorGeometry

__all__ = [
    "Angles",
    "AnyGeometry",
    "ConeBeam",
    "Crossing",
    "FanBeam",
    "FanStack",
    "Geometries",
    "Geometry",
    "ParallelBeam",
    "ParallelBeam3D",
    "Size",
    "Stack",
    "VectorGeometry",
    "as_geometries",
    "as_record",
    "as_shape",
    "each_of",
    "for_each",
    "from_record",
    "stacked",
    "with_angles",
]

# Pickles name these by their module, and must outlive any change of the layout.
FanStack.__module__ = VectorGeometry.__module__ = __name__
