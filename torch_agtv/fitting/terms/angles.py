"""Each view's angle."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torch_agtv.fitting.terms.term import GeometryTerm, Scanned, View, turned


class Angles(GeometryTerm):
    """The degrees by which each view's angle about the `axis`, (x, y, z), was larger than said.

    For a volume, its values are (1, views, 1, 1).

    Examples:
        >>> from torch_agtv import ConeBeam, terms
        >>> cone = ConeBeam(16, 20, source_distance=50.0, det_distance=30.0, det_count=(12, 32))
        >>> term = terms.Angles(cone.sinogram_size)
        >>> term.values.shape, term(cone.vectors()).shape
        (torch.Size([1, 20, 1, 1]), torch.Size([20, 12]))
    """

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
