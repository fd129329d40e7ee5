"""Exhaustive nearest-neighbour search within blocks of points, by FAISS or by torch."""

import functools
import threading
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_agtv.kernels import threads

_QUERIES_PER_TASK = 1024
_BLOCKS_PER_TASK = 64
_GPU_LOCK = threading.Lock()


def faiss_has_gpu() -> bool:
    import faiss

    return hasattr(faiss, "StandardGpuResources") and faiss.get_num_gpus() > 0


@functools.cache
def _gpu_resources(device: int | None) -> Any:
    import faiss

    return faiss.StandardGpuResources()


def _faiss_gpu(queries: Tensor, points: Tensor, k: int) -> Tensor:
    import faiss
    import faiss.contrib.torch_utils  # makes FAISS take tensors, on torch's current stream

    device = points.device.index
    with _GPU_LOCK, torch.cuda.device(device):
        pairs = zip(queries.contiguous(), points.contiguous(), strict=True)
        found = [faiss.knn_gpu(_gpu_resources(device), q, p, k, device=device) for q, p in pairs]
    return torch.stack([index for _, index in found])


def search_faiss(queries: Tensor, points: Tensor, k: int) -> Tensor:
    """For (L, Q, C) queries, the `k` nearest of each block's (L, M, C) points: (L, Q, k)."""
    import faiss

    if points.is_cuda:
        return _faiss_gpu(queries, points, k)
    asked, known = queries.contiguous().numpy(), points.contiguous().numpy()
    out = np.empty((*asked.shape[:2], k), np.int64)
    slices = -(-asked.shape[1] // _QUERIES_PER_TASK)

    def task(ticket: int) -> None:
        group, part = divmod(ticket, slices)
        rows = slice(part * _QUERIES_PER_TASK, (part + 1) * _QUERIES_PER_TASK)
        # One OpenMP thread a task: FAISS's own team would hang in a forked worker.
        before = faiss.omp_get_max_threads()
        faiss.omp_set_num_threads(1)
        try:
            for i in range(len(asked))[group * _BLOCKS_PER_TASK :][:_BLOCKS_PER_TASK]:
                out[i, rows] = faiss.knn(asked[i, rows], known[i], k)[1]
        finally:
            faiss.omp_set_num_threads(before)

    threads.run(task, slices * -(-len(asked) // _BLOCKS_PER_TASK), asked.size * known.shape[1])
    return torch.from_numpy(out)


def search_torch(queries: Tensor, points: Tensor, k: int) -> Tensor:
    """As `search_faiss`, on any device."""
    rows = max(1, 2**22 // points.shape[1])
    blocks = max(1, rows // queries.shape[1])
    found = []
    for asked, known in zip(queries.split(blocks), points.split(blocks), strict=True):
        norms = known.square().sum(2).unsqueeze(1)
        scores = (torch.baddbmm(norms, q, known.mT, alpha=-2) for q in asked.split(rows, 1))
        found.append(torch.cat([s.topk(k, largest=False, sorted=False)[1] for s in scores], 1))
    return torch.cat(found)
