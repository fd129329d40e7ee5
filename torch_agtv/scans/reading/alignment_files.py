"""IMOD's .xf and AreTomo's .aln files."""

import contextlib
import csv
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torch_agtv.scans.images import rotation
from torch_agtv.scans.reading.angle_files import load_angles, numbers_in
from torch_agtv.scans.reading.text import read_text
from torch_agtv.scans.stack import LONGEST_SIDE


class AlignmentFile(NamedTuple):
    """Attributes:
    transforms: (rows, 2, 3), each the (A | D) of p' = A (p - c) + D + c', on (column, row).
    sections: Each row's place in the stack, as the file counts; an .xf has none.
    darks: The sections that the file calls dark.
    size: The bins, rows and views of the stack that it was made for.
    """

    transforms: np.ndarray
    degrees: np.ndarray | None = None
    sections: np.ndarray | None = None
    darks: tuple[int, ...] = ()
    size: tuple[int, ...] | None = None
    notes: tuple[str, ...] = ()


def load_alignment(path: Path) -> AlignmentFile:
    suffix = path.suffix.lower()
    if suffix == ".prexf":
        raise ValueError(f"{path} links each view to the one before; chain them by IMOD's xftoxg")
    text = read_text(path, "alignment")
    try:
        found = _aln(text) if suffix == ".aln" else _xf(text)
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from None
    return found._replace(notes=(*found.notes, *_tilts_about_x(path.with_suffix(".xtilt"))))


def _tilts_about_x(path: Path) -> list[str]:
    """They are never applied, so a file that cannot be read does no harm."""
    with contextlib.suppress(OSError, ValueError):
        if load_angles(path).values.any():
            return [
                f"the tilts about x in {path.name} are not applied, so the specimen stays pitched"
            ]
    return []


def _table(rows: list[tuple[int, list[float]]], names: str) -> np.ndarray:
    for line, values in rows:
        if len(values) != len(names.split()):
            raise ValueError(f"line {line} has {len(values)} numbers, but must be {names}")
    return np.array([values for _, values in rows])


def _xf(text: str) -> AlignmentFile:
    rows = numbers_in(text, "a number")[0]
    table = _table(rows, "A11 A12 A21 A22 DX DY")
    matrices = table[:, :4].reshape(-1, 2, 2)
    stretches = np.linalg.svd(matrices, compute_uv=False)
    if (odd := (np.abs(stretches - 1.1).max(1) > 0.4) | (np.linalg.det(matrices) < 0)).any():
        raise ValueError(
            f"line {rows[odd.argmax()][0]} is far from a rotation; the columns must be A11 A12 "
            "A21 A22 DX DY, between views of one pixel size"
        )
    return AlignmentFile(np.concatenate([matrices, table[:, 4:, None]], 2))


def _aln(text: str) -> AlignmentFile:
    whole, *local = re.split(r"#\s*Local\s+Alignment", text, maxsplit=1, flags=re.I)
    table = _table(
        numbers_in(whole, "a number")[0], "SEC ROT GMAG TX TY SMEAN SFIT SCALE BASE TILT"
    )
    sections = table[:, 0].clip(-1, LONGEST_SIDE).astype(int)
    if (sections != table[:, 0]).any() or len(set(sections)) < len(table) or sections.min() < 0:
        raise ValueError("its SEC column must name each section once, by a whole number")
    size = re.search(r"RawSize\W+([1-9]\d{0,6})\W+([1-9]\d{0,6})\W+([1-9]\d{0,6})", text, re.I)
    if size is None:
        raise ValueError("it has no line '# RawSize = columns rows views'; add it")
    if (odd := np.abs(table[:, 1]) > 720).any():
        raise ValueError(
            f"section {sections[odd][0]} has the ROT {table[odd][0, 1]:g}; align again"
        )
    matrices = np.array([rotation(each) for each in table[:, 1]])
    patches = "local alignment of patches is not applied, only each view's shift and rotation"
    return AlignmentFile(
        np.concatenate([matrices, -matrices @ table[:, 3:5, None]], 2),
        table[:, 9],
        sections,
        tuple(map(int, re.findall(r"DarkFrame\W+\d+\W+(\d{1,7})", text, re.I))),
        tuple(map(int, size.groups())),
        (f"the file's {patches}",) * bool(local and re.search(r"\d", local[0])),
    )


def as_xf(transforms: np.ndarray) -> str:
    return "".join(
        f"{a:12.7f}{b:12.7f}{c:12.7f}{d:12.7f}{x:12.3f}{y:12.3f}\n"
        for (a, b, x), (c, d, y) in transforms + 0.0
    )
