"""Channels to one row a pixel, which torch transposes several times slower."""

import numpy as np
import torch
from torch import Tensor

from torch_agtv.kernels import threads
from torch_agtv.kernels.cpu.compiler import array, kernel
from torch_agtv.kernels.cpu.simd import LANES

_BLOCK = 128


@kernel
def _rows(features: np.ndarray, place: np.ndarray, start: int, stop: int, out: np.ndarray) -> None:
    for first in range(start, stop, _BLOCK):
        block = out[first : min(first + _BLOCK, stop)]
        block.reshape(-1)[:] = 0
        for c in range(len(features) + len(place)):
            source = features[c, first:] if c < len(features) else place[c - len(features), first:]
            for i in range(len(block)):
                block[i, c] = source[i]


def rows(features: Tensor, place: Tensor) -> Tensor:
    """See `plain.rows`."""
    sources, count = (array(features), array(place)), features.shape[1] + place.shape[1]
    out = np.empty((len(features), features.shape[2], count + -count % LANES), sources[0].dtype)

    def task(i: int, start: int, stop: int) -> None:
        _rows(sources[0][i], sources[1][i], start, stop, out[i])

    threads.run_ranges(task, len(out), out.shape[1], out.size)
    return torch.from_numpy(out)


def rows_backward(features: Tensor, place: Tensor, d_out: Tensor) -> tuple[Tensor, ...]:
    channels = d_out.mT[:, : features.shape[1] + place.shape[1]].contiguous()
    return channels.tensor_split([features.shape[1]], 1)
