"""Turns deepinv's physics and its data into an operator, sinograms and their weights."""

from typing import Any, NamedTuple

import deepinv
import numpy as np
import torch
from torch import Tensor

from torch_agtv.compat.deepinv.physics import Tomography, scan_operator
from torch_agtv.geometry import Geometry, with_angles
from torch_agtv.operators import probing
from torch_agtv.operators.custom import Operator, smooth_fit
from torch_agtv.operators.protocol import BaseOperator, as_operator


class Measurements(NamedTuple):
    operator: Any
    data: Tensor
    weights: Tensor | None
    has_channels: bool = True  # whether the data's second dimension is the images' channels


def measurements(y: Any, physics: Any, weights: Any) -> Measurements:
    """`weights` are laid out as `y` is."""
    if (scan := _scan(y, physics, weights)) is not None:
        return scan
    if not isinstance(physics, deepinv.physics.LinearPhysics):
        raise TypeError(f"physics is a {type(physics).__name__}; AGTV needs a LinearPhysics")
    count, channels, *size = physics.A_adjoint(y).shape
    if channels != 1:
        raise ValueError(f"the physics has images of {channels} channels; AGTV takes one")
    if weights is not None and not isinstance(y, Tensor):
        weights = _joined([w.broadcast_to(part.shape) for w, part in _paired(weights, y)])
    return Measurements(_WholeBatch(physics, count, tuple(size)), _joined(y), weights, False)


def _scan(y: Any, physics: Any, weights: Any) -> Measurements | None:
    """None unless it is a tomography, a masked one, or a stack of those on one scanner."""
    if isinstance(physics, Tomography):
        return Measurements(scan_operator(physics, y), y, weights)
    if isinstance(physics, deepinv.physics.Tomography):
        weights = weights.broadcast_to(y.shape).mT if isinstance(weights, Tensor) else weights
        return Measurements(scan_operator(physics, y), y.mT, weights)
    if isinstance(physics, deepinv.physics.StackedLinearPhysics):
        triples = zip(_paired(weights, y), physics.physics_list, strict=True)
        parts = [_scan(data, each, own) for (own, data), each in triples]
        return None if None in parts else _stacked([part for part in parts if part])
    if isinstance(physics, deepinv.physics.ComposedLinearPhysics):
        first, *masks = physics.physics_list
        if all(type(each) is deepinv.physics.Inpainting for each in masks):
            for mask in (each.mask.to(y) for each in masks):
                y = y / mask.masked_fill(mask == 0, 1)
                weights = mask.square() * (1 if weights is None else weights)
            return _scan(y, first, weights)
    return None


def _paired(weights: Any, y: Any) -> list[tuple[Any, Tensor]]:
    if weights is not None and (isinstance(weights, Tensor) or len(weights) != len(y)):
        raise ValueError(f"the physics is stacked; give ray_weights as a list of {len(y)} tensors")
    return [(None if weights is None else weights[i], y[i]) for i in range(len(y))]


def _stacked(parts: list[Measurements]) -> Measurements | None:
    """One scan with the views of all. Each part's gain goes into its weights."""
    operators = [as_operator(part.operator) for part in parts]
    scans = [each.geometry for each in operators]
    if not all(isinstance(each, Geometry) for each in scans):
        return None
    angles = np.concatenate([each.angles for each in scans])
    if len(joined := {with_angles(each, angles) for each in scans}) > 1:
        return None
    geometry, like = joined.pop(), parts[0].data.new_empty(0)
    gains = [probing.gain(each, each.geometry, like) for each in operators]
    views = -len(geometry.sinogram_size)

    def forward(image: Tensor) -> Tensor:
        return torch.cat([a(image) / gain for a, gain in zip(operators, gains, strict=True)], views)

    data, weights = [], []
    for part, gain in zip(parts, gains, strict=True):
        data.append(part.data / gain)
        own = torch.ones_like(part.data) * gain**2
        weights.append(own if part.weights is None else own * part.weights)
    operator = Operator(forward, image_size=geometry.image_size, geometry=geometry)
    return Measurements(operator, torch.cat(data, views), torch.cat(weights, views))


def _joined(y: Any) -> Tensor:
    """The parts of a stack's data, as one row for each sample."""
    return y if isinstance(y, Tensor) else torch.cat([each.flatten(1) for each in y], 1)


class _WholeBatch(BaseOperator):
    """A physics may hold a mask or a kernel for each sample, so it always gets a whole batch."""

    def __init__(self, physics: Any, count: int, size: tuple[int, ...]) -> None:
        super().__init__()

        def forward(batches: Tensor) -> Tensor:
            return torch.stack([_joined(physics.A(x.reshape(count, 1, *size))) for x in batches])

        # To `Operator`, which checks it and supplies its adjoint, a batch is one tall image.
        self.tall = Operator(forward, image_size=(count * size[0], *size[1:]))
        self.image_size, self.sinogram_size = size, self.tall.sinogram_size[1:]
        self.batch_shape = (count,)

    def forward(self, image: Tensor) -> Tensor:
        axes = len(self.image_size)
        return self.tall(image.flatten(-axes - 1, -axes))

    def adjoint(self, sinogram: Tensor) -> Tensor:
        return self.tall.adjoint(sinogram).unflatten(-len(self.image_size), (*self.batch_shape, -1))

    def fbp(self, sinogram: Tensor, filter: str = "ramp") -> Tensor:
        return smooth_fit(self, sinogram)
