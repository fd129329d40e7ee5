"""Rounds of Gauss-Newton steps, between which all weights and priors are estimated again."""

import math
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from torch_agtv.fitting.calibration.joint import Block, Joint
from torch_agtv.fitting.calibration.prior import Prior, K
from torch_agtv.fitting.terms import Outliers
from torch_agtv.fitting.terms.term import GeometryTerm, Scanned, SinogramTerm, Term, applied
from torch_agtv.geometry.vectors import by_vectors
from torch_agtv.operators.density import orbit_of
from torch_agtv.operators.protocol import BaseOperator
from torch_agtv.solver import data_terms
from torch_agtv.solver.automatic.levels import MODEL_ERROR, measure
from torch_agtv.solver.automatic.noise import local_mean
from torch_agtv.solver.system import System

_ITERATIONS = 20  # of conjugate gradients, in a round
_NUDGE = 0.05  # bins or degrees, for a finite difference that float32 can hold
_SMOOTHINGS = 6  # local means, which make a Gaussian of 3.5 bins
_NOISE_FLOOR = 0.3  # of the mean variance, so that quiet air does not rule
_EDGE_ERROR = 0.1  # bins, by which a grid of pixels misplaces an edge
_TRUSTED, _OUTLYING = 4.0, 6.0  # standard deviations, from which a ray counts less, and is flagged
_MEDIAN_SQUARE = 0.455  # of a standard normal
_SPARSE_FLOOR = 0.3  # of a sparse term's mean square, which each of its values may always have
_FEW_VALUES = 100.0  # a component of one value is well determined, so its prior opens this wider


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
        self.nominal, self.has_air = operator, has_air
        weights = None if ray_weights is None else ray_weights[None]
        system = System(operator, sinogram[None], weights)
        measured = measure(system, sinogram[None], statistics=data_terms.choose("huber"))
        self.contrast, self.pixel_size = float(measured.levels.contrast), system.pixel_size
        self.image = measured.fbp[0].relu() if has_air else measured.fbp[0]
        self._presence = 1.0 if system.presence is None else system.presence.weights[0]
        self._is_present = (torch.ones_like(sinogram) * self._presence) > 0
        self.views = np.flatnonzero(self._is_present.flatten(1).any(1).tolist())
        variances = measured.variances[0]
        self._variances = variances + _NOISE_FLOOR * variances.mean() + MODEL_ERROR**2
        geometry = by_vectors(operator.geometry)
        if geometry is not None and operator.with_vectors(geometry.vectors()) is None:
            geometry = None
        self.scan = Scanned(
            measured.data[0] * self.contrast, geometry, geometry and orbit_of(geometry)
        )
        # Slopes at the noisy values would let a term lower the misfit by shrinking the noise.
        self._smooth = measured.filled * self.contrast
        for _ in range(_SMOOTHINGS):
            self._smooth = local_mean(self._smooth)
        self.rounds, self.last_move = 0, 0.0
        self.protected: dict[Term, Tensor] = {}
        self.terms: list[Term] = []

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

    def _operator(self) -> BaseOperator:
        if self.scan.geometry is None or not any(isinstance(t, GeometryTerm) for t in self.terms):
            return self.nominal
        vectors = applied(self.terms, GeometryTerm, self.scan.geometry.vectors())
        return self.nominal.with_vectors(vectors) or self.nominal

    def _update(self) -> None:
        self.operator = self._operator()
        self.predicted = self.operator(self.image) / self.pixel_size
        data = applied(self._continuous, SinogramTerm, self.scan.sinogram) / self.contrast
        self.residual = (data - self.predicted) * self._is_present
        edges = torch.gradient(self.predicted, dim=-1)[0]
        precisions = self._presence / (self._variances + (_EDGE_ERROR * edges).square())
        squares = precisions * self.residual.square()
        self.excess = max(float(squares[self._is_present].median()) / _MEDIAN_SQUARE, 1)
        self.plain_weights, squares = precisions / self.excess, squares / self.excess
        self.weights = self.plain_weights * (_TRUSTED**2 / squares).clamp(max=1)
        self.is_outlying = squares > _OUTLYING**2
        for term in self.terms:
            if isinstance(term, Outliers):
                term.values[0] = self.residual * self.contrast * self.is_outlying

    def prior(self) -> Prior:
        return Prior.about(self.image, self.rounds, self.has_air)

    def _misfit(self, term: Term) -> Tensor:
        """The part of the prediction less the data that depends on this term."""
        if isinstance(term, GeometryTerm):
            return self._operator()(self.image) / self.pixel_size
        return applied(self._continuous, SinogramTerm, self._smooth[0].double()) / -self.contrast

    def _slopes(self, term: Term) -> Tensor:
        is_geometry = isinstance(term, GeometryTerm)
        found, now = [], self.predicted if is_geometry else self._misfit(term)
        nudge = _NUDGE if is_geometry else _NUDGE**3
        for component in term.values:
            kept = component.clone()
            component += nudge
            found.append(((self._misfit(term) - now) / nudge).to(self.predicted))
            component.copy_(kept)
        return torch.stack(found)

    def _block(self, term: Term) -> Block:
        """Each component's prior is as wide as its values are, so one that is not needed fades."""
        slopes, values = self._slopes(term), term.values.to(self.predicted)
        axes = tuple(range(1, values.ndim))
        variances = values.square().mean(axes, keepdim=True)
        if term.is_sparse and self.rounds > 1:
            variances = (values.square() + _SPARSE_FLOOR * variances) / (1 + _SPARSE_FLOOR)
        usual = (self.weights * slopes.square()).mean(axes, keepdim=True) + 1e-20
        opening = max(0.1**self.rounds, 1e-6) * (1 if values[0].numel() > 1 else _FEW_VALUES)
        precisions = (1 / (variances + opening / usual)).expand_as(values)
        if term in self.protected:
            precisions = torch.where(self.protected[term].to(values.device), 1e6 * usual, precisions)
        unseen = values.new_zeros(0, values.numel())
        if (patterns := term.unseen(self.scan)) is not None:
            _, sizes, rows = torch.linalg.svd(patterns.flatten(1), full_matrices=False)
            unseen = rows[sizes > 1e-3 * sizes[0]].to(values)
        return Block(slopes, values, precisions, unseen)

    def effect(self, term: Term) -> Tensor:
        """What it has taken out of the residual."""
        values = term.values.to(self.predicted)
        if isinstance(term, Outliers):
            return values[0] / self.contrast
        return (self._slopes(term) * values).sum(0)

    def round(self) -> None:
        blocks = {term: self._block(term) for term in self._continuous}
        joint = Joint(self.operator, self.pixel_size, self.weights, self.prior())
        change, *changes = joint.step(self.image, self.residual, [*blocks.values()], K.get("its",_ITERATIONS))
        effects = (block.effect(own) for block, own in zip(blocks.values(), changes, strict=True))
        moved = sum(effects, torch.zeros_like(self.residual))
        self.last_move = float((self.weights * moved.square()).mean() + 0 * change.sum())
        if not self.is_sound:
            return
        self.image = self.image + change
        for term, change in zip(blocks, changes, strict=True):
            term.values += change.to(term.values)
            if (mask := term.protected(self.scan)) is not None and mask.any():
                self.protected[term] = mask | self.protected.get(term, False)
                term.values.masked_fill_(mask, 0)
        self.rounds += 1
        self._update()
