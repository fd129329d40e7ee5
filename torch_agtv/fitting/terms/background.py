"""A smooth level across the detector."""

from typing import Self

import torch
from torch import Tensor

from torch_agtv.fitting.terms.term import Scanned, SinogramTerm, has_rows


class Background(SinogramTerm):
    """Scatter or a wrong white level: a quadratic across the detector, the same in all views.

    Its values weigh 1, u and u² - 1/3, and then v, uv and v² - 1/3. Both u along the bins and v
    along the rows run from -1 to 1. For a slice, they are (3, 1, 1), in the sinogram's unit.

    Examples:
        >>> import torch
        >>> from torch_agtv import terms
        >>> background = terms.Background((20, 4)).requires_grad_(False)
        >>> background.values[0] = 0.25
        >>> background(torch.ones(20, 4))[0]
        tensor([0.7500, 0.7500, 0.7500, 0.7500])
    """

    name = "background"

    def shape(self) -> tuple[int, ...]:
        return self.for_scan(6 if has_rows(self.sinogram_size) else 3)

    @classmethod
    def of(cls, scan: Scanned) -> Self | None:
        """Only air tells it from the object."""
        return super().of(scan) if scan.sees_air() else None

    def flaw(self, sinogram: Tensor, values: Tensor) -> Tensor:
        rows, bins = (1, *self.sinogram_size[1:])[-2:]
        u, v = (((torch.arange(n) + 0.5) * 2 / n - 1).to(values) for n in (bins, rows))
        u, v = u.expand(self.sinogram_size[1:]), v[:, None]
        shapes = 1, u, u**2 - 1 / 3, v, u * v, v**2 - 1 / 3
        first, *others = (value * shape for value, shape in zip(values, shapes, strict=False))
        return sum(others, first)

    def curves(self) -> tuple[str, Tensor, Tensor]:
        return self._along_the_middle_row()

    def summary(self) -> str:
        levels = self.flaw(self.values, self.values)
        return f"from {levels.min().item():.3g} to {levels.max().item():.3g}"
