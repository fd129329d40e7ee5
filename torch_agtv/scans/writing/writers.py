"""Volumes as MRC, TIFF, HDF5, OME-Zarr or .npy, written a slice at a time."""

import json
import math
import textwrap
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torch_agtv.scans.scan import ANGSTROMS
from torch_agtv.scans.writing import ome_zarr

FORMAT = 7
"""The version of the record that describes a volume."""

Slices = Iterator[np.ndarray]
Record = dict[str, Any]
Shape = tuple[int, ...]
Writer = Callable[[Path, Slices, Shape, Record], None]


def _dtype(record: Record) -> np.dtype:
    return np.dtype(record["settings"]["dtype"])


def _npy(path: Path, slices: Slices, shape: Shape, record: Record) -> None:
    with path.open("wb") as file:
        header = {"descr": _dtype(record).str, "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
        file.writelines(each.tobytes() for each in slices)


def _mrc(path: Path, slices: Slices, shape: Shape, record: Record) -> None:
    import mrcfile

    with mrcfile.new(path, np.zeros((1, 1, 1), _dtype(record)), overwrite=True) as template:
        header = template.header.copy()
    header.nz, header.ny, header.nx = header.mz, header.my, header.mx = shape
    voxel = np.multiply(record["voxel_size"], ANGSTROMS.get(record["unit"], 1.0))
    header.cella = tuple((voxel * shape)[::-1])
    # Programs place a part of a volume by the one or by the other.
    header.nzstart, header.nystart, header.nxstart = np.rint(record["origin"])
    header.origin = tuple((voxel * record["origin"])[::-1])
    settings = " ".join(f"{k}={v}" for k, v in record["settings"].items() if v is not None)
    labels = [f"torch-agtv {record['version']} format {FORMAT}"]
    if scale := record["scale"]:
        labels.append(f"value = {scale['offset']:.9g} + {scale['step']:.9g} * stored")
    labels = [*labels, *textwrap.wrap(settings, 80)][:10]
    header.nlabl = len(labels)
    header.label[: len(labels)] = [label.encode("ascii", "replace") for label in labels]
    low, high, total, squares = math.inf, -math.inf, 0.0, 0.0
    with path.open("wb") as file:
        file.seek(header.nbytes)
        for each in slices:
            low, high = min(low, each.min()), max(high, each.max())
            total += each.sum(dtype=float)
            squares += np.square(each, dtype=float).sum()
            file.write(each.tobytes())
        mean = total / math.prod(shape)
        header.dmin, header.dmax, header.dmean = low, high, mean
        header.rms = math.sqrt(max(squares / math.prod(shape) - mean**2, 0))
        file.seek(0)
        file.write(header.tobytes())


def _tiff(path: Path, slices: Slices, shape: Shape, record: Record) -> None:
    import tifffile

    depth, height, width = record["voxel_size"]
    if record["unit"] and not 1e-3 <= width <= 1e3:  # the tag is a ratio of 32-bit numbers
        angstroms = width * ANGSTROMS[record["unit"]]
        name = min(ANGSTROMS, key=lambda each: abs(math.log(angstroms / ANGSTROMS[each])))
        depth, height, width = (
            each * angstroms / ANGSTROMS[name] / width for each in (depth, height, width)
        )
    else:
        name = record["unit"]
    unit = {"A": "\\u00C5", None: "pixel"}.get(name, name)
    metadata = {"axes": "ZYX", "spacing": depth, "unit": unit, "Info": json.dumps(record)}
    if scale := record["scale"]:  # ImageJ's calibration, by a straight line
        metadata |= {"cf": 0, "c0": scale["offset"], "c1": scale["step"], "vunit": "value"}
    tifffile.imwrite(
        path,
        slices,
        shape=shape,
        dtype=_dtype(record),
        imagej=True,
        resolution=tuple(np.clip([1 / width, 1 / height], 1e-9, 1e9).tolist()),
        truncate=_dtype(record).itemsize * math.prod(shape) > 4e9,  # ImageJ's way past 4 GB
        metadata=metadata,
        software=f"torch-agtv {record['version']}",
    )


def _hdf5(path: Path, slices: Slices, shape: Shape, record: Record) -> None:
    import h5py

    # Through a Python file, so that a full disk is an ordinary OSError.
    with path.open("w+b") as raw, h5py.File(raw, "w") as file:
        volume = file.create_dataset("volume", shape, _dtype(record))
        for index, each in enumerate(slices):
            volume[index] = each
        volume.attrs.update(voxel_size=record["voxel_size"], unit=record["unit"] or "pixel")
        if record["unit"]:
            microns = ANGSTROMS[record["unit"]] / ANGSTROMS["um"]
            volume.attrs["element_size_um"] = np.multiply(record["voxel_size"], microns)
        if scale := record["scale"]:
            volume.attrs.update(scale_factor=scale["step"], add_offset=scale["offset"])
        file.attrs["torch_agtv"] = json.dumps(record)


_WRITERS: dict[str, Writer] = {
    ".npy": _npy,
    ".mrc": _mrc,
    ".rec": _mrc,
    ".tif": _tiff,
    ".tiff": _tiff,
    ".h5": _hdf5,
    ".hdf5": _hdf5,
    ".zarr": ome_zarr.write,
}


def writer_for(path: Path) -> Writer:
    if path.suffix.lower() not in _WRITERS:
        raise ValueError(
            f"cannot write {path.name}; end its name with one of {', '.join(_WRITERS)}"
        )
    return _WRITERS[path.suffix.lower()]


def drawn(path: Path) -> str | None:
    """The way in which the format's viewers draw the rows."""
    ways: dict[Writer, str] = {_mrc: "up", _tiff: "down"}
    return ways.get(writer_for(path))


def sidecar_for(path: Path) -> Path | None:
    """Where the record goes, for a format that has no room for it."""
    return path.with_name(path.name + ".json") if writer_for(path) in (_npy, _mrc) else None
