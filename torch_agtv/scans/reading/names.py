"""What the numbers in the names of a series of files say: the order, gaps and angles."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

_NUMBER = re.compile(
    r"(?P<sign>[+-]|(?<![a-z0-9])(?:minus|neg|plus|pos|[mnp]))?(?P<digits>\d+(?:[.,]\d+)?)", re.A
)
_NEGATIVE = ("-", "m", "n", "neg", "minus")
_BEFORE_ANGLE = re.compile(r"(?<![a-z])(tilt|angle|ang|theta|alpha|rot|deg)[ _=\[(]*$")


class Order(NamedTuple):
    """Attributes:
    files: The files' places in the list that was given, in order and without strays.
    numbers: Their running numbers, if they have them.
    degrees: Numbers in their names that may be angles.
    labelled: Whether the names say that those are angles.
    """

    files: list[int]
    numbers: np.ndarray | None = None
    degrees: np.ndarray | None = None
    labelled: bool = False


class _Field(NamedTuple):
    values: np.ndarray
    counts: bool  # whole numbers without signs
    labelled: bool


def pattern(name: str) -> str:
    """The same for all files of a series."""
    return _NUMBER.sub("#", name.lower())


def _field(matches: tuple[re.Match[str], ...]) -> _Field:
    first, signs = matches[0], {each["sign"] for each in matches}
    before, after = first.string[: first.start()], first.string[first.end() :]
    # A mark that every name has is a separator or a word, unless it is a minus behind a separator.
    signed = len(signs) > 1 or (signs == {"-"} and before[-1:] in ("_", "[", "(", "=", "-"))
    parts = [re.split("[.,]", each["digits"][:300]) for each in matches]
    if len({part[0] for part in parts}) == 1 and not signed:  # as in scan7.1 to scan7.180
        parts = [part[-1:] for part in parts]
    values = np.array([float(".".join(part)) for part in parts])
    if signed:
        values = np.where([each["sign"] in _NEGATIVE for each in matches], -values, values) + 0.0
    whole = all(len(part) == 1 for part in parts) and not signed
    running = whole and np.median(np.diff(np.sort(values))) == 1
    in_degrees = bool(re.match(r"[ _]?(deg|°)", after))
    labelled = (
        in_degrees or values.min() < 0 or (bool(_BEFORE_ANGLE.search(before)) and not running)
    )
    return _Field(values, whole and not labelled, labelled)


def order(names: list[str]) -> Order:
    """`names` share a `pattern`."""
    if len(names) < 2:
        return Order([0])
    columns = zip(*(list(_NUMBER.finditer(name.lower())) for name in names), strict=True)
    fields = [each for each in map(_field, columns) if np.ptp(each.values) > 0]
    for each in fields if len(fields) > 1 else ():  # such as one file of the next scan
        ((usual, count),) = Counter(each.values).most_common(1)
        others = [other.values for other in fields if other is not each]
        if count >= 0.9 * len(names) and _distinct(np.stack(others, 1)) < len(names):
            kept = np.flatnonzero(each.values == usual)
            found = order([names[i] for i in kept])
            return found._replace(files=kept[found.files].tolist())
    running = [
        each.values for each in fields if each.counts and _distinct(each.values) == len(names)
    ]
    index = min(running, key=np.ptp, default=None)
    angles = [each for each in fields if not each.counts and 10 <= np.ptp(each.values) <= 7200]
    angle = max(angles, key=lambda each: each.labelled, default=None)
    keys = [each.values for each in fields] if index is None else [index]
    if not keys or _distinct(np.stack(keys, 1)) < len(names):
        raise ValueError(f"files named as {names[0]} repeat a number; keep one file for each view")
    files = np.lexsort(keys[::-1])
    if index is not None and len(files) > 9:  # such as a last file that is numbered 9999
        steps = np.diff(index[files])
        if (steps[:-1] == 1).all() and steps[-1] > len(files):
            files = files[:-1]
    return Order(
        files.tolist(),
        None if index is None else index[files],
        None if angle is None else angle.values[files],
        angle is not None and angle.labelled,
    )


def _distinct(values: np.ndarray) -> int:
    return len(np.unique(values, axis=0))
