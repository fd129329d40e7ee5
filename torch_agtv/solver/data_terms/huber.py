"""Huber's loss, for scans with outlying rays such as zingers and dead pixels."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_agtv.kernels.plain.graph import clip
from torch_agtv.solver.automatic.levels import MODEL_ERROR, Measured
from torch_agtv.solver.automatic.noise import ray_variances
from torch_agtv.solver.data_terms.squares import Choice, Fitted
from torch_agtv.solver.samples import total

# The threshold, in standard deviations. Where the noise is far below one pixel's contrast, its fit
# reads high and the image follows the rays closely; where far above, a low one wastes rays.
_WHEN_CLEAN, _WHEN_NOISY = 1.45, 2.9
_SPIKE = 4.0  # standard deviations beyond its neighbours' range, from which a ray is repaired
_NARROW, _WIDE = 5, 11  # bins in a median; the wider one also catches outliers that come in runs


class Huber(NamedTuple):
    """The squared residual up to `threshold`, and linear beyond it."""

    threshold: Tensor

    def value(self, residual: Tensor, data: Tensor) -> Tensor:
        within = clip(residual, self.threshold)
        return within * (2 * residual - within)

    def gradient(self, residual: Tensor, data: Tensor) -> Tensor:
        return 2 * clip(residual, self.threshold)

    def prox(self, residual: Tensor, data: Tensor, step: Tensor) -> Tensor:
        return residual - 2 * step * clip(residual / (1 + 2 * step), self.threshold)


def _windows(rows: Tensor, length: int) -> Tensor:
    """Around each bin; at the detector's ends, the nearest whole one."""
    length = min(length, bins := rows.shape[-1])
    firsts = (torch.arange(bins, device=rows.device) - length // 2).clamp(0, bins - length)
    return rows.unfold(-1, length, 1)[..., firsts, :]


def _despiked(sinograms: Tensor) -> Tensor:
    """With the median along the detector in place of each ray that stands far out from it.

    The bound grows with the median's own slope, so the bright rim of a shell is left alone.
    """
    rows = sinograms.flatten(1, -2)
    wide = _windows(rows, _WIDE).median(-1).values
    peak = wide.detach().abs().amax((1, 2), keepdim=True)
    # An object that is too thin for that median shows in most rows of the narrow one.
    heights = _windows(rows.detach(), _NARROW).median(-1).values.abs().amax(2, keepdim=True)
    peak = peak.maximum(heights.median(1, keepdim=True).values).clamp(min=1e-30)
    rows = torch.where((rows - wide).abs() > peak, wide, rows)
    median = _windows(rows, _NARROW).median(-1).values
    with torch.no_grad():
        low, high = _windows(median, _NARROW).aminmax(dim=-1)
        bound = _SPIKE * peak * ray_variances(rows / peak).sqrt() + (high - low)
    return torch.where((rows - median).abs() > bound, median, rows).view_as(sinograms)


class HuberChoice(Choice):
    def repaired(self, sinograms: Tensor) -> tuple[Tensor, Tensor | float]:
        repaired = _despiked(sinograms)
        intact = (repaired == sinograms).all(-1, keepdim=True).to(sinograms.dtype)
        return repaired, total(intact) / intact[0].numel()

    def fitted(self, measured: Measured, ray_noise: Tensor, weights: Tensor | None) -> Fitted:
        deviations = _WHEN_CLEAN + (_WHEN_NOISY - _WHEN_CLEAN) * ray_noise / (ray_noise + 1)
        threshold = deviations * (measured.variances / measured.precisions + MODEL_ERROR**2).sqrt()
        return super().fitted(measured, ray_noise, weights)._replace(term=Huber(threshold))
