"""Runs tasks that release the GIL on `torch.get_num_threads()` threads.

torch's OpenMP workers spin for a while after each operation, so a second pool would fight them for
the cores. Tasks therefore borrow torch's own team where it can be reached. Elsewhere, and after a
fork (which OpenMP does not survive), they run on a plain pool.

A thread starts on the same share of the tasks every time, as it does in torch's own loops, so that
it finds its data in its own cache. Then it helps the others.
"""

import ctypes
import functools
import itertools
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch

from torch_agtv.torch_internals import NATIVE_LIBRARY

_SERIAL_WORK = 500_000  # about a tenth of a millisecond
_BLOCKS_PER_THREAD = 4  # so that a thread which is held up does not hold up the rest
_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.py_object)
_IMPORTED_BY = os.getpid()
_here = threading.local()


@functools.cache
def _openmp() -> Any:
    try:
        runtime = ctypes.CDLL(NATIVE_LIBRARY)
        start, end, _ = (
            runtime.GOMP_parallel_start,
            runtime.GOMP_parallel_end,
            runtime.omp_get_thread_num,
        )
    except (OSError, AttributeError):
        return None
    start.argtypes = [_CALLBACK, ctypes.py_object, ctypes.c_uint]
    start.restype = end.restype = None
    return runtime


@_CALLBACK
def _call(function: Callable[[int], None]) -> None:
    function(_openmp().omp_get_thread_num())


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="agtv")


def _threads(work: float) -> int:
    """A task's own tasks stay on its thread."""
    return (
        torch.get_num_threads()
        if work > _SERIAL_WORK and not getattr(_here, "in_task", False)
        else 1
    )


def run(task: Callable[[int], Any], count: int, work: float) -> None:
    """Call `task(0)` to `task(count - 1)`; `work` is their total cost in simple operations."""
    threads = min(_threads(work), count)
    if threads <= 1:
        for index in range(count):
            task(index)
        return
    waiting = dict.fromkeys(range(count), True)
    errors: list[BaseException] = []

    def drain(member: int) -> None:
        if member >= threads:
            return
        first, stop = count * member // threads, count * (member + 1) // threads
        try:
            _here.in_task = True
            for index in itertools.chain(
                range(first, stop), range(first - 1, stop - count - 1, -1)
            ):
                if errors or not waiting:
                    break
                if waiting.pop(index % count, False):
                    task(index % count)
        except BaseException as error:  # nothing may unwind through the OpenMP runtime
            errors.append(error)
        finally:
            _here.in_task = False

    if os.getpid() == _IMPORTED_BY and _openmp():
        # This thread, which takes the signals, does its share outside any callback, where Python
        # would drop a KeyboardInterrupt. No signal is handled between `try` and the first call.
        start, end = _openmp().GOMP_parallel_start, _openmp().GOMP_parallel_end
        team = torch.get_num_threads()
        try:
            start(_call, drain, team)
            drain(0)
        finally:
            end()
    else:
        helpers = [_pool(os.getpid()).submit(drain, member) for member in range(1, threads)]
        drain(0)
        for helper in helpers:
            helper.result()
    if errors:
        raise errors[0]


def run_ranges(task: Callable[[int, int, int], Any], batch: int, length: int, work: float) -> None:
    """Call `task(sample, start, stop)` on ranges that tile `length` for every sample."""
    threads = _threads(work)
    each = min(_BLOCKS_PER_THREAD, 1 + int(work / threads / (4 * _SERIAL_WORK)))
    wanted = threads * each if threads > 1 else 1
    parts = max(1, min(length, -(-wanted // batch)))

    def part(ticket: int) -> None:
        sample, index = divmod(ticket, parts)
        task(sample, length * index // parts, length * (index + 1) // parts)

    run(part, batch * parts, work)


def run_blocks(task: Callable[[int, int], Any], length: int, work: float) -> None:
    """Call `task(start, stop)` on ranges that tile `length`."""
    run_ranges(lambda _, start, stop: task(start, stop), 1, length, work)


def run_samples(task: Callable[[int], Any], batch: int, work: float) -> None:
    """Call `task(sample)`, which costs `work`. Samples left over get all threads, one by one."""
    whole = batch - batch % _threads(batch * work)
    run(task, whole, whole * work)
    for sample in range(whole, batch):
        task(sample)
