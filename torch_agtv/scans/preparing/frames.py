"""Finds the frames that are of no use, from a few of their rows: (rows, frames, bins)."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from torch_agtv.scans.preparing import flats as fields
from torch_agtv.scans.scan import Scan, listed

_CELLS = 32
_CEILINGS = {255, *(2**k - 2**j for k in (10, 12, 14, 15, 16) for j in (0, 2, 4))}
_MEANING = {
    "saturated": "are saturated",
    "blank": "are blank, or were never written",
    "dark": "are dark",
    "empty": "show no sample",
    "exposure": "are far brighter or dimmer than their neighbours",
    "no beam": "hold no beam",
    "lit": "hold beam",
}

Faults = dict[str, list[int]]


@dataclass(frozen=True)
class Frames:
    """How a scan's frames are used. The defaults take them all as they are.

    Attributes:
        left_out: For "views", "flats" and "darks", the frames by their fault, counted from 0.
        flat_places: How many views precede each flat, if the flats are interpolated.
        signal: What the values are, if not what the scan says.
        checked: Whether zingers are kept out of the flats and darks.
        zingers: The flats in which some were seen.
    """

    left_out: dict[str, Faults] = field(default_factory=dict)
    flat_places: Sequence[int] | None = None
    signal: str | None = None
    checked: bool = False
    zingers: Sequence[int] = ()

    def kept(self, role: str, count: int) -> np.ndarray:
        bad = [frame for frames in self.left_out.get(role, {}).values() for frame in frames]
        return np.setdiff1d(np.arange(count), np.array(bad, int))

    def notes(self) -> list[str]:
        return [
            f"left out {len(frames)} {role} that {_MEANING[fault]} ({listed(frames)}, counted "
            "from 0); --no-check-frames keeps them"
            for role, faults in self.left_out.items()
            for fault, frames in faults.items()
        ] + [
            f"flats {listed(each)} have zingers, which are repaired"
            for each in [self.zingers]
            if each
        ]


def _cells(frames: np.ndarray) -> np.ndarray:
    """Means over runs of bins, which noise and bad pixels hardly move."""
    width = max(1, frames.shape[2] // _CELLS)
    runs = frames[..., : frames.shape[2] // width * width].reshape(*frames.shape[:2], -1, width)
    means = np.ma.masked_invalid(runs).mean(3)
    return means.filled(np.ma.median(means) if means.count() else 0)


def _below_a_gap(levels: np.ndarray, good: np.ndarray) -> np.ndarray:
    """A sample's own levels change smoothly, however far; a faulty frame's stand apart."""
    usual = np.percentile(levels[good], 85) if good.any() else 0
    if usual <= 0:
        return np.zeros_like(good)
    steps = np.sort(levels[good]).clip(min=1e-6 * usual)
    gaps = (steps[1:] > 2.5 * steps[:-1]) & (steps[:-1] < 0.3 * usual)
    return levels <= steps[:-1][gaps].max(initial=-np.inf)


def _blank(frames: np.ndarray, partly: bool) -> np.ndarray:
    """Frames that are constant in rows where others are not; `partly` zero ones too."""
    still = ~(np.fmax.reduce(frames, 2) > np.fmin.reduce(frames, 2))
    live = still.mean(1) < 0.9
    if not live.any():
        return np.zeros(frames.shape[1], bool)
    zero = (still & (frames[..., 0] == 0))[live]
    return still[live].all(0) | (partly & (zero.mean(0) >= 0.25))


class _Sieve:
    """Sorts the frames of one role out, each by the first fault that it has."""

    def __init__(self, frames: np.ndarray, ceiling: float, partly: bool) -> None:
        self.good = np.ones(frames.shape[1], bool)
        self.faults: Faults = {}
        self.clipped = (frames == ceiling).mean((0, 2))
        self.drop("saturated", self.clipped > 0.3 + 1.5 * np.percentile(self.clipped, 25))
        self.drop("blank", _blank(frames, partly))

    def drop(self, fault: str, which: np.ndarray) -> None:
        if (which := which & self.good).any():
            self.faults[fault] = np.flatnonzero(which).tolist()
            self.good &= ~which


def are_counts(views: np.ndarray) -> bool:
    """Whether a sample casts a shadow on a bright and steady beam, as no line integrals do."""
    cells = _cells(views)
    profile = np.median(cells.mean(0), 0)
    beam, inner = profile[[0, -1]].mean(), profile[[1 % len(profile), -2 % len(profile)]].mean()
    depth = beam - profile.min()
    if len(profile) < 8 or profile.min() <= 0 or depth < 0.05 * beam:
        return False
    finite = views[np.isfinite(views)]
    whole = beam > 50 and bool((finite == np.rint(finite)).all())
    level = abs(beam - inner) < 0.03 * depth and np.ptp(profile[[0, -1]]) < 0.2 * depth
    return bool((whole or level) and profile.max() < beam + 0.3 * depth)


def _odd_exposures(levels: np.ndarray, good: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Single views whose open beam is off, among neighbours in time or else in angle."""
    odd = good & (good.sum() >= 8)
    for order in (np.arange(len(good)), np.argsort(angles, kind="stable")) if odd.any() else ():
        order = order[good[order]]
        logs = np.log(levels[order].clip(min=1e-30))
        usual = np.median(np.lib.stride_tricks.sliding_window_view(logs, 7), 1)
        off = np.abs(logs - np.pad(usual, 3, mode="edge"))
        odd[order] &= off > 0.2 + 10 * np.median(np.abs(np.diff(logs)))
    return odd


def inspect(
    scan: Scan, signal: str, views: np.ndarray, flats: np.ndarray | None, darks: np.ndarray | None
) -> Frames:
    assert scan.angles is not None
    lit = signal != "integrals"
    flats, darks = (flats, darks) if signal == "counts" else (None, None)
    top = max(np.fmax.reduce(each, None) for each in (views, flats) if each is not None)
    ceiling = float(top) if top in _CEILINGS else np.nan
    roles = {"views": views, "flats": flats, "darks": darks}
    sieves = {
        role: _Sieve(frames, ceiling, lit and role != "darks")
        for role, frames in roles.items()
        if frames is not None
    }
    sieve, cells = sieves["views"], _cells(views)
    if darks is not None:
        levels, good = _cells(darks).mean((0, 2)), sieves["darks"].good
        least = levels[good].min() if good.any() else 0
        sieves["darks"].drop("lit", levels - least > 0.1 * (np.percentile(cells, 95) - least))
        dark = np.median(_cells(darks)[:, good], 1, keepdims=True) if good.any() else 0
    else:
        dark = 0
    cells = cells - dark
    brightest = np.percentile(cells, 95, axis=(0, 2))
    if lit:
        sieve.drop("dark", _below_a_gap(brightest, sieve.good))
    places = None
    if flats is not None:
        beams, good = _cells(flats) - dark, sieves["flats"].good
        levels = beams.mean((0, 2))
        unlit = levels < 0.05 * np.median(cells[:, sieve.good].mean((0, 2)))
        sieves["flats"].drop("no beam", unlit | _below_a_gap(levels, good))
        if good.any():
            beam = np.median(beams[:, good], 1, keepdims=True)
            cells = cells / np.where(beam > 0.05 * beam.mean(), beam, np.inf)
            cells = np.where(cells == 0, 1, cells)
            bright = np.where(sieve.good, brightest, np.nan)
            places = fields.places(flats, good, levels, scan.flat_places, bright)
    if signal in ("counts", "transmission"):
        sieve.drop("exposure", _odd_exposures(brightest, sieve.good, scan.angles))
        cells = np.log(cells.clip(min=1e-4 * max(cells.max(), 1e-30)))
    cells = -cells if lit else cells
    content = (cells - np.percentile(cells, 5, axis=2, keepdims=True)).mean((0, 2))
    empty = _below_a_gap(content, sieve.good) & sieve.good
    sieve.drop("empty", empty & (len(empty) >= 8) & (empty.sum() <= sieve.good.sum() / 2))
    for role, each in sieves.items():
        if lit and each.good.any() and (share := each.clipped[each.good].mean()) > 0.01:
            warnings.warn(
                f"{share:.0%} of the {role}' values are saturated at {ceiling:g}, which makes the "
                "volume's values wrong; shorten the exposure",
                stacklevel=2,
            )
    hit: list[int] = []
    if flats is not None and (good := sieves["flats"].good).any():
        found = fields.zingers(flats[:, good], views[:, sieve.good], None).any((0, 2))
        hit = np.flatnonzero(good)[found].tolist()
    faults = {role: each.faults for role, each in sieves.items() if each.faults}
    return Frames(faults, places, None if signal == scan.signal else signal, True, hit)
