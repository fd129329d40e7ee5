"""How the views share out the turn: quadrature weights, missing wedges and redundant rays."""

from typing import NamedTuple

import numpy as np

from torch_agtv.geometry import FanBeam, Geometry


class Coverage(NamedTuple):
    weights: np.ndarray  # the angle that each view stands for
    wedges: list[tuple[float, float]]  # the (start, width) of each range that no view stands for


def coverage(angles: tuple[float, ...], period: float) -> Coverage:
    """Give each view the angles nearest to it, except across a gap far wider than the others."""
    ticks = 2**20
    folded = np.array(angles) % period
    _, first, group, repeats = np.unique(
        np.round(folded / period * ticks) % ticks,
        return_index=True,
        return_inverse=True,
        return_counts=True,
    )
    distinct = folded[first]
    if len(distinct) == 1:
        return Coverage(np.full(len(angles), period / len(angles)), [])
    gaps = (np.roll(distinct, -1) - distinct) % period
    usual = np.sort(gaps)[-3 if len(gaps) >= 12 else -2]
    missing = (gaps > 3 * usual) & (gaps > np.radians(8))
    wedges = [(distinct[i] + usual / 2, gaps[i] - usual) for i in missing.nonzero()[0]]
    gaps[missing] = usual
    return Coverage(((gaps + np.roll(gaps, 1)) / 2 / repeats)[group], wedges)


def ray_shares(geometry: Geometry, offset: bool = False) -> np.ndarray:
    """The angle that each ray stands for, (views, bins or 1); a line's rays together count once.

    With `offset`, that holds also where a fan's detector has only one of them.
    """
    weights, wedges = coverage(geometry.angles, geometry.period)
    if not isinstance(geometry, FanBeam):
        return weights[:, None]
    fan = np.arctan2(geometry.bin_positions(), geometry.span)
    taper = max(2 * np.abs(fan).max(), 4 * weights.max())

    def presence(angle: np.ndarray) -> np.ndarray:
        """One well inside the scanned arc, falling smoothly to zero at its ends."""
        result = np.ones_like(angle)
        for start, width in wedges:
            past = (angle - start - width) % geometry.period
            inside = np.minimum(past, geometry.period - width - past)
            result *= np.sin(np.pi / 2 * (inside / taper).clip(0, 1)) ** 2
        return result

    views = np.array(geometry.angles)[:, None]
    here, there = on_detector(geometry) if offset else (1.0, 1.0)
    own = (presence(views) + 1e-12) * here
    return weights[:, None] * own / (own + presence(views + np.pi - 2 * fan) * there)


def on_detector(geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
    """For each bin and for its mirror image: one well inside, falling smoothly to zero."""
    bins, count, aside = np.arange(geometry.det_count), geometry.det_count, abs(geometry.det_offset)
    taper = max(min(count - 2 * aside, 4 * aside + 8), 1)
    here, there = (
        np.sin(np.pi / 2 * (np.minimum(at + 0.5, count - 0.5 - at) / taper).clip(0, 1)) ** 2
        for at in (bins, 2 * geometry.center - bins)
    )
    return here, there
