"""How the rows are cut into slabs. The cut depends on the scan and the settings, never on workers."""

import math
import warnings
from typing import NamedTuple

import torch

from torch_agtv import checks

OVERLAP = 2
"""Rows that are solved on each side of a slab and then dropped, which leaves no seam."""
_USUAL_MEMORY = 7.0  # GB
_USUAL_ROWS = 16  # enough that the overlap costs little, and few enough to share among workers
_PROGRAM = 0.6  # GB, for the loaded libraries and the geometry's tables
_SEPARATE_PIXELS, _SEPARATE_ROWS = 2**20, 8


class Cut(NamedTuple):
    dims: int
    rows: int  # that a slab keeps


def separate(size: tuple[int, ...]) -> Cut:
    """For slices of `size` that are solved each alone."""
    return Cut(2, min(max(_SEPARATE_PIXELS // math.prod(size), 1), _SEPARATE_ROWS))


def joined(
    size: tuple[int, ...], rows: int, total: int, memory: float | None, per_row: float
) -> Cut:
    """For `rows` of the scan's `total`, which take `per_row` bytes each."""
    least = min(total, 1 + 2 * OVERLAP)
    fitting = int(((memory or _USUAL_MEMORY) - _PROGRAM) * 1e9 / per_row)
    what = f"a slab of {checks.by((least, *size))} voxels"
    if memory is not None and fitting < least:
        raise MemoryError(
            f"{what} needs about {_PROGRAM + least * per_row / 1e9:,.2f} GB of memory, but --memory is "
            f"{memory:g}; raise it, raise --bin, or pass --dims 2"
        )
    # With fewer, most of the work would go into the overlap.
    fitting = max(fitting, 4 * OVERLAP) if memory is None else fitting
    fitting = min(fitting, (2**31 - 1) // math.prod(size))
    fitting = min(fitting, _USUAL_ROWS + 2 * OVERLAP) if memory is None else fitting
    most = rows if total <= fitting else max(1, fitting - 2 * OVERLAP)
    kept = math.ceil(rows / math.ceil(rows / most))
    solved, cure = min(total, kept + 2 * OVERLAP), "lower --memory, raise --bin, or pass --dims 2"
    try:
        what = f"a slab of {checks.by((solved, *size))} voxels"
        checks.fits_in_memory(what, solved * per_row, torch.device("cpu"), cure)
    except MemoryError as error:
        if memory is not None:
            raise
        warnings.warn(f"{error}. The slices are solved one by one", stacklevel=5)
        return separate(size)
    return Cut(3, kept)
