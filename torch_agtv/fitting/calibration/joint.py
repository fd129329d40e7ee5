"""One Gauss-Newton step for the image and the terms together, by conjugate gradients.

An image that is fitted to flawed views takes up most of their flaw. Alternating between the image
and the terms therefore crawls, and solving for both at once does not.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_agtv.fitting.calibration.prior import Prior
from torch_agtv.operators.fbp import fft_length
from torch_agtv.operators.protocol import BaseOperator

_LOWEST_WAVE = 0.4  # cycles across the image, below which backprojection's blur levels off
_DATA_SHARE = 4.0  # of the rays' weight in a pixel's scale, beside the prior's; tuned for speed
_UNTAKEN = 0.3  # about this share of a term's effect is left when the image has followed it


class Block(NamedTuple):
    """A term, linearised. All but `slopes` are shaped as its values are."""

    slopes: Tensor  # (components, *sinogram): how each ray's residual falls with its own value
    values: Tensor
    precisions: Tensor  # of a Gaussian prior about zero
    unseen: Tensor  # orthonormal rows, along which the values must not move

    def effect(self, values: Tensor) -> Tensor:
        return (self.slopes * values).sum(0)

    def pull(self, rays: Tensor) -> Tensor:
        return (self.slopes * rays).sum_to_size(self.values.shape)

    def seen(self, values: Tensor) -> Tensor:
        if not len(self.unseen):
            return values
        return values - ((self.unseen @ values.flatten()) @ self.unseen).view_as(values)


class Joint(NamedTuple):
    """Σ weights (residual - A dx - Σ effects)² + the priors. The pixel is the unit of length."""

    operator: BaseOperator
    pixel_size: float
    weights: Tensor
    prior: Prior

    def project(self, images: Tensor) -> Tensor:
        return self.operator(images) / self.pixel_size

    def backproject(self, rays: Tensor) -> Tensor:
        return self.operator.adjoint(rays) / self.pixel_size

    def preconditioner(self) -> Callable[[Tensor], Tensor]:
        """A filter within the slices that suits a typical pixel, between two scalings."""
        size, like = self.operator.image_size[-2:], self.weights
        shape = [fft_length(side + 8) for side in size]
        y = torch.fft.fftfreq(shape[0]).to(like)[:, None]
        x = torch.fft.rfftfreq(shape[1]).to(like)
        rays = self.backproject(self.weights).abs()
        usual, diagonal = rays.mean(), self.prior.diagonal()
        stiffness = diagonal.log().mean().exp()
        blur = usual / (math.pi * torch.hypot(x, y).clamp(min=_LOWEST_WAVE / max(size)))
        response = blur + stiffness * ((math.pi * x).sin() ** 2 + (math.pi * y).sin() ** 2)
        scale = ((_DATA_SHARE * usual + stiffness) / (_DATA_SHARE * rays + diagonal)).sqrt()

        def inverse(images: Tensor) -> Tensor:
            spectrum = torch.fft.rfft2(images * scale, shape).div_(response)
            return torch.fft.irfft2(spectrum, shape)[..., : size[0], : size[1]] * scale

        return inverse

    def step(
        self, image: Tensor, residual: Tensor, blocks: Sequence[Block], iterations: int
    ) -> list[Tensor]:
        """The changes of the image, and of each block's values."""
        shapes = [image.shape, *(block.values.shape for block in blocks)]
        by_image = self.preconditioner()
        stiffness = [
            _UNTAKEN * block.pull(self.weights * block.slopes) + block.precisions
            for block in blocks
        ]

        def split(flat: Tensor) -> list[Tensor]:
            parts = flat.split([shape.numel() for shape in shapes], 1)
            return [part.view(shape) for part, shape in zip(parts, shapes, strict=True)]

        def joined(parts: Sequence[Tensor]) -> Tensor:
            return torch.cat([part.reshape(1, -1) for part in parts], 1)

        def gradient(rays: Tensor, image: Tensor, *values: Tensor) -> Tensor:
            rays, pairs = self.weights * rays, zip(blocks, values, strict=True)
            pulls = (block.pull(rays).addcmul_(block.precisions, own) for block, own in pairs)
            return joined([self.backproject(rays).add_(self.prior(image)), *pulls])

        def normal(flat: Tensor) -> Tensor:
            image, *values = split(flat)
            effects = (block.effect(own) for block, own in zip(blocks, values, strict=True))
            return gradient(sum(effects, self.project(image)), image, *values)

        def inverse(flat: Tensor) -> Tensor:
            image, *pulls = split(flat)
            triples = zip(blocks, pulls, stiffness, strict=True)
            return joined([by_image(image), *(b.seen(b.seen(pull) / s) for b, pull, s in triples)])

        downhill = -gradient(-residual, image, *(block.values for block in blocks))
        return split(conjugate_gradients(normal, inverse, downhill, iterations))

    def images(self, sinograms: Tensor, starts: Tensor, iterations: int) -> Tensor:
        """The best image for each of a batch."""

        def normal(images: Tensor) -> Tensor:
            return self.backproject(self.weights * self.project(images)).add_(self.prior(images))

        downhill = self.backproject(self.weights * sinograms) - normal(starts)
        return starts + conjugate_gradients(normal, self.preconditioner(), downhill, iterations)


def conjugate_gradients(
    matrix: Callable[[Tensor], Tensor],
    inverse: Callable[[Tensor], Tensor],
    rest: Tensor,
    count: int,
) -> Tensor:
    """Solves `matrix(x) = rest` for each of a batch, with `inverse` as the preconditioner."""

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum(tuple(range(1, a.ndim)), keepdim=True).clamp_(min=1e-30)

    found, way = torch.zeros_like(rest), inverse(rest)
    size = dot(rest, way)
    for _ in range(count):
        bent = matrix(way)
        length = size / dot(way, bent)
        found.addcmul_(length, way)
        rest = rest.addcmul(length, bent, value=-1)
        before, size = size, dot(rest, eased := inverse(rest))
        way = eased.addcmul_(size / before, way)
    return found
