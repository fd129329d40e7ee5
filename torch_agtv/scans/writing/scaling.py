"""Values as 16-bit numbers: a voxel is `offset` plus `step` times what is stored."""

from collections.abc import Iterable

import numpy as np

_TOP = np.iinfo(np.uint16).max


def of(slabs: Iterable[np.ndarray]) -> dict[str, float]:
    """One for all of them, which clips nothing."""
    ends = np.array([(slab.min(), slab.max()) for slab in slabs], float)
    return {"offset": float(ends.min()), "step": float(np.ptp(ends)) / _TOP or 1.0}


def stored(values: np.ndarray, scale: dict[str, float] | None) -> np.ndarray:
    if scale is None:
        return values
    return np.rint((values - scale["offset"]) / scale["step"]).clip(0, _TOP).astype(np.uint16)
