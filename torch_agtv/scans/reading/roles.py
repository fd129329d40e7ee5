"""Tells flats and darks by their names, in folders and in HDF5 files."""

import re
from collections.abc import Sequence

import numpy as np

from torch_agtv.scans.stack import Joined, Source

_ROLES = {
    "darks": re.compile(r"dark[a-z]*|df|di|dk"),
    "flats": re.compile(
        r"(flat|white|openbeam)[a-z]*|obs?|ref([a-z]{0,2}|hst|erences?)|ff|io|bkg|backgrounds?"
    ),
}
_TIMES = {-1: r"before|pre|start|begin|initial", 1: r"after|post|end|final"}


def words(name: str) -> set[str]:
    name = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", name).lower()
    return set(re.findall(r"[a-z]+", re.sub(r"open[ _-]beam", "openbeam", name)))


def role_of(name: str, views: str = "") -> str:
    """ "flats", "darks" or "views", going by the words that the name of the `views` lacks."""
    own = words(name) - words(views)
    return next((role for role, form in _ROLES.items() if any(map(form.fullmatch, own))), "views")


def _time(name: str) -> int:
    return sum(
        time for time, form in _TIMES.items() if re.search(rf"({form})(?![a-z])", name, re.I)
    )


def in_time(named: Sequence[tuple[str, Source]], views: int) -> tuple[Source, np.ndarray | None]:
    """Several sets of frames as one, and how many views precede each frame if the names say."""
    named = sorted(named, key=lambda each: _time(each[0]))
    sources, late = (
        [each for _, each in named],
        [_time(name) > _time(named[0][0]) for name, _ in named],
    )
    if len(sources) == 1:
        return sources[0], None
    if len({each.shape[1:] for each in sources}) > 1:
        raise ValueError(f"{' and '.join(name for name, _ in named)} differ in size; keep one")
    places = np.repeat(np.multiply(late, views), [each.shape[0] for each in sources])
    return Joined(tuple(sources)), places if len(set(map(_time, dict(named)))) == 2 else None
