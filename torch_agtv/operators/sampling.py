"""How a scan covers the image, and its preconditioner, when its views have weights.

Weights from 0 to 1 stand for a mixture of scans: for each threshold, the one of the views above it.
So a view of weight 0 is left out exactly, and all changes continuously on the way there.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from torch_agtv.geometry import ConeBeam, Geometry
from torch_agtv.kernels.cache import cached
from torch_agtv.operators.coverage import coverage, ray_shares
from torch_agtv.operators.fbp import fft_length

_MOST_THRESHOLDS = 16  # each costs a pass over the rays; more would change no choice
_LEAST_SHARE = 1e-3  # of the largest; where FBP all but ignores a ray, it is not made to count
_OWN_FIELDS = 6  # of a `Sampling`, which each sample may have its own of


class Sampling(NamedTuple):
    """How a scan covers the image. The defaults are those of a middling scan.

    Where samples differ, the first six are arrays that start with the batch's dimensions.

    Attributes:
        rays_per_pixel: How many rays pass through a pixel near the axis.
        bins_per_pixel: How many of them each view's row has.
        missing: The share of all directions that no ray through the axis has.
        mean_view: The angle about which the views gather, where some are missing.
        view_ranks: (views,): each view's place along the scan, or None if they have no order.
        fbp_weights: (views, bins or 1): factors on the sinogram, with which `fbp` uses each view
            as far as it has weight; None if all have their full weight.
        slice_spacing: In pixels.
        side: The longer one of a slice, in pixels.
    """

    rays_per_pixel: Any = 60.0
    bins_per_pixel: Any = 1.0
    missing: Any = 0.0
    mean_view: Any = 0.0
    view_ranks: Any = None
    fbp_weights: Any = None
    slice_spacing: float = 1.0
    side: int = 1

    @classmethod
    def stacked(cls, samples: Sequence["Sampling"], shape: tuple[int, ...]) -> "Sampling":
        """Those of a batch of that `shape`."""
        return samples[0]._changed(lambda name: batched([getattr(s, name) for s in samples], shape))

    def flattened(self) -> "Sampling":
        """With at most one batch dimension."""
        if (axes := np.ndim(self.missing)) < 2:
            return self
        return self._changed(
            lambda name: (own := getattr(self, name)).reshape(-1, *own.shape[axes:])
        )

    def _changed(self, value: Callable[[str], Any]) -> "Sampling":
        own = (name for name in self._fields[:_OWN_FIELDS] if getattr(self, name) is not None)
        return self._replace(**{name: value(name) for name in own})


def batched(values: Sequence[Any], shape: tuple[int, ...]) -> np.ndarray:
    return np.reshape(values, (*shape, *np.shape(values[0])))


def ratio(shares: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """The factors on rays that turn the `usual` weights of an FBP into these."""
    least = _LEAST_SHARE * usual.max((-2, -1), keepdims=True)
    return np.where(shares == usual, 1, shares / np.maximum(usual, least))


def _mixture(geometry: Geometry, weights: np.ndarray) -> Iterator[tuple[float, Any, Geometry]]:
    """Each scan's share, its views and its geometry."""
    levels = np.unique(weights[weights > 0])
    picks = np.linspace(0, len(levels) - 1, min(len(levels), _MOST_THRESHOLDS))
    levels = levels[picks.round().astype(int)]
    for level, share in zip(levels, np.diff(levels, prepend=0) / levels[-1], strict=True):
        views = np.flatnonzero(weights >= level)
        yield share, views, geometry.with_views(views)


@cached(16)
def _directions(geometry: Geometry) -> tuple[float, complex]:
    """The share that is missing, and the sum of the others as doubled angles."""
    plane = geometry.plane
    middle = int(np.clip(round(plane.center), 0, plane.det_count - 1))
    shares = np.broadcast_to(ray_shares(plane), plane.sinogram_size)[:, middle]
    missing = max(0.0, round(1 - float(shares.sum()) / math.pi, 6))
    return missing, (shares * np.exp(2j * np.array(plane.angles))).sum()


def _fbp_shares(geometry: Geometry) -> np.ndarray:
    return ray_shares(geometry.plane, offset=isinstance(geometry, ConeBeam))


def _bins_per_pixel(geometry: Geometry) -> float:
    return geometry.magnification / (geometry.det_spacing / geometry.pixel_size)


def sampling_of(geometry: Geometry, view_weights: np.ndarray | None) -> Sampling:
    count, fbp_weights = float(len(geometry.angles)), None
    missing, direction = _directions(geometry)
    if view_weights is not None:
        usual = _fbp_shares(geometry)
        count, missing, direction, shares = 0.0, 0.0, 0j, np.zeros_like(usual)
        for share, views, scan in _mixture(geometry, view_weights):
            count += share * len(views)
            missing += share * _directions(scan)[0]
            direction += share * _directions(scan)[1]
            shares[views] += share * _fbp_shares(scan)
        fbp_weights = ratio(shares, usual)
    return Sampling(
        rays_per_pixel=count * _bins_per_pixel(geometry) * geometry.rows_per_slice,
        bins_per_pixel=_bins_per_pixel(geometry),
        missing=missing,
        mean_view=float(np.angle(direction)) / 2,
        view_ranks=np.argsort(geometry.angles, kind="stable").argsort(),
        fbp_weights=fbp_weights,
        slice_spacing=geometry.thickness,
        side=max(geometry.image_size[-2:]),
    )


@cached(16)
def _ramp(geometry: Geometry) -> np.ndarray:
    """Level from the frequency at which adjacent views stop overlapping."""
    steps = coverage(geometry.angles, geometry.period).weights[:, None]
    side, length = max(geometry.image_size[-2:]), fft_length(geometry.det_count + 8)
    frequencies = np.maximum(np.fft.rfftfreq(length) * _bins_per_pixel(geometry), 0.5 / side)
    ramp = np.minimum(frequencies * np.maximum(steps, np.median(steps) / 4), 1 / side)
    ramp.setflags(write=False)
    return ramp


def ramp_of(geometry: Geometry, view_weights: np.ndarray | None) -> np.ndarray:
    """(views, frequencies): up to a factor, roughly the inverse of AAᵀ."""
    if view_weights is None:
        return _ramp(geometry)
    ramp = np.zeros_like(_ramp(geometry))
    for share, views, scan in _mixture(geometry, view_weights):
        ramp[views] += share * _ramp(scan)
    return ramp
