"""What a few calls tell of a linear map: whether its adjoint is one, its norm and its scale."""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_agtv.geometry import Geometries, each_of
from torch_agtv.kernels.constants import constant
from torch_agtv.operators.maps import projection
from torch_agtv.operators.sampling import Sampling
from torch_agtv.torch_internals import on_host

Map = Callable[[Tensor], Tensor]
TOLERANCE = 5e-3
"""Of the dot test. TF32 alone is off by a fifth of it."""
_LANCZOS_STEPS, _POWER_STEPS = 12, 8
_RESEMBLANCE = 0.7  # a cosine that a blurred projector exceeds, and a mirrored one does not


class Probe(NamedTuple):
    """What a few calls show of an operator."""

    pixel_size: float  # what one pixel of value 1 adds to a ray
    fingerprint: Hashable  # equal for operators that are the same map
    is_opaque: bool = False  # it runs a user's code, which may hold any tensor
    learns: bool = False  # it holds a tensor that wants a gradient
    passes: Tensor | None = None  # false for the rays that it masks; None if it masks none


def noise(shape: Sequence[int], like: Tensor, seed: int = 0) -> Tensor:
    """The same on every device, and drawn without the global generator."""
    return constant(np.random.default_rng(seed).standard_normal(shape), like.device, like.dtype)


def rounded(value: float) -> float:
    """To three digits, so that rounding differences between devices do not reach a result."""
    return float(f"{value:.2e}")


def dot_test(x: Tensor, mapped: Tensor, adjoint: Map) -> Tensor:
    """⟨Ax, y⟩ - ⟨x, Aᵀy⟩, scaled to about the adjoint's relative error.

    `y` is drawn toward Ax, so that a wrong factor cannot hide behind a small product.
    """
    length = mapped.detach().norm().clamp(min=1e-30)
    y = noise(mapped.shape, mapped, 1) / 2 + 2 * mapped.detach() / length
    return ((mapped * y).sum() - (x * adjoint(y)).sum()).abs() / length


def largest_eigenvalue(normal: Map, like: Tensor, safety: float = 1.05) -> float:
    """Lanczos's largest Ritz value, plus its residual bound and a margin."""
    return largest_eigenvalues(lambda x: normal(x[0])[None], like[None], safety)[0]


@torch.no_grad()
def largest_eigenvalues(
    normal: Map, like: Tensor, safety: float = 1.05, count: int = _LANCZOS_STEPS
) -> list[float]:
    """The same, of a map that treats each sample of the batch `like` in its own way."""
    axes = tuple(range(1, like.ndim))
    vector = noise(like.shape[1:], like) + 0.3
    vector = (vector / vector.norm()).expand_as(like).contiguous()
    previous, length, steps = torch.zeros_like(vector), 0.0, []
    for _ in range(count):
        mapped = normal(vector).detach() - length * previous
        along = (mapped * vector).sum(axes, keepdim=True)
        mapped -= along * vector
        length = torch.linalg.vector_norm(mapped, dim=axes, keepdim=True)
        steps.append(torch.stack([along, length]).flatten(1))
        previous, vector = vector, mapped / length.clamp(min=1e-30)
    # Read once, at the end.
    samples = on_host(torch.stack(steps)).astype(float).T
    return [_ritz_bound(diagonal, beside, safety) for diagonal, beside in samples]


def _ritz_bound(diagonal: np.ndarray, beside: np.ndarray, safety: float) -> float:
    """The steps after the Krylov space ran out are dropped."""
    count = 1 + int(np.append(beside[:-1] > 1e-6 * diagonal[0], False).argmin())
    diagonal, beside = diagonal[:count], beside[:count]
    values, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(beside[:-1], -1))
    return rounded(max(safety * (values[-1] + beside[-1] * abs(vectors[-1, -1])), 1e-30))


@torch.no_grad()
def squared_norms(normal: Map, ones: Tensor) -> np.ndarray:
    """Each sample's bound on ‖A‖², from AᵀA: Collatz and Wielandt's, if Lanczos's confirms it."""
    image, axes = ones, tuple(range(1, ones.ndim))
    for _ in range(_POWER_STEPS):
        previous = image / image.amax(axes, keepdim=True)
        image = normal(previous)
    tight = on_host((image / previous.clamp(min=1e-30)).amax(axes)).astype(float)
    safe = np.array(largest_eigenvalues(normal, ones))
    return np.where((0.94 * safe < tight) & (tight < 1.1 * safe), tight, safe)


def _ones(geometry: Geometries, like: Tensor) -> Tensor:
    """An image for each geometry."""
    return like.new_ones(len(each_of(geometry)), *each_of(geometry)[0].image_size)


@torch.no_grad()
def gain(forward: Map, geometry: Geometries, like: Tensor) -> float:
    """How many times the geometry's line integrals a map gives. Rays that it masks do not count."""
    ones = _ones(geometry, like)
    real, ideal = forward(ones), projection(geometry, "auto").apply(ones)
    real, peak = real / real.abs().max(), real.abs().max()
    return rounded(float((peak * real.square().sum() / (real * ideal).sum()).nan_to_num(1.0, 1, 1)))


@torch.no_grad()
def resembles(forward: Map, geometry: Geometries, like: Tensor) -> bool:
    """Whether a map puts a patch that is off the axis about where the geometry does."""
    patch = 0 * _ones(geometry, like)
    height, width = patch.shape[-2:]
    patch[..., height // 5 : height // 2 + 1, width // 2 : 2 * width // 3 + 1] = 1
    real, ideal = forward(patch).flatten(), projection(geometry, "auto").apply(patch).flatten()
    return not torch.cosine_similarity(real, ideal * (real != 0), 0, 0).abs() < _RESEMBLANCE


@functools.lru_cache(maxsize=16)
def _known(fingerprint: Hashable) -> list[Any]:
    """Saves measuring again an operator that answers a random image exactly as one did before."""
    return []


def probed(operator: Any, like: Tensor) -> Probe:
    """See `BaseOperator.probe`."""
    image = noise(operator.image_size, like)
    image = torch.stack([image] * math.prod(operator.batch_shape))
    mapped = operator(image)
    miss = dot_test(image, mapped, operator.adjoint)
    marks = [miss, mapped.norm() / image.norm(), mapped.sum(), mapped.amax()]
    mismatch, typical, *rest = on_host(torch.stack(marks)).tolist()
    if operator.backend != "torch_radon" and not mismatch < TOLERANCE:  # that one is unmatched
        raise ValueError(
            f"the operator's adjoint fails the dot test by {mismatch:.1%}: it is not the transpose "
            "of forward, or that is not linear. Change both alike, or pass Operator(forward, "
            "image_size=..., geometry=...) and autograd supplies the adjoint"
        )
    fingerprint = operator.geometry, operator.image_size, like.device, typical, *rest
    if not (known := _known(fingerprint)):
        known[:] = _scale_and_mask(operator, mapped.detach(), typical)
    passes = constant(known[1], like.device, torch.bool) if known[1] is not None else None
    return Probe(known[0], fingerprint, True, miss.requires_grad, passes)


@torch.no_grad()
def _scale_and_mask(operator: Any, mapped: Tensor, typical: float) -> tuple[float, Any]:
    """From the data of a random image; `typical` is the root mean square singular value."""
    if (geometry := operator.geometry) is None:
        rays = np.mean((operator.sampling() or Sampling()).rays_per_pixel)
        return rounded(max(typical, 1e-30) / math.sqrt(rays)), None
    pixel_size = each_of(geometry)[0].pixel_size
    grazing = projection(geometry, "auto").apply(_ones(geometry, mapped)) <= pixel_size
    masked = (mapped == 0) & ~grazing
    # A masked view also lacks the rays that miss the image.
    masked |= (mapped == 0).all(-1, keepdim=True) & masked.any(-1, keepdim=True)
    passes = ~on_host(masked).reshape(*operator.batch_shape, *mapped.shape[1:])
    return pixel_size * abs(gain(operator, geometry, mapped)), None if passes.all() else passes
