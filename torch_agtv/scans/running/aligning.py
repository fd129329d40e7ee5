"""Aligns a tilt series, and writes the files that IMOD reads."""

import contextlib
import dataclasses
import math
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torch_agtv import checks
from torch_agtv.scans.aligning import resampling, survey
from torch_agtv.scans.aligning.alignment import Match
from torch_agtv.scans.aligning.pretilt import slab_of
from torch_agtv.scans.correcting.preparation import Preparation
from torch_agtv.scans.correcting.stage import corrected
from torch_agtv.scans.planning.request import requested
from torch_agtv.scans.reading.alignment_files import as_xf
from torch_agtv.scans.reading.angle_files import load_angles
from torch_agtv.scans.running.store import Store
from torch_agtv.scans.running.targets import check_scan, check_target
from torch_agtv.scans.scan import Scan
from torch_agtv.scans.settings import Settings
from torch_agtv.scans.writing import preview as previews
from torch_agtv.warnings import muted


@dataclass(frozen=True)
class Alignment:
    """What `align` returns.

    Attributes:
        transforms: (views, 2, 3), IMOD's (A | D) for every view of the stack.
        axis: The tilt axis's angle in degrees, with IMOD's sign.
        scores: Each view's correlation with what the others predict; NaN if it was left out, and so
            has no shift.
        axis_error: The axis's standard error; infinite if the views do not fix it.
        pretilt: A lamella's, in degrees, to add to the tilts; None if the sample is no slab.
    """

    transforms: np.ndarray
    axis: float
    scores: np.ndarray
    axis_error: float = math.inf
    pretilt: float | None = None


def align(
    scan: Scan,
    output: str | os.PathLike[str] | None = None,
    settings: Settings = Settings(),
    *,
    preview: str | os.PathLike[str] | None = None,
    force: bool = False,
) -> Alignment:
    """Find each view's shift and the tilt axis's angle, without markers.

    The shifts are in stored pixels, as (views, 2, 3) transforms, and angles are degrees.

    Args:
        scan: From `open_scan`, whose `tilt_axis` is the first guess. All directions are tried,
            but only the guess tells an axis from its reverse.
        output: An .xf file to write; the tilts go into a .tlt file beside it.
        settings: Those that choose the views and make line integrals of them count.
        preview: A picture to save of the shifts and the scores.

    Examples:
        >>> import torch
        >>> from torch_agtv import ParallelBeam3D, Radon, scans
        >>> volume = (torch.rand(48, 12, 48) < 0.005).float()  # beads in a slab
        >>> tilts = torch.linspace(-60, 60, 21)
        >>> views = Radon(ParallelBeam3D(volume.shape, tilts.deg2rad(), det_count=48))(volume)
        >>> scans.align(scans.open_scan(views, angles=tilts)).transforms.shape
        (21, 2, 3)
    """
    check_scan(scan)
    settings = dataclasses.replace(settings, align=True)
    preparation = requested(scan, settings, None)[0]
    assert scan.angles is not None
    degrees, texts = np.degrees(scan.angles), {}
    if output is not None:
        checks.one_of("the output's extension", (xf := Path(output).absolute()).suffix, (".xf",))
        texts = {xf: ""}
        if not _holds(tilts := xf.with_suffix(".tlt"), degrees):
            texts[tilts] = "".join(f"{each:8.3f}\n" for each in degrees)
    pictures = [] if preview is None else [previews.checked(preview)]
    for path in (*texts, *pictures):
        check_target(path, scan, settings, force)

    preparation.prefetch([range(preparation.size[0])])
    preparation = corrected(preparation)
    found = (stored := resampling.StoredViews(preparation)).matched()
    pretilt = _pretilt(stored.moved(found.transforms))
    match = Match(np.zeros((len(degrees), 2)), found.axis, np.full(len(degrees), np.nan))
    match.shifts[preparation.views], match.scores[preparation.views] = found.shifts, found.scores

    if output is not None:
        texts[xf] = as_xf(match.transforms)
    for first in [*texts, *pictures][:1]:
        with Store(first).locked() as store, contextlib.ExitStack() as drafts:
            for path, text in texts.items():
                drafts.enter_context(store.draft(path)).write_text(text, "ascii")
            for path in pictures:
                previews.save_alignment(match, degrees, drafts.enter_context(store.draft(path)))
    return Alignment(match.transforms, match.axis, match.scores, found.axis_error, pretilt)


def _pretilt(aligned: Preparation) -> float | None:
    assert aligned.series is not None
    sample = aligned.sample()
    with muted():
        outline = survey.outline(aligned, sample.sinograms, aligned.series.middle)
    slab = slab_of(aligned, sample, outline)
    return None if slab is None else slab.pretilt


def _holds(path: Path, degrees: np.ndarray) -> bool:
    """The file may be the one that the tilts came from."""
    with contextlib.suppress(OSError, ValueError):
        return bool(np.abs(load_angles(path).degrees - degrees).max() < 0.006)
    return False
