"""The strategy for a cone beam, whose slabs need more rows and slices than they keep.

Slice k lies at the height at which binned row k crosses the axis.
"""

import dataclasses
import math
from typing import Any

from torch_agtv import checks
from torch_agtv.geometry import ConeBeam, Geometry
from torch_agtv.scans import memory
from torch_agtv.scans.correcting.preparation import Preparation
from torch_agtv.scans.solving import slabs
from torch_agtv.scans.solving.parallel import Parallel
from torch_agtv.scans.solving.strategy import Survey

_USUAL_SLICES = 256  # a slab's padding can be wide, so it keeps more than a parallel beam's
_FEWEST_SLICES = 8  # with fewer, nearly all work goes into the padding


@dataclasses.dataclass(frozen=True, eq=False)
class Cone(Parallel):
    """Its parameters are selected as for a stack of fans."""

    @staticmethod
    def _volume(preparation: Preparation, plane: Any) -> Geometry:
        settings, rows, n = preparation.settings, preparation.slice_count, preparation.row_binning
        middle = (
            (preparation.size[0] - 1) / 2 if settings.center_row is None else settings.center_row
        )
        offset = (middle - (n - 1) / 2) / n - (rows - 1) / 2
        one_slice = ConeBeam(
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
        return one_slice.slices(0, rows).lifted(-offset * plane.pixel_size).rows_from(first, rows)

    def _cut(self, survey: Survey, overlap: int, per_slice: float) -> slabs.Cut:
        """The further from the orbit, the more slices a slab's rays cross."""
        (depth, *plane), slices = self.geometry.image_size, survey.slices
        limit = survey.preparation.settings.memory

        def solved(kept: int) -> int:
            parts = (
                self.geometry.slab(max(start - overlap, 0), min(start + kept + overlap, depth))
                for start in range(slices.start, slices.stop, kept)
            )
            return max(part.image_size[0] + sum(part.axial_padding()) for part in parts)

        room, fewest = (
            memory.room(limit, survey.device),
            1 if limit else math.ceil(len(slices) / _USUAL_SLICES),
        )
        sizes = sorted({math.ceil(len(slices) / n) for n in range(fewest, len(slices) + 1)})[::-1]
        least = min(sizes[0], 1 if limit else _FEWEST_SLICES)
        kept = next(n for n in sizes if n <= least or solved(n) * per_slice <= room)
        what = f"a slab of {checks.by((solved(kept), *plane))} voxels"
        cure = "raise --bin, or keep to --rows near the orbit"
        memory.require(what, solved(kept) * per_slice, limit, survey.device, cure)
        return slabs.Cut(3, kept, overlap)

    def facts(self) -> dict[str, str]:
        return {"beam": f"a cone, magnifying {self.geometry.magnification:.4g} times; {self._way}"}
