"""Fits the tilt axis by maximum likelihood, for a slab of white noise.

Only the coarsest changes across the axis tell its direction; a volume absorbs a wrong one in the
finer. So a row is reduced to a few Gaussian windows, whose covariance between all views has a
closed form. Unlike a fitted volume, that is exact for dense gold and for what leaves the field.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_agtv.scans import images
from torch_agtv.scans.aligning.alignment import Match

_MOST_VIEWS = 48  # times the windows, that is the covariance's side
_OVERLAP = 0.7  # a window's standard deviation, in their spacing
_STRIPS = 3  # of rows; each has its own windows that lie within the views
_THICKNESSES = (0.1, 0.2, 0.4)  # standard deviations that are tried, in the volume's height
_NOISE_SHARES = torch.logspace(-3, 3, 13, dtype=torch.float64)[:, None, None]
_FINEST = 0.3  # cycles a row; interpolation spoils what is finer
_STEPS = 4  # each moves the field's edge by a pixel


class Axis(NamedTuple):
    degrees: float
    error: float  # standard; infinite if no axis nearby fits best


class _Strip(NamedTuple):
    """Attributes:
    seen: Which windows lie within their view in all its `rows`.
    basis: Takes those to independent values.
    turning: Multiplies each window by its place, in those values.
    weights: (values, frequencies along the rows), their inverse variances.
    shares: Likewise, how much of each is signal.
    gain: In log-likelihood for each value, over views that share nothing.
    """

    rows: slice
    seen: Tensor
    basis: Tensor
    turning: Tensor
    weights: Tensor
    shares: Tensor
    gain: float


def _spectrum(windows: Tensor, rows: slice, seen: Tensor) -> Tensor:
    """Of (views, rows, windows), as (seen windows, frequencies), without offsets and ramps."""
    values = windows[:, rows].transpose(1, 2)[seen].double().diff()
    taper = (4 * torch.hann_window(length := values.shape[1]).double().sqrt()).clamp(max=1)
    return torch.fft.rfft(values * taper)[:, 1 : math.ceil(_FINEST * length)]


def _in(basis: Tensor, spectrum: Tensor) -> Tensor:
    return torch.complex(basis @ spectrum.real, basis @ spectrum.imag)


class AxisFit:
    """Of views that `match` nearly aligns, to this `size`, with a volume of this `height`.

    `count` is that of the windows in a row.
    """

    def __init__(
        self,
        views: Tensor,
        angles: np.ndarray,
        match: Match,
        size: tuple[int, ...],
        height: int,
        count: int = 16,
    ) -> None:
        some = np.argsort(angles)[:: math.ceil(len(angles) / _MOST_VIEWS)]
        self._views, self._size = images.blurred(views[some], (0.8, 0.8)), size
        self._match = match._replace(shifts=match.shifts[some])
        self._angles = torch.from_numpy(angles[some]).double()
        x = torch.arange(size[1]) - (size[1] - 1) / 2
        self._places = (torch.arange(count) - (count - 1) / 2) * size[1] / count
        self._width = _OVERLAP * size[1] / count
        apart = ((x[:, None] - self._places) / self._width).square()
        windows = (-apart / 2).clamp(min=-20).exp()  # no denormals
        self._windows = windows / windows.sum(0).max()

        inside = images.inside(self._match.transforms, views.shape[1:], size) @ self._windows > 0.97
        (full,) = (inside.numpy().any(2).mean(0) > 0.75).nonzero()
        parts = min(_STRIPS, len(full) // 18)
        edges = (
            np.linspace(full[0] + 4, full[-1] - 3, parts + 1, dtype=int) if parts else np.empty(0)
        )
        strips = [slice(*pair) for pair in itertools.pairwise(edges)]
        masks = [(rows, seen) for rows in strips if (seen := inside[:, rows].all(1)).sum() > 32]
        values, self._strips = self._windowed(match.axis), []
        thicknesses = [share * height for share in _THICKNESSES]
        for rows, seen in sorted(masks, key=lambda each: -int(each[1].sum())):
            tried = {each: self._strip(values, rows, seen, each) for each in thicknesses}
            thicknesses = [max(tried, key=lambda each: tried[each].gain)]
            self._strips.append(tried[thicknesses[0]])

    def _windowed(self, axis: float) -> Tensor:
        transforms = self._match._replace(axis=axis).transforms
        return images.moved(self._views, transforms, self._size, True) @ self._windows

    def _strip(self, values: Tensor, rows: slice, seen: Tensor, thickness: float) -> _Strip:
        view, window = seen.nonzero(as_tuple=True)
        cos, sin, u = self._angles[view].cos(), self._angles[view].sin(), self._places[window]
        # The density of two windows' places, for a point drawn from the slab's Gaussian envelope.
        shared = self._size[1] ** 2 * cos[:, None] * cos + thickness**2 * sin[:, None] * sin
        own = shared.diag() + self._width**2 + 1
        area = own[:, None] * own - shared**2
        form = own * u[:, None] ** 2 + own[:, None] * u**2 - 2 * shared * u[:, None] * u
        signal = (-form / area / 2).clamp(min=-50).exp() / area.sqrt()
        apart = ((u[:, None] - u) / 2 / self._width).square().clamp(max=50)
        noise = (view[:, None] == view) * (-apart).exp() + 0.02 * torch.eye(len(u))
        colour = torch.linalg.cholesky(noise.double())
        whiten = torch.linalg.inv(colour)
        powers, vectors = torch.linalg.eigh(whiten @ (signal / signal.diag().mean()) @ whiten.T)
        basis = vectors.T @ whiten
        squares = _in(basis, _spectrum(values, rows, seen)).abs().square() + 1e-60
        variances = powers.clamp(min=0)[:, None] + _NOISE_SHARES
        scales = (squares / variances).mean(1)
        costs, best = (scales.log() + variances.log().mean(1)).min(0)
        variances, scales = variances[best, :, 0].T, scales.gather(0, best[None])
        turning, shares = (basis * u) @ (colour @ vectors), powers[:, None] / variances
        gain = float((squares.mean(0).log() - costs).mean())
        return _Strip(rows, seen, basis, turning, 1 / (variances * scales), shares, gain)

    @property
    def gain(self) -> float:
        """How well the views fit their axis; it rises steadily towards the true one."""
        return float(np.mean([strip.gain for strip in self._strips] or [0]))

    def _slopes(self, axis: float) -> np.ndarray:
        """The misfit's derivative by the axis, in independent parts.

        A turn moves each window along the axis, by its place. That is applied to the views' signal
        alone, since their noise would only add scatter.
        """
        windows, parts = self._windowed(axis), []
        for strip in self._strips:
            values = _in(strip.basis, _spectrum(windows, strip.rows, strip.seen))
            change = _in(strip.turning, strip.shares * values) * 1j
            slopes = ((values.conj() * change).real * strip.weights).sum(0)
            parts.append(slopes * torch.arange(1, len(slopes) + 1))
        return torch.cat(parts).numpy()

    def axis(self) -> Axis:
        """The nearest that fits best, or else the furthest that was tried on the way to it."""
        axis = self._match.axis
        if not self._strips:
            return Axis(axis, math.inf)
        before = self._slopes(axis)
        step = -math.copysign(math.degrees(2 / max(self._size)), before.sum())
        for _ in range(_STEPS):
            after = self._slopes(axis + step)
            if after.sum() * before.sum() < 0:
                share = before.sum() / (change := before.sum() - after.sum())
                scatter = np.linalg.norm(before + share * (after - before))
                return Axis(float(axis + share * step), float(scatter * abs(step / change)))
            axis, before = axis + step, after
        return Axis(axis, math.inf)
