"""What a few sinograms, (rows, views, bins), show of the rotation axis."""

from typing import NamedTuple

import numpy as np

from torch_agtv.operators.coverage import coverage
from torch_agtv.scans.correcting.frames import borders


class Views(NamedTuple):
    sinograms: np.ndarray
    angles: np.ndarray
    span: float  # from the source to the detector, in bins; infinite for parallel rays


def _arc(views: Views) -> float:
    return float(coverage(tuple(views.angles), 2 * np.pi).weights.sum())


def is_full_turn(views: Views) -> bool:
    return _arc(views) > 1.9 * np.pi


def is_truncated(sinograms: np.ndarray, sides: tuple[int, ...] = (0, 1)) -> bool:
    """Whether the sample reaches past the detector: its ends are far from zero, beyond noise."""
    profiles = sinograms.mean(0)
    noise = np.median(np.abs(np.diff(profiles))) / max(1, profiles.shape[1] // 50) ** 0.5
    level = np.percentile(np.abs(profiles), 95)
    outer = np.abs(borders(profiles))[:, sides].max(1)
    return bool(np.mean(outer > 0.15 * level + 3 * noise) > 0.25)


def is_level(sinograms: np.ndarray) -> bool:
    """Whether the detector's ends see one constant, as they do of a background."""
    profiles = sinograms.mean(0)
    outer = np.stack([profiles[:, :1], profiles[:, -1:]])
    near = profiles.shape[1] // 25 + 1
    inner = np.stack([profiles[:, near : near + 1], profiles[:, -near - 1 : -near]])
    spread = np.ptp(np.percentile(profiles, [1, 99]))
    return bool(
        borders(profiles).std() < 0.02 * spread and abs((inner - outer).mean()) < 0.01 * spread
    )


def centroid_fit(views: Views) -> tuple[float, np.ndarray] | None:
    """A whole object's centroid circles the axis: that bin, and each view's miss of the circle."""
    profiles = views.sinograms.mean(0, dtype=float)
    bins = np.arange(profiles.shape[1])
    left, right = np.median(borders(profiles), 0)
    profiles = profiles - np.linspace(left, right, len(bins))
    # Bins that the object never reaches add only noise, and with the longest lever.
    box = max(1, len(bins) // 40)
    smooth = np.stack([np.convolve(p, np.ones(box) / box, "same") for p in profiles])
    noise = np.median(np.abs(np.diff(profiles))) / box**0.5
    (seen,) = (smooth.max(0) > max(5 * noise, 0.03 * smooth.max())).nonzero()
    if len(seen) == 0 or len(profiles) < 4:
        return None
    inside = slice(max(seen[0] - 2 * box - 1, 0), seen[-1] + 2 * box + 2)
    mass = profiles[:, inside].sum(1)
    if mass.min() <= 0 or mass.std() > 0.25 * mass.mean():
        return None
    centroids = profiles[:, inside] @ bins[inside] / mass
    orders = (1, 2) if np.isfinite(views.span) and len(profiles) > 8 else (1,)
    waves = [f(n * views.angles) for n in orders for f in (np.cos, np.sin)]
    design = np.stack([np.ones_like(mass), *waves], 1)
    fit = np.linalg.lstsq(design, centroids, rcond=None)[0]
    return float(fit[0]), centroids - design @ fit


def _mismatch(views: Views, order: np.ndarray, center: float, count: int, floor: float) -> float:
    """How badly rays agree with their reverses, if the axis is at `center`.

    About `count` views are tried. Air agrees with any air, but varies by less than the `floor`.
    """
    turn, bins = 2 * np.pi, np.arange(views.sinograms.shape[2])
    angles = np.mod(views.angles - views.angles.min(), turn)[order]
    step = np.median(np.diff(angles))
    mirrored = 2 * center - bins
    shared = (mirrored >= 0) & (mirrored <= bins[-1])
    bins, mirrored = bins[shared], np.rint(mirrored[shared]).astype(int)
    asked = angles[:: max(1, len(angles) // count)], order[:: max(1, len(angles) // count)]
    if angles[-1] < 1.2 * np.pi:
        asked = angles[[0, 1, -2, -1]], order[[0, 1, -2, -1]]
    opposite = asked[0][:, None] + np.pi - 2 * np.arctan((bins - center) / views.span)
    opposite = np.mod(opposite + 1.6 * step, turn) - 1.6 * step
    upper = np.searchsorted(angles, opposite).clip(1, len(angles) - 1)
    gap = np.maximum(angles[upper] - angles[upper - 1], 1e-9)
    share = (opposite - angles[upper - 1]) / gap
    usable = (share > -1.6) & (share < 2.6) & (gap < 4 * step)
    if usable.sum() < len(bins) or len(bins) < 4:
        return np.inf
    before, after = (views.sinograms[:, order[each], mirrored] for each in (upper - 1, upper))
    own = views.sinograms[:, asked[1][:, None], bins][:, usable]
    other = (before + share * (after - before))[:, usable]
    return float((np.mean((own - other) ** 2) + floor) / (own.var() + other.var() + floor))


def _by_reverse_rays(views: Views, near: float | None) -> tuple[float, float] | None:
    """The centre, and the mismatch there."""
    rows, _, bins = views.sinograms.shape
    padded = np.pad(views.sinograms, [(0, 0), (0, 0), (2, 2)], mode="edge")
    smooth = sum(w * padded[..., i : i + bins] for i, w in enumerate((1, 4, 6, 4, 1))) / 16
    views = views._replace(sinograms=np.asarray(smooth)[:: -(-rows // 4)])
    order = np.argsort(np.mod(views.angles - views.angles.min(), 2 * np.pi))
    floor = 1e-5 * float(views.sinograms.var()) + 1e-30

    def cost(center: float, count: int = 90 if near is None else 24) -> float:
        return _mismatch(views, order, center, count, floor)

    # A full turn may have its axis at the very edge; a half turn needs more overlap.
    edge = max(2.5, 0.01 * bins) if is_full_turn(views) else 0.15 * bins
    first, last = edge, bins - edge
    if near is not None:
        first, last = max(first, near - bins / 16 - 4), min(last, near + bins / 16 + 4)
    coarse = max(1, bins // 128)
    tried = np.arange(round(2 * first), round(2 * last), coarse) / 2
    best = min(tried, key=lambda center: cost(center, 24), default=bins / 2)
    tried = best + np.arange(-coarse - 1, coarse + 2) / 2
    costs = np.array([cost(center) for center in tried])
    i = int(np.clip(costs.argmin(), 1, len(costs) - 2))
    low, middle, high = costs[i - 1 : i + 2]
    if (
        not np.isfinite(low + middle + high)
        or low + high <= 2 * middle
        or middle > min(low, high) * 1.5
    ):
        return None
    return float(tried[i] + (low - high) / (low + high - 2 * middle) / 4), float(
        middle - (low - high) ** 2 / (low + high - 2 * middle) / 8
    )


def estimate(views: Views, whole: bool, near: float | None = None) -> float | None:
    """By rays and their reverses where there are many; else by a `whole` object's centroid."""
    arc = _arc(views)
    fit = centroid_fit(views) if whole else None
    centroid = fit[0] if fit and 0 <= fit[0] <= views.sinograms.shape[2] - 1 else None
    if centroid is not None and arc < (1.5 if np.isinf(views.span) else 1.05) * np.pi:
        return centroid
    found = _by_reverse_rays(views, near) if arc > 0.95 * np.pi else None
    return centroid if found is None else found[0]
