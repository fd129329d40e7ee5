"""Each ray's noise, fitted from the sinogram itself, smoothly enough to differentiate."""

import functools
import itertools
import math

import numpy as np
import torch
from torch import Tensor

from torch_agtv.kernels.constants import constant
from torch_agtv.kernels.workspace import in_pieces
from torch_agtv.solver.samples import total

_KNOTS = 6
_REFITS = 4
_OUTLIER = 9.0  # a squared difference this many times the variance counts half
_GAUSSIAN_GAIN = 1.1062  # what that down-weighting costs Gaussian noise, undone
_PRIOR_RAYS = 30.0
_TINY = 1e-12
_FITTED_RAYS = 2**16  # of a volume
_FOURTH = (1, -4, 6, -4, 1)  # its squares sum to 70
_SMOOTH, _SLOPE = (1, 4, 6, 4, 1), (1, 2, 0, -2, -1)
_FLAT = 2.0  # a region whose squared slope is this many times the noise's counts half
_BAND = (1, 4, 5, 0, -5, -4, -1)  # passes waves about seven bins long


def _stencil(rows: Tensor, taps: tuple[float, ...]) -> Tensor:
    length = rows.shape[-1] - len(taps) + 1
    result = taps[0] * rows[..., :length]
    for i, tap in enumerate(taps[1:], 1):
        result = result.add(rows[..., i : i + length], alpha=tap)
    return result


def local_mean(sinograms: Tensor) -> Tensor:
    def of_views(views: Tensor) -> Tensor:
        padded = torch.nn.functional.pad(views.flatten(1, -2), (2, 2), mode="replicate")
        return _stencil(padded, (0.2,) * 5).view(views.shape)

    return in_pieces(of_views, 1, sinograms)


def ray_variances(
    sinograms: Tensor, weights: Tensor | None = None, presence: Tensor | None = None
) -> Tensor:
    """The variance of a ray of unit weight, as a function of its value.

    Fourth differences along the detector remove the object, except at its edges, which a robust
    mean leaves out. That mean is taken around a few values and interpolated between them.
    With `weights`, each ray counts in it as far as its `presence`.
    """
    if sinograms.shape[-1] < 5:
        return torch.full_like(sinograms, _TINY)
    level, shape = local_mean(sinograms).flatten(1, -2), sinograms.shape
    low, high = level.amin((1, 2), keepdim=True), level.amax((1, 2), keepdim=True)
    place = (level - low) / (high - low + 1e-6) * (_KNOTS - 1)
    squares, valid, places = _squared_differences(sinograms, place, weights, presence)
    inner = torch.stack([_hat(places, knot) for knot in range(_KNOTS)])

    def mean(values: Tensor, trust: Tensor) -> Tensor:
        sums, count = (
            (inner * each).sum(3, keepdim=True).sum(2, keepdim=True)
            for each in (trust * values, trust)
        )
        overall = sums.sum(0) / (count.sum(0) + 1e-6)
        return (sums + _PRIOR_RAYS * overall) / (count + _PRIOR_RAYS)

    variances = mean((squares + _TINY).sqrt(), valid).square() * math.pi / 2
    for _ in range(_REFITS):
        trust = _trust(squares, (variances * inner).sum(0), valid)
        variances = _GAUSSIAN_GAIN * mean(squares, trust)

    def between_knots(place: Tensor) -> Tensor:
        parts = (each * _hat(place, knot) for knot, each in enumerate(variances))
        return sum(parts, next(parts)) + _TINY

    return in_pieces(between_knots, 1, place).view(shape)


def _squared_differences(
    sinograms: Tensor, labels: Tensor, weights: Tensor | None, presence: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """Fourth differences along the detector, scaled so that their mean square is a variance.

    Also how far each is trusted, and its middle ray's value of `labels`, which is (B, rows, bins).
    """
    shape = sinograms.shape
    # A volume has rays to spare. The step shares no factor with its rows, so each takes its turn.
    step = max(1, math.prod(shape[1:]) // _FITTED_RAYS) if len(shape) == 4 and shape[2] > 1 else 1
    step = next(each for each in itertools.count(step) if math.gcd(each, shape[-2]) == 1)
    rows, labels = sinograms.flatten(1, -2)[:, ::step], labels[:, ::step]
    if weights is None or presence is None:
        squares = _stencil(rows, _FOURTH).square() / 70
        return squares, torch.ones_like(squares), labels[..., 2:-2]
    squares, valid, middles = _across_gaps(rows, presence.flatten(1, -2)[:, ::step])
    squares = squares * weights.flatten(1, -2)[:, ::step].gather(2, middles)
    return squares, valid, labels.gather(2, middles)


def _trust(squares: Tensor, variances: Tensor, valid: Tensor) -> Tensor:
    """The weights of a robust mean of the `squares`, given a guess at their variances."""
    ratio = squares / (_OUTLIER * variances + _TINY)
    return valid / (1 + ratio.clamp(max=1e6).square())


def count_gain(sinograms: Tensor, weights: Tensor | None, presence: Tensor | None) -> Tensor:
    """What one count is worth in each sample: the variance over the mean.

    A difference is compared with the mean of its own five rays, so a lone count is no outlier.
    """
    if sinograms.shape[-1] < 5:
        return torch.full_like(total(sinograms), _TINY)
    level = local_mean(sinograms).flatten(1, -2) + 1e-9
    squares, valid, means = _squared_differences(sinograms, level, weights, presence)
    gain = total(valid * squares) / (total(valid * means) + _TINY)
    for _ in range(_REFITS):
        trust = _trust(squares, gain * means, valid)
        gain = _GAUSSIAN_GAIN * total(trust * squares) / (total(trust * means) + _TINY)
    return gain.view(-1, *[1] * (sinograms.ndim - 1)) + _TINY


def white_noise(images: Tensor) -> Tensor:
    """Each image's variance, from fourth differences along both of its last axes.

    They count where the image is flat at a coarser scale, which tells nothing of the noise in them.
    """
    fine = images
    coarse = [images, images]
    for axis in range(2):
        if fine.shape[-1] >= len(_FOURTH):
            fine = _stencil(fine, _FOURTH) / math.sqrt(70)
            taps = (_SLOPE, _SMOOTH) if axis else (_SMOOTH, _SLOPE)
            coarse = [_stencil(v, t) / math.hypot(*t) for v, t in zip(coarse, taps, strict=True)]
        fine, coarse = fine.mT, [each.mT for each in coarse]
    squares, slopes = fine.square(), (coarse[0].square() + coarse[1].square()) / 2
    slopes = local_mean(local_mean(slopes.mT.contiguous()).mT.contiguous())
    variance = (total((squares + _TINY).sqrt()) / squares[0].numel()).square() * math.pi / 2
    for _ in range(_REFITS):
        flatness = 1 / (1 + (slopes / (_FLAT * variance + _TINY)).clamp(max=1e4).square())
        trust = _trust(squares, variance, flatness)
        variance = _GAUSSIAN_GAIN * total(trust * squares) / total(trust)
    return variance


class Statistics:
    """How parameter selection reads a batch of sinograms. A data term may have its own way."""

    def repaired(self, sinograms: Tensor) -> tuple[Tensor, Tensor | float]:
        """Without the rays that would mislead it; and the share of the rows that had none."""
        return sinograms, 1.0

    def moments(
        self, sinograms: Tensor, weights: Tensor | None, presence: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """An estimate of each ray, and its variance as in `ray_variances`."""
        return sinograms, ray_variances(sinograms, weights, presence)


def _across_gaps(rows: Tensor, presence: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Squared fourth divided differences of each five present rays, of unit variance.

    Also how far each is trusted, which is less across wider gaps, and its middle bin.
    """
    absent = presence <= presence.amax(2, keepdim=True) / 2
    order = absent.int().argsort(dim=2, stable=True)
    values, present = (each.gather(2, order).unfold(2, 5, 1) for each in (rows, presence * ~absent))
    bins = order.to(rows.dtype).unfold(2, 5, 1).unbind(3)
    products = [math.prod(own - each for each in bins if each is not own) for own in bins]
    taps = 1 / torch.stack(products, 3)  # type: ignore[arg-type]
    squares = (taps * values).sum(3).square() / taps.square().sum(3)
    return squares, present.amin(3) * (4 / (bins[4] - bins[0])).square(), order[..., 2:-2]


def _hat(place: Tensor, knot: int) -> Tensor:
    return (1 - (place - knot).abs()).relu()


def row_gap(sinograms: Tensor, variances: Tensor, views: Tensor) -> Tensor:
    """One minus the correlation of the detail in adjacent rows, with the noise taken out.

    Rows are the last axis but one. Strong edges are weighed down, so that an outline which all
    slices share does not speak for their contents. Rows whose detail is all noise are alike.
    `views` is how far each view counts.
    """
    if sinograms.shape[-2] < 2 or sinograms.shape[-1] < len(_BAND):
        return torch.ones_like(total(sinograms))
    detail = _stencil(sinograms, _BAND)
    noise = _stencil(variances.expand_as(sinograms), tuple(tap**2 for tap in _BAND))
    first, second, noise = detail[..., :-1, :], detail[..., 1:, :], noise[..., 1:, :]
    energy = local_mean(local_mean(detail.square().mean(-2, keepdim=True)))
    weight = views / (energy + 3 * noise + 0.1 * total(energy) / energy.shape[1:].numel() + _TINY)
    shared, noise = total(weight * first * second).relu(), total(weight * noise)
    own = (total(weight * (first - second).square()) / 2 - noise).relu()
    count = total(views) / views.shape[1] * first.shape[1:].numel()
    doubt = noise * (0.02 + 5 * count.rsqrt()) + _TINY
    return ((own + 0.1 * doubt) / (own + shared + doubt)).clamp(min=1e-4)


@functools.lru_cache(maxsize=16)
def _on_device(ranks: bytes, device: torch.device) -> Tensor:
    return constant(np.frombuffer(ranks, np.int64), device, torch.int64)


def view_drift(
    sinograms: Tensor, variances: Tensor, ranks: np.ndarray | None, views: Tensor
) -> Tensor:
    """How rough the totals of the whole `views` are along the scan, over white noise's roughness.

    The total changes smoothly with the angle, if at all. Flicker and correlated noise, which
    differences along the detector miss, show here.
    """
    if ranks is None or (length := ranks.shape[-1]) < 5:
        return torch.ones_like(total(sinograms))
    places = _on_device(ranks.astype(np.int64).tobytes(), sinograms.device)
    whole = (views == 1).expand(-1, length, *views.shape[2:])
    order = (places.view(-1, *whole.shape[1:]) + length * ~whole).argsort(1)  # those come first
    totals, count = sinograms.sum(-1, keepdim=True), total(whole).to(sinograms.dtype)
    totals = totals.gather(1, order.expand_as(totals)).transpose(1, -1)
    among_whole = whole.gather(1, order).transpose(1, -1)[..., 4:]
    squares = _stencil(totals, _FOURTH).square() * among_whole
    roughness = total(squares) / (70 * (count - 4).clamp(min=1))
    return (roughness / (total(variances * whole) / count) + 1e-2).sqrt()


def fill_masked(sinograms: Tensor, known: Tensor) -> Tensor:
    """Interpolate the rays that are not `known` along the detector, or else across the views."""
    filled = _interpolate(torch.where(known, sinograms, 0), known)
    known = known.any(-1, keepdim=True).expand_as(known)
    for axis in range(1, known.ndim - 1):  # and last across a volume's rows
        filled = _interpolate(filled.transpose(axis, -1), known.transpose(axis, -1)).transpose(
            axis, -1
        )
        known = known.any(axis, keepdim=True).expand_as(known)
    return filled


def _interpolate(rows: Tensor, known: Tensor) -> Tensor:
    length = rows.shape[-1]
    place = torch.arange(length, device=rows.device)
    left = torch.where(known, place, -1).cummax(-1).values
    right = torch.where(known, place, length).flip(-1).cummin(-1).values.flip(-1)
    left, right = torch.where(left < 0, right, left), torch.where(right == length, left, right)
    left, right = left.clamp(0, length - 1), right.clamp(0, length - 1)
    share = (place - left).to(rows.dtype) / (right - left).clamp(min=1)
    return rows.gather(-1, left).lerp(rows.gather(-1, right), share * (right > left))
