"""What a data term is, and the default one: least squares.

Every term is scaled so that near a typical ray it is the squared residual. The same parameter
selection then serves them all.
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torch_agtv.solver.automatic.levels import Measured
from torch_agtv.solver.automatic.noise import Statistics


class DataTerm(Protocol):
    """A convex function of each ray's residual, Ax - b, in the solver's units."""

    def value(self, residual: Tensor, data: Tensor) -> Tensor: ...

    def gradient(self, residual: Tensor, data: Tensor) -> Tensor: ...

    def prox(self, residual: Tensor, data: Tensor, step: Tensor) -> Tensor:
        """The e that minimises step value(e) + (e - residual)² / 2."""


class Squares(NamedTuple):
    def value(self, residual: Tensor, data: Tensor) -> Tensor:
        return residual.square()

    def gradient(self, residual: Tensor, data: Tensor) -> Tensor:
        return 2 * residual

    def prox(self, residual: Tensor, data: Tensor, step: Tensor) -> Tensor:
        return residual / (1 + 2 * step)


class Fitted(NamedTuple):
    term: DataTerm
    weights: Tensor  # of the rays; about one for a typical one
    scale: Tensor | float = 1.0  # how many times the term's value the caller's objective has
    curvature: Tensor | None = None  # of each ray over the squares', where that is not one


class Choice(Statistics):
    """What `data_term` names. Other terms override what differs from least squares."""

    is_smooth = True
    """Whether it nowhere curves more than the squares do, as Algorithm 1 needs."""
    keeps_total = False
    """Whether the image is scaled at the end, so that its projections have the data's total."""

    def check(self, sinograms: Tensor) -> None:
        """Refuse data that the term is not defined for."""

    def learns(self, sinograms: Tensor) -> bool:
        """Whether it holds a tensor that wants a gradient."""
        return False

    def fitted(self, measured: Measured, ray_noise: Tensor, weights: Tensor | None) -> Fitted:
        """`weights` are those that parameter selection gives the squares, if any are wanted."""
        return Fitted(Squares(), torch.ones_like(ray_noise) if weights is None else weights)
