"""Gold fiducials, and other small parts that are so dense that they would streak."""

import torch
from torch import Tensor
from torch.nn import functional

from torch_agtv.geometry import Geometry, stacked
from torch_agtv.operators.radon import Radon
from torch_agtv.scans import images

_DENSE = 9.0  # times the contrast of the specimen's particles
_ITERATIONS = 4


def _widened(values: Tensor, reaches: tuple[int, ...]) -> Tensor:
    """The maximum within these distances along each axis."""
    for axis, reach in enumerate(reaches):
        lines = values.movedim(axis, -1)
        widest = functional.max_pool1d(lines.flatten(0, 1), 2 * reach + 1, 1, reach)
        values = widest.view(lines.shape).movedim(-1, axis)
    return values


def dense_parts(
    plane: Geometry, views: Tensor, weights: Tensor, particles: Tensor
) -> tuple[Tensor, Tensor]:
    """The rows that have some, and their slices of a volume that holds them alone.

    `particles` is a first image in units of its contrast. Its streaks are fainter than the bead
    that they come from, so only what is near the local peak counts.
    """
    peaks = particles.amax((1, 2))
    rows = (_widened(peaks[:, None, None], (2,)).flatten() > _DENSE).nonzero()[:, 0]
    image = particles[rows]
    if not len(rows):
        return rows, image
    cores = (image > _DENSE) & (image > 0.5 * _widened(image, (1, 12, 12)))
    room = images.blurred(cores.to(image), (1.3, 1.0, 1.3))
    room = (4 * room).clamp_(max=1).square_() * (room > 0.02)
    radon, weights = Radon(stacked(plane, len(rows))), weights[:, rows]
    # Conjugate gradients on the weighted least squares, within that room.
    residual, volume = views[:, rows], torch.zeros_like(image)
    direction, before = torch.zeros_like(image), image.new_ones(len(rows), 1, 1)
    for _ in range(_ITERATIONS):
        steepest = radon.adjoint(weights * residual)
        size = (room * steepest.square()).sum((1, 2), keepdim=True) + 1e-20
        direction = (room * steepest).addcmul_(size / before, direction)
        effect = radon(direction)
        step = size.flatten() / ((weights * effect.square()).sum((0, 2)) + 1e-12)
        volume.addcmul_(step[:, None, None], direction)
        residual, before = residual - step[:, None] * effect, size
    return rows, volume
