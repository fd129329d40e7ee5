"""Which terms earn their place: an image must predict held-out views better with them.

Each such image is solved afresh, by total variation, so it owes nothing to the fit's own image.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torch_agtv.fitting.calibration.fit import Fit
from torch_agtv.fitting.held_out import fold
from torch_agtv.fitting.terms import GeometryTerm, Outliers, Term
from torch_agtv.solver.module import AGTVReconstructor
from torch_agtv.solver.options import GraphOptions, IterationOptions
from torch_agtv.warnings import muted

FEWEST_VIEWS = 8
"""So that two are held out."""
SLIGHT = 0.05
"""A term of less than this `Fit.size` is dropped untried."""
_PERIOD = 4
_JUDGE: dict[str, Any] = {
    "graph": GraphOptions(penalty="tv"),
    "iterations": IterationOptions(outer=1, inner=40),
}
# A term must remove this share of the squared error over the number of views, within limits: with
# fewer views, more of the prior's own error can pass for a flaw.
_PRICE, _PRICES = 3.0, (0.02, 0.1)
_PRICE_OF_A_VALUE = 2.0  # over the number of rays, as in Akaike's criterion
_FELT = 1.0  # after dropping one that did more than this, the others are fitted again
_REFITS = 2
_NUDGE = 1e-3  # of the contrast


def _moves_views(term: Term) -> bool:
    return term.is_by_view and isinstance(term, GeometryTerm)


class HeldOut:
    """Scores some of a fit's terms, by the error on the measured values of one view in four.

    A held-out view's own shift and angle cannot be predicted. They are fitted to it whatever the
    terms, which can therefore gain only by a better image. So can outliers. The other terms correct
    the held-out views too, and pay for each of their values.
    """

    def __init__(self, fit: Fit) -> None:
        sampling = fit.nominal.sampling()
        assert sampling is not None and sampling.view_ranks is not None
        places = fold(sampling.view_ranks[fit.views], _PERIOD, 1)
        self._fit = fit
        self._kept, self._held_out = (fit.views[each].tolist() for each in places)
        kept = fit.nominal.view_subset(self._kept)
        self._model = AGTVReconstructor(kept, 0, nonnegative=fit.has_air, **_JUDGE)
        self._model.to(fit.image.device)
        self._weights = None if fit.ray_weights is None else fit.ray_weights[self._kept]
        corrected = fit.corrected(fit.terms, fit.scan.sinogram)[self._kept]
        self._levels = self._model.levels(corrected, self._weights)  # one strength for all subsets
        self._predict = fit.nominal.view_subset(self._held_out)
        self._roots = (fit.plain_weights * ~fit.is_outlying)[self._held_out].sqrt()
        own = [fit.slopes(term)[:, self._held_out] for term in fit.terms if _moves_views(term)]
        self._own = (torch.cat(own) * self._roots).flatten(2).permute(1, 2, 0) if own else None

    def error(self, terms: list[Term]) -> float:
        """The logarithm of the squared error."""
        fit, measured = self._fit, self._fit.scan.sinogram
        data = fit.corrected(terms, measured)
        gain = (fit.corrected(terms, measured + _NUDGE * fit.contrast) - data) / _NUDGE
        # The image carries the views over to the nominal geometry, whose kernels are faster.
        moved = fit.operator_with(terms)(fit.image) - fit.nominal(fit.image)
        data = data - moved / fit.pixel_size
        with muted():
            image = self._model(data[self._kept], ray_weights=self._weights, levels=self._levels)
        misses = (data[self._held_out] - self._predict(image)) / gain[self._held_out]
        return math.log(float(self._unexplained(misses * self._roots).square().sum()) + 1e-30)

    def _unexplained(self, misses: Tensor) -> Tensor:
        if (own := self._own) is None:
            return misses
        misses = misses.flatten(1).unsqueeze(2)
        inverse = torch.linalg.pinv((own.mT @ own).cpu().double(), 1e-9, hermitian=True).to(own)
        return misses - own @ (inverse @ (own.mT @ misses))


def gain_of(before: float, after: float) -> float:
    """The share of the rms error that is gone."""
    return 1 - math.exp((after - before) / 2)


def select(fit: Fit) -> float:
    """Drops terms from the fit, the weakest first, and gives the gain of the rest."""
    held_out, rays = HeldOut(fit), int(fit.weights.count_nonzero())
    price = min(max(_PRICE / len(fit.views), _PRICES[0]), _PRICES[1])
    sizes = {term: fit.size(term) for term in fit.terms}
    fit.take(term for term in fit.terms if sizes[term] > SLIGHT)
    if not fit.terms:
        return 0.0
    plain, best = held_out.error([]), held_out.error(fit.terms)
    for term in sorted(fit.terms, key=sizes.__getitem__):
        others = [each for each in fit.terms if each is not term]
        error = held_out.error(others) if others else plain
        values = 0 if _moves_views(term) or isinstance(term, Outliers) else term.values.numel()
        if error < best + price + _PRICE_OF_A_VALUE * values / rays:
            fit.take(others)
            best = error
            if others and sizes[term] > _FELT:
                for _ in range(_REFITS):
                    fit.round()
                if not fit.is_sound:
                    return 0.0
                best = held_out.error(others)
    if not best < plain - price:
        fit.take([])
    return gain_of(plain, best) if fit.terms else 0.0
