"""Two volumes with independent noise: from alternate views, or from two stacks."""

import dataclasses
from pathlib import Path

import numpy as np
import torch

from torch_agtv.scans import reading, scratch
from torch_agtv.scans.correcting.preparation import Preparation
from torch_agtv.scans.scan import listed


def alternate(preparation: Preparation) -> list[np.ndarray]:
    """Places among the views that are used, taking turns by angle."""
    if len(order := np.argsort(preparation.angles, kind="stable")) < 4:
        raise ValueError(f"halves need 4 views, but there are {len(order)}; leave out --halves")
    return [np.sort(order[first::2]) for first in (0, 1)]


def opened(whole: Preparation) -> list[Preparation]:
    """The two given stacks, read as the whole one is."""
    scan, found, rows = whole.scan, [], []
    if scan.flats or scan.darks:
        raise ValueError("two stacks of counts would need their own flats; pass --halves alone")
    whole = dataclasses.replace(whole, series=None, offset=0.0, center=None)
    for path in map(Path, whole.settings.halves):
        source = reading.read(path.absolute()).stack.source
        if source.shape != scan.stack.source.shape:
            raise ValueError(
                f"the half {path} has shape {source.shape}, but the whole stack "
                f"{scan.stack.source.shape}; give halves of all its views, at its binning"
            )
        stack = dataclasses.replace(scan.stack, source=source)
        half = scratch.with_scratch(dataclasses.replace(scan, stack=stack), whole.folder)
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
    values = preparation.stored_sample(preparation.scan.stack)[:, preparation.views]
    return torch.from_numpy(np.nan_to_num(np.diff(values)))
