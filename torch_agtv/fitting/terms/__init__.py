"""The flaws that `calibrate` fits, one kind to a file."""

from typing import Any

from torch_agtv import checks
from torch_agtv.fitting.terms.alignment import AxisTilt, Center, DetectorPose, OrbitRow
from torch_agtv.fitting.terms.angles import Angles
from torch_agtv.fitting.terms.background import Background
from torch_agtv.fitting.terms.flicker import Flicker
from torch_agtv.fitting.terms.outliers import Outliers
from torch_agtv.fitting.terms.response import Response
from torch_agtv.fitting.terms.rings import Rings
from torch_agtv.fitting.terms.shifts import Shifts
from torch_agtv.fitting.terms.term import GeometryTerm, SinogramTerm, Term, applied

__all__ = [
    "Angles",
    "AxisTilt",
    "Background",
    "Center",
    "DetectorPose",
    "Flicker",
    "GeometryTerm",
    "OrbitRow",
    "Outliers",
    "Response",
    "Rings",
    "Shifts",
    "SinogramTerm",
    "Term",
    "applied",
]

_GEOMETRY = Angles, OrbitRow, DetectorPose, AxisTilt, Center, Shifts
_SINOGRAM = Rings, Flicker, Background, Response, Outliers
NAMED: dict[str, type[Term]] = {kind.name: kind for kind in (*_GEOMETRY, *_SINOGRAM)}
"""In the order in which they are applied."""


def kinds_of(terms: Any) -> list[type[Term]]:
    """From names, which a text may list with commas, or from classes; all that we have if None."""
    if terms is None:
        return list(NAMED.values())
    if isinstance(terms, str):
        terms = terms.replace(",", " ").split()
    kinds: list[type[Term]] = []
    for each in terms if hasattr(terms, "__iter__") else [terms]:
        if isinstance(each, str):
            checks.one_of("a term", each, NAMED)
            each = NAMED[each]
        if not (isinstance(each, type) and issubclass(each, GeometryTerm | SinogramTerm)):
            raise TypeError(
                f"a term is {each!r}; give a name among {', '.join(NAMED)}, or a subclass of "
                "SinogramTerm or GeometryTerm"
            )
        kinds.append(each)
    if not kinds:
        raise ValueError(f"terms is empty; name some of {', '.join(NAMED)}, or leave it out")
    places = {kind: place for place, kind in enumerate(NAMED.values())}
    return sorted(dict.fromkeys(kinds), key=lambda kind: places.get(kind, -1))
