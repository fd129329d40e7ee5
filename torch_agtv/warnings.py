"""The package's warnings, so that a program can filter them by their kind.

Examples:
    >>> import warnings
    >>> from torch_agtv import ParallelBeam
    >>> from torch_agtv.warnings import GeometryWarning
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     geometry = ParallelBeam(32, range(0, 180, 3))  # degrees, by mistake
    >>> caught[0].category is GeometryWarning
    True
"""

import contextlib
import contextvars
import warnings
from collections.abc import Iterator

__all__ = [
    "AGTVWarning",
    "AlignmentWarning",
    "BadDataWarning",
    "CalibrationWarning",
    "FlatFieldWarning",
    "GeometryWarning",
    "HandednessWarning",
    "MetadataWarning",
    "PerformanceWarning",
    "SettingWarning",
    "SignedDataWarning",
]


class AGTVWarning(UserWarning):
    """The base of all the others."""


class GeometryWarning(AGTVWarning):
    """The angles or the geometry look wrong, or do not cover the image."""


class SignedDataWarning(AGTVWarning):
    """The data are signed, but the image is held non-negative."""


class MetadataWarning(AGTVWarning):
    """A file or its companions are incomplete, or contradict each other."""


class FlatFieldWarning(AGTVWarning):
    """The flat-field correction, or the background's level, is in doubt."""


class BadDataWarning(AGTVWarning):
    """Values were repaired, or frames were left out."""


class AlignmentWarning(AGTVWarning):
    """The centre, the axis tilt, the direction of turning or the views' alignment is in doubt."""


class CalibrationWarning(AGTVWarning):
    """A calibration did not converge, or met something that may be either a flaw or the object."""


class HandednessWarning(AGTVWarning):
    """The volume may be mirrored."""


class SettingWarning(AGTVWarning):
    """An argument or a setting cannot take effect as it was given."""


class PerformanceWarning(AGTVWarning):
    """The result will be right, but late."""


_MUTED: contextvars.ContextVar[tuple[type, ...]] = contextvars.ContextVar("muted", default=())


@contextlib.contextmanager
def muted(kind: type[AGTVWarning] = AGTVWarning) -> Iterator[None]:
    """Holds back what `warn` gives in this thread. Python's own filters are the whole process's."""
    before = _MUTED.set((*_MUTED.get(), kind))
    try:
        yield
    finally:
        _MUTED.reset(before)


def warn(text: str, kind: type[AGTVWarning], stacklevel: int = 3) -> None:
    """`stacklevel` counts from the caller."""
    if not issubclass(kind, _MUTED.get()):
        warnings.warn(text, kind, stacklevel=stacklevel + 1)
