"""Solves the rows of a slab whose views are nearly all noise.

Rays are in units of their noise, and lengths in voxels. The constants were set on strips of one
real cell and on simulated particles; `docs/cryo.md` says how they fare elsewhere.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_agtv.geometry import Geometry, stacked
from torch_agtv.graph.options import GraphOptions
from torch_agtv.operators.radon import Radon
from torch_agtv.scans.tilts import images
from torch_agtv.scans.tilts.beads import dense_parts
from torch_agtv.scans.tilts.low_dose import BANDS
from torch_agtv.solver.automatic.constants import SETTINGS
from torch_agtv.solver.automatic.levels import Levels
from torch_agtv.solver.module import AGTVReconstructor
from torch_agtv.solver.options import IterationOptions

OVERLAP, ROWS = 5, 80
"""Those of a slab."""
_LEVELS = dict(zip(Levels.NAMES, (0.1, 1.0, 150.0, 8.0, 1.0, 1.0, 0.1), strict=True))


@dataclass(frozen=True)
class Faint:
    """What all slabs share.

    Attributes:
        noise: Each view's standard deviation.
        coherence: How far adjacent views agree, in each of `BANDS`.
        height: The volume's, in voxels.
        contrast: The standard deviation of the specimen's particles in a first image.
        sparse: The share of the prior for particles in clear ice; the rest is a crowded cell's.
    """

    noise: Sequence[float]
    coherence: Sequence[float]
    height: int
    contrast: float = 1.0
    sparse: float = 0.0
    strength: float = 1.0

    def of_views(self, views: Any) -> "Faint":
        return replace(self, noise=np.array(self.noise)[views].tolist())

    def _response(self, angles: Tensor, size: Sequence[int]) -> Tensor:
        """Keeps of each frequency as much as the views agree on, and less of the finer ones.

        A steep view's fine detail is the first that drift and the dose blur.
        """
        down, across = images.frequencies(size)
        frequency, shelf = torch.hypot(down, across), 0.65 * self.strength
        agreed = torch.from_numpy(np.interp(frequency, BANDS, self.coherence)).float()
        coarse = (1 + shelf * (-2 * (2 * math.pi * frequency) ** 2).exp()) / (1 + shelf)
        return agreed * coarse * (-2 * (1.5 * math.pi * across * angles.sin()) ** 2).exp()

    def first_image(self, radon: Radon, views: Tensor) -> tuple[Tensor, Tensor]:
        """A smoothed FBP, and its particles alone."""
        smooth = images.blurred(views, (1.5, 1.5))
        particles = smooth - images.blurred(smooth, (2, 6))
        return radon.fbp(smooth), radon.fbp(particles)

    @torch.no_grad()
    def solve(self, plane: Geometry, views: Tensor, seen: Tensor, layer: Tensor) -> Tensor:
        """`views` and `seen` are (views, rows, bins), and `layer` is (rows, height, width)."""
        radon, unit = Radon(stacked(plane.in_pixels(), views.shape[1])), np.median(self.noise)
        weights = views.new_tensor((unit / np.array(self.noise)) ** 2)[:, None, None] * seen
        # The two err in different ways, so in a blend each may smooth less.
        own = replace(self, strength=self.strength * (0.6 if 0 < self.sparse < 1 else 1))
        priors = ((1 - self.sparse, own._crowded), (self.sparse, own._sparse))
        parts = [
            part * solve(radon, views / unit, weights, layer) for part, solve in priors if part
        ]
        return sum(parts[1:], parts[0]) * (unit / plane.pixel_size)

    def _crowded(self, radon: Radon, views: Tensor, weights: Tensor, layer: Tensor) -> Tensor:
        """The ridge keeps the signal in the layer, and lets go at particles."""
        angles = torch.tensor(radon.geometry.angles)[:, None, None]
        response = self._response(angles, views.shape[1:])
        noise = float(self._response(angles, (40, 40)).square().mean().sqrt())
        start, particles = self.first_image(radon, views)
        rows, beads = dense_parts(radon.geometry.plane, views, weights, particles / self.contrast)
        if len(rows):
            some = Radon(stacked(radon.geometry.plane, len(rows)))
            views = views.index_add(1, rows, some(beads), alpha=-1)
            start[rows], particles[rows] = self.first_image(some, views[:, rows])
        views = images.filtered(views, response.to(views)).contiguous() / noise
        start, free = start * layer / noise, 1 + 0.2 * (particles / self.contrast).relu().square()
        steep = angles.cos().abs().clamp(min=0.3).to(views)
        volume = noise * _model(radon, 20, step=0.5, local=3.5)(
            views,
            gamma=2 * self.strength * layer.rsqrt(),
            ridge=60 * self.strength / (layer * free),
            ray_weights=weights * steep,
            **_fixed(start, start, 0),
        )
        return volume.index_add_(0, rows, images.blurred(beads, (0.8, 0.8)))

    def _sparse(self, radon: Radon, views: Tensor, weights: Tensor, layer: Tensor) -> Tensor:
        """A strong penalty finds the particles and fills their wedge; then they are refitted."""
        start, strength = radon.fbp(images.blurred(views, (1.5, 1.5))) * layer, self.strength
        gamma = 8 * strength * layer**-0.4
        first = _model(radon, 70, step=0.35, local=3, width=0.6)(
            views, gamma=gamma, ray_weights=weights, **_fixed(start, start, 2 * strength)
        )
        first = first - (
            ice := images.blurred(first.flatten(1).median(1).values, (4,))[:, None, None]
        )
        views = views - radon(ice.expand_as(first).contiguous())
        free = (
            0.1 * layer + images.blurred(first.square(), (0.85,) * 3) / (1.7 * self.contrast) ** 2
        )
        return _model(radon, 40, step=0.27, local=3, width=0.6)(
            views,
            gamma=2.8 * strength * free**-0.2,
            ridge=1000 * strength / free,
            ray_weights=weights,
            **_fixed(first, images.blurred(first, (0.5,) * 3), 0),
        )

    def predicted(self, plane: Geometry, views: Tensor, seen: Tensor, layer: Tensor) -> Tensor:
        """The detail of every fourth view, as the others predict it and as it is."""
        ranks, rows = np.argsort(plane.angles).argsort(), views.shape[1]
        used, hidden = (np.flatnonzero((ranks % 4 == 2) == each) for each in (False, True))
        volume = self.of_views(used).solve(plane.with_views(used), views[used], seen[used], layer)
        predicted = Radon(stacked(plane.with_views(hidden), rows))(volume)
        middle = slice(views.shape[2] // 8, -views.shape[2] // 8)
        both = torch.stack([predicted, views[hidden]])
        return images.high_passed(both, seen[hidden], 6)[..., middle].flatten(1)


def _model(radon: Radon, iterations: int, step: float, **graph: Any) -> AGTVReconstructor:
    """On one graph, and with shorter steps than suit an image that stands above its noise."""
    model = AGTVReconstructor(
        radon,
        nonnegative=False,
        noise_weights=False,
        graph=GraphOptions(distant=0, **graph),
        iterations=IterationOptions(outer=1, inner=iterations),
    )
    for name, factor in (("step", step), ("far_step", 1.5), ("local_step", 1.5)):
        model.rule[SETTINGS.index(name), 0] += math.log(factor)
    return model


def _fixed(initial: Tensor, guide: Tensor, lam: float) -> dict[str, Any]:
    levels = Levels.of({name: torch.tensor(value) for name, value in _LEVELS.items()})
    return {"initial": initial, "guide": guide, "lam": lam, "levels": levels}
