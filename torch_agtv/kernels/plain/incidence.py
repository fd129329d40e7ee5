"""A graph's incidence matrix, and products with it by `torch.sparse`.

A sparse buffer would break `deepcopy`, `share_memory` and DDP, so a module holds plain edges. Their
compressed matrices are kept here for as long as they live.
"""

import functools
import warnings

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

_SPARSE_DEVICES = ("cpu", "cuda")
_compressed = WeakIdKeyDictionary()


def matrix(edges: Tensor, gains: Tensor, pixels: int) -> Tensor:
    """(E, N) in COO form: an edge has minus its gain at its first pixel, and plus at its second."""
    rows = torch.arange(len(gains), device=edges.device).repeat(2)
    places, size = torch.stack([rows, edges.flatten()]), (len(gains), pixels)
    values = torch.cat([-gains, gains])
    return torch.sparse_coo_tensor(places, values, size, check_invariants=False).coalesce()


@functools.cache
def _hush_the_beta_notice() -> None:
    """torch gives it once, for the first CSR tensor."""
    with warnings.catch_warnings(action="ignore"):
        torch.ones(1, 1, device="cpu").to_sparse_csr()


def _csr(edges: Tensor, pixels: int, dtype: torch.dtype, transpose: bool) -> Tensor:
    seen, known = _compressed.get(edges, (None, {}))
    if seen is None or not torch.equal(seen, edges):  # DDP, for one, overwrites buffers
        seen, known = _compressed[edges] = edges.clone(), {}
    if (key := (pixels, dtype, transpose)) not in known:
        _hush_the_beta_notice()
        signs = matrix(edges, edges.new_ones(edges.shape[1], dtype=dtype), pixels)
        known[key] = (signs.t() if transpose else signs).to_sparse_csr()
    return known[key]


def product(edges: Tensor, pixels: int, batch: Tensor, transpose: bool) -> Tensor:
    """The difference along each edge, (B, N) to (B, E); or the transpose."""
    if batch.device.type in _SPARSE_DEVICES:
        return torch.sparse.mm(_csr(edges, pixels, batch.dtype, transpose), batch.T.contiguous()).T
    first, second = edges  # the same product, on a device that has no sparse ones
    if transpose:
        total = batch.new_zeros(len(batch), pixels)
        return total.index_add_(1, second, batch).index_add_(1, first, -batch)
    return batch.index_select(1, second) - batch.index_select(1, first)
