"""Faults of the detector, in (rows, views, bins) arrays."""

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view

from torch_agtv.solver.automatic.noise import fill_masked


def running_median(values: np.ndarray, reach: int) -> np.ndarray:
    margins = [(0, 0), (reach, reach)]
    padded = np.pad(
        values, margins, mode="reflect", reflect_type="odd"
    )  # keeps a slope at the ends
    return np.median(sliding_window_view(padded, 2 * reach + 1, axis=1), axis=2)


def stuck_pixels(values: np.ndarray) -> np.ndarray:
    """Pixels that never change while both of their neighbours do, as (rows, 1, bins)."""
    with np.errstate(invalid="ignore"):
        still = (values == values[:, :1]).all(1, keepdims=True)
        middle = values[..., 1:-1]
        apart = (middle - values[..., :-2]) * (middle - values[..., 2:]) > 0
    stuck = np.zeros_like(still)
    stuck[..., 1:-1] = still[..., 1:-1] & ~still[..., :-2] & ~still[..., 2:]
    # The axis's own bin of a round object is still too, but does not stand out by much.
    with np.errstate(invalid="ignore"):
        far = np.abs(2 * middle - values[..., :-2] - values[..., 2:]) > 0.1 * np.abs(middle)
    stuck[..., 1:-1] &= (apart & far).mean(1, keepdims=True) > 0.8
    return stuck & (values.shape[1] >= 5)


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
