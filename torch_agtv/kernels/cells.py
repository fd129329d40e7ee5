"""The layout in which the search kernels take clustered points."""

from typing import NamedTuple

from torch import Tensor


class Cells(NamedTuple):
    """Cell `i` holds the points `members[bounds[i]:bounds[i + 1]]`."""

    members: Tensor  # (M,)
    bounds: Tensor  # (L + 1,)
    centres: Tensor  # (L, C)
    near: Tensor  # (L, P): the cell itself, then others by the distance of their centres
