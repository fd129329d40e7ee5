"""Rays whose values are only lower bounds, as where metal has starved them of photons."""

from typing import NamedTuple

from torch import Tensor

from torch_agtv.solver.data_terms.squares import DataTerm


class Censored(NamedTuple):
    """Another term, under which a ray that is `starved` may exceed its value at no cost."""

    term: DataTerm
    starved: Tensor

    def _held(self, residual: Tensor) -> Tensor:
        return residual.masked_fill(self.starved & (residual > 0), 0)

    def value(self, residual: Tensor, data: Tensor) -> Tensor:
        return self.term.value(self._held(residual), data)

    def gradient(self, residual: Tensor, data: Tensor) -> Tensor:
        return self.term.gradient(self._held(residual), data)

    def prox(self, residual: Tensor, data: Tensor, step: Tensor) -> Tensor:
        return residual.where(self.starved & (residual > 0), self.term.prox(residual, data, step))
