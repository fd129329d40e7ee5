"""Two volumes with independent noise, and how far they agree."""

import dataclasses
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torch_agtv import metrics
from torch_agtv.scans import reading, scratch
from torch_agtv.scans.preparing import survey
from torch_agtv.scans.preparing.prepare import Preparation
from torch_agtv.scans.scan import listed
from torch_agtv.scans.tilts import images

NAMES = ("even", "odd")
CAVEAT = (
    "the halves share a prior, an alignment and the automatic choices, which flatters their "
    "correlation; it is no measure of resolution"
)
_BOX = 256  # the most voxels along each side that are compared


def alternate(preparation: Preparation) -> list[np.ndarray]:
    """Places among the views that are used, taking turns by angle."""
    if len(order := np.argsort(preparation.angles, kind="stable")) < 4:
        raise ValueError(f"halves need 4 views, but there are {len(order)}; leave out --halves")
    return [np.sort(order[first::2]) for first in (0, 1)]


def opened(whole: Preparation, folder: Path | None) -> list[Preparation]:
    """The two given stacks, read as the whole one is."""
    scan, found, rows = whole.scan, [], []
    if scan.flats or scan.darks:
        raise ValueError("two stacks of counts would need their own flats; pass --halves alone")
    whole = dataclasses.replace(whole, series=None, offset=0.0)
    for path in map(Path, whole.settings.halves):
        source = reading.read(path.absolute()).stack.source
        if source.shape != scan.stack.source.shape:
            raise ValueError(
                f"the half {path} has shape {source.shape}, but the whole stack "
                f"{scan.stack.source.shape}; give halves of all its views, at its binning"
            )
        stack = dataclasses.replace(scan.stack, source=source)
        half = scratch.with_scratch(dataclasses.replace(scan, stack=stack), folder)
        half_prepared = dataclasses.replace(whole, scan=half)
        rows.append(_detail(half_prepared))
        if len(blank := whole.views[~(rows[-1].std((0, 2)) > 0).numpy()]):
            raise ValueError(
                f"the half {path} is blank in views {listed(blank + 1)}; make it again"
            )
        likeness = torch.cosine_similarity(rows[-1], _detail(whole), 2).mean(0)
        if len(odd := whole.views[(likeness < 0.2).numpy()]):
            raise ValueError(
                f"views {listed(odd + 1)} of {path} are not halves of the whole stack's; give "
                "stacks in one order, that are neither flipped nor aligned apart"
            )
        found.append(half_prepared)
    if torch.equal(*rows):
        raise ValueError("the two halves are the same; give the even frames' and the odd frames'")
    return found


def _detail(preparation: Preparation) -> torch.Tensor:
    values = survey.stored_rows(preparation, preparation.scan.stack)[:, preparation.views]
    return torch.from_numpy(np.nan_to_num(np.diff(values)))


def correlation(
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
