"""The order and the sign in which a volume's values are handed over."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from torch_agtv.scans.planning.plan import Plan
from torch_agtv.scans.scratch import Spool


def reordered(plan: Plan, values: tuple) -> tuple:
    """A shape or a voxel's size."""
    return (values[1], values[0], values[2]) if plan.settings.layout == "xy" else tuple(values)


def sign(plan: Plan) -> int:
    """Sections keep the contrast of the views, in which bright-field matter is dark."""
    return -1 if plan.settings.layout == "xy" and plan.preparation.signal == "bright-field" else 1


def sections(plan: Plan, slab: np.ndarray) -> np.ndarray:
    """(z, y, x), where a view at tilt t shows x cos t + z sin t. A turn, so it is not mirrored."""
    return sign(plan) * slab[:, ::-1].transpose(1, 0, 2)


def slices(plan: Plan, slabs: Iterable[np.ndarray], folder: Path | None) -> Iterator[np.ndarray]:
    if plan.settings.layout != "xy":
        yield from (each for slab in slabs for each in slab)
        return
    spool, row = Spool(reordered(plan, plan.shape), folder), 0
    for slab in slabs:
        spool.write(sections(plan, slab), row=row)
        row += len(slab)
    yield from (spool.read([section])[0] for section in range(spool.shape[0]))
