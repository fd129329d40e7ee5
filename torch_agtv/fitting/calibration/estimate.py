"""The terms of one sinogram: fit them all, keep those that earn their place, and fit those."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_agtv.fitting.calibration.fit import Fit
from torch_agtv.fitting.calibration.selection import FEWEST_VIEWS, SLIGHT, HeldOut, gain_of, select
from torch_agtv.fitting.terms import (
    Angles,
    Background,
    Center,
    Flicker,
    Outliers,
    Response,
    Rings,
    Shifts,
    Term,
)
from torch_agtv.operators.protocol import BaseOperator
from torch_agtv.warnings import CalibrationWarning, warn


class Rounds(NamedTuple):
    """They stop between `least` and `most`, once `Fit.last_move` is under the `tolerance`."""

    least: int
    most: int
    tolerance: float
    sharpen: bool = True

    def run(self, fit: Fit) -> None:
        for done in range(1, self.most + 1):
            fit.round(self.sharpen)
            if done >= self.least and not fit.last_move > self.tolerance:
                return


_STAGES = Rounds(1, 12, 0.05, False), Rounds(3, 8, 0.2)
_KEPT = Rounds(2, 5, 0.005)
_TRIAL, _LEAST_TRIED = Rounds(2, 6, 0.2), 16  # views and bins
_PLAIN, _BESIDE_THE_LARGEST = 0.4, 0.1  # sizes from which a term stands out
_TRIED = Angles, Center, Shifts, Rings, Flicker, Background, Response, Outliers
_UNSETTLED, _ADRIFT = 0.5, 1.0  # a last move of more is no convergence: of those kept, or of all


class Estimate(NamedTuple):
    """Attributes:
    terms: Those that were kept, by name, in the order in which they apply.
    gain: The share of the held-out views' rms error that they remove.
    converged: If not, the terms are only a first guess.
    doubts: Sentences on what the terms have left in the image.
    """

    terms: dict[str, Term]
    gain: float
    converged: bool = True
    doubts: tuple[str, ...] = ()

    def settled(self) -> "Estimate":
        """Gives its warnings, and drops a fit that did not converge."""
        for doubt in self.doubts:
            warn(doubt, CalibrationWarning)
        if self.converged:
            return self
        warn(
            "the calibration did not converge, so nothing is changed; check the angles and the "
            "geometry, align the views roughly first, or name fewer terms",
            CalibrationWarning,
        )
        return Estimate({}, 0.0, False)


def check_views(count: int) -> None:
    if count < FEWEST_VIEWS:
        raise ValueError(
            f"calibration holds out views, so it needs at least {FEWEST_VIEWS}, but there are "
            f"{count}; reconstruct without it"
        )


@torch.no_grad()
def estimate(
    operator: BaseOperator,
    sinogram: Tensor,
    ray_weights: Tensor | None,
    kinds: Sequence[type[Term]],
    *,
    has_air: bool,
    required: bool = False,
    scale: int = 1,
) -> Estimate:
    """`kinds` are the candidates. If they are `required`, the scan must be able to have each.

    The result is for a detector with `scale` times as many bins.
    """
    fit = Fit(operator, sinogram, ray_weights, has_air)
    check_views(len(fit.views))
    candidates = {kind: kind.of(fit.scan) for kind in kinds}
    if required and (absent := [k.name for k, term in candidates.items() if term is None]):
        raise ValueError(
            f"this scan cannot have the terms {', '.join(absent)}: they need a geometry with "
            "vectors, and some need rows, a cone or air beside the object; leave them out"
        )
    if Shifts in candidates and Center not in candidates:  # it holds their common part
        candidates[Center] = Center.of(fit.scan)
    terms = [term for term in candidates.values() if term is not None]
    for stage, rounds in enumerate(_STAGES):
        if fit.is_sound and (rounds.sharpen or any(term.stage == stage for term in terms)):
            fit.take(term for term in terms if term.stage <= stage)
            rounds.run(fit)
    was_adrift = not fit.last_move < _ADRIFT
    gain, kept = select(fit) if fit.is_sound else 0.0, fit.terms
    if not (fit.is_sound and kept):
        return Estimate({}, 0.0, fit.is_sound and not was_adrift)
    shifts, center = candidates.get(Shifts), candidates.get(Center)
    fit.take(t for t in terms if t in kept or (t is center and shifts in kept))
    _KEPT.run(fit)
    if not fit.last_move < _UNSETTLED:
        return Estimate({}, 0.0, False)
    kept = [term for term in kept if fit.size(term) > SLIGHT]
    if isinstance(shifts, Shifts) and shifts in kept and center is not None:
        stays = Center in kinds and shifts.tells(center, fit.scan)
        if not stays:
            shifts.absorb(center, fit.scan)
        kept = [term for term in terms if (stays if term is center else term in kept)]
    doubts = tuple(term.doubt(mask, scale) for term, mask in fit.protected.items() if term in kept)
    found = {term.name: term.scaled(scale) for term in kept}
    return Estimate(found, gain if kept else 0.0, True, doubts)


@torch.no_grad()
def trial(
    operator: BaseOperator, sinogram: Tensor, ray_weights: Tensor | None, *, has_air: bool
) -> Estimate:
    """A quick look: the terms that stand out after a few rounds, and their gain together."""
    if min(sinogram.shape) < _LEAST_TRIED or not sinogram.std() > 0:
        return Estimate({}, 0.0)
    fit = Fit(operator, sinogram, ray_weights, has_air)
    terms = [term for kind in _TRIED if (term := kind.of(fit.scan)) is not None]
    fit.take(terms)
    _TRIAL.run(fit)
    if fit.is_sound and len(fit.views) >= FEWEST_VIEWS:
        sizes = {term: fit.size(term) for term in terms}
        least = max(_PLAIN, _BESIDE_THE_LARGEST * max(sizes.values()))
        fit.take(term for term in terms if sizes[term] > least)
        if fit.terms:
            held_out = HeldOut(fit)
            gain = gain_of(held_out.error([]), held_out.error(fit.terms))
            return Estimate({term.name: term for term in fit.terms}, gain, False)
    return Estimate({}, 0.0)
