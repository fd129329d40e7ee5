"""A cone-beam scan's volume, and its slabs with the detector rows that each needs.

Slice k lies at the height at which binned row k crosses the axis.
"""

import dataclasses
import math

import torch

from torch_agtv import checks
from torch_agtv.geometry import ConeBeam, FanBeam, Geometry
from torch_agtv.scans.preparing.prepare import Preparation
from torch_agtv.scans.running import slabs
from torch_agtv.scans.running.models import knows_volumes
from torch_agtv.scans.scan import Scan
from torch_agtv.scans.settings import Settings
from torch_agtv.solver import ends

_USUAL_SLICES = 96  # a slab's margins can be wide, so it keeps more than a parallel beam's


def completed(scan: Scan, settings: Settings) -> Settings:
    """With the beam, and what the scanner says of it wherever the user says nothing."""
    beam = settings.beam or ("cone" if scan.cone else None)
    if scan.cone and beam != "parallel":
        own = {"pixel_size": scan.cone.det_spacing, "unit": scan.unit}
        if settings.pixel_size is not None and settings.source_distance is None:
            raise ValueError("the scanner's distances are in its own unit; give them, too")
        if settings.source_distance is None:
            own |= {name: getattr(scan.cone, name) for name in ("source_distance", "det_distance")}
        settings = dataclasses.replace(settings, **({} if settings.pixel_size else own))  # type: ignore[arg-type]
    if beam in ("fan", "cone") and settings.source_distance is None:
        raise ValueError(f"a {beam} beam needs --source-distance and --det-distance")
    if beam != "cone":
        if settings.reverse is not None or settings.center_row is not None:
            raise ValueError("--reverse and --center-row are for --beam cone; leave them out")
        return settings
    if (
        settings.dims == 2
        or not knows_volumes(settings)
        or scan.stack.shape[1] < 2 * settings.binning
    ):
        raise ValueError("a cone's slices share their rays; to solve each alone, pass --beam fan")
    if abs(scan.aspect - 1) > 1e-3:
        raise ValueError(f"the pixels are {scan.aspect:g} times as tall as wide; make them square")
    return dataclasses.replace(settings, beam=beam)


def geometry_of(preparation: Preparation, plane: Geometry) -> ConeBeam | None:
    settings, n = preparation.settings, preparation.settings.binning
    if settings.beam != "cone" or not isinstance(plane, FanBeam):
        return None
    rows, stored = preparation.size[0] // n, preparation.size[0]
    middle = (stored - 1) / 2 if settings.center_row is None else settings.center_row
    offset = (middle - (n - 1) / 2) / n - (rows - 1) / 2
    whole = ConeBeam(
        (1, *plane.image_size),
        plane.angles,
        source_distance=plane.source_distance,
        det_distance=plane.det_distance,
        det_count=(1, plane.det_count),
        det_spacing=plane.det_spacing,
        det_offset=plane.det_offset,
        pixel_size=plane.pixel_size,
    )
    first = -offset - (rows - 1) / 2  # the place of row 0, from the orbit's
    return whole.slices(0, rows).lifted(-offset * plane.pixel_size).rows_from(first, rows)


def slab(whole: ConeBeam, slices: range) -> tuple[ConeBeam, range]:
    """The scan of these slices, and the rows that it reads."""
    rows = ends.crossing(part := whole.slices(slices.start, slices.stop))
    return part.rows_from(rows.start - part.center_row, len(rows)), rows


def cut(
    whole: ConeBeam, slices: range, overlap: int, memory: float | None, per_slice: float
) -> slabs.Cut:
    """The further from the orbit, the more slices a slab's rays cross."""

    def solved(kept: int) -> int:
        parts = (
            whole.slices(max(start - overlap, 0), min(start + kept + overlap, whole.row_count))
            for start in range(slices.start, slices.stop, kept)
        )
        return max(part.image_size[0] + sum(ends.margins(part)) for part in parts)

    room, plane = slabs.room(memory), whole.image_size[1:]
    fewest = 1 if memory else math.ceil(len(slices) / _USUAL_SLICES)
    sizes = sorted(
        {math.ceil(len(slices) / n) for n in range(fewest, len(slices) + 1)}, reverse=True
    )
    least = min(sizes[0], 1 if memory else 8)  # with fewer, nearly all work goes into the margins
    kept = next(n for n in sizes if n <= least or solved(n) * per_slice <= room)
    what, size = f"a slab of {checks.by((solved(kept), *plane))} voxels", solved(kept) * per_slice
    if memory and size > room:
        raise MemoryError(
            f"{what} needs about {memory + (size - room) / 1e9:,.2f} GB of memory, but --memory is "
            f"{memory:g}; raise it, raise --bin, or keep to --rows near the orbit"
        )
    checks.fits_in_memory(
        what, size, torch.device("cpu"), "raise --bin, or keep to --rows near the orbit"
    )
    return slabs.Cut(3, kept, overlap)
