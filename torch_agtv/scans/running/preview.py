"""A picture of a finished volume."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch

from torch_agtv.scans.running.plan import Plan
from torch_agtv.scans.running.solving import Slab

SUFFIXES = (".png", ".pdf", ".svg", ".jpg")


def save(plan: Plan, get: Callable[[int], Slab], path: Path) -> None:
    from torch_agtv import plots

    middle = plan.shape[0] // 2
    slab, index = divmod(middle, len(plan.slabs[0]))
    images = {"FBP": plan.fbp(middle), "AGTV": get(slab)[0][index]}
    sections = {}
    if plan.shape[0] > 1:
        _, height, width = plan.shape
        # Copies, so that no slab stays in memory.
        cuts = [
            (each[:, height // 2].copy(), each[:, :, width // 2].copy())
            for each in (get(i)[0] for i in range(len(plan.slabs)))
        ]
        names = "AGTV, middle row of every slice", "AGTV, middle column of every slice"
        sections = dict(zip(names, map(np.concatenate, zip(*cuts, strict=True)), strict=True))
    tensors = ({k: torch.from_numpy(v) for k, v in each.items()} for each in (images, sections))
    plots.comparison(*tensors, errors=dict(plan.choices.tuning)).savefig(path, dpi=90)
