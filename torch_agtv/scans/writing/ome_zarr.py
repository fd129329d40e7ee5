"""Volumes as OME-Zarr 0.5, with a pyramid that is built while the slices stream through."""

import itertools
import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

_UNITS = {
    "A": "angstrom",
    "nm": "nanometer",
    "um": "micrometer",
    "mm": "millimeter",
    "cm": "centimeter",
    "m": "meter",
}
_TYPES = {"c": "channel", "t": "time"}
_COLOURS = ("FF0000", "00FF00", "0000FF", "00FFFF", "FF00FF", "FFFF00", "FFFFFF")
_CHUNK = 64, 128, 128
_BUFFER = 2**25  # bytes of slices that wait for their chunks to be whole, at most
_COARSEST = 64  # no side of the last level is longer


def is_one(path: Path) -> bool:
    """Whether this folder is a Zarr volume, which alone --force may replace."""
    is_marked = any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))
    return path.suffix.lower() == ".zarr" and (is_marked or not any(path.iterdir()))


def _factors(shape: tuple[int, ...]) -> list[np.ndarray]:
    """Of each level's voxel. An axis of one voxel is not halved again."""
    found = [np.ones(3, int)]
    while (sides := -(-np.array(shape) // found[-1])).max() > _COARSEST:
        found.append(found[-1] * np.where(sides > 1, 2, 1))
    return found


def _batched(slices: Iterator[np.ndarray], count: int) -> Iterator[np.ndarray]:
    while some := list(itertools.islice(slices, count)):
        yield np.stack(some)


def _written(
    array: Any, channel: tuple[int, ...], slices: Iterator[np.ndarray]
) -> Iterator[np.ndarray]:
    """Passes the slices on, once they are in the array."""
    depth = array.chunks[-3]
    for index, block in enumerate(_batched(slices, depth)):
        whole = array.dtype.kind == "u" and block.dtype.kind == "f"
        array[*channel, index * depth : (index + 1) * depth] = np.rint(block) if whole else block
        yield from block


def _halved(slices: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
    """Means of 2 x 2 x 2 voxels, or of fewer at an odd end."""
    for pair in _batched(slices, 2):
        image = pair.mean(0, dtype=np.float32)
        image = np.pad(image, [(0, side % 2) for side in image.shape], "edge")
        yield image.reshape(len(image) // 2, 2, -1, 2).mean((1, 3))


def _axes(record: dict[str, Any]) -> str:
    return (record["channels"]["axis"] if record["channels"] else "") + "zyx"


def _multiscale(factors: list[np.ndarray], record: dict[str, Any]) -> dict[str, Any]:
    unit = {"unit": _UNITS[record["unit"]]} if record["unit"] else {}
    voxel, origin = np.array(record["voxel_size"]), np.array(record["origin"])
    first = [{"name": axis, "type": _TYPES[axis]} for axis in _axes(record)[:-3]]
    return {
        "name": record["input"] or "volume",
        "type": "mean",
        "axes": first + [{"name": name, "type": "space", **unit} for name in "zyx"],
        "datasets": [
            {
                "path": str(level),
                "coordinateTransformations": [
                    {"type": "scale", "scale": [1.0] * len(first) + (voxel * by).tolist()},
                    {
                        "type": "translation",
                        "translation": [0.0] * len(first)
                        + (voxel * (origin + (by - 1) / 2)).tolist(),
                    },
                ],
            }
            for level, by in enumerate(factors)
        ],
    }


def _rendering(names: list[str], coarsest: Any) -> dict[str, Any]:
    """What viewers take the channels' names from; it must also give colours and ranges."""
    channels = []
    for name, colour, volume in zip(names, itertools.cycle(_COLOURS), coarsest[:]):
        low, high = float(volume.min()), float(volume.max())
        window = {"min": low, "max": high, "start": low, "end": high}
        channels.append({"label": name, "color": colour, "active": True, "window": window})
    return {"channels": channels}


def write(path: Path, volumes: list[Iterator[np.ndarray]], record: dict[str, Any]) -> None:
    import zarr

    count, shape = record["shape"][:-3], record["shape"][-3:]
    group, factors, arrays = zarr.create_group(str(path), zarr_format=3), _factors(shape), []
    for level, by in enumerate(factors):
        sides = (-(-np.array(shape) // by)).tolist()
        fitting = max(1, _BUFFER // (4 * math.prod(sides[1:])))
        chunks = map(min, sides, (min(_CHUNK[0], fitting), *_CHUNK[1:]))
        array = group.create_array(
            str(level),
            shape=(*count, *sides),
            chunks=(*[1] * len(count), *chunks),
            dtype=record["settings"]["dtype"],
            dimension_names=tuple(_axes(record)),
        )
        arrays.append(array)
    for channel, slices in zip(np.ndindex(*count), volumes, strict=True):
        for level, array in enumerate(arrays):
            slices = _written(array, channel, _halved(slices) if level else slices)
        for _ in slices:  # draws them through all the levels
            pass
    ome: dict[str, Any] = {"version": "0.5", "multiscales": [_multiscale(factors, record)]}
    if _axes(record) == "czyx":
        ome["omero"] = _rendering(record["channels"]["names"], arrays[-1])
    group.update_attributes({"ome": ome, "torch_agtv": json.loads(json.dumps(record))})
