"""MRC tilt series, by MRC2014 and IMOD's `mrc_format.txt`. The values are mapped frame by frame."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np

from torch_agtv.scans.reading import units
from torch_agtv.scans.reading.mdoc import AXIS_TITLE
from torch_agtv.scans.reading.raw import Inflater, RawSource
from torch_agtv.scans.scan import Angles, Scan
from torch_agtv.scans.stack import Box, Source, Stack

SUFFIXES = (".mrc", ".mrcs", ".st", ".ali", ".preali", ".rec", ".map")
_HEADER = 1024
_MODES = {0: "i1", 1: "i2", 2: "f4", 6: "u2", 12: "f2", 101: "u1"}
_UNREAL_MODES = {3: "complex", 4: "complex", 16: "colour"}
_IMOD_STAMP = 1146047817
_SIGNED, _SPACING_SET, _PACKED = 1, 2, 16  # IMOD's flags
_OLD_FEI_RECORD = 32  # float32 values for each frame: the tilt, the axis 11th, the pixel 12th
_FEI_HAS_AXIS = 1 << 12
_LONGEST_RECORD = 4096


@dataclass(frozen=True)
class _Nibbles:
    """Two values in a byte, the first in the low bits. Each row starts on a new byte."""

    packed: RawSource
    shape: tuple[int, ...]

    @property
    def grain(self) -> tuple[int, ...] | None:
        return self.packed.grain and (1, *self.shape[1:])

    def read(self, box: Box) -> np.ndarray:
        found = []
        for index in range(self.shape[0])[box[0]]:
            pairs = self.packed.read((slice(index, index + 1), box[1], slice(None)))[0]
            rows = np.stack([pairs & 15, pairs >> 4], -1).reshape(len(pairs), -1)
            found.append(rows[:, : self.shape[2]][:, box[2]].copy())
        return np.stack(found)


def _bytes(path: Path, inflater: Inflater | None, start: int, size: int) -> bytes:
    if inflater:
        return bytes(inflater.read(start, size))
    with path.open("rb") as file:
        file.seek(start)
        return file.read(size)


def _header(path: Path, raw: bytes) -> tuple[Any, str]:
    """Many files lack the machine stamp, so the byte order is the one in which they make sense."""
    for endian in "<>" * (len(raw) == _HEADER):
        header = np.frombuffer(raw, mrcfile.dtypes.HEADER_DTYPE.newbyteorder(endian))[0]
        if not all(0 < header[side] < 2**24 for side in ("nx", "ny", "nz")):
            continue
        if (mode := int(header["mode"])) in _UNREAL_MODES:
            raise ValueError(f"{path} holds {_UNREAL_MODES[mode]} values; save them as grey ones")
        if mode in _MODES and (mode or min(header["nx"], header["ny"], header["nz"]) < 2**16):
            return header, endian
    raise ValueError(f"{path} is not an MRC file, or is truncated or damaged")


def read(path: Path) -> Scan:
    inflater = Inflater(path) if path.suffix.lower() == ".gz" else None
    raw = _bytes(path, inflater, 0, _HEADER)
    header, endian = _header(path, raw)
    stamp, flags = np.frombuffer(raw, f"{endian}i4", 2, 152).tolist()
    by_imod, mode = stamp == _IMOD_STAMP, int(header["mode"])
    frames, rows, bins = (int(header[side]) for side in ("nz", "ny", "nx"))
    shape = (frames, rows, (bins + 1) // 2 if mode == 101 else bins)
    start, notes = _HEADER + int(header["nsymbt"]), []
    stored = RawSource(
        path, start if start >= _HEADER else -1, shape, np.dtype(endian + _MODES[mode]), inflater
    )
    Stack(stored)  # refuses absurd sides before any value is read
    if header["map"][:3] != b"MAP":
        notes.append(f"{path.name} has an irregular header, but was read (Map ID string not found)")
    unsigned = dataclasses.replace(stored, dtype=np.dtype(f"{endian}u{stored.dtype.itemsize}"))
    if mode == 0 and by_imod:
        stored = stored if flags & _SIGNED else unsigned
    elif mode in (0, 1) and header["dmax"] > np.iinfo(stored.dtype).max:
        stored = unsigned
    elif mode in (0, 1) and _wraps(stored, unsigned.dtype):
        stored = unsigned
        notes.append(f"{path.name} wraps around as signed; read as unsigned")
    source: Source = stored
    if mode == 101 or (mode == 0 and by_imod and flags & _PACKED):
        source = _Nibbles(unsigned, (frames, rows, bins if mode == 101 else 2 * bins))

    axes = [int(header[name]) for name in ("maps", "mapr", "mapc")]
    order = tuple(map(axes.index, (3, 2, 1))) if sorted(axes) == [1, 2, 3] else (0, 1, 2)
    name = stored.dtype.name if source is stored else "4-bit"
    scan = Scan(Stack(source, order), (path,), f"MRC, {name}", notes=tuple(notes), drawn="up")
    by_fei = header["exttyp"][:3] == b"FEI" and header["nversion"] == 20140
    if not by_imod and (by_fei or header["mapr"] == -2):
        scan = scan.with_each_stack(Stack.upside_down).from_(rows="the header: stored top down")

    extended = _bytes(path, inflater, _HEADER, min(start - _HEADER, frames * _LONGEST_RECORD))
    degrees, angstroms, axis = _extended(raw, extended, frames, endian)
    titles = raw[224:].decode("latin-1")
    axis = float(title[1]) if (title := AXIS_TITLE.search(titles)) else axis
    if axis is not None and abs(axis) <= 360 and "transformed" not in titles:
        scan = dataclasses.replace(scan, axis_angle=round(axis, 4) + 0.0)
    if degrees is not None and np.isfinite(degrees).all() and 0 < np.ptp(degrees) <= 720:
        own = Angles(degrees.astype(float), "the extended header", "degrees")
        scan = dataclasses.replace(scan, own_angles=own)
    # Programs that bin a stack update its cell and copy its records. 1 Å means "not set".
    width, height = (float(header["cella"][s]) / max(int(header[f"m{s}"]), 1) for s in "xy")
    scan = units.with_pixel(scan, angstroms, None, "A", "the extended header")
    if header["mx"] > 0 and (width != 1 or (by_imod and flags & _SPACING_SET)):
        scan = units.with_pixel(scan, width, height, "A", "the header's cell")
    return scan


def _wraps(source: RawSource, unsigned: np.dtype) -> bool:
    """The standard's bytes and words are signed, but many programs write them unsigned.

    The wrong reading jumps wherever the values cross the middle of the range.
    """
    frames, rows, _ = source.shape
    chosen = [0] if source.inflater else sorted({0, frames // 2, frames - 1})
    some = slice(0, rows, max(1, rows // 256))
    values = np.concatenate([source.read((slice(i, i + 1), some, slice(None))) for i in chosen])
    far = 0.78 * np.iinfo(unsigned).max
    as_signed, as_unsigned = (
        np.count_nonzero(np.abs(np.diff(each.astype(np.int32))) > far)
        for each in (values, values.view(unsigned))
    )
    return bool(as_signed > 2 * as_unsigned + 2)


def _extended(
    header: bytes, raw: bytes, frames: int, endian: str
) -> tuple[np.ndarray | None, float, float | None]:
    """Of a FEI or SerialEM extended header: the tilts, the pixel size in Å or 0, and the axis.

    FEI's axis has the opposite of IMOD's sign.
    """
    kind = header[104:108].strip(b"\0 ")
    length, flags = np.frombuffer(header, f"{endian}i2", 2, 128).tolist()
    if kind in (b"FEI1", b"FEI2") and len(raw) >= 4:
        record = mrcfile.dtypes.get_ext_header_dtype(b"FEI1")
        size = int.from_bytes(raw[:4], "little")
        if record.itemsize <= size <= len(raw) // frames:
            table = np.ndarray(frames, record, raw, strides=size)
            has_axis = int(table["Bitmask 1"][0]) & _FEI_HAS_AXIS
            axis = -float(table["Tilt axis angle"][0]) if has_axis else None
            return table["Alpha tilt"], float(table["Pixel size X"][0]) * 1e10, axis
    # Some FEI programs count a record's bytes as its integers.
    elif kind != b"SERI" and length in (0, 4 * flags) and flags == _OLD_FEI_RECORD:
        if len(raw) >= 4 * flags * frames:
            table = np.frombuffer(raw, f"{endian}f4", flags * frames).reshape(frames, -1)
            axis, pixel = -float(table[0, 10]), float(table[0, 11])
            is_set = axis and header[224:].lstrip().startswith(b"Fei ")
            return table[:, 0], pixel if pixel > 0.05 else pixel * 1e10, axis if is_set else None
    elif kind in (b"SERI", b"") and flags & 1 and 2 <= length <= len(raw) // frames:
        return np.ndarray(frames, f"{endian}i2", raw, strides=length) / 100, 0, None
    return None, 0, None
