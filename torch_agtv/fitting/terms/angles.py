"""Each view's angle."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torch_agtv.fitting.terms.term import GeometryTerm, Scanned, View, turned


class Angles(GeometryTerm):
    """The degrees by which each view's angle about the `axis`, (x, y, z), was larger than said."""

    name = "angles"

    def __init__(self, sinogram_size: tuple[int, ...], axis: Sequence[float] = (0, 0, 1)) -> None:
        super().__init__(sinogram_size)
        self.axis = tuple(map(float, axis))

    def shape(self) -> tuple[int, ...]:
        return self.for_views(1)

    @classmethod
    def of(cls, scan: Scanned) -> Self | None:
        return None if scan.orbit is None else cls(scan.sinogram.shape, scan.orbit.axis.tolist())

    def moved(self, view: View, values: Tensor) -> View:
        return View(*(turned(each, values.new_tensor(self.axis), -values[0]) for each in view))

    def unseen(self, scan: Scanned) -> Tensor:
        """A turn of the object."""
        return torch.ones_like(self.values)[None]

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {"axis": self.axis}

    def summary(self) -> str:
        return f"{self.rms()[0]:.3f} degrees rms"
