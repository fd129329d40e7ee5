"""The image's prior during a calibration: total variation, by iteratively reweighted squares.

It is concave, so it spares the strong edges, which are what locates a view. Values are in units of
the contrast. The constants were tuned on CT slices, bone and phantoms with simulated flaws.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

_STRENGTH = 4.0
_EDGE = 0.2  # larger steps cost ever less, so that edges keep their height
_FLATS_IN_AN_EDGE = 2.5  # at least
_FIRST_FLAT, _LAST_FLAT = 0.2, 0.02  # smaller steps count as flat; it halves in each round
_RIDGE = 1e-6  # for pixels that no ray sees


class Prior(NamedTuple):
    """A quadratic penalty on the image: on its steps along each axis, and on its values."""

    steps: Sequence[Tensor]
    values: Tensor

    @classmethod
    def about(cls, image: Tensor, rounds: int, has_air: bool) -> Self:
        """With `has_air`, values near zero are drawn to it, which fixes the views' levels."""
        flat = max(_LAST_FLAT, _FIRST_FLAT * 0.5**rounds)
        edge = max(_EDGE, _FLATS_IN_AN_EDGE * flat)
        squares = [image.diff(dim=axis).square() for axis in range(image.ndim)]
        around = _onto_pixels(torch.zeros_like(image), squares) / 2
        steps = []
        for axis, own in enumerate(squares):
            both = sum(around.narrow(axis, start, own.shape[axis]) for start in (0, 1))
            size = (both / 4 + own / 2 + flat**2).sqrt()
            steps.append(_STRENGTH / size / (1 + (size / edge).square()))
        air = _STRENGTH / flat / (1 + (image.relu() / flat).square()).square()
        return cls(steps, air * has_air + _RIDGE)

    def __call__(self, images: Tensor) -> Tensor:
        """Its gradient."""
        pull = self.values * images
        for axis, weights in enumerate(self.steps, -len(self.steps)):
            flow, count = images.diff(dim=axis).mul_(weights), images.shape[axis] - 1
            pull.narrow(axis, 1, count).add_(flow)
            pull.narrow(axis, 0, count).sub_(flow)
        return pull

    def diagonal(self) -> Tensor:
        return _onto_pixels(self.values.clone(), self.steps)


def _onto_pixels(image: Tensor, steps: Sequence[Tensor]) -> Tensor:
    """Adds each step's value to both of its ends."""
    for axis, values in enumerate(steps):
        for start in (0, 1):
            image.narrow(axis, start, values.shape[axis]).add_(values)
    return image
