"""Where each view belongs, in IMOD's terms."""

import math
from typing import NamedTuple

import numpy as np

from torch_agtv.scans import images


class Match(NamedTuple):
    """An alignment with one axis for all views.

    Attributes:
        shifts: (views, 2), along the bins and the rows, to apply before the views are turned.
        axis: In degrees anticlockwise from the vertical, where row 0 is drawn lowest.
        scores: Each view's correlation with what the others predict of it.
        axis_error: The axis's standard error; infinite if it has not been measured.
    """

    shifts: np.ndarray
    axis: float
    scores: np.ndarray
    axis_error: float = math.inf

    @classmethod
    def unshifted(cls, views: int, axis: float) -> "Match":
        return cls(np.zeros((views, 2)), axis, np.zeros(views))

    @property
    def transforms(self) -> np.ndarray:
        """(views, 2, 3): each is (A | D) of an .xf row."""
        turn = images.rotation(self.axis)
        matrices = np.broadcast_to(turn, (len(self.shifts), 2, 2))
        return np.concatenate([matrices, (self.shifts @ turn.T)[..., None]], 2)

    def scaled(self, factor: float) -> "Match":
        return self._replace(shifts=self.shifts * factor)

    def moving(self, upright: np.ndarray) -> "Match":
        """With further shifts, which are those of the turned views."""
        return self._replace(shifts=self.shifts + upright @ images.rotation(self.axis))


def in_place(shifts: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Shifts of the turned views, less the part that only moves the volume."""
    waves = np.stack([np.cos(angles), np.sin(angles)], 1)
    across = waves @ np.linalg.lstsq(waves, shifts[:, 0], rcond=None)[0]
    return np.stack([shifts[:, 0] - across, shifts[:, 1] - shifts[:, 1].mean()], 1)
