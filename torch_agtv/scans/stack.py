"""Lazy stacks of images. A source holds paths, not handles, so that it can travel to a worker."""

import bisect
import functools
import itertools
from dataclasses import dataclass, replace
from typing import Protocol, TypeVar

import numpy as np

LONGEST_SIDE = 2**17
"""No dimension of an input may be longer."""

Box = tuple[slice, ...]
Place = TypeVar("Place", int, float)


class Source(Protocol):
    @property
    def shape(self) -> tuple[int, ...]:
        """Three lengths, in the order of storage; or four, until a channel is `Picked`."""

    @property
    def grain(self) -> tuple[int, ...] | None:
        """The shape of the pieces that are inflated whole; None if nothing is compressed."""

    def read(self, box: Box) -> np.ndarray: ...


@dataclass(frozen=True, eq=False)
class ArraySource:
    array: np.ndarray
    grain = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    def read(self, box: Box) -> np.ndarray:
        return self.array[box]


@dataclass(frozen=True, eq=False)
class Joined:
    """Sources whose frames follow each other. Those of files take a list of rows, too."""

    parts: tuple[Source, ...]
    is_of_files: bool = False

    @functools.cached_property
    def _starts(self) -> list[int]:
        return [0, *itertools.accumulate(part.shape[0] for part in self.parts)]

    @property
    def shape(self) -> tuple[int, ...]:
        return self._starts[-1], *self.parts[0].shape[1:]

    @functools.cached_property
    def grain(self) -> tuple[int, ...] | None:
        return max((part.grain for part in self.parts if part.grain), default=None)

    def read(self, box: Box) -> np.ndarray:
        (start, stop, _), starts = box[0].indices(self.shape[0]), self._starts
        some = range(bisect.bisect_right(starts, start) - 1, bisect.bisect_left(starts, stop))
        boxes = ((slice(max(start - starts[i], 0), stop - starts[i]), *box[1:]) for i in some)
        return np.concatenate([self.parts[i].read(b) for i, b in zip(some, boxes, strict=True)])


@dataclass(frozen=True, eq=False)
class Picked:
    """One channel of a source that has them along `axis`. A reader leaves `index` open."""

    source: Source
    axis: int = 0
    index: int | None = None

    def _without(self, sides: tuple[int, ...]) -> tuple[int, ...]:
        return (1, *sides[: self.axis], *sides[self.axis + 1 :])[-3:]

    @property
    def shape(self) -> tuple[int, ...]:
        return self._without(self.source.shape)

    @property
    def grain(self) -> tuple[int, ...] | None:
        return self.source.grain and self._without(self.source.grain)

    def read(self, box: Box) -> np.ndarray:
        if self.index is None:
            raise ValueError(
                f"a file has shape {self.source.shape}, where one stack is needed; only a 4-D "
                "input, with --channels, and its flats and darks may have four axes"
            )
        whole = list(box[4 - len(self.source.shape) :])
        whole.insert(self.axis, slice(self.index, self.index + 1))
        values = self.source.read(tuple(whole))
        return values.reshape(self._without(values.shape))


def picked(source: Source, axis: int, index: int) -> Source:
    found = Picked(source, axis, index)
    return ArraySource(found.read((slice(None),) * 3)) if isinstance(source, ArraySource) else found


@dataclass(frozen=True, eq=False)
class Mean:
    """Of sources of one shape."""

    parts: tuple[Source, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.parts[0].shape

    @property
    def grain(self) -> tuple[int, ...] | None:
        return max((part.grain for part in self.parts if part.grain), default=None)

    def read(self, box: Box) -> np.ndarray:
        values = (part.read(box).astype(np.float32) for part in self.parts)
        return functools.reduce(np.add, values) / len(self.parts)


@dataclass(frozen=True)
class Stack:
    """A source seen as (views, rows, bins).

    Attributes:
        order: The source's axes that are the views, the rows and the bins.
        views: The source's frames that belong to this stack; all if None.
        flipped: The source's axes that are read from their far end.
        bins: Those that are read, counted after flipping; all if None.
    """

    source: Source
    order: tuple[int, ...] = (0, 1, 2)
    views: tuple[int, ...] | None = None
    flipped: frozenset[int] = frozenset()
    bins: range | None = None

    def __post_init__(self) -> None:
        if not 0 < min(self.source.shape) <= max(self.source.shape) <= LONGEST_SIDE:
            raise ValueError(
                f"the data have shape {self.source.shape}, but each side must be 1 to "
                f"{LONGEST_SIDE}; crop or bin them"
            )

    @property
    def shape(self) -> tuple[int, int, int]:
        views, rows, bins = (self.source.shape[axis] for axis in self.order)
        return len(self.views or range(views)), rows, len(self.bins or range(bins))

    @classmethod
    def of(cls, source: Source, order: tuple[int, ...] = (0, 1, 2)) -> "Stack":
        """A source of four axes has channels, which are taken to come first."""
        return cls(Picked(source) if len(source.shape) == 4 else source, order)

    def is_stored_like(self, other: "Stack") -> bool:
        return (
            self.source.shape == other.source.shape and replace(self, source=other.source) == other
        )

    def turned(self, order: tuple[int, ...]) -> "Stack":
        return replace(self, order=tuple(self.order[axis] for axis in order))

    def upside_down(self) -> "Stack":
        return replace(self, flipped=self.flipped ^ {self.order[1]})

    def left_to_right(self) -> "Stack":
        return replace(self, flipped=self.flipped ^ {self.order[2]})

    def only(self, wanted: np.ndarray) -> "Stack":
        """The views for which `wanted` is true."""
        frames = np.arange(self.shape[0]) if self.views is None else np.array(self.views)
        return replace(self, views=tuple(frames[wanted].tolist()))

    def columns(self, start: int, stop: int) -> "Stack":
        """Only these of the stored bins."""
        first, last = sorted(self._from_the_end(2, each) for each in (start, stop - 1))
        return replace(self, bins=range(first, last + 1))

    def _from_the_end(self, axis: int, place: Place) -> Place:
        stored = self.order[axis]
        return self.source.shape[stored] - 1 - place if stored in self.flipped else place

    def stored_row(self, row: Place) -> Place:
        """It is its own inverse."""
        return self._from_the_end(1, row)

    def stored_bin(self, place: Place) -> Place:
        return self._from_the_end(2, place + (self.bins.start if self.bins else 0))

    def bin_of(self, stored: float) -> float:
        return self._from_the_end(2, stored) - (self.bins.start if self.bins else 0)

    def read(self, start: int, stop: int) -> np.ndarray:
        """Rows `start` to `stop`, as (views, rows, bins)."""
        box, parts = [slice(None)] * 3, []
        first, last = sorted(map(self.stored_row, (start, min(stop, self.shape[1]) - 1)))
        box[self.order[1]] = slice(first, last + 1)
        first, last = sorted(map(self.stored_bin, (0, self.shape[2] - 1)))
        box[self.order[2]] = slice(first, last + 1)
        for run in self._runs():
            box[self.order[0]] = run
            part = np.flip(self.source.read(tuple(box)), tuple(self.flipped))
            parts.append(part.transpose(self.order))
        with np.errstate(over="ignore", invalid="ignore"):
            return np.ascontiguousarray(np.concatenate(parts, dtype=np.float32))

    def _runs(self) -> list[slice]:
        if self.views is None:
            return [slice(None)]
        groups = itertools.groupby(enumerate(self.views), lambda pair: pair[1] - pair[0])
        runs = [[frame for _, frame in group] for _, group in groups]
        return [slice(run[0], run[-1] + 1) for run in runs]


def check_real(where: object, dtype: np.dtype) -> None:
    if dtype.kind not in "iufb":
        raise ValueError(f"{where} holds {dtype} values; projections must be real numbers")


def stored_shape(where: object, shape: tuple[int, ...]) -> tuple[int, ...]:
    """Three lengths, or four with channels. A 2-D array is stored as one frame."""
    if len(shape) not in (2, 3, 4):
        raise ValueError(
            f"{where} has shape {shape}; give (views, rows, bins), one (views, bins) sinogram, or "
            "(channels, views, rows, bins)"
        )
    return (1,) * (3 - len(shape)) + tuple(map(int, shape))
