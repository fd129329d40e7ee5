"""Files of one view each, or of a few: TIFF, MRC or PNG."""

import dataclasses
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from torch_agtv.scans.reading import mrc, png, tiff
from torch_agtv.scans.scan import Scan
from torch_agtv.scans.stack import Joined, Source

KINDS = {"TIFF": tiff, "MRC": mrc, "PNG": png}


def kind_of(path: Path) -> str | None:
    """None for other files, and for hidden ones."""
    fitting = (kind for kind, reader in KINDS.items() if path.suffix.lower() in reader.SUFFIXES)
    return None if path.name[0] == "." else next(fitting, None)


def source(path: Path) -> Source:
    kind = kind_of(path) or "TIFF"
    return tiff.source(path) if kind == "TIFF" else KINDS[kind].read(path).stack.source


def joined(paths: Sequence[Path]) -> Joined:
    parts = tuple(map(source, paths))
    ((usual, _),) = Counter(part.shape[1:] for part in parts).most_common(1)
    for path, part in zip(paths, parts, strict=True):
        if part.shape[1:] != usual:
            raise ValueError(
                f"{path} has shape {part.shape[1:]}, and the other files {usual}; remove it"
            )
    return Joined(parts, is_of_files=True)


def as_scan(views: Joined, first: Path, files: Sequence[Path]) -> Scan:
    """With what the header of the `first` file says of them all."""
    kind = kind_of(first) or "TIFF"
    scan = KINDS[kind].read(first)
    return dataclasses.replace(
        scan,
        stack=dataclasses.replace(scan.stack, source=views),
        files=tuple(files),
        format=f"a folder of {kind} files",
        own_angles=None,
    )
