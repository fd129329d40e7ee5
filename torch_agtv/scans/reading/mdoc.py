"""SerialEM's and Thermo Fisher's .mdoc files: their sections, and what they say of the stack."""

import re
from pathlib import Path
from typing import NamedTuple

from torch_agtv.scans.reading.text import number, read_text

AXIS_TITLE = re.compile(r"Tilt axis angle\s*=\s*([+-]?\d{1,3}(?:\.\d+)?)", re.I)
"""SerialEM's, which has IMOD's sign."""
_SAME = 0.2  # degrees; both numbers are rounded

Sections = list[dict[str, tuple[int, str]]]


class Labels(NamedTuple):
    angstroms: float  # a pixel's width, or 0
    size: tuple[int, ...] | None  # the images' width and height
    axis: float | None  # in degrees, with IMOD's sign
    stack: str  # its file's name, or nothing


def sections(text: str) -> Sections:
    """Each tilt's lines and values by lower-case key, in the order of ZValue: that of the stack."""
    found: dict[int, dict[str, tuple[int, str]]] = {}
    place = None
    for line, content in enumerate(text.splitlines(), 1):
        key, _, value = (part.strip(' \t[]"') for part in content.partition("="))
        if content.lstrip().startswith("["):
            place = int(number(line, value)) if key.lower() == "zvalue" else None
            if place in found:
                raise ValueError(f"line {line} repeats ZValue {place}; remove one")
            if place is not None:
                found[place] = {}
        elif place is not None:
            found[place][key.lower()] = line, value
    if not found:
        raise ValueError("it has no [ZValue] sections, so it does not describe a tilt series")
    for place, section in found.items():
        if "tiltangle" not in section:
            raise ValueError(f"ZValue {place} has no TiltAngle; add it")
    return [found[place] for place in sorted(found)]


def _first(text: str, key: str) -> float | None:
    found = re.search(rf"{key}\s*=\s*([+-]?\d{{1,9}}(?:[.,]\d+)?)(?![\w.])", text, re.I)
    return float(found[1].replace(",", ".")) if found else None


def _axis(text: str) -> float | None:
    """Thermo Fisher's title has had three meanings, which its RotationAngle tells apart."""
    if title := AXIS_TITLE.search(text):
        return float(title[1])
    thermo, rotation = _first(text, "TiltAxisAngle"), _first(text, "RotationAngle")
    if thermo is None or rotation is None:
        return None
    meanings = (-(rotation + 90), rotation), (rotation - 90, thermo), (90 - rotation, -thermo)
    fitting = (axis for said, axis in meanings if abs((thermo - said + 180) % 360 - 180) < _SAME)
    return next(fitting, None)


def labels(path: Path) -> Labels:
    text = read_text(path)
    size = re.search(r"ImageSize\s*=\s*(\d{1,9})\s+(\d{1,9})", text, re.I)
    stack = re.search(r"ImageFile[ \t]*=[ \t]*([^\r\n]*)", text, re.I)
    return Labels(
        _first(text, "PixelSpacing") or 0.0,
        tuple(map(int, size.groups())) if size else None,
        _axis(text),
        file_name(stack[1]) if stack else "",
    )


def file_name(written: str) -> str:
    """Without the folders of the machine that wrote it."""
    return re.split(r"[\\/]", written.strip(' \t"'))[-1]
