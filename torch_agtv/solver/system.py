"""What the solver needs of a geometry, with the pixel as the unit of length."""

import functools
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torch_agtv.geometry import Geometry
from torch_agtv.graph.knn import detached
from torch_agtv.kernels.constants import constant
from torch_agtv.operators.coverage import coverage, ray_shares
from torch_agtv.operators.fbp import FilteredBackprojection, convolve, fft_length
from torch_agtv.operators.radon import Projection

_LANCZOS_STEPS = 12
_SAFETY = 1.05


class System:
    """Maps and norm bounds; `system_for` shares one between all who use the same geometry."""

    def __init__(self, geometry: Geometry, backend: str) -> None:
        self.geometry = unit = geometry.in_pixels()
        self.pixel_size = geometry.pixel_size
        self.backend = "auto" if backend == "torch_radon" else backend
        """The back end of everything but the projector."""
        self.project = Projection(unit, backend)
        self.fbp = FilteredBackprojection(unit, backend, "ramp")
        self.smooth_fbp = FilteredBackprojection(unit, backend, "hann")
        self.length = fft_length(unit.det_count + 8)
        self.rays_per_pixel = len(unit.angles) * unit.magnification / unit.det_spacing
        shares = np.broadcast_to(ray_shares(unit), unit.sinogram_size)
        middle = int(np.clip(round(unit.center), 0, unit.det_count - 1))
        self.missing = max(0.0, round(1 - float(shares[:, middle].sum()) / math.pi, 6))
        """The share of all directions that no ray through the axis has."""
        moment = (shares[:, middle] * np.exp(2j * np.array(unit.angles))).sum()
        self.mean_view = float(np.angle(moment)) / 2
        """The angle about which the views gather, where some are missing."""
        self.view_order: list[int] = np.argsort(unit.angles, kind="stable").tolist()
        self._bounds: dict[str, float] = {}

    @functools.cached_property
    def _ramp(self) -> np.ndarray:
        """Roughly the inverse of AAᵀ: a ramp, level from where adjacent views stop overlapping."""
        unit = self.geometry
        steps = coverage(unit.angles, unit.period).weights[:, None]
        steps = np.maximum(steps, np.median(steps) / 4)
        per_pixel = np.fft.rfftfreq(self.length) * unit.magnification / unit.det_spacing
        side = max(unit.image_size)
        return np.minimum(np.maximum(per_pixel, 0.5 / side) * steps, 1 / side)

    def ramp(self, like: Tensor) -> Tensor:
        """A filter R, (views, frequencies), for which the norm of AᵀRA is at most one."""
        response = constant(self._ramp, like.device, like.dtype)

        def normal(image: Tensor) -> Tensor:
            single = constant(self._ramp, image.device, image.dtype)
            filtered = convolve(self.project(image), single, self.length)
            return self.project(filtered[..., : self.geometry.det_count], transpose=True)

        return response / self._bound("ramp", like, lambda ones: largest_eigenvalue(normal, ones))

    def squared_norm(self, like: Tensor) -> float:
        """An upper bound on ‖A‖², by Collatz and Wielandt: A has no negative entry."""

        def bound(image: Tensor) -> Tensor:
            for _ in range(8):
                previous = image / image.max()
                image = self.project(self.project(previous), transpose=True)
            return (image / previous.clamp(min=1e-30)).max()

        return self._bound("plain", like, bound)

    def _bound(self, name: str, like: Tensor, compute: Callable[[Tensor], Tensor]) -> float:
        if name not in self._bounds:
            ones = torch.ones(self.geometry.image_size, dtype=torch.float32, device=like.device)
            self._bounds[name] = max(float(detached(compute, ones)), 1e-12)
        return self._bounds[name]


@functools.lru_cache(maxsize=16)
def system_for(geometry: Geometry, backend: str) -> System:
    return System(geometry, backend)


def largest_eigenvalue(normal: Callable[[Tensor], Tensor], ones: Tensor) -> Tensor:
    """Lanczos's largest Ritz value, plus its residual bound and a margin."""
    noise = np.random.default_rng(0).standard_normal(ones.shape) + 0.3
    vector = constant(noise / np.linalg.norm(noise), ones.device, ones.dtype)
    diagonal: list[float] = []
    previous, beside = torch.zeros_like(vector), [0.0]
    while len(diagonal) < _LANCZOS_STEPS and (not diagonal or beside[-1] > 1e-6 * diagonal[0]):
        mapped = normal(vector) - beside[-1] * previous
        diagonal.append(float((mapped * vector).sum()))
        mapped -= diagonal[-1] * vector
        beside.append(float(mapped.norm()))
        previous, vector = vector, mapped / max(beside[-1], 1e-30)
    values, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(beside[1:-1], -1))
    # Two digits, so that rounding differences between devices do not reach the result.
    bound = _SAFETY * (values[-1] + beside[-1] * abs(vectors[-1, -1]))
    return torch.tensor(float(f"{bound:.2e}"))
