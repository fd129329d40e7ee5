"""A geometry as plain values, for JSON."""

from dataclasses import fields
from typing import Any

from torch_agtv.geometry.batches import AnyGeometry
from torch_agtv.geometry.circular import (
    ConeBeam,
    FanBeam,
    FanStack,
    ParallelBeam,
    ParallelBeam3D,
    unchecked,
)
from torch_agtv.geometry.vectors import VectorGeometry

_KINDS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (ConeBeam, ParallelBeam3D, FanStack, FanBeam, ParallelBeam, VectorGeometry)
}


def as_record(geometry: AnyGeometry) -> dict[str, Any]:
    kind = next(each for each in _KINDS.values() if isinstance(geometry, each))
    record = {"kind": kind.__name__} | {f.name: vars(geometry)[f.name] for f in fields(kind)}
    if isinstance(geometry, VectorGeometry):
        record["table"] = geometry.table.hex()
    return record


def from_record(record: dict[str, Any]) -> Any:
    values: dict[str, Any] = {
        name: tuple(v) if isinstance(v, list) else v for name, v in record.items()
    }
    if (kind := _KINDS[values.pop("kind")]) is VectorGeometry:
        values["table"] = bytes.fromhex(values["table"])
    return unchecked(kind, values)
