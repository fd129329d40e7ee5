"""What a few calls tell of a linear map: whether its adjoint is one, its norm and its scale."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torch_agtv.geometry import Geometry
from torch_agtv.kernels.constants import constant
from torch_agtv.operators.radon import Projection

Map = Callable[[Tensor], Tensor]
TOLERANCE = 5e-3
"""Of the dot test. TF32 alone is off by a fifth of it."""
_LANCZOS_STEPS = 12


def noise(shape: Sequence[int], like: Tensor, seed: int = 0) -> Tensor:
    """The same on every device, and drawn without the global generator."""
    return constant(np.random.default_rng(seed).standard_normal(shape), like.device, like.dtype)


def rounded(value: float) -> float:
    """To three digits, so that rounding differences between devices do not reach a result."""
    return float(f"{value:.2e}")


def dot_test(x: Tensor, mapped: Tensor, adjoint: Map) -> Tensor:
    """⟨Ax, y⟩ - ⟨x, Aᵀy⟩, scaled to about the adjoint's relative error.

    `y` leans toward Ax, so that a wrong factor cannot hide behind a small product.
    """
    length = mapped.detach().norm().clamp(min=1e-30)
    y = noise(mapped.shape, mapped, 1) / 2 + 2 * mapped.detach() / length
    return ((mapped * y).sum() - (x * adjoint(y)).sum()).abs() / length


def largest_eigenvalue(normal: Map, like: Tensor, safety: float = 1.05) -> float:
    """Lanczos's largest Ritz value, plus its residual bound and a margin."""
    vector = noise(like.shape, like) + 0.3
    vector, previous = vector / vector.norm(), torch.zeros_like(vector)
    steps = [vector.new_zeros(2)]
    for _ in range(_LANCZOS_STEPS):
        mapped = normal(vector).detach() - steps[-1][1] * previous
        along = (mapped * vector).sum()
        mapped -= along * vector
        steps.append(torch.stack([along, mapped.norm()]))
        previous, vector = vector, mapped / steps[-1][1].clamp(min=1e-30)
    # Read once, at the end; the steps after the Krylov space ran out are then dropped.
    diagonal, beside = np.array(torch.stack(steps[1:]).tolist()).T
    count = 1 + int(np.append(beside[:-1] > 1e-6 * diagonal[0], False).argmin())
    diagonal, beside = diagonal[:count], beside[:count]
    values, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(beside[:-1], -1))
    return rounded(max(safety * (values[-1] + beside[-1] * abs(vectors[-1, -1])), 1e-30))


@torch.no_grad()
def gain(forward: Map, geometry: Geometry, like: Tensor) -> float:
    """How many times the geometry's line integrals a map gives. Rays that it masks do not count."""
    ones = like.new_ones(1, *geometry.image_size)
    real, ideal = forward(ones), Projection(geometry, "auto")(ones)
    real, peak = real / real.abs().max(), real.abs().max()
    return rounded(float((peak * real.square().sum() / (real * ideal).sum()).nan_to_num(1.0, 1, 1)))
