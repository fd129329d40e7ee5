"""The automatic choices: each setting is a power law in a few descriptors of the scan.

`rule.json` holds the exponents, which `scripts/train.py` learns by backprop: a row for each
setting, and a column for each descriptor in the order that `Rule` stacks them. All settings are in
units of the pixel and of the image's contrast, so scaling the data scales the image.
"""

import functools
import json
import math
from importlib import resources
from typing import NamedTuple

import torch
from torch import Tensor

from torch_agtv.solver.levels import Levels
from torch_agtv.solver.system import System

_CHANCE_DRIFT = 0.3  # white noise in a few dozen views reaches this logarithm
_MODEL_ERROR = 0.05  # what a grid of pixels cannot represent, per ray


class Settings(NamedTuple):
    """Positive, each (B, 1, 1)."""

    gamma: Tensor
    lam: Tensor
    emphasis: Tensor  # the power of the fitted ray weights
    residual: Tensor  # the guide's share of the residual
    blurred_residual: Tensor
    width: Tensor  # of the kernel on the guide's patches
    taper: Tensor  # of a patch, from its middle
    image_width: Tensor  # of the kernel on the iterate's own values
    broad_width: Tensor  # on the blurred guide
    slope_width: Tensor  # on the blurred guide's slopes
    locality: Tensor
    tail: Tensor  # how fast an edge's weight falls with distance
    balance: Tensor  # how far each pixel's weights are normalised
    far: Tensor  # the strength of the K-NN edges
    local: Tensor  # of the edges to adjacent pixels
    local_width: Tensor
    local_tail: Tensor
    along_wedge: Tensor  # favours edges in the direction that the views see worst
    local_along_wedge: Tensor
    step: Tensor  # how far a pixel may move in an iteration
    slack_step: Tensor
    far_step: Tensor
    local_step: Tensor
    wavelet_step: Tensor
    warm: Tensor  # the start of a new graph's dual
    # The rest are not in the table.
    spread: Tensor  # see `Rule`
    image_noise: Tensor
    kernel_factor: Tensor | float = 1.0  # the caller's factor on the widths


LEARNED = Settings._fields[: Settings._fields.index("spread")]


@functools.cache
def default_table() -> list[list[float]]:
    rows = json.loads(resources.files(__package__).joinpath("rule.json").read_text("utf-8"))
    return [rows[name] for name in LEARNED]


def _power_law(exponents: Tensor, descriptors: Tensor) -> tuple[Tensor, ...]:
    return (descriptors.unsqueeze(-2) * exponents).sum(-1).exp().unbind(-1)


class Rule:
    """The settings of one batch, for each outer iteration."""

    def __init__(self, table: Tensor, system: System, levels: Levels) -> None:
        self.table, self.missing = table, system.missing
        self.ray_noise = ((levels.noise / levels.contrast).square() + _MODEL_ERROR**2).sqrt()
        self.pull = self.ray_noise * math.sqrt(system.rays_per_pixel)
        """The noise of a backprojection, which the priors must balance."""
        self.image_noise = self.ray_noise / math.sqrt(system.rays_per_pixel)
        self.spread = (self.image_noise.square() + 0.02**2).sqrt()
        """The unit of kernel widths and steps; without noise, texture sets it."""
        # Clamped to the range that the exponents were learned on.
        noise = (self.image_noise / 0.1).log().clamp(-3.5, 2.5) / 1.5
        rays = torch.full_like(noise, min(max(math.log(system.rays_per_pixel / 60), -1.8), 2.0))
        extent = (levels.extent / 100).log().clamp(-1.8, 1.3)
        detail = (levels.detail / 8).log().clamp(-1, 1) * 2
        drift = (levels.drift.log() - _CHANCE_DRIFT).clamp(0, 1.5)
        wedge = torch.full_like(noise, min(3 * system.missing, 1.5))
        self.steady = [
            torch.ones_like(noise),
            noise,
            noise.square() / 2,
            rays,
            extent,
            detail,
            drift,
            wedge,
        ]

    def settings(self, outer: int) -> Settings:
        early = 0.6**outer * self.steady[0]
        descriptors = torch.stack([*self.steady, early, early**3, early * self.steady[-1]], -1)
        spread, count = self.spread, len(self.steady)
        steady, now = (
            Settings._make((*_power_law(table, used), spread, self.image_noise, 1.0))
            for table, used in (
                (self.table[:, :count], descriptors[..., :count]),
                (self.table, descriptors),
            )
        )
        return now._replace(
            gamma=steady.gamma * self.pull,
            lam=steady.lam * self.pull,
            emphasis=steady.emphasis,
            width=now.width * spread,
            image_width=now.image_width * spread,
            broad_width=now.broad_width * spread,
            slope_width=now.slope_width * spread,
            step=now.step * spread,
        )

    def ray_weights(self, variances: Tensor) -> Tensor:
        """About one for a typical ray, and lower for a noisier one."""
        ratio = self.ray_noise.square() / (variances + _MODEL_ERROR**2)
        return ratio ** self.settings(0).emphasis

    def outer_iterations(self) -> Tensor:
        """For each sample, (B,): cleaner data can use more graphs."""
        noise = self.image_noise.detach().flatten()
        return 4 + (noise < 0.03).long() + 2 * (noise < 0.012).long()

    def inner_iterations(self) -> int:
        """Only the priors fill a missing wedge, and they do so slowly."""
        return round(10 + 75 * min(self.missing, 0.5))
