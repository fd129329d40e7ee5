"""Temporary files: for rows that are slow to get at, and for arrays that are read across."""

import dataclasses
import math
import operator
import shutil
import tempfile
import weakref
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from torch_agtv.scans.scan import Scan
from torch_agtv.scans.stack import ArraySource, Box, Joined, Source, Stack
from torch_agtv.warnings import PerformanceWarning, warn

_IN_MEMORY = _BLOCK = 2**26  # bytes
_CHEAP_ROWS = 8  # a piece with no more rows is inflated for a slab or two
_MANY_FILES = 8  # from which it is slow to open them all for each row
_MOST_COPIED = 2**30  # bytes of such files; beyond that, each slab opens them once


def _temporary(owner: object, folder: Path | None) -> tempfile.SpooledTemporaryFile[bytes]:
    file = tempfile.SpooledTemporaryFile(  # noqa: SIM115
        _IN_MEMORY, prefix=".", dir=str(folder) if folder else None
    )
    weakref.finalize(owner, file.close)
    return file


class Spool:
    """A float32 array of zeros, (frames, rows, bins), to write and read by frames or by rows."""

    def __init__(self, shape: tuple[int, ...], folder: Path | None) -> None:
        self.shape, self._file = shape, _temporary(self, folder)
        if 4 * math.prod(shape) > _IN_MEMORY:
            self._file.rollover()
        self._file.seek(4 * math.prod(shape) - 1)
        self._file.write(b"\0")

    def _seek(self, frame: int, row: int) -> None:
        self._file.seek(4 * (frame * self.shape[1] + row) * self.shape[2])

    def write(self, values: np.ndarray, frame: int = 0, row: int = 0) -> None:
        for index, each in enumerate(values, frame):
            self._seek(index, row)
            self._file.write(each.astype(np.float32, copy=False).tobytes())

    def read(self, frames: Iterable[int], rows: range | None = None) -> np.ndarray:
        rows, frames = range(self.shape[1]) if rows is None else rows, list(frames)
        values = np.empty((len(frames), len(rows), self.shape[2]), np.float32)
        for frame, each in zip(frames, values, strict=True):
            self._seek(frame, rows.start)
            self._file.readinto(each.data)
        return values


class Scratch:
    """A source with some of its rows along `axis` at hand. A pickle holds the source alone."""

    grain = None

    def __init__(self, source: Source, axis: int, folder: Path | None) -> None:
        self.source, self.axis, self.shape = source, axis, source.shape
        self._folder = folder or Path(tempfile.gettempdir())
        self._file = _temporary(self, self._folder)
        self._row = tuple(side for each, side in enumerate(self.shape) if each != axis)
        self._slots: dict[int, int] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return operator.getitem, ((self.source,), 0)

    def _has_room(self, size: int) -> bool:
        is_full = _IN_MEMORY < size > shutil.disk_usage(self._folder).free / 2
        if self.source.grain is None:
            return not is_full and size <= _MOST_COPIED
        if is_full:
            warn(
                f"{self._folder} has no room for {size / 1e9:,.1f} GB of inflated frames, so they "
                "are inflated again for each slab, which is slow",
                PerformanceWarning,
            )
        return not is_full

    def keep(self, rows: Iterable[int]) -> None:
        """In one pass over the source."""
        new = np.array(sorted(set(rows) - set(self._slots)), int)
        size, grain = 4 * math.prod(self._row), self.source.grain
        if not self._has_room(len(new) * size):
            return
        slots = {int(row): len(self._slots) + i for i, row in enumerate(new)}
        pieces = new // (grain or self.shape)[self.axis]
        for band in filter(len, np.split(new, np.flatnonzero(np.diff(pieces)) + 1)):
            # A row is filled in blocks along its own first axis, which are whole pieces.
            first, line = int(self.axis == 0), 4 * self._row[1]
            read = np.arange(band[0], band[-1] + 1) if grain else band
            piece = grain[first] if grain else 1
            step = piece * max(1, _BLOCK // (piece * line * len(read)))
            for start in range(0, self._row[0], step):
                box: list[Any] = [slice(None)] * 3
                box[self.axis] = slice(band[0], band[-1] + 1) if grain else band
                box[first] = slice(start, start + step)
                block = np.moveaxis(self.source.read(tuple(box)), self.axis, 0)
                for row, place in zip(band, read.searchsorted(band), strict=True):
                    self._file.seek(slots[row] * size + start * line)
                    with np.errstate(over="ignore"):
                        self._file.write(block[place].astype(np.float32).tobytes())
        self._slots |= slots

    def read(self, box: Box) -> np.ndarray:
        rows = range(self.shape[self.axis])[box[self.axis]]
        if not all(row in self._slots for row in rows):
            return self.source.read(box)
        (lines, within), found = (part for i, part in enumerate(box) if i != self.axis), []
        wanted, line = range(self._row[0])[lines], 4 * self._row[1]
        for row in rows:
            self._file.seek((self._slots[row] * self._row[0] + wanted.start) * line)
            values = np.frombuffer(self._file.read(len(wanted) * line), np.float32)
            found.append(values.reshape(len(wanted), -1)[:, within])
        return np.stack(found, self.axis)


def _is_slow(source: Source, axis: int) -> bool:
    if source.grain is not None:
        return source.grain[axis] > _CHEAP_ROWS
    return (
        axis > 0
        and isinstance(source, Joined)
        and source.is_of_files
        and len(source.parts) >= _MANY_FILES
    )


def is_only_here(source: Source) -> bool:
    """Whether a worker could not read it, or only by inflating it all again."""
    is_inflated = isinstance(source, Scratch) and source.source.grain is not None
    return is_inflated or isinstance(source, ArraySource)


def with_scratch(scan: Scan, folder: Path | None) -> Scan:
    made: dict[tuple[int, int], Scratch] = {}  # a NeXus file's views, flats and darks share one

    def wrapped(stack: Stack) -> Stack:
        source, axis = stack.source, stack.order[1]
        if not _is_slow(source, axis):
            return stack
        if (id(source), axis) not in made:
            made[id(source), axis] = Scratch(source, axis, folder)
        return dataclasses.replace(stack, source=made[id(source), axis])

    return scan.with_each_stack(wrapped)


def prefetch(scan: Scan, rows: Iterable[int]) -> None:
    rows = [row for row in rows if 0 <= row < scan.stack.shape[1]]
    for stack in (scan.stack, scan.flats, scan.darks):
        if stack and isinstance(stack.source, Scratch):
            stack.source.keep(map(stack.stored_row, rows))
