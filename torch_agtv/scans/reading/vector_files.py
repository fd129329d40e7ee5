"""Files of vectors: a line of text for each view, or a .npy array."""

import csv
import re
from pathlib import Path

import numpy as np

from torch_agtv.geometry import faults
from torch_agtv.scans.reading.angle_files import numbers_in
from torch_agtv.scans.reading.text import read_text
from torch_agtv.scans.scan import Scan

_NAMES = "s|src|source|r|ray|dir|direction", "d|det|detector|c|cent(er|re)", "u|bin|col", "v|row"


def load_vectors(path: Path, scan: Scan) -> np.ndarray:
    """(views, 12) or (views, 6), for the scan's views that are there."""
    if path.suffix.lower() == ".npy" and path.is_file():
        vectors = _array(path)
    else:
        text = read_text(path, "vector")
        try:
            vectors = _table(text)
        except (ValueError, csv.Error) as error:
            raise ValueError(f"{path}: {error}") from None
    views = scan.stack.shape[0]
    if scan.places is not None and len(vectors) == scan.places[-1] + 1:
        vectors = vectors[scan.places]
    if len(vectors) != views:
        raise ValueError(
            f"{path} has vectors for {len(vectors)} views, but the scan has {views}; give a line "
            "for each view, in their stored order, without flats and darks"
        )
    return vectors


def _array(path: Path) -> np.ndarray:
    try:
        vectors = np.load(path, mmap_mode="r")
    except (ValueError, EOFError):
        raise ValueError(f"{path} is no array of numbers; write it with numpy.save") from None
    if vectors.shape[1:] in ((4, 3), (3, 2)):
        vectors = vectors.reshape(len(vectors), -1)
    if vectors.shape[1:] not in ((12,), (6,)) or vectors.dtype.kind not in "iuf":
        raise ValueError(
            f"{path} holds {vectors.dtype} of shape {vectors.shape}; each view needs a row of "
            f"{faults.width_of(3)}"
        )
    return np.array(vectors, float)


def _table(text: str) -> np.ndarray:
    lines, heading = numbers_in(text, "a finite number")
    places, rows = zip(*lines, strict=True)
    if (columns := _named(heading)) and all(len(row) == len(heading) for row in rows):
        return np.array(rows)[:, columns]
    counted = [row[0] - rows[0][0] for row in rows] == list(range(len(rows)))
    if counted and {len(row) for row in rows} in ({13}, {7}):  # the first column is an index
        rows = tuple(row[1:] for row in rows)
    width = 6 if len(rows[0]) == len(rows[-1]) == 6 else 12
    for view, (place, row) in enumerate(zip(places, rows, strict=True)):
        if len(row) != width:
            raise ValueError(
                f"line {place} (view {view}) has {len(row)} numbers, but needs "
                f"{faults.width_of(2 + (width == 12))}"
            )
    return np.array(rows)


def _named(heading: list[str]) -> list[int]:
    """The vectors' columns, if the heading names each once, as in "srcX" or "u_z"; else none."""
    words = [re.sub(r"[\W_]", "", re.sub(r"[(\[].*", "", name)).lower() for name in heading]
    for names, axes in ((_NAMES, "xyz"), (_NAMES[:3], "xy")):
        found = [
            [column for column, word in enumerate(words) if re.fullmatch(f"({name}){axis}", word)]
            for name in names
            for axis in axes
        ]
        is_whole = len(axes) == 3 or not any(word.endswith("z") for word in words)
        if is_whole and all(len(each) == 1 for each in found):
            return [each[0] for each in found]
    return []
