"""Rounds of Gauss-Newton steps, between which all weights and priors are estimated again."""

import math
from collections import Counter
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from torch_agtv.fitting.calibration.joint import Block, Joint
from torch_agtv.fitting.calibration.prior import Prior
from torch_agtv.fitting.calibration.steadying import Steadying
from torch_agtv.fitting.terms import Outliers
from torch_agtv.fitting.terms.term import GeometryTerm, Scanned, SinogramTerm, Term, applied
from torch_agtv.geometry.vectors import by_vectors
from torch_agtv.operators.density import orbit_of
from torch_agtv.operators.protocol import BaseOperator
from torch_agtv.solver import data_terms
from torch_agtv.solver.automatic.levels import MODEL_ERROR, measure
from torch_agtv.solver.automatic.noise import local_mean, ray_variances
from torch_agtv.solver.system import System

_ITERATIONS = 20  # of conjugate gradients, in a round
_FAR_OFF = 0.3  # while the terms move by more, all priors stay wide
_OVERSHOOT = 0.7  # reweighted squares converge with any step that is under twice as long
_SHORT = 0.1  # of the longest ray; shorter ones tell nothing of a filling
_NUDGE = 0.05  # bins or degrees, for a finite difference that float32 can hold
_SMOOTHINGS = 6  # local means, which make a Gaussian of 3.5 bins
_NOISE_FLOOR = 0.3  # of the mean variance, so that quiet air does not rule
_EDGE_ERROR = 0.1  # bins, by which a grid of pixels misplaces an edge
_TRUSTED, _OUTLYING = 4.0, 6.0  # standard deviations, from which a ray counts less, and is flagged
_MEDIAN_SQUARE = 0.455  # of a standard normal
_CLOSING = 0.1  # a new term's prior is one ray's noise wider, and so much of that in the next round
_HELD = 1e6  # times a ray's precision, which holds a value at zero
_FEW_VALUES = 100.0  # a component of one value is well determined, so its prior opens this wider


def _start(system: System, sinograms: Tensor) -> Tensor:
    """FBP, on top of a uniform filling that explains what the detector's ends see.

    Matter beyond the field would otherwise pile up at its rim, and pass for a ring.
    """
    lengths = system.project(sinograms.new_ones(1, *system.image_size))
    ends, along = sinograms[..., [0, -1]], lengths[..., [0, -1]]
    filling = (ends * along).mean() / (along.square().mean() + (_SHORT * lengths.max()) ** 2)
    return system.fbp(sinograms - filling * lengths, "hann") + filling


class Fit:
    """An image and the terms of one sinogram. Values are in units of the contrast.

    Attributes:
        plain_weights: The rays' inverse variances. `weights` are lower where they fit poorly.
        last_move: How far the last round changed the terms' effect, in mean squared deviations.
        protected: For some terms, the values that are held at zero.
    """

    def __init__(
        self, operator: BaseOperator, sinogram: Tensor, ray_weights: Tensor | None, has_air: bool
    ) -> None:
        self.nominal, self.ray_weights, self.has_air = operator, ray_weights, has_air
        weights = None if ray_weights is None else ray_weights[None]
        system = System(operator, sinogram[None], weights)
        measured = measure(system, sinogram[None], statistics=data_terms.choose("huber"))
        self.contrast, self.pixel_size = float(measured.levels.contrast), system.pixel_size
        self.image = _start(system, measured.filled)[0].clamp(min=0 if has_air else -math.inf)
        self._given = system.presence.weights[0] if system.presence else torch.ones_like(sinogram)
        self._presence, self._is_present = system.presence, self._given > 0
        self.views = np.flatnonzero(self._is_present.flatten(1).any(1).tolist())
        geometry = by_vectors(operator.geometry)
        if geometry is not None and operator.with_vectors(geometry.vectors()) is None:
            geometry = None
        orbit = None if geometry is None else orbit_of(geometry)
        self.scan = Scanned(measured.data[0] * self.contrast, geometry, orbit)
        self._steadying = None if geometry is None else Steadying(geometry)
        self._filled = measured.filled[0] * self.contrast
        self.rounds, self._sharpness, self.last_move = 0, 0, 0.0
        self.protected: dict[Term, Tensor] = {}
        self.terms: list[Term] = []
        self._ages: Counter[Term] = Counter()
        self._move = torch.zeros_like(sinogram)
        self._update()
        self.round()  # of the image alone
        self._sharpness = 0

    def take(self, terms: Iterable[Term]) -> None:
        """These from now on, with their present values."""
        self.terms = [term.requires_grad_(False) for term in terms]
        self._update()

    @property
    def is_sound(self) -> bool:
        return math.isfinite(self.last_move)

    @property
    def _continuous(self) -> list[Term]:
        return [term for term in self.terms if not isinstance(term, Outliers)]

    def operator_with(self, terms: list[Term], motion: np.ndarray | None = None) -> BaseOperator:
        """`motion` is that of `Steadying`; by default the one that suits these terms."""
        if self._steadying is None or not any(isinstance(term, GeometryTerm) for term in terms):
            return self.nominal
        vectors = self._vectors(terms)
        motion = self._steadying.motion(vectors) if motion is None else motion
        vectors = self._steadying.moved(vectors, motion)
        return self.nominal.with_vectors(vectors) or self.nominal

    def _vectors(self, terms: list[Term]) -> Tensor:
        assert self.scan.geometry is not None
        return applied(terms, GeometryTerm, self.scan.geometry.vectors())

    def corrected(self, terms: list[Term], sinogram: Tensor) -> Tensor:
        return applied(terms, SinogramTerm, sinogram) / self.contrast

    def _update(self) -> None:
        self.operator = self.operator_with(self.terms)
        self.predicted = self.operator(self.image) / self.pixel_size
        data = self.corrected(self._continuous, self.scan.sinogram)
        self.residual = (data - self.predicted) * self._is_present
        precisions = self._given / self._variances(data)
        squares = precisions * self.residual.square()
        self.excess = max(float(squares[self._is_present].median()) / _MEDIAN_SQUARE, 1)
        squares = squares / self.excess
        # FBP's misfit, as with a missing wedge, tells nothing of the data.
        self.plain_weights = precisions / (self.excess if self.rounds else 1)
        self.weights = self.plain_weights * (_TRUSTED**2 / squares).clamp(max=1)
        self.is_outlying = squares > _OUTLYING**2
        for term in self.terms:
            if isinstance(term, Outliers):
                term.values[0] = self.residual * self.contrast * self.is_outlying

    def _variances(self, data: Tensor) -> Tensor:
        """The noise is measured anew, since rings and outliers pass for it until they are gone."""
        known = (self._presence.weights, self._presence.rays) if self._presence else ()
        noise = ray_variances(data[None], *known)[0]
        edges = torch.gradient(self.predicted, dim=-1)[0]
        return noise + _NOISE_FLOOR * noise.mean() + MODEL_ERROR**2 + (_EDGE_ERROR * edges).square()

    def prior(self) -> Prior:
        return Prior.about(self.image, self._sharpness, self.has_air)

    def _smoothed(self) -> Tensor:
        """The data, smooth but for the flaws that are added to them.

        Slopes at the noisy values would let a term lower the misfit by shrinking the noise.
        """
        additive = [t for t in self._continuous if isinstance(t, SinogramTerm) and t.is_additive]
        smooth = without = applied(additive, SinogramTerm, self._filled)
        for _ in range(_SMOOTHINGS):
            smooth = local_mean(smooth[None])[0]
        return (smooth + self._filled - without).cpu().double()

    def slopes(self, term: Term) -> Tensor:
        """(components, *sinogram): how each ray's residual falls with its own value."""
        if isinstance(term, GeometryTerm):
            motion, nudge = None, _NUDGE
            if term.is_by_view and self._steadying:  # or one view's value would move the others
                motion = self._steadying.motion(self._vectors(self.terms))

            def misfit() -> Tensor:
                return self.operator_with(self.terms, motion)(self.image) / self.pixel_size

            now = self.predicted
        else:
            smooth = self._smoothed()

            def misfit() -> Tensor:
                return -self.corrected(self._continuous, smooth)

            now, nudge = misfit(), _NUDGE**3
        found = []
        for component in term.values:
            kept = component.clone()
            component += nudge
            found.append(((misfit() - now) / nudge).to(self.predicted))
            component.copy_(kept)
        return torch.stack(found)

    def _block(self, term: Term) -> Block:
        """Each component's prior is as wide as its values are, so one that is not needed fades."""
        slopes, values = self.slopes(term), term.values.to(self.predicted)
        axes = tuple(range(1, values.ndim))
        variances = term.variances(self.scan).to(values)
        usual = (self.weights * slopes.square()).mean(axes, keepdim=True) + 1e-20
        opening = max(_CLOSING ** self._ages[term], 1 / _HELD) * (
            1 if values[0].numel() > 1 else _FEW_VALUES
        )
        precisions = (1 / (variances + opening / usual)).expand_as(values)
        if term in self.protected:
            is_held = self.protected[term].to(values.device)
            precisions = torch.where(is_held, _HELD * usual, precisions)
        unseen = values.new_zeros(0, values.numel())
        if (patterns := term.unseen(self.scan)) is not None:
            _, sizes, rows = torch.linalg.svd(patterns.flatten(1), full_matrices=False)
            unseen = rows[sizes > 1e-3 * sizes[0]].to(values)
        return Block(slopes, values, precisions, unseen)

    def size(self, term: Term) -> float:
        """The square of what it has taken out of the residual, over that of the rest."""
        values = term.values.to(self.predicted)
        slopes = 1 / self.contrast if isinstance(term, Outliers) else self.slopes(term)
        taken, left = self.plain_weights * (slopes * values).sum(0).square(), self.residual.square()
        return float(taken.sum() / ((self.weights * left).sum() + 1e-30))

    def round(self, sharpen: bool = True) -> None:
        """The prior sharpens once the terms are near; if not to `sharpen`, by one stage at most."""
        if not self.is_sound:
            return
        blocks = {term: self._block(term) for term in self._continuous}
        joint = Joint(self.operator, self.pixel_size, self.weights, self.prior())
        change, *changes = joint.step(self.image, self.residual, [*blocks.values()], _ITERATIONS)
        effects = (block.effect(own) for block, own in zip(blocks.values(), changes, strict=True))
        move = sum(effects, torch.zeros_like(self.residual)) * self.plain_weights.sqrt()
        self.last_move = float(move.square().mean()) if change.isfinite().all() else math.inf
        if not self.is_sound:
            return
        # The prior holds edges where they are, so steps that keep their direction fall short.
        agreement = torch.cosine_similarity(move.flatten(), self._move.flatten(), 0)
        length = 1 + _OVERSHOOT * float(agreement.relu())
        self.image, self._move = self.image + length * change, move
        for term, own in zip(blocks, changes, strict=True):
            term.values.add_(own.to(term.values), alpha=length)
            term.limit()
            if (mask := term.protected(self.scan)) is not None and mask.any():
                self.protected[term] = mask | self.protected.get(term, False)
                term.values.masked_fill_(mask, 0)
        if self.last_move < _FAR_OFF:
            self._sharpness += sharpen or not self._sharpness
            self._ages.update(list(blocks))
        self.rounds += 1
        try:
            self._update()
        except ValueError:  # the terms have run off to a geometry that cannot be
            self.last_move = math.inf
