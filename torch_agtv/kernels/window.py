"""The candidates that a search looks at first."""

import functools
import math
from typing import NamedTuple

import numpy as np


class Window(NamedTuple):
    """Lengths are in pixels."""

    offsets: np.ndarray  # (M, 3): slices, rows and columns, nearest first, without the middle
    squares: np.ndarray  # (M,): their squared lengths
    edge: float  # no pixel outside is nearer


@functools.lru_cache(maxsize=32)
def box(radii: tuple[int, ...], thickness: float = 1.0) -> Window:
    offsets = np.indices([2 * each + 1 for each in radii]).reshape(3, -1).T - radii
    squares = ((offsets * (thickness, 1, 1)) ** 2).sum(1)
    order = np.argsort(squares, kind="stable")[1:]
    return Window(offsets[order], squares[order], min(radii[1:]) + 1)


def reach_of(count: int, thickness: float) -> tuple[int, int, int]:
    """The radii of a box that holds the `count` nearest."""
    reach = math.isqrt(count) + 1
    return math.ceil(reach / thickness), reach, reach


@functools.lru_cache(maxsize=32)
def ball(count: int, thickness: float, size: tuple[int, ...], k: int) -> Window:
    """About the `count` nearest; more, if a corner of the volume would have fewer than `k`."""
    radii = reach_of(count, thickness)
    offsets, squares, _ = box(
        tuple(min(r, n - 1) for r, n in zip(radii, size, strict=True)), thickness
    )
    edge = min(squares[count] if len(squares) > count else math.inf, radii[1] ** 2)
    near = squares < edge
    if (offsets[near] >= 0).all(1).sum() < k:
        return ball(2 * count, thickness, size, k)
    return Window(offsets[near], squares[near], math.sqrt(edge))
