"""Parameter selection: each setting is a power law in a few descriptors of the scan.

Settings are in units of the pixel and of the contrast, so scaled data give a scaled image.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_agtv.graph.options import GraphScales, SliceScales, Wedge
from torch_agtv.graph.search import APART
from torch_agtv.kernels.constants import per_sample
from torch_agtv.operators.sampling import Sampling
from torch_agtv.solver.automatic.constants import CHANNEL_NAMES, NAMES, Constants
from torch_agtv.solver.automatic.levels import MIDDLING, MODEL_ERROR, Levels
from torch_agtv.solver.iterations.state import StepScales

NOISE_FLOOR = 0.02
"""Of an image: even clean views miss the pixel model by about this much."""
_CHANCE_DRIFT = 0.3  # white noise in a few dozen views reaches this logarithm
_ALIKE, _UNRELATED = 0.3, 0.75  # the gaps between which slices let go of each other
_THICK = 10.0  # slices this many pixels apart are joined half as much
_LEAST_WEDGE = 0.01  # of the directions; a smaller one favours no edge
_USUAL_CONE = 0.4  # as a wedge's share; that of laminography at 36 degrees
_IN_SPREADS = ("width", "image_width", "broad_width", "slope_width", "step")


class Rule:
    """The settings of one batch, for each outer iteration.

    `density` is the share of the scan's rays per pixel that are present.
    """

    def __init__(
        self, constants: Constants, scan: Sampling, levels: Levels, density: Tensor | float = 1.0
    ) -> None:
        assert levels.dense is not None
        self.constants, self.scan = constants, scan
        self.ray_noise = ((levels.noise / levels.contrast).square() + MODEL_ERROR**2).sqrt()
        one = torch.ones_like(self.ray_noise)
        rays, self.missing = (
            per_sample(scan.rays_per_pixel, one) * density,
            per_sample(scan.widest_wedge, one),
        )
        # The constants that favour a direction were learned about an upright axis.
        wedge = np.multiply(scan.missing, scan.upright)
        in_slices = per_sample(wedge, one)
        across = per_sample(np.multiply(scan.widest_wedge, scan.upright) - wedge, one)
        self.image_noise, log_rays = (
            self.ray_noise / rays.sqrt(),
            (rays / Sampling().rays_per_pixel).log(),
        )
        # Clamped to the range that the exponents were learned on.
        noise = (self.image_noise / 0.1).log().clamp(-3.5, 2.5) / 1.5
        self.descriptors = {
            "one": one,
            "noise": noise,
            "noise_squared": noise.square() / 2,
            "rays": log_rays.clamp(-1.8, 2.0),
            "extent": (levels.extent / MIDDLING["extent"]).log().clamp(-1.8, 1.3),
            "detail": (levels.detail / MIDDLING["detail"]).log().clamp(-1, 1) * 2,
            "drift": (levels.drift.log() - _CHANCE_DRIFT).clamp(0, 1.5),
            "wedge": (3 * self.missing).clamp(max=1.5),
            "narrow": (6 * self.missing - 3).clamp(0, 2),
            "dense": (levels.dense.log() / 2).clamp(max=2.5),
        }
        self.coupling = None
        """From 0 for unrelated slices to 1; None for flat images."""
        if levels.gap is not None:
            alike = ((_UNRELATED - levels.gap) / (_UNRELATED - _ALIKE)).clamp(0, 1)
            thick = max(scan.slice_spacing - 1, 0) / _THICK
            self.coupling = alike.square() * (3 - 2 * alike) / (1 + thick**2)
            gap = (levels.gap / MIDDLING["gap"]).log().clamp(min=-2) / 1.5
            self.descriptors |= {
                "gap": gap,
                "gap_squared": gap.square() / 2,
                "gap_noise": gap * noise,
                "cone": (cone := (across / _USUAL_CONE).clamp(max=1.5)),
                "cone_noise": cone * noise,
                "narrow_cone": (6 * across - 3).clamp(0, 2),
            }
        cos, sin = (per_sample(f(2 * scan.mean_view), one) for f in (np.cos, np.sin))
        told = (self.image_noise / 0.1).log() / 2, log_rays / 2
        self._conditions = *told, 3 * in_slices * cos, 3 * in_slices * sin
        power = (3 * in_slices).clamp(max=1.5) * (in_slices > _LEAST_WEDGE)
        self._wedge = Wedge(power, cos, scan.mean_view) if np.max(wedge) > _LEAST_WEDGE else None
        self._backprojected_noise = self.ray_noise * rays.sqrt()  # which the priors must balance
        self.describe({})

    def describe(self, components: dict[str, Tensor]) -> None:
        """With descriptors of channels' components, the settings become theirs."""
        self._components = components
        self.steady = self._settings(0 * self.descriptors["one"])
        self.lam, self.gamma = (
            self.steady[n] * self._backprojected_noise for n in ("lam", "gamma")
        )

    def described(self) -> dict[str, Tensor]:
        """All descriptors, with the wedge's direction."""
        direction = dict(zip(("wedge_cos", "wedge_sin"), self._conditions[2:], strict=True))
        return self.descriptors | self._components | direction

    def scales(self, outer: float, kernel_factor: Tensor | float) -> tuple[GraphScales, StepScales]:
        early = 0.6**outer * self.descriptors["one"]
        spread = (self.image_noise.square() + NOISE_FLOOR**2).sqrt()
        now: dict[str, Any] = self._settings(early)
        now |= {name: now[name] * spread for name in _IN_SPREADS} | {
            "gamma": self.gamma,
            "image_noise": self.image_noise,
            "spread": spread,
            "kernel_factor": kernel_factor,
            "missing": self.missing,
            "wedge": self._wedge,
            "conditions": (*self._conditions, early),
            "lending": (now["own"], now["lent"]) if self._components else None,
            "regional": self.constants.regional_rule,
            "slices": None if self.coupling is None else self._slices(now, self.coupling),
        }
        return (
            GraphScales(*(now[name] for name in GraphScales._fields)),
            StepScales(*(now[name] for name in StepScales._fields)),
        )

    def _settings(self, early: Tensor) -> dict[str, Tensor]:
        """`early` falls from one toward zero with each graph."""
        known = self.descriptors | self._components | {"early": early, "earliest": early**3}
        known["coupling"] = 0 * early if self.coupling is None else self.coupling

        def column(name: str) -> Tensor:
            first, _, second = name.partition("_")
            return known[name] if name in known else known[first] * known[second]

        def logarithms(table: str) -> Tensor:
            columns = torch.stack([column(name) for name in (NAMES | CHANNEL_NAMES)[table][1]], -1)
            return (columns.unsqueeze(-2) * getattr(self.constants, table)).sum(-1)

        found, names = logarithms("rule"), NAMES["rule"][0]
        if self.coupling is not None:  # a volume's table begins with the same rows
            shared, own = logarithms("volume_rule").tensor_split([len(names)], -1)
            found = torch.cat([found + self.coupling.unsqueeze(-1) * shared, own], -1)
            names = NAMES["volume_rule"][0]
        settings = dict(zip(names, found.exp().unbind(-1), strict=True))
        if self._components:
            factors = logarithms("channel_rule").exp().unbind(-1)
            for name, factor in zip(CHANNEL_NAMES["channel_rule"][0], factors, strict=True):
                settings[name] = settings.get(name, 1) * factor
        return settings

    def _slices(self, now: dict[str, Tensor], coupling: Tensor) -> SliceScales:
        spacing = self.scan.slice_spacing
        thick = max(spacing, 1.0) ** 0.25  # little, since `gap` shows most of it
        weights = (now[name] * coupling / thick for name in SliceScales._fields[:-3])
        apart = (now["thickness"] * thick / coupling.clamp(min=1e-6).sqrt()).clamp(max=APART)
        return SliceScales._make(
            [*weights, torch.where(coupling > 0, apart, APART), spacing, coupling]
        )

    def ray_weights(self, variances: Tensor) -> Tensor:
        """About one for a typical ray, and lower for a noisier one."""
        return (self.ray_noise.square() / (variances + MODEL_ERROR**2)) ** self.steady["emphasis"]
