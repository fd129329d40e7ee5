"""Angle files as people save them: .tlt, .rawtlt, .mdoc, plain text and CSV."""

import csv
import itertools
import re
from collections import Counter
from pathlib import Path

import numpy as np

from torch_agtv.scans.reading import mdoc
from torch_agtv.scans.reading.text import NUMBER, number, read_text
from torch_agtv.scans.scan import Angles

_DECIMAL_COMMA = re.compile(r"[+-]?\d+(,\d+(e[+-]?\d+)?)?", re.I | re.A)
_ANGLE_WORD = re.compile(r"angle|tilt|theta|deg|\brad|alpha|winkel|θ", re.I)
_COUNT_WORD = re.compile(r"index|number|axis|\bno\b|\bid\b", re.I)
_UNIT_WORDS = {
    "radians": r"(?<![a-z])rad(?:ians?)?(?![a-z])",
    "degrees": r"(?<![a-z])deg(?:rees?)?(?![a-z])",
}
_ANY_UNIT = f"(?:{'|'.join(_UNIT_WORDS.values())})"
_FORMER_UNIT = re.compile(
    rf"\b(from|not|was|were|of)( in)? {_ANY_UNIT}|{_ANY_UNIT} ?(to\b|-?>|→|2)", re.I
)
_LABELLED = re.compile(
    r'([^\W\d][^:=,;\t\d"]{0,40}?)"?\s{0,9}[:=]\s{0,40}"?'  # the label
    r'([^\s;|"}]{1,40})( ?(?:deg|rad)\w*(?![\w ]*[:=]))?'  # the value, and its unit
)

Row = tuple[int, list[str]]  # a line's number, and its cells


def load_angles(path: Path) -> Angles:
    text = read_text(path)
    try:
        if path.suffix.lower() == ".mdoc":
            values, title = [number(*each["tiltangle"]) for each in mdoc.sections(text)], ""
        else:
            values, title = _parse_log(text) or parse_table(text)
        return Angles(np.array(values), path.name, _unit(title))
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from None


def _unit(title: str) -> str | None:
    said = [
        u for u, word in _UNIT_WORDS.items() if re.search(word, _FORMER_UNIT.sub("", title), re.I)
    ]
    if len(said) > 1:
        raise ValueError(f"the heading {title.strip()[:60]!r} names two units; keep the right one")
    return said[0] if said else None


def _parse_log(text: str) -> tuple[list[float], str] | None:
    """The angles of a log whose lines label them, as in "Projection: 3  angle: 9.0"."""
    found: dict[tuple[str, str], list[tuple[int, str, str]]] = {}
    lines = [line.split("#")[0][:1000] for line in text.splitlines()]
    for place, line in enumerate(lines, 1):
        for label, value, unit in _LABELLED.findall(line) if _ANGLE_WORD.search(line) else ():
            label = " ".join(label.lower().split()[-2:])
            if _ANGLE_WORD.search(label) and not _COUNT_WORD.search(label):
                kind = re.findall(r"[^\W\d]+", line)[0].lower()  # flats have lines of their own
                found.setdefault((kind, label), []).append((place, value.rstrip(",)"), unit))
    sizes = Counter({key: len({row[1] for row in rows}) for key, rows in found.items()})
    bare = sum(bool(re.fullmatch(r"[\d\s.,;|e+-]*\d[\s,;|]*", line)) for line in lines)
    if not sizes or sizes.most_common(1)[0][1] <= max(bare, 1):
        return None
    (key, most), *others = sizes.most_common(2)
    if others and 2 * others[0][1] > most:
        raise ValueError(f"both {key[1]!r} and {others[0][0][1]!r} could be the angle; keep one")
    cells = [(n, re.sub(r"(?<=\d)(deg|rad)\w*$", "", cell)) for n, cell, _ in found[key]]
    return [number(*cell) for cell in cells], " ".join((key[1], *found[key][0][1:]))


def _delimiter(lines: list[str]) -> str | None:
    """What separates the cells, going by the lines that start like data; None for spaces."""
    data = [line for line in lines if re.match(r"""["'\[\s]*[+-]?[.,]?\d""", line)] or lines
    text = re.sub(r'"[^"]*"', "0", "\n".join(data))
    for mark in ";\t|":
        if mark in text and not (mark == "\t" and re.search(r",\s", text)):
            return mark
    if "," not in text:
        return None
    words = text.split()
    if len(words) < 2 or not all(map(_DECIMAL_COMMA.fullmatch, words)):
        return ","
    if not all("," in word for word in words):
        return None
    title = "".join([line for line in lines if line not in data][-1:]).replace(", ", ",")
    if title.count(",") == 1 and " " not in title and _ANGLE_WORD.search(title):
        return ","
    left, right = zip(*(map(float, word.split(",")) for word in words), strict=True)
    if _is_index(list(left)) and all(a < b for a, b in itertools.pairwise(right)):
        raise ValueError(
            f"{words[-1]!r} could be an index and an angle, or have a decimal comma; add the "
            "header index,angle or write decimal points"
        )
    return None


def _is_index(values: list[float]) -> bool:
    return values[0] in (0, 1) and all(b - a == 1 for a, b in itertools.pairwise(values))


def _cells(line: str, delimiter: str | None) -> list[str]:
    line = line.strip("[] ")
    cells = line.split() if delimiter is None else next(csv.reader([line], delimiter=delimiter), [])
    cells = [re.sub(r"(?<=\d)\s*deg(rees?)?$", "", cell.strip(" \t\"'")) for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _split(text: str) -> tuple[dict[int, str], str, str | None, list[Row]]:
    """The lines with content, the last comment above them, their delimiter, and their cells."""
    lines: dict[int, str] = {}
    remark = ""
    for place, line in enumerate(text.splitlines(), 1):
        content, *comment = re.split(r"#|^\s*(?:%|//|```|sep=)", line, maxsplit=1)
        if content.strip(' \t,;|"\0'):
            lines[place] = content.rstrip("\0")
        elif comment and not lines:
            remark = comment[0]
    delimiter = _delimiter(list(lines.values()))
    rows = [(place, _cells(line, delimiter)) for place, line in lines.items()]
    return lines, remark, delimiter, [row for row in rows if row[1]]


def numbers_in(text: str, what: str) -> tuple[list[tuple[int, list[float]]], list[str]]:
    """Each line's numbers, and the cells of the heading above them."""
    _, remark, delimiter, rows = _split(text)
    first = next((i for i, row in enumerate(rows) if 2 * sum(_kinds(row)) > len(row[1])), None)
    if first is None:
        raise ValueError("it holds no lines of numbers")
    found = [(n, [number(n, cell, what) for cell in cells if cell]) for n, cells in rows[first:]]
    return found, rows[first - 1][1] if first else _cells(remark, delimiter)


def parse_table(text: str) -> tuple[list[float], str]:
    """The angles in a list or a table, and the heading above them."""
    lines, remark, delimiter, rows = _split(text)
    headed = delimiter is not None and all(delimiter in lines[place] for place, _ in rows)
    first = next((i for i, row in enumerate(rows) if all(_kinds(row))), len(rows))
    if not headed and first and len(rows) > first + 2:  # the empty cells may have no delimiters
        heading = re.split(r"[,;\t]", lines[rows[first - 1][0]])
        counted = all(len(cells) == 1 for _, cells in rows[first:]) and _COUNT_WORD.search(
            heading[0]
        )
        if len(heading) > 1 and counted and _is_index(_column(rows[first:], 0)):
            raise ValueError(f"only the column {heading[0]!r} has values; fill in the angles")
    for i, (_, names) in enumerate([(0, _cells(remark, delimiter)), *rows[:first]]):
        if (table := _named_column(names, rows[i:], headed)) is not None:
            return table
    if first == len(rows):
        raise ValueError("it holds no angles; write one number on each line, or a header 'angle'")
    return _unnamed(rows[first:]), " ".join(rows[first - 1][1]) if first else remark


def _kinds(row: Row) -> list[bool]:
    """Which of the cells that are not empty hold numbers."""
    return [bool(NUMBER.fullmatch(cell)) for cell in row[1] if cell]


def _column(rows: list[Row], index: int) -> list[float]:
    return [number(line, cells[index] if index < len(cells) else "") for line, cells in rows]


def _named_column(
    names: list[str], rows: list[Row], headed: bool
) -> tuple[list[float], str] | None:
    """The angles, if `names` heads the columns of `rows` and says which one holds them.

    `headed` rows have a delimiter, so that `names` is a header and not a title.
    """
    named = [
        i
        for i, name in enumerate(names)
        if _ANGLE_WORD.search(name) and not _COUNT_WORD.search(name)
    ]
    if len(names) < 2 or len(named) != 1 or len(rows) < 2:
        return None
    if 2 * sum(len(cells) == len(names) for _, cells in rows) <= len(rows):
        if headed and all(len(cells) <= named[0] for _, cells in rows):
            raise ValueError(f"the column {names[named[0]]!r} is empty; fill in the angles")
        return None
    title = names[named[0]]
    if not any(_kinds(rows[0])):  # a row of units
        title, rows = " ".join(rows[0][1][named[0] :][:1]) + " " + title, rows[1:]
    if re.match(r"(total|sum|mean|average)\b", rows[-1][1][0], re.I):
        raise ValueError(f"line {rows[-1][0]} is a summary, not a view; remove it")
    return _column(rows, named[0]), title


def _unnamed(rows: list[Row]) -> list[float]:
    pairs = len(rows) > 2 and all(len(cells) == 2 and cells[0] for _, cells in rows)
    if pairs and _is_index(_column(rows, 0)):
        return _column(rows, 1)
    values = [number(line, cell) for line, cells in rows for cell in cells if cell]
    steps = np.diff(values)
    one_column = all(sum(map(bool, cells)) == 1 for _, cells in rows)
    if len(rows) == 1 or one_column or (steps > 0).all() or (steps < 0).all():
        return values
    line, cells = max(rows, key=lambda row: len(row[1]))
    raise ValueError(
        f"line {line} has {len(cells)} columns, and no header says which holds the angles; name "
        "it 'angle', or keep it alone"
    )
