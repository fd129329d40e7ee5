"""The candidates of a search window."""

import functools

import numpy as np


@functools.cache
def window_offsets(radius: int) -> np.ndarray:
    """The (row, column) offsets of a square window without its middle, nearest first."""
    offsets = np.indices((2 * radius + 1,) * 2).reshape(2, -1).T - radius
    return offsets[np.argsort((offsets**2).sum(1), kind="stable")[1:]]
