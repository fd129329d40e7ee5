"""Differences along a list of edges, as a sparse matrix."""

import warnings
from typing import Any

import torch
from torch import Tensor

from torch_agtv.operators.linear import LinearMap


class Incidence(LinearMap):
    """Image to `x[j] - x[i]` for each edge (i, j), as one row.

    Sparse tensors break `deepcopy`, `share_memory` and DDP, so they are built on demand.
    """

    def __init__(self, edges: Tensor, image_size: tuple[int, int]) -> None:
        super().__init__()
        self.edges, self.image_size, self.count = edges, image_size, edges.shape[1]
        self.pixels = image_size[0] * image_size[1]
        self.matrices: dict[tuple[Any, ...], Tensor] = {}

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"matrices": {}}

    def result_size(self, size: tuple[int, int], transpose: bool) -> tuple[int, int]:
        return self.image_size if transpose else (1, self.count)

    def _matrix(self, device: torch.device, dtype: torch.dtype, transpose: bool) -> Tensor:
        key = (device, dtype, transpose)
        if key not in self.matrices:
            edge = torch.arange(self.count, device=device).repeat(2)
            where = torch.stack([edge, self.edges.to(device).flatten()])
            signs = torch.ones(2 * self.count, device=device, dtype=dtype)
            signs[: self.count] = -1
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
                size = (self.count, self.pixels)
                matrix = torch.sparse_coo_tensor(where, signs, size, check_invariants=False)
                self.matrices[key] = (matrix.t() if transpose else matrix).to_sparse_csr()
        return self.matrices[key]

    def compute(self, batch: Tensor, transpose: bool) -> Tensor:
        flat = batch.flatten(1)
        if batch.device.type in ("cpu", "cuda"):
            return (self._matrix(batch.device, batch.dtype, transpose) @ flat.T).T
        return self.by_index(flat, transpose)

    def by_index(self, flat: Tensor, transpose: bool) -> Tensor:
        """The same product for devices without CSR, such as Apple's."""
        start, end = self.edges.to(flat.device).unbind()
        if not transpose:
            return flat.index_select(1, end) - flat.index_select(1, start)
        total = flat.new_zeros(len(flat), self.pixels)
        return total.index_add_(1, end, flat).index_add_(1, start, flat, alpha=-1)
