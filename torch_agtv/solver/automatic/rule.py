"""The automatic choices: each setting is a power law in a few descriptors of the scan.

`rule.json` holds the exponents, which `scripts/train.py` learns by backprop: a row for each
setting, and a column for each descriptor in the order that `Rule` stacks them.
`volume_rule.json` holds further exponents, which count as far as a volume's slices are alike. All
settings are in units of the pixel and of the image's contrast, so scaled data give a scaled image.
"""

import functools
import json
import math
from importlib import resources
from typing import Any

import torch
from torch import Tensor

from torch_agtv.graph.options import GraphScales, SliceScales
from torch_agtv.graph.search import APART
from torch_agtv.solver.automatic.levels import Levels, VolumeLevels
from torch_agtv.solver.iterations.state import StepScales
from torch_agtv.solver.system import Sampling

_CHANCE_DRIFT = 0.3  # white noise in a few dozen views reaches this logarithm
_ALIKE, _UNRELATED = 0.3, 0.75  # the gaps between which slices let go of each other
_THICK = 10.0  # slices this many pixels apart are joined half as much
_MODEL_ERROR = 0.05  # what a grid of pixels cannot represent, per ray


SETTINGS = (
    *("gamma", "lam", "emphasis"),  # the last is the power of the fitted ray weights
    *GraphScales._fields[: GraphScales._fields.index("image_noise")],
    *StepScales._fields[1:],
)
VOLUME_SETTINGS = (*SETTINGS, *SliceScales._fields[:-1])
_IN_SPREADS = ("width", "image_width", "broad_width", "slope_width", "step")


@functools.cache
def default_table(volumes: bool = False) -> list[list[float]]:
    file = resources.files(__package__).joinpath("volume_rule.json" if volumes else "rule.json")
    rows = json.loads(file.read_text("utf-8"))
    return [rows[name] for name in (VOLUME_SETTINGS if volumes else SETTINGS)]


def _logarithms(exponents: Tensor, descriptors: list[Tensor]) -> Tensor:
    return (torch.stack(descriptors, -1).unsqueeze(-2) * exponents[:, : len(descriptors)]).sum(-1)


class Rule:
    """The settings of one batch, for each outer iteration."""

    def __init__(
        self, table: Tensor, volume_table: Tensor, scan: Sampling, levels: Levels | VolumeLevels
    ) -> None:
        self.table, self.volume_table, self.scan = table, volume_table, scan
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
        self.coupling = None
        """From 0 for unrelated slices to 1; None for flat images."""
        if isinstance(levels, VolumeLevels):
            alike = ((_UNRELATED - levels.gap) / (_UNRELATED - _ALIKE)).clamp(0, 1)
            self.coupling = (
                alike.square() * (3 - 2 * alike) / (1 + (max(scan.spacing - 1, 0) / _THICK) ** 2)
            )
            gap = (levels.gap / 0.1).log().clamp(min=-2) / 1.5
            self.deep = [one, noise, noise.square() / 2, rays, detail, drift, wedge]
            self.deep += [gap, gap.square() / 2, gap * noise]
        steady = self._settings([])
        # The priors must balance the noise of a backprojection.
        pull = self.ray_noise * math.sqrt(scan.rays_per_pixel)
        self.lam, self.gamma = steady["lam"] * pull, steady["gamma"] * pull
        self.emphasis = steady["emphasis"]

    def scales(self, outer: int, kernel_factor: Tensor | float) -> tuple[GraphScales, StepScales]:
        (one, *_, wedge), scan, noise = self.steady, self.scan, self.image_noise
        early, spread = 0.6**outer * one, (noise.square() + 0.02**2).sqrt()
        now: dict[str, Any] = self._settings([early, early**3, early * wedge])
        now |= {name: now[name] * spread for name in _IN_SPREADS} | {"gamma": self.gamma}
        told = [3 * scan.missing * f(2 * scan.mean_view) for f in (math.cos, math.sin)]
        told = [math.log(scan.rays_per_pixel / 60) / 2, *told]
        now |= scan._asdict() | {"image_noise": noise, "spread": spread}
        now["conditions"] = ((noise / 0.1).log() / 2, *(each * one for each in told), early)
        now["kernel_factor"] = kernel_factor
        now["slices"] = None if self.coupling is None else self._slices(now, self.coupling)
        return (
            GraphScales(*(now[name] for name in GraphScales._fields)),
            StepScales(*(now[name] for name in StepScales._fields)),
        )

    def _settings(self, passing: list[Tensor]) -> dict[str, Tensor]:
        """`passing` are the descriptors that change from graph to graph."""
        logarithms, names = _logarithms(self.table, self.steady + passing), SETTINGS
        if self.coupling is not None:
            more = _logarithms(self.volume_table, self.deep + passing)
            shared, own = more.tensor_split([len(SETTINGS)], -1)
            logarithms = torch.cat([logarithms + self.coupling.unsqueeze(-1) * shared, own], -1)
            names = VOLUME_SETTINGS
        return dict(zip(names, logarithms.exp().unbind(-1), strict=True))

    def _slices(self, now: dict[str, Tensor], coupling: Tensor) -> SliceScales:
        thick = max(self.scan.spacing, 1.0) ** 0.25  # little, since `gap` shows most of it
        weights = (now[name] * coupling / thick for name in SliceScales._fields[:-2])
        apart = (now["thickness"] * thick / coupling.clamp(min=1e-6).sqrt()).clamp(max=APART)
        return SliceScales._make(
            [*weights, torch.where(coupling > 0, apart, APART), self.scan.spacing]
        )

    def ray_weights(self, variances: Tensor) -> Tensor:
        """About one for a typical ray, and lower for a noisier one."""
        return (self.ray_noise.square() / (variances + _MODEL_ERROR**2)) ** self.emphasis
