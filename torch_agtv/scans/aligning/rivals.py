"""Tests a geometry against its rivals, by which lets a coarse volume explain the views best.

What was only guessed gives way to a rival that fits plainly better. What the user said stands, and
the rival is named.
"""

import contextlib
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from torch_agtv.scans.aligning import center, consistency
from torch_agtv.scans.aligning.consistency import Coarse, Misfit
from torch_agtv.scans.choices import Outline
from torch_agtv.scans.correcting.preparation import Preparation
from torch_agtv.scans.scan import ANGSTROMS
from torch_agtv.warnings import AlignmentWarning, GeometryWarning, muted, warn

# Shares of the views' change that are left. Real scans with rings and beam hardening leave up to
# 2%, and views that are out of order or unaligned over 10%. Below the first, no rival is tried.
_SOUND, _POOR = 0.003, 0.08
_PLAIN, _FAR_BETTER = 0.9, 0.6  # of a misfit: to choose between guesses, and to doubt the user
_FANS = 1.2, 3.0  # the source's distances, in detectors' widths, that rival a parallel beam
_JUMP = 4.0  # times the usual squared difference of consecutive views
_LEAST = 8  # views, and bins


class Trial(NamedTuple):
    preparation: Preparation
    outline: Outline
    misfit: Misfit


def _best(*trials: Trial) -> Trial:
    return min(trials, key=lambda trial: trial.misfit.squares)


def _beats(rival: Trial, trial: Trial, by: float = _PLAIN) -> bool:
    return rival.misfit.squares < by * trial.misfit.squares


def _set(preparation: Preparation, **settings: Any) -> Preparation:
    changed = dataclasses.replace(preparation.settings, **settings)
    return dataclasses.replace(preparation, settings=changed)


def _at(preparation: Preparation, angles: np.ndarray) -> Preparation:
    return dataclasses.replace(
        preparation, scan=dataclasses.replace(preparation.scan, angles=angles)
    )


class Rivals:
    """`outline_of` estimates the centre under a geometry."""

    def __init__(self, coarse: Coarse, outline_of: Callable[[Preparation], Outline]) -> None:
        self._coarse, self._outline_of = coarse, outline_of

    def _tried(self, preparation: Preparation, outline: Outline | None = None) -> Trial:
        with muted():
            outline = outline or self._outline_of(preparation)
            return Trial(preparation, outline, self._coarse.misfit(preparation, outline))

    def _searched(self, start: Trial, moved: Callable[[float], Trial], step: float) -> Trial:
        """Downhill from the `start`, at zero, and then to the vertices of two parabolas."""
        tried = {0.0: start, step: moved(step), -step: moved(-step)}
        for _ in range(6):
            places = sorted(tried)
            best = min(places, key=lambda place: tried[place].misfit.squares)
            if best in (places[0], places[-1]):
                place = best + math.copysign(step, best)
            else:
                near = places[places.index(best) - 1 :][:3]
                squares = [tried[each].misfit.squares for each in near]
                if not np.isfinite(squares).all() or np.ptp(squares) == 0:
                    break
                bend, slope, _ = np.polyfit(near, squares, 2)
                if abs((place := float(-slope / (2 * bend))) - best) < step / 50:
                    break
            tried[place] = moved(place)
        return _best(*tried.values())

    def _centred(self, trial: Trial) -> Trial:
        """Also if the centre was given, since a wrong one would mislead every other search."""
        if trial.preparation.settings.center is not None:
            with muted(), contextlib.suppress(ValueError):
                estimated = self._outline_of(_set(trial.preparation, center=None))
                trial = _best(trial, self._tried(trial.preparation, estimated))

        def moved(by: float) -> Trial:
            outline = trial.outline._replace(center=trial.outline.center + by)
            return self._tried(trial.preparation, outline)

        step = self._coarse.factor * trial.preparation.settings.binning
        return self._searched(trial, moved, float(step))

    def _with_orbit(self, trial: Trial) -> Trial:
        rows, given = trial.preparation.size[0], trial.preparation.settings.center_row
        start = (rows - 1) / 2 if given is None else given

        def moved(by: float) -> Trial:
            return self._tried(_set(trial.preparation, center_row=start + by), trial.outline)

        return self._searched(trial, moved, max(rows, trial.preparation.size[1] / 4) / 2)

    def _in_the_files_unit(self, trial: Trial) -> Iterator[Trial]:
        """Without --pixel-size distances are in bins, though the file may have a pixel's size."""
        scan, settings = trial.preparation.scan, trial.preparation.settings
        if settings.source_distance and not settings.pixel_size and scan.pixel_size and scan.unit:
            zoom = 1 + (settings.det_distance or 0) / settings.source_distance
            for unit in dict.fromkeys((scan.unit, "mm")):
                for at_the_detector in dict.fromkeys((1.0, zoom)):
                    size = (
                        at_the_detector * scan.pixel_size * ANGSTROMS[scan.unit] / ANGSTROMS[unit]
                    )
                    yield self._tried(_set(trial.preparation, pixel_size=size, unit=unit))

    def guessed(self, preparation: Preparation, is_free: bool) -> tuple[Preparation, bool]:
        """With the direction and the distances' unit, and the orbit's row if that `is_free`.

        Also gives whether the views show the direction.
        """
        settings = preparation.settings
        turns = settings.beam == "cone" or bool(settings.lamino_angle)  # else it only mirrors
        ways = (False, True) if turns else (preparation.reverse,)
        trials = [self._tried(dataclasses.replace(preparation, reverse=way)) for way in ways]
        if _best(*trials).misfit.share > _SOUND:
            trials = [self._improved(trial, is_free) for trial in trials]
        best = _best(*trials)
        is_plain = all(_beats(best, trial) for trial in trials if trial is not best)
        if turns and (settings.reverse is not None or not is_plain):
            if is_plain and best.preparation.reverse != settings.reverse:
                warn("the views fit the other direction better; check --reverse", AlignmentWarning)
            best = trials[bool(settings.reverse)]
        if (size := best.preparation.settings.pixel_size) != settings.pixel_size:
            unit = best.preparation.settings.unit
            warn(
                f"the views fit distances in {unit}, not in bins, so the file's pixel is used; "
                f"confirm it by --pixel-size {size:.6g} --unit {unit}",
                GeometryWarning,
            )
        return best.preparation, is_plain

    def _improved(self, trial: Trial, is_free: bool) -> Trial:
        if _beats(rival := _best(trial, *self._in_the_files_unit(trial)), trial, _FAR_BETTER):
            trial = rival
        rival = trial = self._centred(trial)
        if is_free and trial.misfit.share > _SOUND:
            rival = self._with_orbit(trial)
        return rival if _beats(rival, trial) and rival.misfit.share < _POOR else trial

    def checked(self, preparation: Preparation, outline: Outline) -> tuple[float | None, bool]:
        """A better centre than the estimated one, if there is one; and whether the views fit."""
        if min(self._coarse.views.shape[::2]) < _LEAST:
            return None, True
        trial, better = self._tried(preparation, outline), None
        if trial.misfit.share <= _SOUND:
            return None, True
        centred, will_be_fitted = self._centred(trial), bool(preparation.settings.calibrate)
        rivals = list(self._rivals(trial, centred))
        rival, said = min(rivals, key=lambda each: each[0].misfit.squares)
        if rival.misfit.share < _POOR and _beats(rival, centred, _FAR_BETTER):
            warn(f"the views fit {said}", GeometryWarning)
            return None, False
        if centred.misfit.share < _POOR and _beats(centred, trial, _FAR_BETTER):
            if preparation.settings.center is not None and will_be_fitted:
                return None, True
            if preparation.settings.center is not None:
                found = preparation.scan.stack.stored_bin(centred.outline.center)
                warn(
                    f"the views fit a centre near {found:.1f} better; check --center",
                    AlignmentWarning,
                )
                return None, False
            trial, better = centred, centred.outline.center
        if self._turns_about_the_rows(trial):
            warn(
                "the sample seems to turn about the other axis; check --tilt-axis", AlignmentWarning
            )
            return None, False
        moves = preparation.settings.channels and not preparation.scan.channels
        if trial.misfit.share > _POOR and not (will_be_fitted or moves):
            _warn_of_the_misfit(trial.misfit.share)
        return better, trial.misfit.share <= _POOR

    def _turns_about_the_rows(self, trial: Trial) -> bool:
        """That rival needs all rows. A turn keeps the totals across its axis, which hints at it."""
        views, share = self._coarse.views, trial.misfit.share
        views = views - views.mean((1, 2), keepdim=True)
        if views.shape[1] < _LEAST or views.mean(2).std(0).mean() < views.mean(1).std(0).mean():
            return False
        whole = Coarse(trial.preparation, None)
        columns, angles = whole.views.permute(2, 0, 1), trial.preparation.angles[whole.places]
        if columns.shape[2] < _LEAST:
            return False
        truncated = center.is_truncated(columns.numpy())
        axis = center.estimate(center.Views(columns.numpy(), angles, math.inf), not truncated)
        outline = Outline((columns.shape[2] - 1) / 2 if axis is None else axis, truncated, False)
        plane = consistency.plane_of(angles, columns.shape[2], outline)
        return consistency.left_over(plane, columns).share < min(_POOR, share / 4)

    def _in_two_branches(self, preparation: Preparation) -> Iterator[Preparation]:
        """A tilt series is often taken outward twice, and then jumps back once."""
        assert preparation.scan.angles is not None
        jumps = self._coarse.views.diff(dim=0).square().mean((1, 2))
        if jumps.max() > _JUMP * jumps.median():
            places = preparation.views[self._coarse.places[int(jumps.argmax()) :][:2]]
            for count, way in itertools.product(range(places[0] + 1, places[1] + 1)[:3], (1, -1)):
                angles = np.sort(preparation.scan.angles)[::way]
                yield _at(preparation, np.r_[angles[:count][::-1], angles[count:]])

    def _rivals(self, trial: Trial, centred: Trial) -> Iterator[tuple[Trial, str]]:
        """Each is one mistake away, and comes with what to say of it."""
        preparation, settings = trial.preparation, trial.preparation.settings
        for other, said in _other_geometries(preparation, centred.misfit.share):
            yield self._tried(other, centred.outline), said
            with muted():
                own = self._outline_of(other)
            if abs(own.center - centred.outline.center) > self._coarse.factor / 4:
                yield self._tried(other, own), said
        for other in self._in_two_branches(preparation):
            said = (
                "two branches of tilts better; give --angles in the order in which they were taken"
            )
            yield self._tried(other), said
        if settings.beam == "cone" and not settings.has_trajectory:
            rival = self._with_orbit(centred)
            row = preparation.scan.stack.stored_row(rival.preparation.settings.center_row or 0.0)
            yield rival, f"an orbit near row {row:.0f} better; check --center-row"


def _other_geometries(preparation: Preparation, share: float) -> Iterator[tuple[Preparation, str]]:
    scan, settings = preparation.scan, preparation.settings
    assert scan.angles is not None
    at = functools.partial(_at, preparation)
    first, span = scan.angles[preparation.views[0]], np.degrees(np.ptp(preparation.angles))
    # A shorter arc fits any views better, and one that is too long leaves most of their change.
    for times in (0.5, 2) if share > 3 * _POOR else (2,):
        said = f"angles that span {times * span:.4g} degrees better than {span:.4g}"
        yield at(first + times * (scan.angles - first)), f"{said}; check --angle-range or --angles"
    if np.ptp(np.sign(np.diff(scan.angles[preparation.views]))) == 2:
        said = (
            "their angles better in sorted order; if the stack was sorted, give those by --angles"
        )
        yield at(np.sort(scan.angles)), said
    for name in (each for each in ("pitch", "lamino_angle") if getattr(settings, each)):
        flipped = _set(preparation, **{name: (value := -getattr(settings, name))})
        for way in (False, True):
            said = f"--{name.replace('_', '-')} {value:g} better; check its sign"
            yield dataclasses.replace(flipped, reverse=way), said
    if settings.source_distance is not None:
        for times, how in ((0.4, "nearer"), (3, "further")):
            names = "source_distance", "det_distance"
            yield (
                _set(preparation, **{name: times * getattr(settings, name) for name in names}),
                f"a source that is much {how} better; check --source-distance and --det-distance, "
                "which are in the unit of --pixel-size, or else in bins",
            )
        if settings.beam != "cone":
            yield at(-scan.angles), "the other direction better; negate the angles"
    elif not (settings.has_trajectory or settings.align or settings.low_dose):
        for widths, way in itertools.product(_FANS, (False, True)):
            far = widths * preparation.size[1] * (settings.pixel_size or 1)
            fan = _set(preparation, beam="fan", source_distance=far, det_distance=0)
            said = "a fan or a cone better than parallel rays; pass --beam and the distances"
            yield dataclasses.replace(fan, reverse=way), said


def _warn_of_the_misfit(share: float) -> None:
    warn(
        f"no volume explains the views: {min(share, 1):.0%} of their change is left. They may be "
        "unaligned (pass --align or --calibrate), stored otherwise (check --axes and --beam), or "
        "out of order (give --angles in the order in which they were taken)",
        AlignmentWarning,
    )
