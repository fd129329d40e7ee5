"""Where hardly any beam arrives: behind a collimator, a grid bar or metal. (rows, views, bins)."""

import numpy as np

from torch_agtv.scans.correcting.repair import run_lengths, widened

DEEP = 0.7
"""The line integral of a shadow, at least: half of the beam."""
_PENUMBRA = 0.04  # of the width, at most; a tube's wall falls off far more slowly
_BLOCKED = 0.1  # of a view's mean; ice that is so thick is of no use either
_LONG = 0.1  # of the width; a shorter shadow within a view is a fiducial's
_DIM = 0.02  # of the beam, which a ray beside a starved one usually is below


def _shadow_at_the_start(profile: np.ndarray) -> int:
    """Its bins. No object is dense in its outermost rays and then, at once, far less so."""
    outer = profile[: len(profile) // 4 + 1]
    depth = outer[0] - outer.min()
    if depth < max(DEEP, outer.min()):
        return 0
    begins, ends = (int(np.argmax(outer - outer.min() < s * depth)) for s in (0.8, 0.1))
    reach = max(2, round(_PENUMBRA * len(profile)))
    return ends + (ends - begins) if ends - begins <= reach else 0


def of_a_collimator(integrals: np.ndarray) -> np.ndarray:
    """(rows, 1, bins): at each row's ends, and in every view."""
    found = np.zeros((len(integrals), 1, integrals.shape[2]), bool)
    for row, profile in zip(found[:, 0], integrals.mean(1), strict=True):
        for way in (1, -1):
            row[::way][: _shadow_at_the_start(profile[::way])] = True
    return found


def of_a_grid_bar(values: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """In bright-field views whose lit parts have these `levels`, (views, 1)."""
    bins = values.shape[2]
    width = 1 + bins // 100  # that is averaged, since single pixels may count nothing
    cells = np.add.reduceat(np.nan_to_num(values), range(0, bins, width), 2)
    is_dark = cells / np.diff([*range(0, bins, width), bins]) < _BLOCKED * levels
    if not is_dark.any():
        return np.zeros(values.shape, bool)
    at_an_end = is_dark.cumprod(2) | is_dark[..., ::-1].cumprod(2)[..., ::-1]
    lengths = run_lengths(is_dark)
    is_bar = (lengths > max(_LONG * is_dark.shape[2], 3)) | ((at_an_end > 0) & (lengths > 1))
    return widened(is_bar, 1).repeat(width, 2)[..., :bins]


def starved(
    transmission: np.ndarray, one_count: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """The rays whose transmission is too low to measure, and the least that can be measured.

    A lone zero among bright rays is a bad pixel. Values below zero show the noise of the darks.
    """
    is_dim = transmission < np.maximum(_DIM, 4 * one_count)
    is_dark = (run_lengths(is_dim) > 1) if is_dim.any() else is_dim
    is_dark &= is_dark.any(2, keepdims=True).sum(1, keepdims=True) > 1  # or a frame is damaged
    is_dark &= ~is_dim.all((1, 2), keepdims=True)  # or the row is dead
    negative = np.where(is_dark & (transmission < 0), transmission, 0)
    noise = np.sqrt(
        np.square(negative).sum((1, 2), keepdims=True)
        / np.count_nonzero(negative, (1, 2), keepdims=True).clip(min=1)
    )
    least = transmission.min((1, 2), keepdims=True, initial=1, where=transmission > 0)
    floor = np.maximum(2 * noise, np.where(one_count > 0, one_count, least))
    return is_dark & (transmission < 0.999 * floor), floor
