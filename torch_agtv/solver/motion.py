"""Finds the motion between frames, and shows the solver the frames as if they stood still.

The penalties then compare each pixel with the place to which it has moved in the other frames.
Like the choice of neighbours, the motion has no gradient.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_agtv.operators.warp import Warp, resampled
from torch_agtv.solver.channels import pooled
from torch_agtv.solver.system import System

_COARSEST, _THINNEST = 32, 8  # sides, in pixels, below which the pyramid does not halve
_BLUR = 1.0  # in a level's pixels
_CELL = 3  # the flow has one value for so many pixels along each axis; a rougher one folds
_STEPS = 4  # on each level; as many invert the flow
_DAMPING = 0.02  # of the mean squared slope, so that flat regions follow their surroundings
_MINOR_MODE = 0.1  # of the strongest mode of motion; a weaker one is mostly noise
_SHORTFALL = 1.15  # the first solve draws the frames together, so their motion seems smaller
# Aligning leaves 7 to 57% of how simulated frames differ, and over 65% for energies and stains.
_LEFT_OF_DIFFERENCES = (0.6, 0.7)
_LEFT_OF_SLOPES = (0.17, 0.27)  # unlike objects can be bent toward each other, but stay unlike
_MOST_SHARE = 0.7  # the two solves err differently, so their mean beats either
_STRAIN = 0.1  # where the object is stretched by this much, the flow is trusted half as much
_TINY = 1e-12


class Motion(NamedTuple):
    """Attributes:
    stilled: From each frame to the frames' mean pose.
    moved: Its inverse.
    share: For each pixel, how much the solve of the stilled frames counts.
    """

    stilled: Warp
    moved: Warp
    share: Tensor


class Moving(System):
    """A scan of moving frames, as an operator on the stilled ones."""

    def __init__(self, scan: System, motion: Motion) -> None:
        vars(self).update(vars(scan))
        self._scan, self._motion = scan, motion
        self.crowding = motion.moved.adjoint(torch.ones_like(motion.share)).clamp(min=1)

    def project(self, image: Tensor) -> Tensor:
        return self._scan.project(self._motion.moved(image))

    def backproject(self, data: Tensor) -> Tensor:
        return self._motion.moved.adjoint(self._scan.backproject(data))

    def fbp(self, data: Tensor, filter: str = "ramp") -> Tensor:
        return self._motion.stilled(self._scan.fbp(data, filter))

    def preconditioner(self) -> Tensor:
        return self._scan.preconditioner()


def motion_of(frames: Tensor, count: int) -> Motion | None:
    """None unless motion explains how the `count` channels of some object differ."""
    size = frames.shape[1:]
    frames = frames / (_mean(frames.abs()) + _TINY)  # channels have units of their own
    flow = frames.new_zeros(len(frames), len(size), *[1] * len(size))
    for level in reversed(range(1 + max(0, math.ceil(math.log2(max(size) / _COARSEST))))):
        sides = [min(side, max(math.ceil(side / 2**level), _THINNEST)) for side in size]
        images = resampled(frames, sides, _BLUR)
        flow = _refined(flow, images, count)
    aligned = Warp.by(_in_pixels(flow, size))(images)
    before, left = (_slope_energy(v - pooled(v, count), count) for v in (images, aligned))
    moves = _below(left / before, *_LEFT_OF_DIFFERENCES)
    moves = moves * _below(left / _slope_energy(images, count), *_LEFT_OF_SLOPES)
    if not moves.any():
        return None
    flow = _in_pixels(_main_modes(flow, count), size) * (_SHORTFALL * (moves > 0)).unsqueeze(1)
    inverse = -flow
    for _ in range(_STEPS):
        back = Warp.by(inverse)
        inverse = -torch.stack([back(each) for each in flow.unbind(1)], 1)
    strain = torch.stack([_slopes(each).square().sum(1) for each in inverse.unbind(1)]).sum(0)
    share = moves * _MOST_SHARE / (1 + strain.sqrt() / _STRAIN)
    return Motion(Warp.by(flow), Warp.by(inverse), share)


def _refined(flow: Tensor, images: Tensor, count: int) -> Tensor:
    """Lucas and Kanade's steps, toward the mean of the aligned frames.

    A flow is (B, axes, *cells), in units of the image's sides.
    """
    size, axes = images.shape[1:], images.ndim - 1
    cells = [math.ceil(side / _CELL) for side in size]
    flow, identity = resampled(flow, cells, 0.6), torch.eye(axes).to(images)
    sides = images.new_tensor(size).view(-1, *[1] * axes)
    for _ in range(_STEPS):
        aligned = Warp.by(_in_pixels(flow, size))(images)
        miss = pooled(aligned, count) - aligned
        slopes = _slopes(aligned + miss / 2)
        outer = torch.stack([resampled(slopes * v[:, None], cells, 1) for v in slopes.unbind(1)], 1)
        pull = resampled(slopes * miss[:, None], cells, 1).movedim(1, -1)
        # What no shift of a pixel or two explains, such as an event in one frame, damps the step.
        damping = resampled(miss.square(), cells, 1) / (2 * _BLUR) ** 2
        damping = damping + _DAMPING * _mean(slopes.square()).squeeze(1) + _TINY
        normal = outer.movedim((1, 2), (-2, -1)) + damping[..., None, None] * identity
        flow = flow + torch.linalg.solve(normal, pull).movedim(-1, 1) / sides
        flow = resampled(flow - pooled(flow, count), cells, 0.8)
    return flow


def _in_pixels(flow: Tensor, size: Sequence[int]) -> Tensor:
    return resampled(flow, size, 0.6) * flow.new_tensor(size).view(-1, *[1] * len(size))


def _main_modes(flow: Tensor, count: int) -> Tensor:
    """Real motion, such as breathing, is a few patterns with a course in time for each."""
    rows = flow.reshape(-1, count, flow[0].numel())
    powers, courses = (v.to(flow) for v in torch.linalg.eigh((rows @ rows.mT).cpu().double()))
    gains = powers / (powers + _MINOR_MODE**2 * powers[:, -1:] + _TINY)
    return (courses * gains[:, None] @ courses.mT @ rows).view_as(flow)


def _slopes(images: Tensor) -> Tensor:
    """(B, axes, *size)."""
    slopes = [
        torch.gradient(images, dim=axis)[0] if images.shape[axis] > 1 else torch.zeros_like(images)
        for axis in range(1, images.ndim)
    ]
    return torch.stack(slopes, 1)


def _slope_energy(images: Tensor, count: int) -> Tensor:
    return pooled(_mean(_slopes(images).square()).squeeze(1), count) + _TINY


def _mean(values: Tensor) -> Tensor:
    return values.mean(tuple(range(1, values.ndim)), keepdim=True)


def _below(values: Tensor, low: float, high: float) -> Tensor:
    """One up to `low`, and zero from `high` on."""
    return ((high - values) / (high - low)).clamp(0, 1)
