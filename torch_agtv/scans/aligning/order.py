"""Whether the views, (rows, views, bins), follow each other as their angles say."""

import numpy as np

from torch_agtv.scans.aligning.center import Views
from torch_agtv.scans.correcting.frames import in_cells
from torch_agtv.warnings import AlignmentWarning, warn

_MOST_COMPARED = 200


def _disorder(views: Views, order: np.ndarray) -> str | None:
    count = len(order)
    cells = in_cells(views.sinograms, 16).transpose(1, 0, 2).reshape(count, -1)
    stored, by_angle = (np.abs(np.diff(cells[o], axis=0)).mean(1) for o in (slice(None), order))
    if by_angle.mean() > 1.25 * stored.mean():
        return (
            "the views vary smoothly as stored but not in the order of their angles; if the stack "
            "has been sorted, give its sorted angles with --angles"
        )
    steps = np.diff(views.angles[order])
    if count < 16 or np.median(steps) > np.radians(5):
        return None
    some = cells[order][:: -(-count // _MOST_COMPARED)]
    apart = np.sort([np.abs(some - each).mean(1) for each in some], 1)
    nearest, any_two = np.median(apart[:, 1]), apart[:, 1:].mean()
    jumps = np.sort(by_angle[steps <= 1.5 * np.median(steps)])
    scrambled = nearest < 0.35 * any_two and jumps.mean() > 0.7 * any_two
    if scrambled or jumps[-1] > max(0.7 * any_two, 3 * jumps[-2]):
        return (
            "the views look unaligned, or out of order: those of adjacent angles are unlike. If "
            "the stack is in the order in which it was taken, give the angles in that order"
        )
    return None


def _turns_about_the_rows(sinograms: np.ndarray) -> bool:
    """A turn moves nothing along its axis, so the totals across it stay as they are."""
    moving = sinograms - sinograms.mean((0, 2), keepdims=True)
    rows, columns = moving.mean(2).std(1).mean(), moving.mean(0).std(0).mean()
    return len(sinograms) >= 8 and bool(rows > 2 * columns)


def warn_if_disordered(views: Views) -> None:
    order = np.argsort(views.angles)
    if len(order) < 8:
        return
    if _turns_about_the_rows(views.sinograms):
        warn("the sample seems to turn about the other axis; check --tilt-axis", AlignmentWarning)
        return
    if fault := _disorder(views, order):
        warn(fault, AlignmentWarning)
