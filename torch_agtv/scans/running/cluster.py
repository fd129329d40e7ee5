"""Runs slabs here or on dask.distributed."""

import concurrent.futures
import contextlib
import functools
import hashlib
import itertools
import logging
import os
import pickle
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch

from torch_agtv.scans.planning.plan import Plan
from torch_agtv.scans.solving.strategy import Slab
from torch_agtv.version import __version__
from torch_agtv.warnings import PerformanceWarning, warn

_LOOPBACK = "127.0.0.1"
_CONNECT_SECONDS = 15
PATIENCE = 600
"""The seconds for which a scheduler may be without workers."""
_BEFORE_SPAWNING = "distributed.nanny.pre-spawn-environ"
_RESUME = "run the same command to resume"


def _distributed() -> Any:
    try:
        import distributed
    except ImportError:
        raise ImportError("workers need dask: pip install 'dask[distributed]'") from None
    return distributed


@contextlib.contextmanager
def _unlogged() -> Iterator[None]:
    """Dask logs a traceback for each lost connection, which is then raised anyway."""
    loggers = [logging.getLogger(f"distributed.{name}") for name in ("client", "core", "batched")]

    def never(record: logging.LogRecord) -> bool:
        return False

    for logger in loggers:
        logger.addFilter(never)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(never)


@contextlib.contextmanager
def _workers_environment() -> Iterator[None]:
    """Dask's nanny sets variables in this process, for its workers to inherit.

    One of them makes glibc return all freed memory at once, which a solve then faults in again.
    """
    import dask

    wanted = dict(dask.config.get(_BEFORE_SPAWNING)) | {"MALLOC_TRIM_THRESHOLD_": None}
    before = {name: os.environ.get(name) for name in (*wanted, "PYTHONHASHSEED")}
    try:
        with dask.config.set({_BEFORE_SPAWNING: wanted}):
            yield
    finally:
        for name, value in before.items():
            os.environ.pop(name, None)
            os.environ.update({} if value is None else {name: value})


@contextlib.contextmanager
def connect(scheduler: str | None, workers: int | None) -> Iterator[Any]:
    """A client of that scheduler, or of a new cluster on loopback; None if neither is asked for."""
    if scheduler is None and workers is None:
        yield None
        return
    distributed = _distributed()
    with contextlib.ExitStack() as stack:
        stack.enter_context(_unlogged())
        target = scheduler
        if workers is not None:
            threads = max(1, torch.get_num_threads() // workers)
            stack.enter_context(_workers_environment())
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


@functools.cache
def release() -> str:
    """A digest of the code, since a checkout changes under one version."""
    digest, home = hashlib.sha256(), Path(__file__).parents[2]
    for path in sorted(home.rglob("*.py"), key=Path.as_posix):
        digest.update(path.read_text("utf-8").encode())
    return digest.hexdigest()[:8]


def _on_worker() -> Callable[[tuple[str, str], bytes, list[str]], Any]:
    def run(expected: tuple[str, str], task: bytes, devices: list[str]) -> Any:
        """Travels by value and unpacks the task last, so that any Python can say what it lacks."""
        import importlib
        import pickle

        version, code = "none", None
        try:
            version = importlib.import_module("torch_agtv").__version__
            code = importlib.import_module("torch_agtv.scans.running.cluster").release()
        except (ImportError, AttributeError):
            pass
        if (version, code) != expected:
            return f"{version} (code {code})" if code else version
        if len(devices) > 1:  # the workers of a local cluster are numbered
            worker = importlib.import_module("distributed").get_worker()
            devices = devices[worker.name % len(devices) :]
        return pickle.loads(task)(devices[0])

    return run


def devices_of(device: str, workers: int | None) -> list[str]:
    """Those that local workers take turns at: all GPUs, unless one is named."""
    count = torch.cuda.device_count() if device == "cuda" and workers else 0
    return [f"cuda:{index}" for index in range(count)] or [device]


def _why_idle(client: Any) -> tuple[str, str] | None:
    """And the cure. A paused worker finishes what it has begun, but begins nothing."""
    workers = client.sync(client.scheduler.identity)["workers"].values()
    for worker in workers:
        if worker.get("status") != "paused" or worker["metrics"]["task_counts"].get("executing"):
            return None
    if workers:
        return "dask has paused all workers for their memory", "start them with --memory-limit 0"
    return "the scheduler has no workers", "start some with `dask worker`"


def _finished(client: Any, futures: list[Any]) -> set[Any]:
    """Waits for one, and says so if there is nobody to work on it."""
    distributed, alone = _distributed(), None
    while client.status == "running":
        if (idle := _why_idle(client)) is None:
            alone = None
        elif alone is None:
            alone = time.monotonic()
            warn(f"{idle[0]}; waiting up to {PATIENCE} s for one", PerformanceWarning)
        elif time.monotonic() - alone > PATIENCE:
            raise RuntimeError(f"no worker came, as {idle[0]}; {idle[1]}, and {_RESUME}")
        with contextlib.suppress(TimeoutError), client.as_current():
            return distributed.wait(futures, 2, "FIRST_COMPLETED").done
    raise ConnectionError


@contextlib.contextmanager
def _reachable(client: Any, address: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        lost = isinstance(error, OSError | concurrent.futures.CancelledError)
        if client.status == "running" and not lost:
            raise
        raise ConnectionError(
            f"the scheduler at {address} was lost; start it again, and {_RESUME}"
        ) from None


def _result(future: Any, slab: int) -> Slab:
    try:
        result = future.result()
    except _distributed().KilledWorker:
        raise MemoryError(
            f"slab {slab} killed several workers, probably for want of memory; give them more, "
            f"and {_RESUME}"
        ) from None
    except OSError as error:
        if future.status != "error":
            raise
        raise RuntimeError(
            f"a worker failed ({error}); each must see the input at the same path. Then {_RESUME}"
        ) from None
    if isinstance(result, str):
        raise RuntimeError(
            f"a worker's version of torch-agtv is {result}, and this one's {__version__} "
            f"(code {release()}); install the same everywhere, and {_RESUME}"
        )
    return result


def _solved_here(plan: Plan, slabs: list[int], device: str) -> Iterator[tuple[int, Slab]]:
    """The next slab is read while one is solved."""
    with concurrent.futures.ThreadPoolExecutor(1, "agtv-reader") as reader:
        if len(slabs) > 1:  # one reader for all, since a file may not bear two
            plan.read_ahead(slabs[0], reader)
        for slab, following in itertools.zip_longest(slabs, slabs[1:]):
            if following is not None:
                plan.read_ahead(following, reader)
            yield slab, plan.solve(slab, device)


def solve_slabs(
    plan: Plan, slabs: list[int], devices: list[str], client: Any
) -> Iterator[tuple[int, Slab]]:
    """In any order. Only a few are in flight, so that no machine gathers the volume."""
    if client is None:
        yield from _solved_here(plan, slabs, devices[0])
        return
    waiting, expected = iter(slabs), (__version__, release())
    guard = functools.partial(_reachable, client, client.scheduler.address)
    asked: dict[Any, int] = {}
    while True:
        with guard():
            room = 2 * max(1, sum(client.nthreads().values())) - len(asked)
        for slab in itertools.islice(waiting, max(room, 0)):
            task = pickle.dumps(plan.task(slab))
            with guard(), warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                asked[client.submit(_on_worker(), expected, task, devices, pure=False)] = slab
        if not asked:
            return
        with guard():
            future = min(_finished(client, list(asked)), key=asked.__getitem__)
            result = _result(future, slab := asked.pop(future))
            future.release()
        yield slab, result
