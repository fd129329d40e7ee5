"""How far each ray is there at all, for parameter selection and the preconditioner.

A weight acts in the objective as it is given. But a ray that weighs next to nothing beside its
peers says nothing of the noise or the sampling, and must not enter the first image.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_agtv.solver.automatic.noise import fill_masked, local_mean
from torch_agtv.solver.samples import total

_FULL = 0.02  # of its peers' weight, from which a ray or a view is wholly present
_PEER_VIEWS = 6  # a view is compared with the lightest of this many heaviest, so one cannot rule
_RANGE = 1e-4  # true inverse variances span this much, so only lower weights vanish in any case


def _smoothstep(share: Tensor) -> Tensor:
    rising = (share / _FULL).clamp(max=1)
    return rising.square() * (3 - 2 * rising)


class Presence(NamedTuple):
    """Each tensor starts with the batch dimension, and broadcasts to the data."""

    weights: Tensor  # the caller's over their `mean`, and zero where the operator masks a ray
    mean: Tensor  # of the rays that are present
    rays: Tensor  # from 0 to 1
    views: Tensor
    standing: Tensor  # each view's weight over its peers', up to 1
    passes: Tensor | None  # false where the operator masks a ray

    @classmethod
    def of(
        cls, data: Tensor, weights: Tensor | None, passes: Tensor | None, has_views: bool
    ) -> "Presence | None":
        if passes is not None:
            passes = passes.reshape(-1, *data.shape[1:])
            passes = passes.repeat(len(data) // len(passes), *[1] * (data.ndim - 1))
            weights = passes.to(data.dtype) if weights is None else weights * passes
        if weights is None:
            return None
        scaled = weights / weights.detach().amax(tuple(range(1, data.ndim)), keepdim=True)
        means = scaled.mean(tuple(range(2, data.ndim)), keepdim=True)
        heaviest = means.topk(min(_PEER_VIEWS, data.shape[1]), 1).values
        peers = heaviest[:, -1:].maximum(_RANGE * heaviest[:, :1])
        standing = (means / peers).clamp(max=1) if has_views else torch.ones_like(means)
        views = _smoothstep(standing)
        rays = _smoothstep(scaled / (local_mean(scaled) + _RANGE * means).clamp(min=1e-18))
        mean = total(weights) / total(rays := rays * views)
        return cls(weights / mean, mean, rays, views, standing, passes)

    def filled(self, data: Tensor) -> Tensor:
        """With interpolated values in place of a ray's own, as far as it is absent."""
        return fill_masked(data, self.rays == 1).lerp(data, self.rays)

    def density(self, mass: Tensor) -> Tensor:
        """The share of the rays through the object that the rows and views which are there keep."""
        return total(mass * self.rays) / total(mass * self.rays.amax(-1, keepdim=True))
