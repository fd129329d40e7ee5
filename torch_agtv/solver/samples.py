"""Operations on each sample of a batch."""

import torch
from torch import Tensor


def total(values: Tensor) -> Tensor:
    """Each sample's sum. Axis by axis, so that its order does not depend on the threads."""
    for axis in range(values.ndim - 1, 0, -1):
        values = values.sum(axis, keepdim=True)
    return values


def where_sample(chosen: Tensor, new: Tensor, old: Tensor | float) -> Tensor:
    """`new` for the samples that are `chosen`, which is (B,), and `old` for the others."""
    return torch.where(chosen.view(-1, *[1] * (new.ndim - 1)), new, old)
