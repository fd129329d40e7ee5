"""TIFF stacks, and folders of numbered TIFF files."""

import contextlib
import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tifffile

from torch_agtv.scans.scan import Scan
from torch_agtv.scans.stack import Box, RawSource, Source, Stack, as_three, check_real

SUFFIXES = (".tif", ".tiff")
_ROLES = {"flats": r"(flat|white|open_?beam|ob|ref)(?![a-z]{3})", "darks": r"dark"}


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[tifffile.TiffFile]:
    """tifffile logs a broken chain of pages and carries on with fewer; here that is an error."""
    faults: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            faults.append(record.getMessage())
        return False

    logging.getLogger("tifffile").addFilter(note)
    try:
        with tifffile.TiffFile(path) as file:
            yield file
        if faults:
            raise ValueError(faults[0])
    except Exception as error:  # damage surfaces as errors of struct, zlib and tifffile itself
        raise ValueError(f"{path} cannot be read as TIFF; is it truncated? ({error})") from None
    finally:
        logging.getLogger("tifffile").removeFilter(note)


@dataclass(frozen=True)
class _Pages:
    """Frames that are the pages of one file, or the first pages of many."""

    paths: tuple[Path, ...]
    shape: tuple[int, ...]

    def read(self, box: Box) -> np.ndarray:
        wanted, frames = range(self.shape[0])[box[0]], []
        parts = [(self.paths[0], wanted)]
        if len(self.paths) > 1:
            parts = [(self.paths[i], range(1)) for i in wanted]
        for path, pages in parts:
            with _opened(path) as file:
                for page in (file.pages[i].aspage() for i in pages):
                    frame = page.asarray(out="memmap" if page.is_memmappable else None)
                    frames.append(np.array(frame[box[1:]]))
        return np.stack(frames)


def _layout(path: Path) -> tuple[tuple[int, ...], np.dtype, int | None]:
    """The shape, the dtype, and the offset of the values if they are stored in one plain run."""
    with _opened(path) as file:
        series, pages = file.series[0], [page.aspage() for page in file.pages]
        for page in pages:
            ends = (a + b for a, b in zip(page.dataoffsets, page.databytecounts, strict=True))
            if max(ends) > file.filehandle.size:
                raise ValueError("a page's data lie beyond the end of the file")
        whole = len(file.series) == 1 and series.dataoffset is not None
        shape, offset = (series.shape, series.dataoffset) if whole else (pages[0].shape, None)
        dtype, colour = np.dtype(series.dtype).newbyteorder(file.byteorder), series.axes[-1] == "S"
        stated = file.is_shaped
    if (colour and not stated) or (not whole and len(shape) != 2):
        raise ValueError(f"{path} is a colour image; save the projections as grey values")
    if any(page.shape != pages[0].shape for page in pages):
        raise ValueError(f"the pages of {path} differ in size; save the projections alone")
    check_real(path, dtype)
    return as_three(path, shape if whole else (len(pages), *shape)), dtype, offset


def _single(path: Path) -> Source:
    shape, dtype, offset = _layout(path)
    return _Pages((path,), shape) if offset is None else RawSource(path, offset, shape, dtype)


def _numbered(paths: list[Path]) -> Stack | None:
    if len(paths) < 2:
        return Stack(_single(paths[0])) if paths else None
    patterns = {re.sub(r"-?\d+", "#", path.stem.lower()) for path in paths}
    if len(patterns) > 1:
        raise ValueError(
            f"{paths[0].parent} holds several series ({', '.join(sorted(patterns)[:4])}); keep "
            "one in the folder, beside files named flat* and dark*"
        )
    paths = sorted(paths, key=lambda path: [int(n) for n in re.findall(r"\d+", path.stem)])
    first = _layout(paths[0])[0]
    for path in paths:
        if (shape := _layout(path)[0]) != (1, *first[1:]):
            raise ValueError(f"{path} has shape {shape}; each file must be one {first[1:]} image")
    return Stack(_Pages(tuple(paths), (len(paths), *first[1:])))


def read(path: Path) -> Scan:
    if not path.is_dir():
        return Scan(Stack(_single(path)), (path,), "TIFF")
    files = sorted(p for p in path.iterdir() if p.suffix.lower() in SUFFIXES and p.name[0] != ".")
    flats, darks = ([p for p in files if re.match(r, p.name, re.I)] for r in _ROLES.values())
    others = {*flats, *darks}
    stack = _numbered([each for each in files if each not in others] or files)
    if stack is None:
        raise ValueError(f"{path} holds no .tif or .tiff files")
    if len(others) == len(files):  # a folder of flats or of darks, named as such
        flats = darks = []
    return Scan(
        stack,
        tuple(files),
        "a folder of TIFF files",
        flats=_numbered(flats),
        darks=_numbered(darks),
        signal="counts" if flats else "integrals",
    )
