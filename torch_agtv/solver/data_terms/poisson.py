"""The Poisson likelihood, for data that are counts times any gain, as in emission and EDX."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_agtv.operators.fbp import convolve, fft_length
from torch_agtv.solver.automatic.levels import Measured
from torch_agtv.solver.automatic.noise import count_gain, local_mean
from torch_agtv.solver.data_terms.squares import Choice, Fitted
from torch_agtv.solver.samples import total

_BACKGROUND = 0.2  # of a typical ray; with less, a few stray counts raise a speck
_ENOUGH_COUNTS = 10.0  # in the window over which parameter selection averages sparse counts
_WIDEST = 1 / 16  # that window's standard deviation, as a share of the detector
_ROUNDING = 1e-5  # of the largest value; a projector's zeros may be this far below zero


class Poisson(NamedTuple):
    """The deviance of counts to which a `background` is added, as it is to their expectation.

    It curves as the squares do where that sum is `level`.
    """

    level: Tensor
    background: Tensor

    def value(self, residual: Tensor, data: Tensor) -> Tensor:
        counts = data.relu() + self.background
        logarithm = (residual.maximum(-data.relu()) / counts).log1p()
        return 2 * self.level * (residual - counts * logarithm)

    def gradient(self, residual: Tensor, data: Tensor) -> Tensor:
        return 2 * self.level * residual / ((data + residual).relu() + self.background)

    def prox(self, residual: Tensor, data: Tensor, step: Tensor) -> Tensor:
        """The larger root of e² + linear e - residual counts, in a form that does not cancel."""
        counts, pull = data.relu() + self.background, 2 * self.level * step
        linear = counts - residual + pull
        discriminant = (counts + residual - pull).square() + 4 * pull * counts
        both = (discriminant + 1e-30).sqrt() + linear.abs()
        return torch.where(linear > 0, 2 * residual * counts / both, both / 2)


def _typical(sinograms: Tensor) -> Tensor:
    """The mean of the ray that a count is in. Its own square would add the variance to that."""
    products = total(sinograms[..., 1:] * sinograms[..., :-1]) / (total(sinograms) + 1e-12)
    return products.maximum(total(sinograms) / sinograms.shape[1:].numel()) + 1e-12


def _blurred(sinograms: Tensor, width: Tensor) -> Tensor:
    """Along the detector, by the discrete Gaussian, which is positive at any width."""
    bins = sinograms.shape[-1]
    length = fft_length(bins + bins // 4)
    phases = torch.linspace(0, math.pi, length // 2 + 1).to(sinograms)
    response = (width.square() * (phases.cos() - 1)).exp()
    ones = sinograms.new_ones(len(sinograms), *[1] * (sinograms.ndim - 2), bins)
    sums, shares = (convolve(each, response, length)[..., :bins] for each in (sinograms, ones))
    return (sums / shares).relu()


class PoissonChoice(Choice):
    is_smooth = False
    keeps_total = True

    def check(self, sinograms: Tensor) -> None:
        values = sinograms.detach().flatten(1)
        if (values < -_ROUNDING * values.amax(1, keepdim=True)).any():
            raise ValueError(
                f"the Poisson data term takes counts, but the sinogram has the negative value "
                f"{float(values.min()):g}; pass the counts with no background subtracted and no "
                "logarithm taken, or use the data term 'l2'"
            )

    def moments(
        self, sinograms: Tensor, weights: Tensor | None, presence: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        gain, typical = count_gain(sinograms, weights, presence), _typical(sinograms)
        bins = _ENOUGH_COUNTS * gain / typical
        width = (bins / math.sqrt(2 * math.pi)).clamp(max=_WIDEST * sinograms.shape[-1])
        means = local_mean(expected := _blurred(sinograms, width)) + 1e-12
        # Blurred counts still scatter, which makes the ray that a count is in look too full.
        return expected, gain * means * (typical * total(means) / total(means.square())) + 1e-12

    def fitted(self, measured: Measured, ray_noise: Tensor, weights: Tensor | None) -> Fitted:
        """The likelihood weighs the rays itself. Given levels set its scale, as for the squares."""
        levels = measured.levels
        typical = _typical(measured.data) * (levels.noise / levels.contrast / measured.noise) ** 2
        term = Poisson((1 + _BACKGROUND) * typical, _BACKGROUND * typical)
        expected = local_mean(local_mean(measured.filled)).relu() + term.background
        return Fitted(term, torch.ones_like(ray_noise), curvature=term.level / expected)
