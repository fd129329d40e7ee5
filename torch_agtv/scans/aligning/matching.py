"""Alignment without markers: each view is matched to what the other views predict of it."""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from torch_agtv.fitting.held_out import fold
from torch_agtv.geometry import ParallelBeam3D
from torch_agtv.operators.fbp import convolve, fft_length
from torch_agtv.operators.radon import Radon
from torch_agtv.scans import images
from torch_agtv.scans.aligning.alignment import Match, in_place
from torch_agtv.scans.aligning.axis_fit import AxisFit
from torch_agtv.scans.aligning.moments import by_moments
from torch_agtv.scans.images import upright_size

_FOLDS = 3
_COARSEST = 48  # no level has a shorter side
LOOSE = 1.0
"""Degrees of standard error, beyond which an axis is in doubt; headers are seldom further off."""
_APART = 18  # degrees between the directions that are tried
_PLAIN_GAIN = 0.05  # a smaller rise in `AxisFit.gain` is not worth a second alignment
_PLAIN_SCORE = 1.02  # two axes whose views match more alike than this cannot be told apart
_SETTLED = 0.005  # pixels
_REMEMBERED = 4  # passes, by Anderson's method


def _detail(views: Tensor) -> Tensor:
    """Without gradients and the finest noise; dense parts are held to a few times the rest."""
    band = images.blurred(views, (0.8, 0.8)) - images.blurred(views, (6, 6))
    return (band / (5 * band.std().clamp(min=1e-30))).tanh()


def _peaks(views: Tensor, templates: Tensor, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """The shifts within `reach` that lay each view best on its template, and the correlations."""
    size = [fft_length(side + math.ceil(reach) + 1) for side in views.shape[1:]]
    cross = torch.fft.rfft2(templates, size) * torch.fft.rfft2(views, size).conj()
    norms = views.flatten(1).norm(dim=1) * templates.flatten(1).norm(dim=1) + 1e-30
    maps = (torch.fft.irfft2(cross, size) / norms[:, None, None]).numpy()
    lags = [np.fft.fftfreq(side, 1 / side) for side in size]
    allowed = np.hypot(lags[0][:, None], lags[1]) <= reach
    best = np.where(allowed, maps, -2).reshape(len(maps), -1).argmax(1)
    (row, column), each = np.unravel_index(best, size), np.arange(len(maps))
    shifts, top = [], maps[each, row, column]
    for down, across, lag in ((0, 1, lags[1][column]), (1, 0, lags[0][row])):
        before, after = (
            maps[each, (row + way * down) % size[0], (column + way * across) % size[1]]
            for way in (-1, 1)
        )
        part = (after - before) / 2 / np.maximum(2 * top - before - after, 1e-9)
        shifts.append(lag + part.clip(-1, 1))
    return np.stack(shifts, 1), top.astype(float)


def _energy(volume: Tensor) -> Tensor:
    """Its square, averaged over about three voxels along each axis."""
    energy = volume.square()
    for axis, side in enumerate(energy.shape):
        total = energy.clone()
        for to, start in ((0, 1), (1, 0)):
            total.narrow(axis, to, side - 1).add_(energy.narrow(axis, start, side - 1))
        energy = total
    return energy.div_(energy.mean().clamp(min=1e-30))


class Level:
    """The views at one binning, with the volume that predicts them."""

    def __init__(self, views: Tensor, angles: np.ndarray, axis: float) -> None:
        self.integrals, self.views, self.angles = views, _detail(views), angles
        self.stored = tuple(views.shape[1:])
        self.size = upright_size(self.stored, axis)
        self.height = self.size[1]

    def _upright(self, match: Match) -> tuple[Tensor, Tensor]:
        """The aligned views, and how far each pixel counts."""
        seen = images.inside(match.transforms, self.stored, self.size)
        seen[:, [0, -1]] = seen[..., [0, -1]] = 0
        seen = (2 * images.blurred(seen, (2, 2)) - 1).relu() ** 2 * seen
        return images.moved(self.views, match.transforms, self.size, True) * seen, seen

    def by_neighbours(self, match: Match) -> tuple[Match, float]:
        """A first alignment, and how well it fits: each view on the next flatter one.

        That is squeezed as a slab would be, unless it fits better as it is.
        """
        views, order = self._upright(match)[0], np.argsort(self.angles)
        slants, pairs = np.abs(np.cos(self.angles[order])), np.arange(len(order) - 1)
        steeper = pairs + (slants[1:] < slants[:-1])
        flatter = 2 * pairs + 1 - steeper
        found = []
        for squeeze in (np.maximum(slants[steeper] / slants[flatter], 0.8), np.ones(len(pairs))):
            squeezing = np.tile(np.eye(2, 3), (len(pairs), 1, 1))
            squeezing[:, 0, 0] = squeeze
            templates = images.moved(views[order[flatter]], squeezing, self.size, True)
            found.append((*_peaks(views[order[steeper]], templates, min(self.size) / 3), squeeze))
        steps, scores, squeeze = max(found, key=lambda each: each[1].mean())
        shifts, start = np.zeros((len(order), 2)), int(slants.argmax())
        for pair in [*pairs[start:], *pairs[:start][::-1]]:
            known, new = (pair, pair + 1) if pair >= start else (pair + 1, pair)
            scale = np.array([squeeze[pair], 1])
            shifts[new] = (
                shifts[known] * scale + steps[pair]
                if new == steeper[pair]
                else (shifts[known] - steps[pair]) / scale
            )
        return match.moving(in_place(shifts[order.argsort()], self.angles)), float(scores.mean())

    def _radon(self, views: np.ndarray | slice = slice(None)) -> Radon:
        rows, bins = self.size
        size = (rows, self.height, bins + 2 * (bins // 8))
        return Radon(ParallelBeam3D(size, self.angles[views], det_count=bins))

    def _ramped(self, views: Tensor) -> Tensor:
        length = fft_length(self.size[1] + 16)
        ramp = torch.fft.rfftfreq(length).clamp(0.01, 0.15)
        return convolve(views, ramp, length)[..., : self.size[1]]

    def _predicted(self, views: Tensor) -> Tensor:
        """Each view from a backprojection of others, weighted by where they agree.

        A volume that was fitted to the views would follow their errors. This one keeps only
        compact features, through which far views inform each other.
        """
        ramped, predictions = self._ramped(views), torch.empty_like(views)
        folds = [fold(self.angles, _FOLDS, first).held_out for first in range(_FOLDS)]
        parts = [self._radon(some).adjoint(ramped[some]) for some in folds]
        total = sum(parts[1:], parts[0])
        for some, part in zip(folds, parts, strict=True):
            others = part.neg_().add_(total)
            predictions[some] = self._radon(some)(others.mul_(_energy(others)))
        return predictions

    def matched(self, match: Match) -> Match:
        """One pass."""
        views, seen = self._upright(match)
        shifts, scores = _peaks(views, self._predicted(views) * seen, max(3, min(self.size) / 16))
        return match.moving(in_place(shifts, self.angles))._replace(scores=scores)

    def settled(self, match: Match, passes: int) -> Match:
        """Passes alone are slow to remove errors that change smoothly with the tilt."""
        targets: list[np.ndarray] = []
        moves: list[np.ndarray] = []
        for _ in range(passes):
            new = self.matched(match)
            move = new.shifts - match.shifts
            if np.abs(move).max() > 1.5:  # a view has found another peak
                match, targets, moves = new, [], []
                continue
            targets = [*targets[-_REMEMBERED:], (match.shifts + 0.7 * move).ravel()]
            moves = [*moves[-_REMEMBERED:], move.ravel()]
            mix = np.linalg.lstsq(np.diff(moves, axis=0).T, moves[-1], rcond=0.03)[0]
            leap = mix @ np.diff(targets, axis=0)
            leap /= max(1, np.abs(leap).max())
            match = new._replace(shifts=(targets[-1] - leap).reshape(-1, 2))
            if move.std() < _SETTLED:
                break
        return match

    def axis_fit(self, match: Match, windows: int = 16) -> AxisFit:
        return AxisFit(self.integrals, self.angles, match, self.size, self.height, windows)

    def turned(self, match: Match) -> Match:
        axis, error = self.axis_fit(match).axis()
        return match._replace(axis=axis, axis_error=error)

    def framed(self, match: Match) -> Match:
        """Takes no more height than the specimen does, and brings that near the axis."""
        self.height = self.size[1]
        volume = self._radon().adjoint(self._ramped(self._upright(match)[0]))
        margin = volume.shape[2] // 4
        profile = images.blurred(volume[..., margin:-margin].square().mean((0, 2)), (1.5,))
        floor = profile.quantile(0.25)
        first, last = (profile - floor >= 0.15 * (profile.max() - floor)).nonzero()[[0, -1], 0]
        middle, half = float(first + last - self.height + 1) / 2, float(last - first) / 2
        lift = middle if abs(middle) > 0.2 * half + 1 else 0
        self.height = min(self.height, 2 * math.ceil(1.2 * (half + abs(middle - lift)) + 4))
        return match.moving(lift * np.sin(self.angles)[:, None] * [1, 0])


def _direction(views: Tensor, angles: np.ndarray, guess: float) -> float:
    """The `guess`, unless the views plainly fit an axis in another direction better."""
    views = images.binned(views, max(1, min(views.shape[1:]) // (2 * _COARSEST)))

    @functools.cache
    def gain(axis: float) -> float:
        level = Level(views, angles, axis)
        match = level.framed(level.by_neighbours(Match.unshifted(len(views), axis))[0])
        return level.axis_fit(match, windows=8).gain

    best = max((guess + turn for turn in range(-90, 90, _APART)), key=gain)
    best = max((best + turn for turn in (0, -_APART / 3, _APART / 3)), key=gain)
    return best if gain(best) > gain(guess) + _PLAIN_GAIN else guess


@torch.no_grad()
def match_views(views: Tensor, angles: np.ndarray, guess: float, rough: bool = False) -> Match:
    """Align (views, rows, bins) line integrals. Of an axis and its reverse, the `guess` picks one.

    A `rough` alignment only matches neighbouring tilts, and keeps that guess.
    """
    match = _matched_from(guess, views, angles, rough)
    if rough or (best := _direction(views, angles, guess)) == guess:
        return match
    if abs(best - match.axis) < _APART / 2 and match.axis_error < LOOSE:
        return match
    other = _matched_from(best, views, angles, rough)
    if other.scores.mean() > _PLAIN_SCORE * match.scores.mean():
        return other
    if abs(other.axis - match.axis) < _APART / 2:
        return min(match, other, key=lambda each: each.axis_error)
    is_alone = match.scores.mean() > _PLAIN_SCORE * other.scores.mean()
    return match if is_alone else match._replace(axis_error=math.inf)


def _matched_from(axis: float, views: Tensor, angles: np.ndarray, rough: bool) -> Match:
    factor = 2 if min(views.shape[1:]) >= 2 * _COARSEST else 1
    fine, coarse = (Level(images.binned(views, n), angles, axis) for n in (1, factor))
    match = Match.unshifted(len(views), axis)
    for _ in range(2):
        match = coarse.by_neighbours(match)[0]
    match = coarse.framed(match)
    if rough:
        return match.scaled(factor)
    fine.height = factor * coarse.height
    if free := by_moments(views, angles, match.scaled(factor), fine.size):
        for _ in range(3 if math.isinf(free.axis_error) else 0):
            before, free = free.axis, fine.turned(free)
            free = by_moments(views, angles, free, fine.size) or free
            if abs(free.axis - before) < 0.1:
                break
        return free._replace(scores=fine.matched(free).scores)
    match = coarse.settled(coarse.turned(coarse.settled(match, 4)), 4)
    match = coarse.settled(coarse.framed(coarse.turned(match)), 6)
    fine.height, match = factor * coarse.height, match.scaled(factor)
    for _ in range(3):  # the axis and the shifts move each other, most in a small field
        before, match = match.axis, fine.settled(fine.turned(match), 3)
        if abs(match.axis - before) < 0.1:
            break
    return match
