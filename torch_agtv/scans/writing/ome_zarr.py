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


def _written(array: Any, slices: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
    """Passes the slices on, once they are in the array."""
    depth = array.chunks[0]
    for index, block in enumerate(_batched(slices, depth)):
        whole = array.dtype.kind == "u" and block.dtype.kind == "f"
        array[index * depth : (index + 1) * depth] = np.rint(block) if whole else block
        yield from block


def _halved(slices: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
    """Means of 2 x 2 x 2 voxels, or of fewer at an odd end."""
    for pair in _batched(slices, 2):
        image = pair.mean(0, dtype=np.float32)
        image = np.pad(image, [(0, side % 2) for side in image.shape], "edge")
        yield image.reshape(len(image) // 2, 2, -1, 2).mean((1, 3))


def _multiscale(factors: list[np.ndarray], record: dict[str, Any]) -> dict[str, Any]:
    unit = {"unit": _UNITS[record["unit"]]} if record["unit"] else {}
    voxel, origin = np.array(record["voxel_size"]), np.array(record["origin"])
    return {
        "name": record["input"] or "volume",
        "type": "mean",
        "axes": [{"name": name, "type": "space", **unit} for name in "zyx"],
        "datasets": [
            {
                "path": str(level),
                "coordinateTransformations": [
                    {"type": "scale", "scale": (voxel * by).tolist()},
                    {
                        "type": "translation",
                        "translation": (voxel * (origin + (by - 1) / 2)).tolist(),
                    },
                ],
            }
            for level, by in enumerate(factors)
        ],
    }


def write(
    path: Path, slices: Iterator[np.ndarray], shape: tuple[int, ...], record: dict[str, Any]
) -> None:
    import zarr

    factors = _factors(shape)
    ome = {"version": "0.5", "multiscales": [_multiscale(factors, record)]}
    plain = json.loads(json.dumps(record))
    group = zarr.create_group(
        str(path), zarr_format=3, attributes={"ome": ome, "torch_agtv": plain}
    )
    for level, by in enumerate(factors):
        sides = (-(-np.array(shape) // by)).tolist()
        fitting = max(1, _BUFFER // (4 * math.prod(sides[1:])))
        array = group.create_array(
            str(level),
            shape=sides,
            chunks=tuple(map(min, sides, (min(_CHUNK[0], fitting), *_CHUNK[1:]))),
            dtype=record["settings"]["dtype"],
            dimension_names=tuple("zyx"),
        )
        slices = _written(array, _halved(slices) if level else slices)
    for _ in slices:  # draws them through all the levels
        pass
