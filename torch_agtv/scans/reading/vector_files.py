"""Files of vectors: a line of text for each view, or a .npy array."""

import csv
from pathlib import Path

import numpy as np

from torch_agtv.geometry import faults
from torch_agtv.scans.reading.angle_files import numbers_in, read_text
from torch_agtv.scans.scan import Scan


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
    lines, _ = numbers_in(text, "a finite number")
    places, rows = zip(*lines, strict=True)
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
