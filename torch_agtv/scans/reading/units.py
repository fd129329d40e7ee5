"""Units of length and of angle, as UDUNITS, ImageJ, OME and EMD spell them."""

import dataclasses
import math
import re
import unicodedata

from torch_agtv.scans.scan import Scan

_PREFIXES = {"": "m", "centi": "cm", "milli": "mm", "micro": "um", "nano": "nm"}
_LENGTHS = (
    {unit: (unit, 1.0) for unit in _PREFIXES.values()}
    | {p + end: (unit, 1.0) for p, unit in _PREFIXES.items() for end in ("meter", "metre")}
    | dict.fromkeys(("μm", "micron", "mum"), ("um", 1.0))
    | dict.fromkeys(("a", "å", "ang", "angstrom", "ångström", "angstroem"), ("A", 1.0))
    | dict.fromkeys(("pm", "picometer", "picometre"), ("A", 0.01))
    | dict.fromkeys(("in", "inch", "inche"), ("mm", 25.4))
)


def _plain(text: str) -> str:
    text = re.sub(r"\\u([0-9a-fA-F]{4})", lambda found: chr(int(found[1], 16)), text)
    return re.sub(r"[\s_\[\]\0]", "", unicodedata.normalize("NFKC", text)).lower().removesuffix("s")


def of_angle(text: str) -> str | None:
    if _plain(text).startswith(("deg", "°", "arcdeg")):
        return "degrees"
    return "radians" if _plain(text).startswith("rad") else None


def with_pixel(scan: Scan, width: float, height: float | None, unit: str, origin: str) -> Scan:
    """The scan as it is, unless the width is a length."""
    if _plain(unit) not in _LENGTHS or not 0 < width < math.inf:
        return scan
    unit, factor = _LENGTHS[_plain(unit)]
    aspect = height / width if height and 1e-3 < height / width < 1e3 else 1.0
    scan = dataclasses.replace(
        scan, pixel_size=width * factor, unit=unit, aspect=aspect if abs(aspect - 1) > 1e-4 else 1.0
    )
    return scan.from_(pixel=origin)
