"""The automatic choices: each setting is a power law in a few descriptors of the scan.

Settings are in units of the pixel and of the contrast, so scaled data give a scaled image.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torch_agtv.graph.options import GraphScales, SliceScales
from torch_agtv.graph.search import APART
from torch_agtv.solver.automatic.constants import SETTINGS, VOLUME_SETTINGS, Constants
from torch_agtv.solver.automatic.levels import Levels
from torch_agtv.solver.iterations.state import StepScales
from torch_agtv.solver.system import Sampling

_CHANCE_DRIFT = 0.3  # white noise in a few dozen views reaches this logarithm
_ALIKE, _UNRELATED = 0.3, 0.75  # the gaps between which slices let go of each other
_THICK = 10.0  # slices this many pixels apart are joined half as much
_MODEL_ERROR = 0.05  # what a grid of pixels cannot represent, per ray
_IN_SPREADS = ("width", "image_width", "broad_width", "slope_width", "step")


def _logarithms(exponents: Tensor, descriptors: list[Tensor]) -> Tensor:
    return (torch.stack(descriptors, -1).unsqueeze(-2) * exponents).sum(-1)


class Rule:
    """The settings of one batch, for each outer iteration."""

    def __init__(self, constants: Constants, scan: Sampling, levels: Levels) -> None:
        assert levels.dense is not None
        self.constants, self.scan = constants, scan
        self.ray_noise = ((levels.noise / levels.contrast).square() + _MODEL_ERROR**2).sqrt()
        self.image_noise = self.ray_noise / math.sqrt(scan.rays_per_pixel)
        # Clamped to the range that the exponents were learned on.
        noise = (self.image_noise / 0.1).log().clamp(-3.5, 2.5) / 1.5
        rays = torch.full_like(noise, min(max(math.log(scan.rays_per_pixel / 60), -1.8), 2.0))
        extent = (levels.extent / 100).log().clamp(-1.8, 1.3)
        detail = (levels.detail / 8).log().clamp(-1, 1) * 2
        drift = (levels.drift.log() - _CHANCE_DRIFT).clamp(0, 1.5)
        wedge = torch.full_like(noise, min(3 * scan.missing, 1.5))
        one = torch.ones_like(noise)
        self.steady = [one, noise, noise.square() / 2, rays, extent, detail, drift, wedge]
        self.dense = (levels.dense.log() / 2).clamp(max=2.5)
        self.narrow = one * min(max(6 * scan.missing - 3, 0), 2)
        self.coupling = None
        """From 0 for unrelated slices to 1; None for flat images."""
        if levels.gap is not None:
            alike = ((_UNRELATED - levels.gap) / (_UNRELATED - _ALIKE)).clamp(0, 1)
            self.coupling = (
                alike.square() * (3 - 2 * alike) / (1 + (max(scan.spacing - 1, 0) / _THICK) ** 2)
            )
            gap = (levels.gap / 0.1).log().clamp(min=-2) / 1.5
            self.deep = [one, noise, noise.square() / 2, rays, detail, drift, wedge]
            self.deep += [gap, gap.square() / 2, gap * noise]
        steady = self._settings(0 * one)
        # The priors must balance the noise of a backprojection.
        pull = self.ray_noise * math.sqrt(scan.rays_per_pixel)
        self.lam, self.gamma = steady["lam"] * pull, steady["gamma"] * pull
        self.emphasis = steady["emphasis"]

    def scales(self, outer: float, kernel_factor: Tensor | float) -> tuple[GraphScales, StepScales]:
        one, scan, noise = self.steady[0], self.scan, self.image_noise
        early, spread = 0.6**outer * one, (noise.square() + 0.02**2).sqrt()
        now: dict[str, Any] = self._settings(early)
        now |= {name: now[name] * spread for name in _IN_SPREADS} | {"gamma": self.gamma}
        told = [3 * scan.missing * f(2 * scan.mean_view) for f in (math.cos, math.sin)]
        told = [math.log(scan.rays_per_pixel / 60) / 2, *told]
        now |= scan._asdict() | {"image_noise": noise, "spread": spread}
        now["conditions"] = ((noise / 0.1).log() / 2, *(each * one for each in told), early)
        now |= {"kernel_factor": kernel_factor, "regional": self.constants.regional_rule}
        now["slices"] = None if self.coupling is None else self._slices(now, self.coupling)
        return (
            GraphScales(*(now[name] for name in GraphScales._fields)),
            StepScales(*(now[name] for name in StepScales._fields)),
        )

    def _settings(self, early: Tensor) -> dict[str, Tensor]:
        """`early` falls from one toward zero with each graph."""
        passing = [early, early**3, early * self.steady[-1]]
        hard = [self.dense, self.dense * early, self.narrow]
        logarithms, names = _logarithms(self.constants.rule, self.steady + passing + hard), SETTINGS
        if self.coupling is not None:
            more = _logarithms(self.constants.volume_rule, [*self.deep, *passing, self.dense])
            shared, own = more.tensor_split([len(SETTINGS)], -1)
            logarithms = torch.cat([logarithms + self.coupling.unsqueeze(-1) * shared, own], -1)
            names = VOLUME_SETTINGS
        return dict(zip(names, logarithms.exp().unbind(-1), strict=True))

    def _slices(self, now: dict[str, Tensor], coupling: Tensor) -> SliceScales:
        thick = max(self.scan.spacing, 1.0) ** 0.25  # little, since `gap` shows most of it
        weights = (now[name] * coupling / thick for name in SliceScales._fields[:-3])
        apart = (now["thickness"] * thick / coupling.clamp(min=1e-6).sqrt()).clamp(max=APART)
        return SliceScales._make(
            [*weights, torch.where(coupling > 0, apart, APART), self.scan.spacing, coupling]
        )

    def ray_weights(self, variances: Tensor) -> Tensor:
        """About one for a typical ray, and lower for a noisier one."""
        return (self.ray_noise.square() / (variances + _MODEL_ERROR**2)) ** self.emphasis
