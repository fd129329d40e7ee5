"""Sums that repeat bit for bit."""

from torch import Tensor


def total(values: Tensor) -> Tensor:
    """Each sample's sum. Axis by axis, so that its order does not depend on the threads."""
    for axis in range(values.ndim - 1, 0, -1):
        values = values.sum(axis, keepdim=True)
    return values
