"""MRC tilt series. mrcfile parses the header; the values are mapped a frame at a time."""

import dataclasses
import warnings
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np

from torch_agtv.scans.scan import Scan
from torch_agtv.scans.stack import RawSource, Stack

_IMOD_STAMP = 1146047817
_OLD_FEI_RECORD = 32  # float32 values for each frame; the tilt is first, the pixel size twelfth


def read(path: Path) -> Scan:
    try:
        with warnings.catch_warnings(record=True) as complaints:
            warnings.simplefilter("always")
            with mrcfile.open(path, permissive=True, header_only=True) as file:
                header, extended = file.header.copy(), file.extended_header
                dtype = mrcfile.utils.data_dtype_from_header(header)
    except (ValueError, EOFError, OSError, MemoryError, OverflowError) as error:
        raise ValueError(
            f"{path} is not an MRC file, or is truncated or damaged ({error})"
        ) from None
    shape = (int(header.nz), int(header.ny), int(header.nx))
    zipped = path.suffix.lower() == ".gz"
    source = RawSource(path, 1024 + int(header.nsymbt), shape, dtype, zipped)
    if complaints:
        said = "; ".join(str(each.message).split(" - ")[0] for each in complaints)
        warnings.warn(f"{path.name} has an irregular header, but was read ({said})", stacklevel=2)
    stored = [int(header.maps), int(header.mapr), int(header.mapc)]
    order = tuple(map(stored.index, (3, 2, 1))) if sorted(stored) == [1, 2, 3] else (0, 1, 2)
    Stack(source)  # refuses absurd sides before any value is read
    if header.mode == 0 and _is_unsigned(header, source):
        source = dataclasses.replace(source, dtype=np.dtype(np.uint8))

    degrees, pixel = _extended(header, b"" if extended is None else extended.tobytes())
    if not pixel and header.mx > 0 and header.cella.x != header.mx:  # 1 Å means "not set"
        pixel = float(header.cella.x / header.mx)
    usable = degrees is not None and np.isfinite(degrees).all() and 0 < np.ptp(degrees) <= 720
    return Scan(
        Stack(source, order),
        (path,),
        f"MRC, {source.dtype.name}",
        np.radians(degrees, dtype=float) if usable and degrees is not None else None,
        "the extended header",
        pixel_size=pixel if pixel and 0 < pixel < np.inf else None,
        unit="A",
    )


def _is_unsigned(header: Any, source: RawSource) -> bool:
    """The standard says that bytes are signed, but many programs write them unsigned."""
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype)[38:40]
    if stamp == _IMOD_STAMP:
        return not flags & 1
    if header.dmax > 127:
        return True
    middle = source.shape[0] // 2
    frame = source.read((slice(middle, middle + 1), slice(None), slice(None)))[0]
    signed, unsigned = (
        np.count_nonzero(np.abs(np.diff(frame.view(kind).astype(np.int16))) > 200)
        for kind in (np.int8, np.uint8)
    )
    # The wrong reading wraps around wherever the values cross the middle of the range.
    if signed > 2 * unsigned + 2:
        warnings.warn(f"{source.path.name} wraps around as signed; read as unsigned", stacklevel=2)
        return True
    return False


def _extended(header: Any, raw: bytes) -> tuple[np.ndarray | None, float | None]:
    """Tilts in degrees, and the pixel size in Å, from a FEI or SerialEM extended header."""
    frames, kind, endian = (
        int(header.nz),
        bytes(header.exttyp).strip(b"\0 "),
        header.mode.dtype.str[0],
    )
    length, flags = (int(each) for each in np.frombuffer(header.tobytes(), f"{endian}i2")[64:66])
    if kind in (b"FEI1", b"FEI2") and len(raw) >= 4:
        record = mrcfile.dtypes.get_ext_header_dtype(b"FEI1")
        size = int.from_bytes(raw[:4], "little")
        if record.itemsize <= size <= len(raw) // frames:
            table = np.ndarray(frames, record, raw, strides=size)
            return table["Alpha tilt"], float(table["Pixel size X"][0]) * 1e10
    elif (length, flags) == (0, _OLD_FEI_RECORD) and len(raw) >= 4 * _OLD_FEI_RECORD * frames:
        table = np.frombuffer(raw, f"{endian}f4", _OLD_FEI_RECORD * frames).reshape(frames, -1)
        return table[:, 0], float(table[0, 11]) * 1e10
    elif kind in (b"SERI", b"") and flags & 1 and 2 <= length <= len(raw) // frames:
        return np.ndarray(frames, f"{endian}i2", raw, strides=length) / 100, None
    return None, None
