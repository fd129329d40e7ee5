"""Each detector pixel's offset.

What the object draws into all views is mirrored about the axis, and a detector's flaws are not.
So only the unmirrored part of the offsets tells how large they may be.
"""

import numpy as np
import torch
from torch import Tensor

from torch_agtv.fitting.terms.background import Background
from torch_agtv.fitting.terms.term import Scanned, SinogramTerm
from torch_agtv.solver.automatic.noise import local_mean

_FLOOR = 0.3  # of the stripes' mean square, which each pixel may always have
_SOFT = 3.0  # times the soft, unmirrored part's, since a prior of just that size would shrink it
_BY_CHANCE = 3.0  # standard deviations; a pixel and its mirror image hardly ever both exceed this
_BEYOND_OPPOSED = 1.5  # times the largest pair of opposite signs, which only chance can make


class Rings(SinogramTerm):
    """What each pixel of the detector adds in all views, which draws a ring in the image.

    For a slice, its values are (1, 1, bins), in the sinogram's unit.

    Examples:
        >>> import torch
        >>> from torch_agtv import terms
        >>> rings = terms.Rings((20, 4)).requires_grad_(False)
        >>> rings.values[..., 1] = 0.25
        >>> rings(torch.ones(20, 4))[0]
        tensor([1.0000, 0.7500, 1.0000, 1.0000])
    """

    name = "rings"

    def shape(self) -> tuple[int, ...]:
        return 1, 1, *self.sinogram_size[1:]

    def _offsets(self) -> Tensor:
        return self.values.detach().view(-1, self.sinogram_size[-1])

    def unseen(self, scan: Scanned) -> Tensor:
        """What is as smooth as the background."""
        background = Background(self.sinogram_size)
        each = torch.eye(len(background.values)).to(self.values)
        return torch.stack([background.flaw(each, v).view_as(self.values) for v in each])

    def variances(self, scan: Scanned) -> Tensor:
        variances = stripe_variances(offsets := self._offsets())
        if (axis := _axis_bins(scan)) is not None:
            soft = local_mean(local_mean(offsets[None]))[0]
            twins, has_twin = _twins(soft, axis)
            variances += _SOFT * (has_twin * (soft - twins).square()).mean() / 2
        return variances.view_as(self.values)

    def protected(self, scan: Scanned) -> Tensor | None:
        if (axis := _axis_bins(scan)) is None:
            return None
        mask = concentric(self._offsets(), axis)
        if len(mask) > 2:  # an object goes on in an adjacent row
            mask = mask & (mask.roll(1, 0) | mask.roll(-1, 0))
        return mask.view_as(self.values)

    def doubt(self, protected: Tensor, scale: int) -> str:
        return doubt_of((protected.flatten(0, -2).any(0).nonzero().flatten() * scale).tolist())

    def curves(self) -> tuple[str, Tensor, Tensor]:
        return self._along_the_middle_row()

    def summary(self) -> str:
        return f"{self.rms()[0]:.3g} rms, and at most {self.values.abs().max().item():.3g}"


def stripe_variances(offsets: Tensor) -> Tensor:
    """Of the prior on sharp stripes, (..., bins), of which a few are far larger than the rest."""
    sharp = offsets - local_mean(local_mean(offsets[None]))[0]
    squares = offsets.square().minimum(2 * sharp.square())
    return (squares + _FLOOR * squares.mean(-1, keepdim=True)) / (1 + _FLOOR)


def _axis_bins(scan: Scanned) -> Tensor | None:
    """Where the axis crosses each row; None if nothing can be concentric about it."""
    if scan.geometry is None or scan.orbit is None or scan.orbit.rises:
        return None
    rows, bins = scan.geometry.pixels
    across, along, _ = scan.geometry.landing.of(np.outer([0, 1], scan.orbit.axis))
    (first, second), (low, high) = across.mean(0), along.mean(0)
    slope = (second - first) / (high - low) if abs(high - low) > abs(second - first) else 0
    return torch.tensor((bins - 1) / 2 + first + slope * (np.arange(rows) - (rows - 1) / 2 - low))


def _twins(offsets: Tensor, axis: Tensor) -> tuple[Tensor, Tensor]:
    """The liker of the two pixels about each one's mirror image, and whether there is one."""
    bins = offsets.shape[1]
    places = 2 * axis[:, None] - torch.arange(bins)
    before, after = (
        offsets.gather(1, rounded(places).long().clamp(0, bins - 1))
        for rounded in (torch.floor, torch.ceil)
    )
    twins = torch.where((before - offsets).abs() < (after - offsets).abs(), before, after)
    return twins, (places > -0.5) & (places < bins - 0.5)


def concentric(offsets: Tensor, axis: Tensor, margin: float = 1.0) -> Tensor:
    """Which of (rows, bins) stripes have a like one across the `axis`, which is each row's bin.

    They must be `margin` times as strong as chance would make them.
    """
    twins, has_twin = _twins(offsets, axis)
    spread = ((offsets - twins)[has_twin].square().mean() / 2).sqrt()
    common = has_twin * (offsets * twins).sign() * offsets.abs().minimum(twins.abs())
    return common > margin * (_BY_CHANCE * spread).maximum(-_BEYOND_OPPOSED * common.min())


def doubt_of(bins: list[int]) -> str:
    return (
        f"stripes between bins {min(bins)} and {max(bins)} are alike on both sides of the axis. "
        "They are left in the image as real structure, such as a wire or a centred tube; check "
        "that they are no rings"
    )
