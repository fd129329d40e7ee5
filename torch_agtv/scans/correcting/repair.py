"""Faults of the detector, in (rows, views, bins) arrays."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view

from torch_agtv.solver.automatic.noise import fill_masked

_NO_BOUND = 1e37
_HIT = 10.0  # times the noise, which no scan's noise reaches


def running_median(values: np.ndarray, reach: int) -> np.ndarray:
    margins = [(0, 0), (reach, reach)]
    padded = np.pad(
        values, margins, mode="reflect", reflect_type="odd"
    )  # keeps a slope at the ends
    return np.median(sliding_window_view(padded, 2 * reach + 1, axis=1), axis=2)


def _ends_of_runs(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nearest bin on each side that is not in the mask; -1 or the count of bins if none."""
    places = np.arange(bins := mask.shape[-1], dtype=np.int32)
    before = np.maximum.accumulate(np.where(mask, -1, places), -1)
    return before, np.minimum.accumulate(np.where(mask, bins, places)[..., ::-1], -1)[..., ::-1]


def run_lengths(mask: np.ndarray) -> np.ndarray:
    """Of the run along the bins that each true value is part of."""
    before, after = _ends_of_runs(mask)
    return (after - before - 1) * mask


def widened(mask: np.ndarray, reach: int) -> np.ndarray:
    padded = np.pad(mask, [(0, 0)] * (mask.ndim - 1) + [(reach, reach)])
    return np.asarray(sliding_window_view(padded, 2 * reach + 1, -1).any(-1))


def is_still(values: np.ndarray) -> np.ndarray:
    """(rows, 1, bins): the same in every view."""
    return (values == values[:, :1]).all(1, keepdims=True) & (values.shape[1] >= 5)


def usual_range(values: np.ndarray) -> list[float]:
    """Of the pixels that change and the ends of their rows, without the rarest values.

    Air without noise is still, but lies at the ends, as no gap between modules does.
    """
    moves = ~is_still(values) & np.isfinite(values)
    if not moves.any():
        return [-_NO_BOUND, _NO_BOUND]
    ends = values[moves.any((1, 2))][..., [0, -1]]
    found = [*np.percentile(values[moves], (0.5, 99.5))]
    found += [np.median(ends[np.isfinite(ends)])] if np.isfinite(ends).any() else []
    return [float(min(found)), float(max(found))]


def dead_pixels(values: np.ndarray, usual: Sequence[float]) -> np.ndarray:
    """(rows, 1, bins): stuck pixels, and the gaps between modules, however they are marked.

    They never change, and they stand apart from both neighbours or from the `usual` range. The
    middle of a round object, and air without noise, are still too, but do not stand apart.
    """
    still, bins = is_still(values), values.shape[2]
    if not still.any():
        return still
    own, (before, after) = values[:, :1].astype(float), _ends_of_runs(still)
    dead = still & (before >= 0) & (after < bins) & ((after - before == 2) | bool(usual))
    for row, _, at in zip(*dead.nonzero(), strict=True):
        mark, sides = own[row, 0, at], [before[row, 0, at], after[row, 0, at]]
        with np.errstate(invalid="ignore"):
            left, right = (mark - values[row][:, sides]).T
            is_apart = (left * right > 0) & (np.abs(left + right) > 0.1 * abs(mark))
        is_even = (own[row, 0, sides[0] + 1 : sides[1]] == mark).all()
        dead[row, 0, at] = is_even and is_apart.mean() > 0.8
    if usual:
        (low, high), is_a_row = usual, (own == own[..., :1]).all(2, keepdims=True)
        margin = np.where(is_a_row, 0.1, 1) * (max(high, 0) - min(low, 0))
        dead |= still & ((own > max(high, 0) + margin) | (own < min(low, 0) - margin))
    return dead


def stray_hits(values: np.ndarray, usual: Sequence[float], lit: bool) -> np.ndarray:
    """X-rays that hit the camera, and hot pixels: far brighter than all that the sample gives.

    Matter only darkens a view that is `lit`. Otherwise it may be as bright, so a hit must be more:
    one pixel wide, and either rare or always in one place.
    """
    (low, high), bins = usual, values.shape[2]
    least = (high - low) * (0.5 if lit else 2) + 10 * np.sqrt(abs(high)) * (high % 1 == 0)
    found = values > high + least * (0.5 if lit else 1)
    if not found.any() or not high > low:
        return np.zeros_like(found)
    rows, views, places = found.nonzero()
    beside = np.abs(places[:, None] + [-3, -2, -1, 1, 2, 3])
    beside = np.minimum(beside, 2 * bins - 2 - beside).clip(0, bins - 1)
    around, own = values[rows[:, None], views[:, None], beside], values[found]
    if lit:
        lines, line = np.unique(np.stack([rows, views]), axis=1, return_inverse=True)
        noise = np.median(np.abs(np.diff(values[tuple(lines)].astype(float))), 1)[line.ravel()]
        found[found] = own - np.median(around, 1) > np.fmax(least, _HIT * noise)
        return found
    found[found] = own - low > 4 * (around[:, 2:4].max(1) - low)
    is_hot = found.mean(1, keepdims=True) > 0.8
    is_rare = (found & ~is_hot).any(2, keepdims=True).mean(1, keepdims=True) < 0.3
    return found & (is_hot | is_rare)


def spikes(sinograms: np.ndarray) -> np.ndarray:
    """Values far from the median of their five bins, against the noise and the local slope."""
    found = []
    for sinogram in sinograms:
        smooth = running_median(sinogram, 2)
        slope = np.abs(np.gradient(smooth, axis=1))
        noise = 1.05 * np.median(np.abs(np.diff(sinogram, axis=1)))
        found.append(np.abs(sinogram - smooth) > 8 * noise + 4 * slope + 0.02 * np.ptp(smooth))
    return np.stack(found)


def filled(sinograms: np.ndarray, bad: np.ndarray) -> np.ndarray:
    """Each row from itself alone, in float32. One that has nothing else is zero."""
    sinograms = np.ascontiguousarray(sinograms, np.float32)
    if not bad.any():
        return sinograms
    return fill_masked(torch.from_numpy(sinograms), torch.from_numpy(~bad)).numpy()


def without_stripes(sinogram: np.ndarray, width: int) -> np.ndarray:
    """Vo, Atwood and Drakopoulos's sorting method (2018), for one (views, bins) sinogram.

    Sorted by value along the views, adjacent bins nearly agree, so a median across them removes
    what a bin adds in every view and little else.
    """
    order = np.argsort(sinogram, axis=0, kind="stable")
    result = np.empty_like(sinogram)
    np.put_along_axis(
        result, order, running_median(np.take_along_axis(sinogram, order, 0), width), 0
    )
    return result
