"""The automatic choices: each setting is a power law in a few descriptors of the scan.

`rule.json` holds the exponents, which `scripts/train.py` learns by backprop: a row for each
setting, and a column for each descriptor in the order that `Rule` stacks them. All settings are in
units of the pixel and of the image's contrast, so scaling the data scales the image.
"""

import functools
import json
import math
from importlib import resources
from typing import Any

import torch
from torch import Tensor

from torch_agtv.graph.options import GraphScales
from torch_agtv.solver.automatic.levels import Levels
from torch_agtv.solver.iterations.state import StepScales
from torch_agtv.solver.system import Sampling

_CHANCE_DRIFT = 0.3  # white noise in a few dozen views reaches this logarithm
_MODEL_ERROR = 0.05  # what a grid of pixels cannot represent, per ray


SETTINGS = (
    *("gamma", "lam", "emphasis"),  # the last is the power of the fitted ray weights
    *GraphScales._fields[: GraphScales._fields.index("image_noise")],
    *StepScales._fields[1:],
)
_IN_SPREADS = ("width", "image_width", "broad_width", "slope_width", "step")


@functools.cache
def default_table() -> list[list[float]]:
    rows = json.loads(resources.files(__package__).joinpath("rule.json").read_text("utf-8"))
    return [rows[name] for name in SETTINGS]


def _power_law(exponents: Tensor, descriptors: list[Tensor]) -> dict[str, Tensor]:
    logarithms = (torch.stack(descriptors, -1).unsqueeze(-2) * exponents).sum(-1)
    return dict(zip(SETTINGS, logarithms.exp().unbind(-1), strict=True))


class Rule:
    """The settings of one batch, for each outer iteration."""

    def __init__(self, table: Tensor, scan: Sampling, levels: Levels) -> None:
        self.table, self.scan = table, scan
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
        steady = _power_law(table[:, : len(self.steady)], self.steady)
        # The priors must balance the noise of a backprojection.
        pull = self.ray_noise * math.sqrt(scan.rays_per_pixel)
        self.lam, self.gamma = steady["lam"] * pull, steady["gamma"] * pull
        self.emphasis = steady["emphasis"]

    def scales(self, outer: int, kernel_factor: Tensor | float) -> tuple[GraphScales, StepScales]:
        (one, *_, wedge), scan, noise = self.steady, self.scan, self.image_noise
        early, spread = 0.6**outer * one, (noise.square() + 0.02**2).sqrt()
        now: dict[str, Any] = _power_law(self.table, [*self.steady, early, early**3, early * wedge])
        now |= {name: now[name] * spread for name in _IN_SPREADS} | {"gamma": self.gamma}
        told = [3 * scan.missing * f(2 * scan.mean_view) for f in (math.cos, math.sin)]
        told = [math.log(scan.rays_per_pixel / 60) / 2, *told]
        now |= scan._asdict() | {"image_noise": noise, "spread": spread}
        now["conditions"] = ((noise / 0.1).log() / 2, *(each * one for each in told), early)
        now["kernel_factor"] = kernel_factor
        return (
            GraphScales(*(now[name] for name in GraphScales._fields)),
            StepScales(*(now[name] for name in StepScales._fields)),
        )

    def ray_weights(self, variances: Tensor) -> Tensor:
        """About one for a typical ray, and lower for a noisier one."""
        return (self.ray_noise.square() / (variances + _MODEL_ERROR**2)) ** self.emphasis
