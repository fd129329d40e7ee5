"""The views that an .mdoc file describes: its stack, or a file for each tilt."""

import dataclasses
from pathlib import Path

from torch_agtv.scans.reading import image_files, mdoc, mrc
from torch_agtv.scans.reading.angle_files import load_angles
from torch_agtv.scans.reading.text import read_text
from torch_agtv.scans.scan import Scan


def stack_of(path: Path) -> Path | None:
    """Stacks are renamed with their .mdoc, so its own name comes before the one in it."""
    nearby = {each.name.lower(): each for each in path.parent.iterdir() if each.is_file()}
    names = path.stem, *(path.stem + end for end in mrc.SUFFIXES[:3]), mdoc.labels(path).stack
    found = (nearby.get(name.lower()) for name in names)
    return next((each for each in found if each and image_files.kind_of(each)), None)


def read_tilts(path: Path) -> Scan:
    """From the files that its SubFramePath lines name, beside it or one folder down."""
    angles, sections = load_angles(path), mdoc.sections(read_text(path))
    folders = [path.parent, *sorted(filter(Path.is_dir, path.parent.iterdir()))]
    images = [each for folder in folders for each in _images(folder)]
    stems = [Path(mdoc.file_name(each.get("subframepath", (0, ""))[1])).stem for each in sections]
    if not all(stems):
        raise FileNotFoundError(f"there is no stack {path.stem} beside {path}; put it there")
    paths = [_image_of(stem, images, path) for stem in stems]
    scan = image_files.as_scan(image_files.joined(paths), paths[0], (path, *paths))
    return dataclasses.replace(scan, own_angles=angles)


def _images(folder: Path) -> list[Path]:
    try:
        return sorted(filter(image_files.kind_of, folder.iterdir()))
    except PermissionError:
        return []


def _image_of(stem: str, images: list[Path], path: Path) -> Path:
    """Motion correction keeps a movie's name, or adds to it."""
    named = [each for each in images if each.stem == stem or each.stem.startswith(f"{stem}_")]
    single = [each for each in named if image_files.source(each).shape[0] == 1]
    exact = [each for each in single if each.stem == stem] or single
    if len(exact) == 1:
        return exact[0]
    if exact:
        raise ValueError(
            f"both {exact[0]} and {exact[1]} could be a tilt of {path.name}; keep one set of them"
        )
    if named:
        raise ValueError(f"{named[0]} is a movie; correct its motion and sum its frames first")
    raise FileNotFoundError(
        f"there is neither a stack {path.stem} nor an image {stem} beside {path}; put them there"
    )
