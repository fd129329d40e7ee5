"""Volumes as MRC, TIFF, HDF5, OME-Zarr or .npy, written a slice at a time."""

import itertools
import json
import math
import textwrap
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torch_agtv.scans.scan import ANGSTROMS
from torch_agtv.scans.writing import ome_zarr

FORMAT = 9
"""The version of the record that describes a volume."""
_STACK_OF_VOLUMES = 401  # MRC's space group for one

Volumes = list[Iterator[np.ndarray]]
"""The slices of each channel. The record's shape has their axis only if it names channels."""
Record = dict[str, Any]
Writer = Callable[[Path, Volumes, Record], None]


def _dtype(record: Record) -> np.dtype:
    return np.dtype(record["settings"]["dtype"])


def _npy(path: Path, volumes: Volumes, record: Record) -> None:
    with path.open("wb") as file:
        header = {"descr": _dtype(record).str, "fortran_order": False, "shape": record["shape"]}
        np.lib.format.write_array_header_1_0(file, header)
        file.writelines(each.tobytes() for each in itertools.chain(*volumes))


def _mrc(path: Path, volumes: Volumes, record: Record) -> None:
    import mrcfile

    with mrcfile.new(path, np.zeros((1, 1, 1), _dtype(record)), overwrite=True) as template:
        header = template.header.copy()
    header.mz, header.my, header.mx = shape = record["shape"][-3:]
    header.nz, header.ny, header.nx = len(volumes) * shape[0], shape[1], shape[2]
    if record["channels"]:
        header.ispg = _STACK_OF_VOLUMES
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
        for each in itertools.chain(*volumes):
            low, high = min(low, each.min()), max(high, each.max())
            total += each.sum(dtype=float)
            squares += np.square(each, dtype=float).sum()
            file.write(each.tobytes())
        mean = total / (count := math.prod(record["shape"]))
        header.dmin, header.dmax, header.dmean = low, high, mean
        header.rms = math.sqrt(max(squares / count - mean**2, 0))
        file.seek(0)
        file.write(header.tobytes())


def _tiff(path: Path, volumes: Volumes, record: Record) -> None:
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
    axes, shape, slices = "ZYX", record["shape"], itertools.chain(*volumes)
    if record["channels"] and record["channels"]["axis"] == "t":
        axes = "TZYX"
    elif record["channels"]:  # ImageJ keeps a slice's channels together
        axes, shape = "ZCYX", (shape[1], shape[0], *shape[2:])
        slices = itertools.chain.from_iterable(zip(*volumes, strict=True))
    metadata = {"axes": axes, "spacing": depth, "unit": unit, "Info": json.dumps(record)}
    if axes == "ZCYX":
        metadata |= {"mode": "composite", "Labels": record["channels"]["names"] * shape[0]}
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


def _hdf5(path: Path, volumes: Volumes, record: Record) -> None:
    import h5py

    # Through a Python file, so that a full disk is an ordinary OSError.
    with path.open("w+b") as raw, h5py.File(raw, "w") as file:
        volume = file.create_dataset("volume", record["shape"], _dtype(record))
        for index, each in zip(
            np.ndindex(volume.shape[:-2]), itertools.chain(*volumes), strict=True
        ):
            volume[index] = each
        if channels := record["channels"]:
            volume.attrs["channel_names"] = channels["names"]
            for dimension, label in zip(volume.dims, channels["axis"] + "zyx", strict=True):
                dimension.label = label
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
