"""Which terms earn their place on held-out views.

With the prior's weights frozen, the image is linear in the data. So one batched solve on the kept
views tells the held-out error of every subset of the terms.
"""

import itertools

import numpy as np
import torch

from torch_agtv.fitting.calibration.fit import Fit
from torch_agtv.fitting.calibration.joint import Joint
from torch_agtv.fitting.held_out import fold
from torch_agtv.fitting.terms import Outliers, Term

FEWEST_VIEWS = 8
"""So that two are held out."""
_PERIOD, _ITERATIONS = 4, 20
_PRICE = 0.05  # of the squared error; on sound simulated scans, no term gained more than 0.04
_PRICE_OF_A_VALUE = 2.0  # over the number of rays, as in Akaike's criterion
_BATCH_PIXELS = 2**19


class HeldOutErrors:
    """Mean squared errors on the held-out views, in units of the rays' variances.

    A held-out view's own shift or level cannot be predicted, so the terms keep the values that all
    views gave them, and pay for each. Outliers can gain only through the image.
    """

    def __init__(self, fit: Fit) -> None:
        sampling = fit.nominal.sampling()
        assert sampling is not None and sampling.view_ranks is not None
        places = fold(sampling.view_ranks[fit.views], _PERIOD, 1)
        kept, held_out = (fit.views[each].tolist() for each in places)
        joint = Joint(
            fit.operator.view_subset(kept), fit.pixel_size, fit.plain_weights[kept], fit.prior()
        )
        predict, weights = fit.operator.view_subset(held_out), fit.plain_weights * ~fit.is_outlying

        def misses(sinograms: torch.Tensor, start: torch.Tensor) -> torch.Tensor:
            starts = start.expand(len(sinograms), *start.shape).contiguous()
            images = joint.images(sinograms[:, kept], starts, _ITERATIONS)
            return sinograms[:, held_out] - predict(images) / fit.pixel_size

        found = [misses((fit.predicted + fit.residual * ~fit.is_outlying)[None], fit.image)]
        count = max(1, _BATCH_PIXELS // fit.image.numel())
        for first in range(0, len(fit.terms), count):
            effects = torch.stack([fit.effect(term) for term in fit.terms[first : first + count]])
            found.append(misses(effects, torch.zeros_like(fit.image)))
        rows = (torch.cat(found) * weights[held_out].sqrt()).flatten(1).cpu().double().numpy()
        self._products = rows @ rows.T / max(int(weights[held_out].count_nonzero()), 1)
        self._terms, self._rays = fit.terms, int(weights.count_nonzero())

    def error(self, kept: list[Term]) -> float:
        left = np.array([1, *(term not in kept for term in self._terms)], float)
        return max(float(left @ self._products @ left), 1e-12)

    def _price(self, term: Term) -> float:
        values = 0 if isinstance(term, Outliers) else term.values.numel()
        return _PRICE + _PRICE_OF_A_VALUE * values / self._rays

    def best(self) -> list[Term]:
        counts = range(len(self._terms) + 1)
        subsets = (list(each) for n in counts for each in itertools.combinations(self._terms, n))
        return min(subsets, key=lambda kept: np.log(self.error(kept)) + sum(map(self._price, kept)))
