"""Each detector pixel's offset."""

import numpy as np
import torch
from torch import Tensor

from torch_agtv.fitting.terms.background import Background
from torch_agtv.fitting.terms.term import Scanned, SinogramTerm
from torch_agtv.solver.automatic.noise import local_mean
from torch_agtv.fitting.calibration.prior import K

_FLOOR = 0.3  # of the mean square, which each pixel may always have
_BY_CHANCE = 3.0  # standard deviations; a pixel and its mirror image hardly ever both exceed this


class Rings(SinogramTerm):
    """What each pixel of the detector adds in all views, which draws a ring in the image."""

    name = "rings"

    def shape(self) -> tuple[int, ...]:
        return 1, 1, *self.sinogram_size[1:]

    def unseen(self, scan: Scanned) -> Tensor:
        """What is as smooth as the background."""
        background = Background(self.sinogram_size)
        each = torch.eye(len(background.values)).to(self.values)
        return torch.stack([background.flaw(each, v).view_as(self.values) for v in each])

    def variances(self) -> Tensor:
        """A few pixels are far off. Only sharp stripes widen the prior: the object makes soft ones."""
        values = self.values.detach()
        sharp = values - local_mean(local_mean(values))
        squares = values.square().minimum(K.get("sh",2)*sharp.square())
        return (squares + _FLOOR * squares.mean()) / (1 + _FLOOR)

    def protected(self, scan: Scanned) -> Tensor | None:
        if scan.geometry is None or scan.orbit is None or scan.orbit.rises:
            return None
        rows, bins = scan.geometry.pixels
        across, along, _ = scan.geometry.landing.of(np.outer([0, 1], scan.orbit.axis))
        (first, second), (low, high) = across.mean(0), along.mean(0)
        slope = (second - first) / (high - low) if abs(high - low) > abs(second - first) else 0
        axis = (bins - 1) / 2 + first + slope * (np.arange(rows) - (rows - 1) / 2 - low)
        offsets = self.values.detach().view(rows, bins)
        return concentric(offsets, offsets.new_tensor(axis)).view_as(self.values)

    def doubt(self, protected: Tensor, scale: int) -> str:
        return doubt_of((protected.flatten(0, -2).any(0).nonzero().flatten() * scale).tolist())

    def curves(self) -> tuple[str, Tensor, Tensor]:
        return self._along_the_middle_row()

    def summary(self) -> str:
        return f"{self.rms()[0]:.3g} rms, and at most {self.values.abs().max().item():.3g}"


def doubt_of(bins: list[int]) -> str:
    return (
        f"stripes between bins {min(bins)} and {max(bins)} are alike on both sides of the axis. "
        "They are left in the image as real structure, such as a wire or a centred tube; check "
        "that they are no rings"
    )


def concentric(offsets: Tensor, axis: Tensor) -> Tensor:
    """Which of (rows, bins) stripes have a like one across the `axis`, which is each row's bin.

    A wire on the axis or a tube about it draws such pairs, and a detector's flaws do not.
    """
    bins = offsets.shape[1]
    places = 2 * axis[:, None] - torch.arange(bins, device=offsets.device)
    has_twin = (places > -0.5) & (places < bins - 0.5)
    before, after = (
        offsets.gather(1, rounded(places).long().clamp(0, bins - 1))
        for rounded in (torch.floor, torch.ceil)
    )
    twins = torch.where((before - offsets).abs() < (after - offsets).abs(), before, after)
    spread = ((offsets - twins)[has_twin].square().mean() / 2).sqrt()
    common = (offsets * twins > 0) * offsets.abs().minimum(twins.abs())
    return has_twin & (common > _BY_CHANCE * spread)
