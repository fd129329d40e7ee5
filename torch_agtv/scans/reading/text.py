"""Text files in any common encoding, their numbers, and the keys of a scanner's INI file."""

import codecs
import math
import re
from pathlib import Path

_LARGEST_FILE = 2**25
NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.I | re.A)
_TYPOGRAPHY = {0x2212: "-", 0x2013: "-", 0xA0: " ", 0x202F: " "} | dict.fromkeys(
    (0xB0, 0xBA, 0xFEFF, 0x200B, 0x1A)
)


def decode(raw: bytes) -> str:
    """Text in whatever encoding it marks or shows, with typographic signs made plain."""
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif raw.count(0) > len(raw) / 4:
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    else:
        encoding = "utf-8"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
    return text.translate(_TYPOGRAPHY)


def read_text(path: Path, what: str = "angle") -> str:
    if not path.is_file():
        raise FileNotFoundError(f"the {what} file {path} does not exist")
    if path.stat().st_size > _LARGEST_FILE:
        raise ValueError(
            f"{path} is over {_LARGEST_FILE >> 20} MB, too large for a list of {what}s"
        )
    return decode(path.read_bytes())


def number(line: int, cell: str, what: str = "an angle") -> float:
    if not NUMBER.fullmatch(cell) or not math.isfinite(value := float(cell.replace(",", "."))):
        raise ValueError(f"line {line} has {cell[:30]!r} where {what} should be; correct it")
    return value


class Keys:
    """Those of one section of an INI file. Names may have any case, and any spaces."""

    def __init__(self, path: Path, section: str) -> None:
        self.path, self._section, within = path, section, True
        self._values: dict[str, tuple[int, str]] = {}
        for line, content in enumerate(read_text(path, "scan").splitlines(), 1):
            key, equals, value = (part.strip(' \t"') for part in content.partition("="))
            if key.startswith("["):
                within = _plain(key.strip("[] ")) == _plain(section)
            elif equals and within:
                known = self._values.setdefault(_plain(key), (line, value))[1]
                if known != value:
                    raise ValueError(f"{path}: line {line} gives {key} another value; remove one")

    def text(self, key: str, default: str = "") -> str:
        return self._values.get(_plain(key), (0, default))[1]

    def number(self, key: str, default: float | None = None) -> float:
        """Those without a default must be there, and positive."""
        try:
            value = number(*self._values[_plain(key)], key) if self.text(key) else default
        except ValueError as error:
            raise ValueError(f"{self.path}: {error}") from None
        if value is None or (default is None and value <= 0):
            raise ValueError(
                f"{self.path} has no positive {key} in its section {self._section}; add it"
            )
        return value


def _plain(name: str) -> str:
    return "".join(name.lower().split())
