"""Finds the frames that are of no use, from a few of their rows: (rows, frames, bins)."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from torch_agtv.scans.correcting import flats as fields
from torch_agtv.scans.scan import Note, Scan, listed
from torch_agtv.warnings import BadDataWarning, FlatFieldWarning, warn

_CEILINGS = {255, *(2**k - 2**j for k in (10, 12, 14, 15, 16) for j in (0, 2, 4))}
_MEANING = {
    "blank": "blank, or never written",
    "empty": "without the sample",
    "exposure": "far brighter or dimmer than the next",
    "no beam": "without beam",
    "unlike": "unlike the others",
}

Faults = dict[str, list[int]]


@dataclass(frozen=True)
class Frames:
    """How a scan's frames are used. The defaults take them all as they are.

    Attributes:
        left_out: For "views", "flats" and "darks", the frames by their fault, counted from 0.
        flat_places: How many views precede each flat, if the flats are interpolated.
        signal: What the values are, if not what the scan says.
        checked: Whether zingers are repaired.
        zingers: The flats in which some were seen.
        air: The line integral that each used view gives for air, if the beam was unsteady.
        air_level: That which all views give for air, if the white level was off.
        usual: The lowest and the highest ordinary stored value; none in runs up to format 6, which
            knew no gaps, hits, shadows or starved rays.
        collimated: Whether a collimator's shadow lies on the ends of rows.
        lit_rows: The first and the end of the rows that are not wholly in its shadow.
    """

    left_out: dict[str, Faults] = field(default_factory=dict)
    flat_places: Sequence[int] | None = None
    signal: str | None = None
    checked: bool = False
    zingers: Sequence[int] = ()
    air: Sequence[float] = ()
    air_level: float = 0.0
    usual: Sequence[float] = ()
    collimated: bool = False
    lit_rows: Sequence[int] = ()

    def kept(self, role: str, count: int) -> np.ndarray:
        bad = [frame for frames in self.left_out.get(role, {}).values() for frame in frames]
        return np.setdiff1d(np.arange(count), np.array(bad, int))

    def notes(self) -> list[Note]:
        notes = [
            Note(
                f"left out {len(frames)} {role[:-1] if len(frames) == 1 else role} as "
                f"{_MEANING.get(fault, fault)} ({listed(frames)}, counted from 0); "
                "--no-check-frames keeps all",
                BadDataWarning,
            )
            for role, faults in self.left_out.items()
            for fault, frames in faults.items()
        ]
        if self.zingers:
            text = f"flats {listed(self.zingers)} have zingers, which are repaired"
            notes.append(Note(text, BadDataWarning))
        if self.air:
            text = (
                f"the beam changes by {np.expm1(np.ptp(self.air)):.0%} in ways that the flats do "
                "not show; each view is scaled by the air beside the sample"
            )
            notes.append(Note(text, FlatFieldWarning))
        return notes


def borders(sinograms: np.ndarray) -> np.ndarray:
    """The mean of the detector's two ends: (..., bins) to (..., 2)."""
    width = max(1, sinograms.shape[-1] // 50)
    return np.stack([sinograms[..., :width].mean(-1), sinograms[..., -width:].mean(-1)], -1)


def in_cells(frames: np.ndarray, count: int = 32) -> np.ndarray:
    """Means over runs of bins, which noise and bad pixels hardly move."""
    width = max(1, frames.shape[2] // count)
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

    def overlook(self, frames: Sequence[int]) -> None:
        self.good[list(frames)] = False
        left = {fault: sorted(set(each) - set(frames)) for fault, each in self.faults.items()}
        self.faults = {fault: each for fault, each in left.items() if each}

    def drop(self, fault: str, which: np.ndarray) -> None:
        if (which := which & self.good).any():
            self.faults[fault] = np.flatnonzero(which).tolist()
            self.good &= ~which


def are_counts(views: np.ndarray) -> bool:
    """Whether a sample casts a shadow on a bright and steady beam, as no line integrals do."""
    cells = in_cells(views)
    profile = np.median(cells.mean(0), 0)
    beam, inner = profile[[0, -1]].mean(), profile[[1 % len(profile), -2 % len(profile)]].mean()
    depth = beam - profile.min()
    if len(profile) < 8 or profile.min() <= 0 or depth < 0.05 * beam:
        return False
    finite = views[np.isfinite(views)]
    whole = beam > 50 and bool((finite == np.rint(finite)).all())
    level = abs(beam - inner) < 0.03 * depth and np.ptp(profile[[0, -1]]) < 0.2 * depth
    return bool((whole or level) and profile.max() < beam + 0.3 * depth)


def _odd_levels(levels: np.ndarray, good: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Single views whose log level is off, among their neighbours both in time and in angle."""
    odd = good & (good.sum() >= 8)
    for order in (np.arange(len(good)), np.argsort(angles, kind="stable")) if odd.any() else ():
        order = order[good[order]]
        logs = levels[order]
        usual = np.median(np.lib.stride_tricks.sliding_window_view(logs, 7), 1)
        off = np.abs(logs - np.pad(usual, 3, mode="edge"))
        odd[order] &= off > 0.2 + 10 * np.median(np.abs(np.diff(logs)))
    return odd


def _ceiling(views: np.ndarray, flats: np.ndarray | None) -> float:
    """The value at which the detector clips, or NaN. Noise-free air is level too, but no fault."""
    top = max(np.fmax.reduce(each, None) for each in (views, flats) if each is not None)
    if top in _CEILINGS:
        return float(top)
    if top < 100 or top % 1 or (views == top).mean() < 0.01:
        return np.nan
    bends = np.diff(np.where(views < top, views, np.nan), 2, axis=1)
    turns = bends[:, 1:] * bends[:, :-1]
    return float(top) if (turns < 0).sum() > 0.65 * np.isfinite(turns).sum() else np.nan


def _sift_darks(sieve: _Sieve, darks: np.ndarray, views: np.ndarray) -> np.ndarray | float:
    """Gives the cells' dark level."""
    levels = darks.mean((0, 2))
    least, (dim, bright) = levels[sieve.good].min(), np.percentile(views, [1, 99])
    if least >= bright - 0.2 * (bright - dim):
        raise ValueError("the darks are as bright as the views; check --darks and --flats")
    sieve.drop("lit", levels - least > 0.1 * (bright - least))
    return np.median(darks[:, sieve.good], 1, keepdims=True)


def _sift_flats(
    sieve: _Sieve,
    flats: np.ndarray,
    beams: np.ndarray,
    stated: np.ndarray | None,
    views: np.ndarray,
) -> list[int] | None:
    """Gives the flats' places. `beams` are their cells, and `views` the views' means."""
    levels, good = beams.mean((0, 2)), sieve.good
    sieve.drop("no beam", (levels < 0.05 * np.nanmedian(views)) | _below_a_gap(levels, good))
    if not good.any():
        return None
    times = fields.before_and_after(levels, good, views) if stated is None else stated
    for group in [good.copy()] if times is None else [good & (times == t) for t in set(times)]:
        if group.sum() >= 3:
            usual = np.median(beams[:, group], 1, keepdims=True)
            off = np.abs(beams - usual).mean((0, 2)) / usual.mean()
            sieve.drop("unlike", group & (off > 0.08 + 5 * np.median(off[group])))
    changed = times is not None and fields.changed(flats, good, levels, times, views)
    return times.tolist() if changed and times is not None else None


def _sift_empty(sieve: _Sieve, integrals: np.ndarray) -> None:
    """A whole sample shows in every view as much as in any other."""
    content = (integrals - np.percentile(integrals, 5, axis=2, keepdims=True)).mean((0, 2))
    empty = _below_a_gap(content, sieve.good) & sieve.good
    sieve.drop("empty", empty & (len(empty) >= 8) & (empty.sum() <= sieve.good.sum() / 2))


def inspect(
    scan: Scan,
    signal: str,
    views: np.ndarray,
    flats: np.ndarray | None,
    darks: np.ndarray | None,
    absent: Sequence[int],
    travels: bool = False,
) -> Frames:
    """The `absent` views are left out already, so nothing is said of them.

    A scan that `travels` may run past the sample, so its views may show nothing.
    """
    assert scan.angles is not None
    lit = signal != "integrals"
    flats, darks = (flats, darks) if signal == "counts" else (None, None)
    ceiling = _ceiling(views, flats)
    sieves = {
        role: _Sieve(frames, ceiling, lit and role != "darks")
        for role, frames in (("views", views), ("flats", flats), ("darks", darks))
        if frames is not None
    }
    sieve, cells, places, hit = sieves["views"], in_cells(views), None, []
    if travels:
        sieve.good[sieve.faults.pop("blank", [])] = True
    sieve.overlook(absent)
    dark: np.ndarray | float = 0.0
    if darks is not None and sieves["darks"].good.any():
        dark = _sift_darks(sieves["darks"], in_cells(darks), cells)
    cells = cells - dark
    brightest = np.percentile(cells, 95, axis=(0, 2))
    if lit:
        sieve.drop("dark", _below_a_gap(brightest, sieve.good))
    if flats is not None and sieve.good.any():
        beams, seen = in_cells(flats) - dark, np.where(sieve.good, cells.mean((0, 2)), np.nan)
        places = _sift_flats(sieves["flats"], flats, beams, scan.flat_places, seen)
        if (good := sieves["flats"].good).any():
            beam = np.median(beams[:, good], 1, keepdims=True)
            cells = np.divide(cells, beam, out=np.ones_like(cells), where=beam > 0.05 * beam.mean())
            found = fields.zingers(flats[:, good], views[:, sieve.good], None).any((0, 2))
            hit = np.flatnonzero(good)[found].tolist()
    if signal in ("counts", "transmission"):
        cells = np.log(cells.clip(min=1e-4 * max(cells.max(), 1e-30)))
        logs = np.log(brightest.clip(min=1e-30)), cells.mean((0, 2))
        top, mean = (_odd_levels(each, sieve.good, scan.angles) for each in logs)
        sieve.drop("exposure", top & mean)
    if not travels:
        _sift_empty(sieve, -cells if lit else cells)
    for role, each in sieves.items():
        share = np.percentile(each.clipped[each.good], 75, method="lower") if each.good.any() else 0
        if lit and share > 0.01:
            warn(
                f"{share:.0%} of the {role}' values are saturated at {ceiling:g}, which makes the "
                "volume's values wrong; shorten the exposure",
                BadDataWarning,
            )
    faults = {role: each.faults for role, each in sieves.items() if each.faults}
    return Frames(faults, places, None if signal == scan.signal else signal, True, hit)


def air_levels(sinograms: np.ndarray) -> list[float]:
    """Each view's level at the detector's ends, if that is what makes the views' totals vary."""
    profiles = sinograms.mean(0, dtype=float)
    width = max(2, profiles.shape[1] // 25)
    left, right = profiles[:, :width].mean(1), profiles[:, -width:].mean(1)
    air, totals = (left + right) / 2, profiles.mean(1)
    plain = air.std() > max(0.01, 2 * (left - right).std(), 0.01 * abs((totals - air).mean()))
    return air.tolist() if plain and (totals - air).std() < totals.std() / 4 else []


def air_level(sinograms: np.ndarray) -> float | None:
    """The level at the detector's ends, if both see one constant and nothing is brighter."""
    profile = np.median(sinograms.mean(0, dtype=float), 0)
    if (width := max(1, len(profile) // 25)) * 8 > len(profile):
        return None
    cells = profile[: len(profile) // width * width].reshape(-1, width).mean(1)
    outer = np.array([profile[:width].mean(), profile[-width:].mean()])
    inner = np.array([profile[width : 2 * width].mean(), profile[-2 * width : -width].mean()])
    air, depth = outer.mean(), cells.max() - outer.mean()
    is_level = abs(inner.mean() - air) < 0.01 * depth and np.ptp(outer) < 0.04 * depth
    return float(air) if is_level and cells.min() > air - 0.03 * depth else None
