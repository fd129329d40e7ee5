"""Runs slabs here or on dask.distributed. Workers read the input, and send back images."""

import contextlib
import itertools
import logging
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from torch_agtv.scans.running.plan import Plan

Solved = Iterator[tuple[int, tuple[np.ndarray, int]]]
_LOOPBACK = "127.0.0.1"
_CONNECT_SECONDS = 15


def _distributed() -> Any:
    try:
        import distributed
    except ImportError:
        raise ImportError("workers need dask: pip install 'dask[distributed]'") from None
    return distributed


@contextlib.contextmanager
def connect(scheduler: str | None, workers: int | None) -> Iterator[Any]:
    """A client of that scheduler, or of a new cluster on loopback; None if neither is asked for."""
    if scheduler is None and workers is None:
        yield None
        return
    distributed = _distributed()
    with contextlib.ExitStack() as stack:
        target = scheduler
        if workers is not None:
            threads = max(1, torch.get_num_threads() // workers)
            cluster = distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host=_LOOPBACK,
                memory_limit=0,
                dashboard_address=f"{_LOOPBACK}:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.CRITICAL,
            )
            target = stack.enter_context(cluster)
        try:
            client = distributed.Client(target, timeout=_CONNECT_SECONDS, set_as_default=False)
        except OSError:
            raise ConnectionError(
                f"no dask scheduler answers at {scheduler}; start one with `dask scheduler`"
            ) from None
        stack.enter_context(client)
        if workers is not None:
            client.run(torch.set_num_threads, threads)
        yield client


def solve_slabs(plan: Plan, slabs: list[int], device: str, client: Any) -> Solved:
    """In any order. Only a few are in flight, so that no machine gathers the volume."""
    if client is None:
        yield from ((slab, plan.solve(slab, device)) for slab in slabs)
        return
    distributed = _distributed()
    waiting, running = iter(slabs), distributed.as_completed(loop=client.loop)
    asked: dict[Any, int] = {}

    def top_up() -> None:
        room = 2 * max(1, sum(client.nthreads().values())) - len(asked)
        for slab in itertools.islice(waiting, max(room, 0)):
            future = client.submit(plan.solve, slab, device, pure=False)
            asked[future] = slab
            running.add(future)

    top_up()
    for future in running:
        try:
            result = future.result()
        except distributed.KilledWorker:
            raise MemoryError(
                f"slab {asked[future]} killed several workers, probably for want of memory; give "
                "them more, and run the same command to resume"
            ) from None
        slab = asked.pop(future)
        future.release()
        top_up()
        yield slab, result
