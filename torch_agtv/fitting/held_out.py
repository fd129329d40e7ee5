"""Which views are held out, for everything that cross-validates."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike


class Fold(NamedTuple):
    """Both are indices of views, in rising order."""

    kept: np.ndarray
    held_out: np.ndarray


def fold(places: ArrayLike, period: int, first: int) -> Fold:
    """Hold out one of every `period` views, in the order of their `places`, such as angles."""
    is_held_out = np.argsort(places, kind="stable").argsort() % period == first
    return Fold(np.flatnonzero(~is_held_out), np.flatnonzero(is_held_out))
