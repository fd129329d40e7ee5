"""Keeps the object in place while the geometry is fitted.

On a half turn, most of what a wrong centre or axis tilt does is to move the object. A fit that had
to move the image along would crawl, so the scanner is moved back, as a rigid whole.
"""

import numpy as np
import torch
from torch import Tensor

from torch_agtv.fitting.terms.term import View, turned
from torch_agtv.geometry import VectorGeometry

_STEP = 1e-3  # voxels or degrees


class Steadying:
    def __init__(self, geometry: VectorGeometry) -> None:
        self._geometry, self._axes = geometry, len(geometry.image_size)
        self._points = geometry.corners() / 3 * [1, 1, self._axes - 2]
        self._nominal = self._landings(nominal := geometry.vectors())
        self._freedoms = [0, 1, 5] if self._axes == 2 else list(range(6))
        steps = _STEP * np.eye(6)[self._freedoms]
        slopes = [(self._landings(self.moved(nominal, each)) - self._nominal) for each in steps]
        self._inverse = np.linalg.pinv(np.stack(slopes, 1) / _STEP, 1e-4)

    def _landings(self, vectors: Tensor) -> np.ndarray:
        return np.ravel(self._geometry.at(vectors.numpy()).landing.of(self._points)[:2])

    def motion(self, vectors: Tensor) -> np.ndarray:
        """The shift and the turn after which these vectors see the object where it was."""
        motion = np.zeros(6)
        motion[self._freedoms] = self._inverse @ (self._nominal - self._landings(vectors))
        return motion

    def moved(self, vectors: Tensor, motion: np.ndarray) -> Tensor:
        shift, turn = torch.from_numpy(motion).split(3)
        shift = shift * self._geometry.pixel_size
        view = View(*(turned(each, turn, turn.norm()) for each in View.of(vectors)))
        source = view.source + shift * (self._geometry.beam == "cone")
        return view._replace(source=source, centre=view.centre + shift).vectors(self._axes)
