"""Lazy stacks of images. A source holds paths, not handles, so that it can travel to a worker."""

import gzip
import math
import zlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol

import numpy as np

LONGEST_SIDE = 2**17
"""No dimension of an input may be longer."""

Box = tuple[slice, ...]


class Source(Protocol):
    @property
    def shape(self) -> tuple[int, ...]:
        """Three lengths, in the order of storage."""

    def read(self, box: Box) -> np.ndarray: ...


@dataclass(frozen=True)
class ArraySource:
    array: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    def read(self, box: Box) -> np.ndarray:
        return self.array[box]


def check_real(where: object, dtype: np.dtype) -> None:
    if dtype.kind not in "iufb":
        raise ValueError(f"{where} holds {dtype} values; projections must be real numbers")


@dataclass(frozen=True)
class RawSource:
    """C-ordered values at an offset in a file, which may be gzipped."""

    path: Path
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype
    zipped: bool = False

    def __post_init__(self) -> None:
        check_real(self.path, self.dtype)
        claimed = self.offset + math.prod(self.shape) * self.dtype.itemsize
        held = self.path.stat().st_size * (1032 if self.zipped else 1)  # deflate's best ratio
        if min(self.shape) < 1 or self.offset < 0:
            raise ValueError(f"{self.path} claims the shape {self.shape}; its header is damaged")
        if claimed > held:
            raise ValueError(
                f"{self.path} is truncated or damaged: its header claims {claimed:,} bytes, more "
                "than the file holds; copy it again"
            )

    def read(self, box: Box) -> np.ndarray:
        """One frame is mapped at a time, so that memory does not grow with the file."""
        size, frames = math.prod(self.shape[1:]) * self.dtype.itemsize, []
        with (gzip.open if self.zipped else open)(self.path, "rb") as file:
            for index in range(self.shape[0])[box[0]]:
                start = self.offset + index * size
                if self.zipped:
                    frame = self._inflated(file, start, size)
                else:
                    frame = np.memmap(self.path, self.dtype, "r", start, self.shape[1:])
                frames.append(np.array(frame[box[1:]]))
        return np.stack(frames)

    def _inflated(self, file: Any, start: int, size: int) -> np.ndarray:
        try:
            file.seek(start)
            return np.frombuffer(file.read(size), self.dtype).reshape(self.shape[1:])
        except (EOFError, ValueError, zlib.error):
            raise ValueError(f"{self.path} is truncated or damaged; copy it again") from None


@dataclass(frozen=True)
class Stack:
    """A source seen as (views, rows, bins).

    Attributes:
        order: The source's axes that are the views, the rows and the bins.
        views: The source's frames that belong to this stack; all if None.
    """

    source: Source
    order: tuple[int, ...] = (0, 1, 2)
    views: tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        if not 0 < min(self.source.shape) <= max(self.source.shape) <= LONGEST_SIDE:
            raise ValueError(
                f"the data have shape {self.source.shape}, but each side must be 1 to "
                f"{LONGEST_SIDE}; crop or bin them"
            )

    @property
    def shape(self) -> tuple[int, int, int]:
        views, rows, bins = (self.source.shape[axis] for axis in self.order)
        return views if self.views is None else len(self.views), rows, bins

    def turned(self, order: tuple[int, ...]) -> "Stack":
        return replace(self, order=tuple(self.order[axis] for axis in order))

    def read(self, start: int, stop: int) -> np.ndarray:
        """Rows `start` to `stop`, as (views, rows, bins)."""
        box = [slice(None)] * 3
        box[self.order[1]] = slice(start, stop)
        if self.views is not None:
            box[self.order[0]] = slice(self.views[0], self.views[-1] + 1)
        values = self.source.read(tuple(box)).transpose(self.order)
        if self.views is not None:
            values = values[np.array(self.views) - self.views[0]]
        with np.errstate(over="ignore", invalid="ignore"):
            return np.ascontiguousarray(values, np.float32)


def as_three(where: object, shape: tuple[int, ...]) -> tuple[int, ...]:
    """A 2-D array is stored as one frame."""
    if len(shape) not in (2, 3):
        raise ValueError(
            f"{where} has shape {shape}; give (views, rows, bins), or one (views, bins) sinogram"
        )
    return (1,) * (3 - len(shape)) + tuple(map(int, shape))
