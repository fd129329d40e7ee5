"""How a scan covers the image, and its preconditioner, when its views have weights.

Weights from 0 to 1 stand for a mixture of scans: for each threshold, the one of the views above it.
So a view of weight 0 is left out exactly, and all changes continuously on the way there.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from torch_agtv.geometry import AnyGeometry, ConeBeam, Geometry, VectorGeometry
from torch_agtv.geometry.orbit import as_circular
from torch_agtv.geometry.vectors import norm
from torch_agtv.kernels.cache import cached
from torch_agtv.operators import density
from torch_agtv.operators.coverage import coverage, ray_shares
from torch_agtv.operators.fbp import LEAST_2D_LENGTH, fft_length

_MOST_THRESHOLDS = 16  # each costs a pass over the rays; more would change no choice
_LEAST_SHARE = 1e-3  # of the largest; where FBP all but ignores a ray, it is not made to count
_SHARED_FIELDS = "slice_spacing", "side", "steady_rows"  # of a `Sampling`, by all samples
_UPRIGHT = math.cos(math.radians(30))  # of the axis; see `Sampling`
_ROLLED = math.radians(20)  # from here on, a filter along the bins preconditions poorly


class Sampling(NamedTuple):
    """How a scan covers the image. The defaults are those of a middling scan.

    Where samples differ, all but `slice_spacing`, `side` and `steady_rows` are arrays that start
    with the batch's dimensions.

    Angles are radians.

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
        missing_cone: The further share of a volume's spatial frequencies that no view holds, as in
            laminography.
        upright: Whether the scan turns about the first axis, so that a missing wedge lies in the
            slices, and a missing cone stands across them.
        steady_rows: Whether each row sees much the same matter from view to view, as on a circle.

    Examples:
        >>> import torch
        >>> from torch_agtv import ParallelBeam, Radon
        >>> quarter_turn = torch.arange(45) * torch.pi / 90
        >>> round(float(Radon(ParallelBeam(32, quarter_turn)).sampling().missing), 1)
        0.5
    """

    rays_per_pixel: Any = 60.0
    bins_per_pixel: Any = 1.0
    missing: Any = 0.0
    mean_view: Any = 0.0
    view_ranks: Any = None
    fbp_weights: Any = None
    slice_spacing: float = 1.0
    side: int = 1
    missing_cone: Any = 0.0
    upright: Any = True
    steady_rows: bool = True

    @property
    def widest_wedge(self) -> Any:
        """As `missing`, where a cone counts as the wedge that opens as wide."""
        return np.minimum(self.missing + np.arccos(1 - self.missing_cone) * (2 / np.pi), 1)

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
        own = (n for n in self._fields if n not in _SHARED_FIELDS and getattr(self, n) is not None)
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


def _bins_per_pixel(geometry: Geometry) -> float:
    return geometry.magnification / (geometry.det_spacing / geometry.pixel_size)


def sampling_of(geometry: AnyGeometry, view_weights: np.ndarray | None) -> Sampling:
    if isinstance(geometry, VectorGeometry):
        return _of_vectors(geometry, view_weights)
    return _of_circle(geometry, view_weights, isinstance(geometry, ConeBeam))


def _of_circle(geometry: Geometry, view_weights: np.ndarray | None, offset: bool) -> Sampling:
    """`offset` is that of its FBP's `ray_shares`."""
    count, fbp_weights = float(len(geometry.angles)), None
    missing, direction = _directions(geometry)
    if view_weights is not None:
        usual = ray_shares(geometry.plane, offset)
        count, missing, direction, shares = 0.0, 0.0, 0j, np.zeros_like(usual)
        for share, views, scan in _mixture(geometry, view_weights):
            count += share * len(views)
            missing += share * _directions(scan)[0]
            direction += share * _directions(scan)[1]
            shares[views] += share * ray_shares(scan.plane, offset)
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


def _of_vectors(geometry: VectorGeometry, view_weights: np.ndarray | None) -> Sampling:
    """That of the nearest circle, by the views that see one typical voxel."""
    orbit, views = density.orbit_of(geometry), density.typical_views(geometry)
    own = None if view_weights is None else view_weights[views]
    own = own if own is None or own.any() else None
    circle = _of_circle(orbit.plane.with_views(views), own, True)
    fbp_weights = circle.fbp_weights
    if view_weights is not None:
        if orbit.rises or orbit.is_scattered:
            fbp_weights = (view_weights / view_weights.mean())[:, None]
        fbp_weights = np.broadcast_to(fbp_weights, (len(view_weights), geometry.pixels[1]))
    rays, missing, cone = circle.rays_per_pixel, circle.missing, 0.0
    if len(geometry.image_size) == 3:
        rays *= np.median(norm(np.cross(*orbit.steps.swapaxes(0, 1)))) / circle.bins_per_pixel
        missing = 0.0 if orbit.is_scattered else missing
        cone = max(0.0, density.missing_share(orbit.rays[views], own) - missing)
    return circle._replace(
        rays_per_pixel=float(rays),
        bins_per_pixel=float(np.median(norm(orbit.steps[:, 0]))),
        missing=float(missing),
        mean_view=circle.mean_view * math.copysign(1, orbit.axis[2]),
        view_ranks=np.argsort(orbit.plane.angles, kind="stable").argsort(),
        fbp_weights=fbp_weights,
        slice_spacing=geometry.thickness,
        missing_cone=float(cone),
        upright=bool(abs(orbit.axis[2]) > _UPRIGHT),
        steady_rows=as_circular(geometry) is not None,
    )


def _levelled(frequencies: np.ndarray, steps: np.ndarray, side: int) -> np.ndarray:
    """Level from the frequency, per pixel, at which adjacent views stop overlapping."""
    steps = np.maximum(steps, np.median(steps) / 4).reshape(-1, *[1] * (frequencies.ndim - 1))
    return np.minimum(np.maximum(frequencies, 0.5 / side) * steps, 1 / side)


@cached(16)
def _ramp(geometry: Geometry) -> np.ndarray:
    frequencies = np.fft.rfftfreq(fft_length(geometry.det_count + 8)) * _bins_per_pixel(geometry)
    steps = coverage(geometry.angles, geometry.period).weights
    ramp = _levelled(frequencies[None], steps, max(geometry.image_size[-2:]))
    ramp.setflags(write=False)
    return ramp


def filters_whole_views(geometry: AnyGeometry) -> bool:
    """Whether its preconditioner must filter across the rows too."""
    if not isinstance(geometry, VectorGeometry) or len(geometry.image_size) == 2:
        return False
    orbit = density.orbit_of(geometry)
    return orbit.is_scattered or bool(np.quantile(orbit.rolls, 0.9) > _ROLLED)


def ramp_of(
    geometry: AnyGeometry, view_weights: np.ndarray | None, whole_views: bool = False
) -> np.ndarray:
    """Roughly the inverse of AAᵀ, up to a factor: (views, [row frequencies,] frequencies)."""
    if isinstance(geometry, VectorGeometry):
        return _ramp_of_vectors(geometry, view_weights, whole_views)
    if view_weights is None:
        return _ramp(geometry)
    ramp = np.zeros_like(_ramp(geometry))
    for share, views, scan in _mixture(geometry, view_weights):
        ramp[views] += share * _ramp(scan)
    return ramp


def _ramp_of_vectors(
    geometry: VectorGeometry, view_weights: np.ndarray | None, whole_views: bool
) -> np.ndarray:
    orbit, (rows, bins) = density.orbit_of(geometry), geometry.pixels
    count, period = len(orbit.rays), orbit.plane.period
    by_row = np.fft.fftfreq(fft_length(rows + 8))
    by_bin = np.fft.rfftfreq(max(fft_length(bins + 8), LEAST_2D_LENGTH * whole_views))
    if not whole_views:
        frequencies = norm(orbit.tangents)[:, None] * by_bin
    elif orbit.is_scattered:
        frequencies, period = (
            density.scattered_ramp(geometry, by_row, by_bin) * count / np.pi,
            np.pi,
        )
    else:
        frequencies = density.along_path(orbit.tangents, by_row, by_bin)
    ramp, typical = np.zeros_like(frequencies), len(density.typical_views(geometry)) / count
    weights = np.ones(count) if view_weights is None else view_weights
    for share, views, scan in _mixture(orbit.plane, weights):
        steps = np.array([period / (typical * len(views))])
        if not (orbit.rises or orbit.is_scattered):
            steps = coverage(scan.angles, period).weights
        ramp[views] += share * _levelled(frequencies[views], steps, max(geometry.image_size[-2:]))
    return density.hermitian(ramp) if whole_views else ramp
