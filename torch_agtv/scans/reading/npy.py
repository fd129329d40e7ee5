"""NumPy's .npy and .npz files."""

import zipfile
import zlib
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from torch_agtv.scans.reading.raw import RawSource
from torch_agtv.scans.scan import Angles, Scan
from torch_agtv.scans.stack import ArraySource, Stack, check_real, stored_shape

SUFFIXES = (".npy",)


def read(path: Path) -> Scan:
    with path.open("rb") as file:
        try:
            first = npy.read_magic(file) == (1, 0)
            header = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
            shape, fortran, dtype = header(file)
        except Exception as error:  # its parser lets several kinds through
            raise ValueError(f"{path} is not a .npy file, or is damaged ({error})") from None
        offset = file.tell()
    shape = stored_shape(path, shape)
    source = RawSource(path, offset, shape[::-1] if fortran else shape, dtype)
    if fortran and len(shape) == 4:
        return Scan(Stack.of(ArraySource(np.load(path, "r"))), (path,), "NumPy")
    return Scan(Stack.of(source, (2, 1, 0) if fortran else (0, 1, 2)), (path,), "NumPy")


def read_archive(path: Path, dataset: str | None) -> Scan:
    """An .npz file's only stack, or `dataset`. It is read into memory whole."""
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file) as archive:
            arrays = {name: np.asarray(archive[name]) for name in archive.files}
    except (ValueError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(
            f"{path} is not an .npz file of numbers, or is damaged ({error})"
        ) from None
    stacks = [name for name, each in arrays.items() if each.ndim == 3]
    stacks = stacks or [name for name, each in arrays.items() if each.ndim == 4]
    if dataset not in arrays and (dataset is not None or len(stacks) != 1):
        raise ValueError(f"{path} holds {', '.join(arrays)}; name the projections with --dataset")
    values = arrays[dataset or stacks[0]]
    check_real(path, values.dtype)
    own = [
        Angles(arrays[n].ravel().astype(float), f"its array {n!r}")
        for n in ("angles", "theta")
        if n in arrays
    ]
    stack = Stack.of(ArraySource(values.reshape(stored_shape(path, values.shape))))
    return Scan(stack, (path,), f".npz, {values.dtype.name}", own_angles=own[0] if own else None)
