"""How far the two halves of a volume agree."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch

from torch_agtv import metrics
from torch_agtv.scans import images

HALVES = ("even", "odd")
CAVEAT = (
    "the halves share a prior, an alignment and their parameters, which flatters their "
    "correlation; it is no measure of resolution"
)
_BOX = 256  # the most voxels along each side that are compared


def of_halves(
    volumes: Iterable[Iterable[np.ndarray]], shape: tuple[int, ...], voxel: float
) -> dict[str, Any]:
    """Of the middle of two volumes, each given slice by slice, with its borders faded out."""
    rows, *within = (slice(max(0, side - _BOX) // 2, (side + _BOX) // 2) for side in shape)
    boxes = []
    for slices in volumes:
        wanted = (each for i, each in enumerate(slices) if rows.start <= i < rows.stop)
        box = torch.from_numpy(np.stack([each[tuple(within)].copy() for each in wanted]))
        fade = torch.nn.functional.pad(torch.ones_like(box), (6,) * 6)
        fade = (2 * images.blurred(fade, (2, 2, 2))[6:-6, 6:-6, 6:-6] - 1).abs()
        boxes.append((box - box.mean()) * fade)
    frequencies, values = metrics.fourier_shell_correlation(*boxes)
    return {
        "frequencies": (frequencies / voxel).tolist(),
        "values": values.tolist(),
        "note": CAVEAT,
    }


def as_text(curve: dict[str, Any], unit: str | None) -> str:
    lines = (
        f"{f:.6g} {v:.4f}\n" for f, v in zip(curve["frequencies"], curve["values"], strict=True)
    )
    return f"# Note: {CAVEAT}.\n# cycles per {unit or 'bin'}, shell correlation\n" + "".join(lines)
