"""Threaded sums over graph edges whose result does not depend on the number of threads."""

import functools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torch_agtv.kernels import threads


def scatter(
    task: Callable[[int, int, int, np.ndarray], None], like: np.ndarray, work: float
) -> Tensor:
    """Sum what `task(sample, start, stop, total)` adds to `total` over ranges of pixels.

    An edge may end anywhere, so each range has a total of its own. The ranges depend on the image's
    size alone, which fixes the order of the sum. `like` is (B, N, ...), as the result is.
    Where a pixel has a row of values, further totals would set the peak of a backward pass.
    """
    batch, pixels = like.shape[:2]
    parts = 1 if pixels < 2**13 or like.ndim > 2 else 2 if pixels < 2**18 else 4
    totals = [np.empty(like.shape, like.dtype) for _ in range(parts)]

    def part(ticket: int) -> None:
        sample, index = divmod(ticket, parts)
        total = totals[index][sample]
        total.fill(0)
        task(sample, pixels * index // parts, pixels * (index + 1) // parts, total)

    threads.run(part, batch * parts, work)
    return functools.reduce(Tensor.add_, map(torch.from_numpy, totals))
