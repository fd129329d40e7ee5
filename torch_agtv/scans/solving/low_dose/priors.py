"""The two priors of a low dose: for a crowded specimen, and for particles in clear ice.

Rays are in units of their noise, and lengths in voxels. The constants were set by held-out views on
strips of one real cell, and on simulated particles; `docs/benchmarks/cryo.md` has their scores.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_agtv.fitting.held_out import fold
from torch_agtv.geometry import Geometry, stacked
from torch_agtv.graph.options import GraphOptions
from torch_agtv.operators.radon import Radon
from torch_agtv.scans import images
from torch_agtv.scans.solving.low_dose.fiducials import dense_parts
from torch_agtv.scans.solving.low_dose.measuring import BANDS
from torch_agtv.solver.automatic.levels import Levels
from torch_agtv.solver.module import AGTVReconstructor
from torch_agtv.solver.options import IterationOptions


class _Solve(NamedTuple):
    """One run on one graph. The three weights are for a strength of 1, inside the layer."""

    iterations: int
    step: float  # below 1, since the image is far below its noise
    local: float  # above 1, since adjacent voxels are surer neighbours than noisy patches
    width: float  # of the kernel; below 1, it keeps particles' edges
    gamma: float
    gamma_power: float  # γ rises by this power of how little signal is expected
    lam: float = 0.0
    ridge: float = 0.0  # of the L2 penalty, which falls as the expected signal rises


class Smoothing(NamedTuple):
    """That of a crowded specimen. A run records it, and so ends with the one that it began with.

    The L2 penalty and the steep views' blur smooth across the axis alone. More of either would
    predict other tilts better, but would leave streaks in that direction.
    """

    ridge: float = 45.0  # as in `_Solve`
    coherence_power: float = 0.5  # below a Wiener filter's 1, since the solver smooths too
    steep_blur: float = 0.4  # pixels at 90 degrees, by which drift and the dose blur a steep view
    coarse_gain: float = 2.2  # favours coarse detail, whose grain hides no particle
    coarse_from: float = 0.5  # the strength with which that gain begins to rise


# Few iterations leave a crowded specimen smooth. Filling the wedge between particles takes many and
# a strong γ, which shrinks them, so they are refitted with a weak γ and an L2 penalty around them.
_CROWDED = _Solve(20, step=0.5, local=3.5, width=1.0, gamma=2.0, gamma_power=0.5)
_DETECTION = _Solve(70, step=0.35, local=3.0, width=0.6, gamma=8.0, gamma_power=0.4, lam=2.0)
_REFIT = _Solve(40, step=0.27, local=3.0, width=0.6, gamma=2.8, gamma_power=0.2, ridge=1000.0)
_GRAPH_STEP = 1.5  # lets the graph's duals keep up with the shortened primal steps
# Such views show no levels. A voxel adds about a tenth of the noise to a ray, and a cell is large.
_LEVELS = Levels.assumed(contrast=0.1, noise=1.0, extent=150.0)

_BLEND_STRENGTH = 0.6  # the two priors err in different ways, so in a blend each may smooth less
_START_BLUR = (1.5, 1.5)  # pixels; finer detail in a view is nearly all noise
_BACKGROUND_BLUR = (2, 6)  # along the axis and across it; what is broader is not a particle
_LEAST_COSINE = 0.3  # a ray counts less the longer its path through the ice, down to this
_NOISE_PATCH = (40, 40)  # pixels, enough to tell how much noise a filter passes
_PARTICLE_RELIEF = 0.2  # relaxes the L2 penalty, by the square of a detected particle's contrast
_FIDUCIAL_BLUR = (0.8, 0.8)  # voxels; their few iterations leave fiducials grainy
_ICE_BLUR = (4,)  # slices, over which the ice's level is steady
_LAYER_FLOOR = 0.1  # the signal that a refit expects in the layer where no particle was detected
_PARTICLE_BLUR = (0.85,) * 3  # voxels; lets a refitted particle grow back its rim
_PARTICLE_CONTRAST = 1.7  # of a detected particle, over that of the first image's
_GUIDE_BLUR = (0.5,) * 3  # voxels; softens the detection's staircases for the refit's graph
_HELD_OUT = (4, 2)  # the third view of every four, which spares the steepest ones
_SCORED_DETAIL = 6  # pixels; broader structure is predicted by any prior
_UNSCORED_RIM = 8  # this share of the bins at each side sees what lies beyond the piece


@dataclass(frozen=True)
class Priors:
    """What all slabs share.

    Attributes:
        noise: Each view's standard deviation.
        coherence: How far adjacent views agree, in each of `BANDS`.
        height: The volume's, in voxels.
        contrast: The standard deviation of the specimen's particles in a first image.
        sparse: The share of the prior for particles in clear ice; the rest is a crowded cell's.
        strength: The regularisation strength.
        smoothing: A `Smoothing`.
    """

    noise: Sequence[float]
    coherence: Sequence[float]
    height: int
    contrast: float = 1.0
    sparse: float = 0.0
    strength: float = 1.0
    smoothing: Sequence[float] = tuple(Smoothing())

    def of_views(self, views: Any) -> "Priors":
        return replace(self, noise=np.array(self.noise)[views].tolist())

    @torch.no_grad()
    def solve(self, plane: Geometry, views: Tensor, seen: Tensor, layer: Tensor) -> Tensor:
        """`views` and `seen` are (views, rows, bins), and `layer` is (rows, height, width)."""
        radon, unit = Radon(stacked(plane.in_pixels(), views.shape[1])), np.median(self.noise)
        weights = views.new_tensor((unit / np.array(self.noise)) ** 2)[:, None, None] * seen
        is_blend = 0 < self.sparse < 1
        own = replace(self, strength=self.strength * _BLEND_STRENGTH) if is_blend else self
        priors = ((1 - self.sparse, own._crowded), (self.sparse, own._sparse))
        parts = [
            share * solve(radon, views / unit, weights, layer) for share, solve in priors if share
        ]
        return sum(parts[1:], parts[0]) * (unit / plane.pixel_size)

    def predicted(self, plane: Geometry, views: Tensor, seen: Tensor, layer: Tensor) -> Tensor:
        """The detail of the held-out views, as the others predict it and as it is."""
        kept, held_out = fold(plane.angles, *_HELD_OUT)
        volume = self.of_views(kept).solve(plane.with_views(kept), views[kept], seen[kept], layer)
        predicted = Radon(stacked(plane.with_views(held_out), views.shape[1]))(volume)
        middle = slice(views.shape[2] // _UNSCORED_RIM, -views.shape[2] // _UNSCORED_RIM)
        both = torch.stack([predicted, views[held_out]])
        return images.high_passed(both, seen[held_out], _SCORED_DETAIL)[..., middle].flatten(1)

    def _response(self, angles: Tensor, size: Sequence[int]) -> Tensor:
        """Keeps less of the frequencies that the views agree on less."""
        (down, across), own = images.frequencies(size), Smoothing(*self.smoothing)
        frequency = torch.hypot(down, across)
        gain = own.coarse_gain * max(self.strength - own.coarse_from, 0)
        agreed = torch.from_numpy(np.interp(frequency, BANDS, self.coherence)).float()
        coarse = (1 + gain * (-2 * (2 * math.pi * frequency) ** 2).exp()) / (1 + gain)
        steep = (-2 * (own.steep_blur * math.pi * across * angles.sin()) ** 2).exp()
        return agreed**own.coherence_power * coarse * steep

    def _crowded(self, radon: Radon, views: Tensor, weights: Tensor, layer: Tensor) -> Tensor:
        """An L2 penalty suppresses signal outside the layer, except at detected particles."""
        angles = torch.tensor(radon.geometry.angles)[:, None, None]
        response = self._response(angles, views.shape[1:])
        noise = float(self._response(angles, _NOISE_PATCH).square().mean().sqrt())
        start, particles = first_image(radon, views)
        rows, fiducials = dense_parts(
            radon.geometry.plane, views, weights, particles / self.contrast
        )
        if len(rows):
            some = Radon(stacked(radon.geometry.plane, len(rows)))
            views = views.index_add(1, rows, some(fiducials), alpha=-1)
            start[rows], particles[rows] = first_image(some, views[:, rows])
        views = images.filtered(views, response.to(views)).contiguous() / noise
        start = start * layer / noise
        relief = 1 + _PARTICLE_RELIEF * (particles / self.contrast).relu().square()
        weights = weights * angles.cos().abs().clamp(min=_LEAST_COSINE).to(views)
        solve = _CROWDED._replace(ridge=Smoothing(*self.smoothing).ridge)
        volume = noise * self._run(solve, radon, views, weights, layer, start, start, relief)
        return volume.index_add_(0, rows, images.blurred(fiducials, _FIDUCIAL_BLUR))

    def _sparse(self, radon: Radon, views: Tensor, weights: Tensor, layer: Tensor) -> Tensor:
        """A strong penalty detects the particles and fills their wedge; then they are refitted."""
        start = radon.fbp(images.blurred(views, _START_BLUR)) * layer
        detected = self._run(_DETECTION, radon, views, weights, layer, start, start)
        ice = images.blurred(detected.flatten(1).median(1).values, _ICE_BLUR)[:, None, None]
        detected, views = detected - ice, views - radon(ice.expand_as(detected).contiguous())
        energy = images.blurred(detected.square(), _PARTICLE_BLUR)
        expected = _LAYER_FLOOR * layer + energy / (_PARTICLE_CONTRAST * self.contrast) ** 2
        guide = images.blurred(detected, _GUIDE_BLUR)
        return self._run(_REFIT, radon, views, weights, expected, detected, guide)

    def _run(
        self,
        solve: _Solve,
        radon: Radon,
        views: Tensor,
        weights: Tensor,
        expected: Tensor,
        initial: Tensor,
        guide: Tensor,
        relief: Tensor | float = 1.0,
    ) -> Tensor:
        """`expected` is the signal's energy in each voxel; `relief` relaxes the L2 penalty."""
        model = AGTVReconstructor(
            radon,
            nonnegative=False,
            noise_weights=False,
            graph=GraphOptions(distant=0, local=solve.local, width=solve.width),
            iterations=IterationOptions(
                outer=1, inner=solve.iterations, step=solve.step, graph_step=_GRAPH_STEP
            ),
        )
        return model(
            views,
            lam=solve.lam * self.strength,
            gamma=solve.gamma * self.strength * expected**-solve.gamma_power,
            ridge=solve.ridge * self.strength / (expected * relief) if solve.ridge else None,
            ray_weights=weights,
            initial=initial,
            guide=guide,
            levels=_LEVELS,
        )


def first_image(radon: Radon, views: Tensor) -> tuple[Tensor, Tensor]:
    """A smoothed FBP, and its particles alone."""
    smooth = images.blurred(views, _START_BLUR)
    return radon.fbp(smooth), radon.fbp(smooth - images.blurred(smooth, _BACKGROUND_BLUR))
