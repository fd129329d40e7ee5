"""Alignment of a sample that stands free in every view, such as a needle.

Its rows' totals are the same in all views, and their centroids circle the axis. Matching has no
such hold on the errors that change slowly with the tilt.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torch_agtv.scans import images
from torch_agtv.scans.aligning.alignment import Match, in_place

_PASSES = 5
_LOOSEST = 0.3  # degrees; a sample that is as wide as tall does not show its axis by its moments
_NOISIEST = 0.05  # pixels, of a view's centroid


def _masses(views: Tensor, match: Match, size: tuple[int, ...]) -> np.ndarray | None:
    """The aligned rows that all views have, less the background; None if they cannot serve."""
    seen = images.inside(match.transforms, views.shape[1:], size).numpy() > 0
    values = images.moved(views, match.transforms, size, True).double().numpy()
    end = max(2, size[1] // 25)
    ends = np.concatenate([values[..., :end], values[..., -end:]], 2)
    values -= (level := np.median(ends, (1, 2), keepdims=True))
    profiles, noise = values.mean(1), 1.05 * np.median(np.abs(np.diff(ends, axis=1)))
    if not np.abs((ends - level).mean(1)).max() < 0.03 * profiles.max():
        return None
    (full,) = (profiles.max(0) > 0.03 * profiles.max()).nonzero()
    columns = np.zeros(size[1], bool)
    columns[max(full[0] - end, 0) : full[-1] + end + 1] = True
    values = (values * columns)[:, seen[..., columns].all((0, 2))]
    mass, count = values.sum((1, 2)), values.shape[1] * columns.sum()
    error = noise * columns.sum() * math.sqrt(count / 12)
    steady = values.shape[1] >= 8 and mass.std() < 0.1 * mass.mean()
    return values if steady and error < _NOISIEST * mass.mean() else None


def _along(totals: np.ndarray) -> np.ndarray:
    """The shifts that lay the rows' totals, (views, rows), on their mean, whatever their scale."""
    totals = images.blurred(torch.from_numpy(totals), (1.5,)).numpy()
    mean = totals.mean(0)
    design = np.stack([mean, np.gradient(mean)], 1)
    prior = np.diag([0, 1e-6 * mean @ mean])  # an even rod says nothing
    scale, shift = np.linalg.solve(design.T @ design + prior, design.T @ totals.T)
    return shift / scale


def _turn(values: np.ndarray, angles: np.ndarray) -> tuple[float, float]:
    """By how many degrees the views' axis is off, and the standard error of that.

    About the true axis, a view's mixed second moment is a sinusoid of the tilt. A turn adds to it
    in proportion to how much taller than wide the sample looks.
    """
    weights = values / values.sum((1, 2), keepdims=True)
    y, x = (np.arange(side, dtype=float) for side in values.shape[1:])
    y, x = y - (weights.sum(2) @ y)[:, None], x - (weights.sum(1) @ x)[:, None]
    mixed = np.einsum("vyx,vy,vx->v", weights, y, x, optimize=True)
    taller = (weights.sum(2) * y**2).sum(1) - (weights.sum(1) * x**2).sum(1)
    design = np.stack([taller, np.cos(angles), np.sin(angles)], 1)
    fitted = (inverse := np.linalg.pinv(design)) @ mixed
    error = np.std(mixed - design @ fitted) * np.linalg.norm(inverse[0])
    return math.degrees(math.atan(2 * fitted[0]) / 2), math.degrees(error)


def by_moments(
    views: Tensor, angles: np.ndarray, match: Match, size: tuple[int, ...]
) -> Match | None:
    """None unless the sample stands free, and clear of the noise.

    The `match`'s axis is replaced only if the moments fix it better.
    """
    places = np.arange(size[1]) - (size[1] - 1) / 2
    bar = min(match.axis_error, _LOOSEST)
    for _ in range(_PASSES):
        if (values := _masses(views, match, size)) is None:
            return None
        totals = values.sum(2)
        centroids = (values @ places).sum(1) / totals.sum(1)
        match = match.moving(in_place(np.stack([-centroids, _along(totals)], 1), angles))
        turn, error = _turn(values, angles)
        if error < bar:
            match = match._replace(axis=match.axis - turn, axis_error=error)
    return match
