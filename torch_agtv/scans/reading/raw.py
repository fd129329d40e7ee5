"""Values that lie in one run in a file."""

import gzip
import math
import weakref
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torch_agtv.scans.stack import Box, check_real

BEST_DEFLATION = 1032
_PIECE = 2**24


class Inflater:
    """Reads a gzipped file. It stays open, since reaching a place means inflating all before it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._file: gzip.GzipFile | None = None

    def __reduce__(self) -> tuple[type, tuple[Path]]:
        return Inflater, (self.path,)

    def read(self, start: int, size: int) -> bytearray:
        if self._file is None:
            self._file = gzip.GzipFile(self.path, "rb")
            weakref.finalize(self, self._file.close)
        found = bytearray()
        try:
            self._file.seek(start)
            # In pieces, so that a false header allocates nothing.
            while piece := self._file.read(min(size - len(found), _PIECE)):
                found += piece
            self._file.peek(1)  # at the end, this checks the checksum
        except (EOFError, gzip.BadGzipFile, zlib.error):
            found.clear()
        if len(found) < size:
            raise ValueError(f"{self.path} is truncated or damaged; copy it again")
        return found


@dataclass(frozen=True)
class RawSource:
    """C-ordered values at an offset in a file, which is gzipped if there is an `inflater`."""

    path: Path
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype
    inflater: Inflater | None = None

    def __post_init__(self) -> None:
        check_real(self.path, self.dtype)
        claimed = self.offset + math.prod(self.shape) * self.dtype.itemsize
        held = self.path.stat().st_size * (BEST_DEFLATION if self.inflater else 1)
        if min(self.shape) < 1 or self.offset < 0:
            raise ValueError(f"{self.path} claims the shape {self.shape}; its header is damaged")
        if claimed > held:
            raise ValueError(
                f"{self.path} is truncated or damaged: its header claims {claimed:,} bytes, more "
                "than the file holds; copy it again"
            )

    @property
    def grain(self) -> tuple[int, ...] | None:
        return (1, *self.shape[1:]) if self.inflater else None

    def read(self, box: Box) -> np.ndarray:
        """One frame is mapped at a time, so that memory does not grow with the file."""
        size, frames = math.prod(self.shape[1:]) * self.dtype.itemsize, []
        for index in range(self.shape[0])[box[0]]:
            start = self.offset + index * size
            if self.inflater:
                frame = np.frombuffer(self.inflater.read(start, size), self.dtype)
            else:
                frame = np.memmap(self.path, self.dtype, "r", start, self.shape[1:])
            frames.append(np.array(frame.reshape(self.shape[1:])[box[1:]]))
        return np.stack(frames)
