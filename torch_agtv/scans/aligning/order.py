"""Whether the views, (rows, views, bins), follow each other as their angles say."""

import warnings

import numpy as np

from torch_agtv.scans.aligning.center import Views, centroid_fit
from torch_agtv.scans.correcting.frames import in_cells
from torch_agtv.warnings import AlignmentWarning

_JITTER = 1.5  # bins
_MOST_COMPARED = 200


def _shifts(profiles: np.ndarray) -> np.ndarray:
    """Each view's shift from the one before, by cross-correlation over (rows, views, bins)."""
    bins = profiles.shape[2]
    spectra = np.fft.rfft((profiles - profiles.mean(2, keepdims=True)) * np.hanning(bins))
    frequency = np.fft.rfftfreq(bins)
    cross = (spectra[:, 1:] * spectra[:, :-1].conj()).sum(0) * frequency * np.exp(-30 * frequency)
    return (np.fft.irfft(cross, bins).argmax(1) + bins // 2) % bins - bins // 2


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


def warn_if_unaligned(views: Views, whole: bool) -> None:
    order = np.argsort(views.angles)
    if len(order) < 8:
        return
    if _turns_about_the_rows(views.sinograms):
        warnings.warn(
            "the sample seems to turn about the other axis; check --tilt-axis",
            AlignmentWarning,
            stacklevel=3,
        )
        return
    if fault := _disorder(views, order):
        warnings.warn(fault, AlignmentWarning, stacklevel=3)
        return
    if fit := centroid_fit(views) if whole else None:
        jitter = np.diff(fit[1][order]).std() / 2**0.5
    elif np.median(np.diff(views.angles[order])) < np.radians(5):
        jitter = 0.6 * np.median(np.abs(np.diff(_shifts(views.sinograms[:, order]))))
    else:
        return
    if jitter > _JITTER:
        warnings.warn(
            f"the views look unaligned: they jump by about {jitter:.1f} bins. For a tilt "
            "series, pass --align or --alignment, and check --tilt-axis",
            AlignmentWarning,
            stacklevel=3,
        )
