"""How the rows are cut into slabs: by the scan and the settings, never by the workers."""

import math
from typing import NamedTuple

import torch

from torch_agtv import checks
from torch_agtv.scans import memory
from torch_agtv.solver.automatic.budget import WEDGE
from torch_agtv.solver.memory import may_pack, memory_needed
from torch_agtv.solver.module import AGTVReconstructor

_LEAST_OVERLAP, _MOST_OVERLAP = 2, 6
WIDEST_OVERLAP = _MOST_OVERLAP * 3 // 2
_USUAL_ROWS = 24  # enough that the overlap costs little, and few enough to share among workers
_WIDE, _WIDE_ROWS, _FEWEST_SLABS = 256**2, 56, 4  # of such slices, thicker slabs save minutes
_JOINED = 0.65  # a gap at which slices are surely joined, so that their graph can be packed
_SEPARATE_PIXELS, _SEPARATE_ROWS = 2**20, 8


class Cut(NamedTuple):
    dims: int
    rows: int  # that a slab keeps
    overlap: int  # rows that are solved on each side of them, and then dropped


def separate(size: tuple[int, ...]) -> Cut:
    """For slices of `size` that are solved each alone."""
    return Cut(2, min(max(_SEPARATE_PIXELS // math.prod(size), 1), _SEPARATE_ROWS), 0)


def reach(gap: float, missing: float) -> int:
    """The overlap that leaves no seam.

    A slab's end is felt as far as slices are alike, and further where only the priors fill a wedge.
    """
    rows = min(max(round(gap**-0.5), _LEAST_OVERLAP), _MOST_OVERLAP)
    return rows + rows // 2 * bool(missing > WEDGE)


def per_slice(model: AGTVReconstructor, device: str = "cpu", gap: float = 1.0) -> float:
    """The bytes that a model of a stack takes for each slice, where slices have that `gap`."""
    (views, _, bins), plane = model.radon.sinogram_size, model.image_size[1:]
    packed = gap < _JOINED and may_pack(model, (_USUAL_ROWS, *plane), torch.device(device))
    return memory_needed(model, math.prod(plane), views * bins, packed=packed)


def joined(
    volume: tuple[int, ...],
    rows: int,
    overlap: int,
    limit: float | None,
    device: str,
    per_row: float,
    usual: int = _USUAL_ROWS,
) -> Cut:
    """For `rows` of a `volume` of that size, which take `per_row` bytes each."""
    total, *size = volume
    least = min(total, 1 + 2 * _LEAST_OVERLAP)
    fitting = int(memory.room(limit, device) / per_row)
    if math.prod(size) >= _WIDE:
        usual = max(usual, min(math.ceil(rows / _FEWEST_SLABS), _WIDE_ROWS))
    if limit is None:  # with fewer, most of the work would go into the overlap
        fitting = min(max(fitting, 4 * _LEAST_OVERLAP), usual + 2 * overlap)
    else:
        what = f"a slab of {checks.by((least, *size))} voxels"
        memory.require(what, least * per_row, limit, device, "raise --bin, or pass --dims 2")
    fitting = min(fitting, (2**31 - 1) // math.prod(size))
    overlap = max(min(overlap, fitting // 4), _LEAST_OVERLAP)
    most = rows if total <= fitting else max(1, fitting - 2 * overlap)
    kept = math.ceil(rows / math.ceil(rows / most))
    solved, cure = min(total, kept + 2 * overlap), "lower --memory, raise --bin, or pass --dims 2"
    what = f"a slab of {checks.by((solved, *size))} voxels"
    checks.fits_in_memory(what, solved * per_row, torch.device(device), cure)
    return Cut(3, kept, overlap)
