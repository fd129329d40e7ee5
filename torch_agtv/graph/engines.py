"""Exhaustive nearest-neighbour search within blocks of points, by FAISS or by torch."""

import functools
import sys
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_agtv.kernels import threads
from torch_agtv.kernels.plain.search import ranking

# `faiss.knn` uses matrix products only for thousands of queries, and is three times slower without.
_MANY_QUERIES = 8192
_SMALL_BLOCK, _DISTANCES_AT_ONCE = 2**14, 2**20  # for which all distances are taken instead
_GPU_LOCK = threading.Lock()


def choose(method: str, device: torch.device) -> Callable[..., Tensor]:
    """Unless forced, FAISS serves the CPU alone, since on a GPU it takes a call for each cell; and
    never on macOS, where its own OpenMP runtime can abort the process."""
    usable = sys.platform != "darwin" and method != "torch" and device.type == "cpu"
    return search_faiss if usable or method == "faiss" else search_torch


def stays_on_device(method: str, device: torch.device) -> bool:
    """Whether `device_search` serves."""
    return device.type != "cpu" and choose(method, device) is search_torch


@functools.cache
def faiss_has_gpu() -> bool:
    import faiss

    return hasattr(faiss, "StandardGpuResources") and faiss.get_num_gpus() > 0


@functools.cache
def _gpu_resources(device: int | None) -> Any:
    import faiss

    return faiss.StandardGpuResources()


def _faiss_gpu(queries: Tensor | None, points: Tensor, sizes: list[int], k: int) -> Tensor:
    import faiss
    import faiss.contrib.torch_utils  # makes FAISS take tensors, on torch's current stream

    device, length = points.device.index, (points if queries is None else queries).shape[1]
    out = points.new_full((len(points), length, k), -1, dtype=torch.long)
    with _GPU_LOCK, torch.cuda.device(device):
        for i, size in enumerate(sizes):
            known = points[i, :size].contiguous()
            asked = known if queries is None else queries[i].contiguous()
            out[i, : len(asked)] = faiss.knn_gpu(
                _gpu_resources(device), asked, known, k, device=device
            )[1]
    return out


def search_faiss(queries: Tensor | None, points: Tensor, sizes: list[int], k: int) -> Tensor:
    """For (L, Q, C) queries, the `k` nearest of each block's (L, M, C) points, in order.

    Only the first `sizes[i]` points of block `i` count; without `queries`, they ask about each
    other. Where a block has fewer than `k`, the rest of the answer is arbitrary.
    """
    import faiss

    if points.is_cuda:
        return _faiss_gpu(queries, points, sizes, k)
    known = points.contiguous().numpy()
    asked = known if queries is None else queries.contiguous().numpy()
    out = np.empty((*asked.shape[:2], k), np.int64)
    small = known.shape[1] <= _SMALL_BLOCK
    step = _DISTANCES_AT_ONCE // known.shape[1] if small else _MANY_QUERIES
    counts = sizes if queries is None else [asked.shape[1]] * len(asked)
    pieces = [
        (i, slice(a, min(a + step, n))) for i, n in enumerate(counts) for a in range(0, n, step)
    ]

    def task(start: int, stop: int) -> None:
        # One OpenMP thread a task: FAISS's own team would hang in a forked worker.
        before = faiss.omp_get_max_threads()
        faiss.omp_set_num_threads(1)
        try:
            for i, some in pieces[start:stop]:
                pair = asked[i, some], known[i, : sizes[i]]
                found = (
                    faiss.kmin(faiss.pairwise_distances(*pair), k) if small else faiss.knn(*pair, k)
                )
                out[i, some] = found[1]
        finally:
            faiss.omp_set_num_threads(before)

    threads.run_blocks(task, len(pieces), asked.size * known.shape[1])
    return torch.from_numpy(out)


def search_torch(queries: Tensor | None, points: Tensor, sizes: list[int], k: int) -> Tensor:
    """As `search_faiss`, without FAISS."""
    alone, rows = queries is None, max(1, 2**20 // points.shape[1])
    queries = points if queries is None else queries
    out = torch.zeros(*queries.shape[:2], k, dtype=torch.long, device=points.device)
    for asked, known, size, found in zip(queries, points, sizes, out, strict=True):
        count, length = min(k, size), size if alone else len(asked)
        for some, best in zip(asked[:length].split(rows), found[:length].split(rows), strict=True):
            scores = ranking(some[None], known[None, :size])[0]
            best[:, :count] = scores.topk(count, largest=False).indices
    return out
