"""Runs tasks that release the GIL on `torch.get_num_threads()` threads.

torch's OpenMP workers spin for a while after each operation, so a second pool would fight them for
the cores. Tasks therefore borrow torch's own team where it can be reached. Elsewhere, and after a
fork (which OpenMP does not survive), they run on a plain pool.
"""

import ctypes
import functools
import itertools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch

_SERIAL_WORK = 300_000
_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_IMPORTED_BY = os.getpid()


@functools.cache
def _openmp() -> Any:
    try:
        start = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    start.argtypes = [_CALLBACK, ctypes.py_object, ctypes.c_uint, ctypes.c_uint]
    start.restype = None
    return start


@_CALLBACK
def _call(address: int) -> None:
    ctypes.cast(address, ctypes.py_object).value()


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="agtv")


def run(task: Callable[[int], Any], count: int, work: float) -> None:
    """Call `task(0)` to `task(count - 1)`; `work` is their total cost in simple operations."""
    threads = min(torch.get_num_threads(), count) if work > _SERIAL_WORK else 1
    if threads <= 1:
        for index in range(count):
            task(index)
        return
    tickets = itertools.count()
    errors: list[BaseException] = []

    def drain() -> None:
        try:
            while not errors and (index := next(tickets)) < count:
                task(index)
        except BaseException as error:  # nothing may unwind through the OpenMP runtime
            errors.append(error)

    if os.getpid() == _IMPORTED_BY and _openmp():
        _openmp()(_call, drain, torch.get_num_threads(), 0)
        drain()  # in case an interrupt struck a callback before it began
    else:
        helpers = [_pool(os.getpid()).submit(drain) for _ in range(threads - 1)]
        drain()
        for helper in helpers:
            helper.result()
    if errors:
        raise errors[0]


def run_ranges(task: Callable[[int, int, int], Any], batch: int, length: int, work: float) -> None:
    """Call `task(sample, start, stop)` on ranges that tile `length` for every sample."""
    threads = torch.get_num_threads() if work > _SERIAL_WORK else 1
    parts = max(1, min(length, threads if batch % threads else 1))

    def part(ticket: int) -> None:
        sample, index = divmod(ticket, parts)
        task(sample, length * index // parts, length * (index + 1) // parts)

    run(part, batch * parts, work)
