"""The curve from measured values to line integrals."""

from typing import Any, Self

import torch
from torch import Tensor

from torch_agtv import checks
from torch_agtv.fitting.terms.term import Scanned, SinogramTerm

_LEAST_SLOPE = 0.35  # a curve that is flatter somewhere would wipe out what is measured there


def _slope(t: Tensor, a: Tensor, b: Tensor, c: Tensor) -> Tensor:
    return a + (1 - 2 * t) * b + (1 - 6 * t * (1 - t)) * c


class Response(SinogramTerm):
    """Beam hardening, or any other bend: a cubic from zero to `peak`, and straight beyond.

    For a slice, its values a, b and c are (3, 1, 1), and have no unit. `peak` has the sinogram's.

    With t = p / peak, a value p loses peak * t * (a + b (1 - t) + c (1 - t) (1 - 2 t)).

    Examples:
        >>> import torch
        >>> from torch_agtv import terms
        >>> response = terms.Response((1, 3), peak=2.0).requires_grad_(False)
        >>> response.values[1] = 0.5
        >>> response(torch.tensor([[0.0, 1.0, 2.0]]))
        tensor([[0.0000, 0.7500, 2.0000]])
    """

    name, is_additive = "response", False

    def __init__(self, sinogram_size: tuple[int, ...], peak: float = 1.0) -> None:
        super().__init__(sinogram_size)
        self.peak = checks.positive("peak", peak)

    def shape(self) -> tuple[int, ...]:
        return self.for_scan(3)

    @classmethod
    def of(cls, scan: Scanned) -> Self | None:
        """The curve starts at air's value, so the scan must see some."""
        views = scan.sinogram.flatten(1)
        peak = views.topk(min(3, views.shape[1])).values[:, -1].max()  # past stray rays
        return cls(scan.sinogram.shape, float(peak)) if peak > 0 and scan.sees_air() else None

    def flaw(self, sinogram: Tensor, values: Tensor) -> Tensor:
        (a, b, c), t = values, (sinogram / self.peak).clamp(0, 1)
        within = self.peak * t * (a + (1 - t) * (b + (1 - 2 * t) * c))
        return within + _slope(t, a, b, c) * (sinogram - self.peak * t)

    def unseen(self, scan: Scanned) -> Tensor:
        """The scale: the sum of all rays stays as it is, and with it the image's mean."""
        each = torch.eye(3).to(scan.sinogram)
        sums = torch.stack([self.flaw(scan.sinogram, values).sum() for values in each])
        return sums.to(self.values).view(1, *self.values.shape)

    def limit(self) -> None:
        values = self.values.data.view(-1)
        loss = float(_slope(torch.linspace(0, 1, 33).to(values), *values).max())
        values *= min(1, (1 - _LEAST_SLOPE) / max(loss, 1e-9))

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {"peak": self.peak}

    def curves(self) -> tuple[str, Tensor, Tensor]:
        measured = torch.linspace(0, self.peak, 65).to(self.values)
        return "measured value", measured, self.flaw(measured, self.values.detach().flatten())[None]

    def summary(self) -> str:
        a, b, c = self.values.flatten().tolist()
        return f"its slope goes from {1 - a - b - c:.3f} to {1 - a + b - c:.3f}"
