"""The candidates that a search looks at first."""

import functools
import math
from typing import NamedTuple

import numpy as np

LARGEST = 1e9
"""Of a feature. A search marks the image's outside by a huge value, which none may rival."""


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


def ball_sizes(least: int, k: int) -> list[int]:
    """The sizes to try for a ball, until a corner of the volume has `k` candidates in it.

    The last is enough: a corner sees an eighth of a ball, less the ties at its edge.
    """
    sizes = [least]
    while sizes[-1] < 10 * k:
        sizes.append(2 * sizes[-1])
    return sizes


@functools.lru_cache(maxsize=32)
def ball(least: int, thickness: float, size: tuple[int, ...], k: int) -> Window:
    """About the `least` nearest; more, if a corner of the volume would have fewer than `k`."""
    radii = reach_of(least, thickness)
    offsets, squares, _ = box(
        tuple(min(r, n - 1) for r, n in zip(radii, size, strict=True)), thickness
    )
    edge = min(squares[least] if len(squares) > least else math.inf, radii[1] ** 2)
    near = squares < edge
    if (offsets[near] >= 0).all(1).sum() < k:
        return ball(2 * least, thickness, size, k)
    return Window(offsets[near], squares[near], math.sqrt(edge))
