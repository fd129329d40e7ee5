"""Pictures of a finished volume, of its halves' correlation, and of an alignment."""

import os
import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torch_agtv import checks
from torch_agtv.scans.aligning.alignment import Match
from torch_agtv.scans.images import blurred
from torch_agtv.scans.planning.plan import Plan
from torch_agtv.scans.solving.strategy import Slab
from torch_agtv.scans.writing import layout

_SUFFIXES = (".png", ".pdf", ".svg", ".jpg")
_SMOOTHING = 1.3  # voxels, of the FBP beside a volume of a very low dose


def checked(path: str | os.PathLike[str]) -> Path:
    checks.one_of("the preview's extension", Path(path).suffix.lower(), _SUFFIXES)
    return Path(path).absolute()


def _figure(width: float, height: float) -> Any:
    from matplotlib.figure import Figure

    return Figure((width, height), layout="constrained")


def save(plan: Plan, get: Callable[[int], Slab], path: Path) -> None:
    by_sections = plan.settings.layout == "xy" or plan.choices.low_dose
    (_sections if by_sections and not _is_changed(plan) else _slices)(plan, get).savefig(
        path, dpi=90
    )


def _is_changed(plan: Plan) -> bool:
    return bool(plan.terms or (plan.choices.calibration or {}).get("stripes"))


def _sections(plan: Plan, get: Callable[[int], Slab]) -> Any:
    """The middle section beside FBP's, above the middle slice of each; row 0 is lowest."""
    (rows, height, width), smoothing = plan.shape, _SMOOTHING * bool(plan.choices.low_dose)
    ours, theirs, start = [], [], 0
    for index in plan.slabs_of(0):
        slab, first = get(index)[0], max(start - 4, 0)
        wider = torch.from_numpy(plan.fbp(slice(first, start + len(slab) + 4)))
        fbp = blurred(wider, (smoothing,) * 3)[start - first :][: len(slab)].numpy()
        ours.append(slab[:, height // 2].copy())
        theirs.append(fbp[:, height // 2].copy())
        if start <= rows // 2 < start + len(slab):
            across = [each[rows // 2 - start, ::-1].copy() for each in (fbp, slab)]
        start += len(slab)
    shapes = (min(rows / width, 2), min(height / width, 2))
    figure = _figure(14, 7 * sum(shapes) + 0.8)
    grid = figure.subplots(2, 2, height_ratios=shapes).T
    names = "Smoothed FBP" if smoothing else "FBP", "AGTV"
    for column, name, parts, side in zip(grid, names, (theirs, ours), across, strict=True):
        section = np.concatenate(parts)
        low, high = np.percentile(section, (0.3, 99.7))
        look = {"vmin": low, "vmax": high, "origin": "lower"}
        for axes, image, plane in zip(column, (section, side), ("XY", "XZ"), strict=True):
            axes.imshow(image, "gray" if layout.sign(plan) > 0 else "gray_r", **look)
            axes.set_title(f"{name}, {plane}", fontsize=10)
            axes.set_axis_off()
    return figure


def _slices(plan: Plan, get: Callable[[int], Slab]) -> Any:
    from torch_agtv import plots

    middle = plan.shape[0] // 2
    slab, index = divmod(middle, len(plan.slabs[0]))
    names = (
        {"FBP before calibration": False, "FBP after": True} if _is_changed(plan) else {"FBP": True}
    )
    images = {name: plan.fbp(slice(middle, middle + 1), after)[0] for name, after in names.items()}
    images["AGTV"] = get(slab)[0][index]
    sections = {}
    if plan.shape[0] > 1:
        _, height, width = plan.shape
        # Copies, so that no slab stays in memory.
        cuts = [
            (each[:, height // 2].copy(), each[:, :, width // 2].copy())
            for each in (get(i)[0] for i in range(len(plan.slabs)))
        ]
        titles = "AGTV, middle row of every slice", "AGTV, middle column of every slice"
        sections = dict(zip(titles, map(np.concatenate, zip(*cuts, strict=True)), strict=True))
    shown = {name: term for name, term in plan.terms.items() if name != "outliers"}
    tensors = ({k: torch.from_numpy(v) for k, v in each.items()} for each in (images, sections))
    return plots.comparison(*tensors, errors=dict(plan.choices.tuning), terms=shown)


def save_correlation(curve: dict[str, Any], unit: str | None, path: Path) -> None:
    axes = (figure := _figure(7, 4)).subplots()
    axes.plot(curve["frequencies"][1:], curve["values"][1:])
    axes.set(xlabel=f"cycles per {unit or 'bin'}", ylabel="shell correlation", ylim=(-0.1, 1.02))
    axes.set_title(textwrap.fill(f"Note: {curve['note']}.", 90), fontsize=9)
    figure.savefig(path, dpi=90)


def save_alignment(match: Match, degrees: np.ndarray, path: Path) -> None:
    left, right = (figure := _figure(10, 3.6)).subplots(1, 2)
    order = np.argsort(degrees)
    shifts = np.where(np.isnan(match.scores)[:, None], np.nan, match.transforms[:, :, 2])
    left.plot(degrees[order], shifts[order], ".-", label=["across the axis", "along it"])
    left.set(xlabel="tilt, degrees", ylabel="shift, pixels")
    left.set_title(f"The axis is at {match.axis:.2f}°", fontsize=10)
    left.legend(fontsize=8)
    right.plot(degrees[order], match.scores[order], ".-")
    right.set(xlabel="tilt, degrees", ylabel="correlation", ylim=(0, 1))
    right.set_title("Each view's match with the others", fontsize=10)
    figure.savefig(path, dpi=90)
