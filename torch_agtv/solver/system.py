"""The caller's operator as the solver sees it, with the pixel as the unit of length."""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torch_agtv.geometry import ConeBeam, Geometry
from torch_agtv.kernels.constants import constant
from torch_agtv.operators import probing
from torch_agtv.operators.coverage import coverage, ray_shares
from torch_agtv.operators.fbp import convolve, fft_length
from torch_agtv.operators.radon import Radon


class Sampling(NamedTuple):
    """How a scan covers the image. The defaults, a middling scan's, stand in for an unknown one."""

    rays_per_pixel: float = 60.0
    missing: float = 0.0  # the share of all directions that no ray through the axis has
    mean_view: float = 0.0  # the angle about which the views gather, where some are missing
    view_order: tuple[int, ...] = ()
    ramp: np.ndarray | None = None  # roughly the inverse of AAᵀ, (views, frequencies)
    spacing: float = 1.0  # of the slices, in pixels
    side: int = 1  # the longer one of a slice
    rows_per_slice: float = 1.0


@functools.lru_cache(maxsize=16)
def sampling(geometry: Geometry) -> Sampling:
    unit = geometry.plane.in_pixels()
    density = unit.magnification / unit.det_spacing
    middle = int(np.clip(round(unit.center), 0, unit.det_count - 1))
    shares = np.broadcast_to(ray_shares(unit), unit.sinogram_size)[:, middle]
    # A ramp, level from where adjacent views stop overlapping.
    steps, side = coverage(unit.angles, unit.period).weights[:, None], max(unit.image_size)
    frequencies = np.maximum(np.fft.rfftfreq(fft_length(unit.det_count + 8)) * density, 0.5 / side)
    cone = geometry if isinstance(geometry, ConeBeam) else None
    rows = cone.pixel_size * cone.magnification / cone.row_spacing if cone else 1.0
    return Sampling(
        len(unit.angles) * density * rows,
        max(0.0, round(1 - float(shares.sum()) / math.pi, 6)),
        float(np.angle((shares * np.exp(2j * np.array(unit.angles))).sum())) / 2,
        tuple(np.argsort(unit.angles, kind="stable").tolist()),
        np.minimum(frequencies * np.maximum(steps, np.median(steps) / 4), 1 / side),
        geometry.thickness,
        side,
        rows,
    )


@functools.lru_cache(maxsize=16)
def _ramp(geometry: Geometry, device: torch.device, dtype: torch.dtype) -> Tensor:
    return constant(np.asarray(sampling(geometry).ramp), device, dtype)


def as_operator(value: Any) -> Any:
    """A module that the solver can call, or the one behind an object of `torch_agtv.compat`."""
    operator = value.as_radon() if hasattr(value, "as_radon") else value
    methods = all(hasattr(operator, name) for name in ("adjoint", "fbp", "geometry"))
    if not (isinstance(operator, nn.Module) and methods):
        raise TypeError(
            f"radon is a {type(value).__name__}; pass Radon(geometry), Operator(forward, "
            "image_size=...), or a module with their adjoint, fbp and geometry"
        )
    return operator


def sizes(operator: Any) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Those of an image and of its sinogram."""
    source = operator if operator.geometry is None else operator.geometry
    return source.image_size, source.sinogram_size


@functools.lru_cache(maxsize=64)
def _measurements(*fingerprint: Any) -> dict[str, float]:
    """Saves measuring again an operator that answers a random image exactly as one did before."""
    return {}


class System:
    """Calls the operator, and measures it. Data have as many axes as the image."""

    def __init__(self, operator: Any, data: Tensor) -> None:
        self.operator, self.geometry, self.data_size = operator, operator.geometry, data.shape[1:]
        self.image_size, self.sinogram_size = sizes(operator)
        backend = getattr(operator, "backend", "auto")
        self.backend = "auto" if backend == "torch_radon" else backend
        """The back end of everything but the projector."""
        self.sampling = Sampling() if self.geometry is None else sampling(self.geometry)
        self._like = data.new_empty(0)
        self.learns = False
        """Whether the operator holds a tensor that wants a gradient."""
        self.pixel_size: float
        """What one pixel of value 1 adds to a ray."""
        if Radon.is_stock(operator) and backend != "torch_radon":
            self._known = _measurements(self.geometry, backend, data.device, data.dtype)
            self.pixel_size = self.geometry.pixel_size
        else:
            self._examine(backend != "torch_radon")  # which is known to be unmatched

    def _examine(self, matched: bool) -> None:
        operator, probe = self.operator, probing.noise((1, *self.image_size), self._like)
        mapped = operator(probe)
        miss = probing.dot_test(probe, mapped, operator.adjoint)
        self.learns = miss.requires_grad
        marks = [miss, mapped.norm() / probe.norm(), mapped.sum(), mapped.amax()]
        mismatch, typical, *rest = torch.stack(marks).tolist()
        if matched and not mismatch < probing.TOLERANCE:
            raise ValueError(
                f"{type(operator).__name__}'s adjoint fails the dot test by {mismatch:.1%}: it is "
                "not the transpose of forward, or that is not linear. Change both alike, or pass "
                "Operator(forward, image_size=..., geometry=...) and autograd supplies the adjoint"
            )
        self._known = _measurements(self.geometry, self.image_size, typical, *rest)
        self.pixel_size = self._measured("pixel_size", lambda: self._pixel_size(typical))

    def _ones(self) -> Tensor:
        return self._like.new_ones(1, *self.image_size)

    def project(self, image: Tensor) -> Tensor:
        return self._scaled(self.operator(image), -1).reshape(-1, *self.data_size)

    def backproject(self, data: Tensor) -> Tensor:
        return self._scaled(self.operator.adjoint(data.reshape(-1, *self.sinogram_size)), -1)

    def fbp(self, data: Tensor, smooth: bool = False) -> Tensor:
        inverse = self.operator.fbp
        window = ["hann"] * (smooth and len(inspect.signature(inverse).parameters) > 1)
        return self._scaled(inverse(data.reshape(-1, *self.sinogram_size), *window), 1)

    def metric(self) -> Tensor:
        """The response of a filter R, for which the norm of AᵀRA is at most one."""
        if self.sampling.ramp is None:
            return self._like.new_full((1,), 1 / self.squared_norm())
        ramp = _ramp(self.geometry, self._like.device, self._like.dtype)
        ramp = ramp if len(self.image_size) == 2 else ramp.unsqueeze(1)

        def normal(image: Tensor) -> Tensor:
            return self.backproject(self.filtered(self.project(image), ramp))

        return ramp / self._measured(
            "ramp", lambda: probing.largest_eigenvalue(normal, self._ones())
        )

    def filtered(self, data: Tensor, response: Tensor) -> Tensor:
        if response.shape[-1] == 1:
            return data * response
        return convolve(data, response, 2 * response.shape[-1] - 2).narrow(-1, 0, data.shape[-1])

    def squared_norm(self) -> float:
        """A bound on ‖A‖²: Collatz and Wielandt's, where Lanczos's confirms it."""

        def normal(image: Tensor) -> Tensor:
            return self.backproject(self.project(image))

        def bound() -> float:
            image = self._ones()
            for _ in range(8):
                previous = image / image.max()
                image = normal(previous)
            tight = float((image / previous.clamp(min=1e-30)).max())
            safe = probing.largest_eigenvalue(normal, self._ones())
            return tight if 0.94 * safe < tight < 1.1 * safe else safe

        return self._measured("norm", bound)

    def _scaled(self, values: Tensor, power: int) -> Tensor:
        return values if self.pixel_size == 1 else values * self.pixel_size**power

    def _pixel_size(self, typical: float) -> float:
        """`typical` is the root mean square of A's singular values."""
        if self.geometry is None:
            return probing.rounded(max(typical, 1e-30) / math.sqrt(self.sampling.rays_per_pixel))
        return self.geometry.pixel_size * abs(
            probing.gain(self.operator, self.geometry, self._like)
        )

    def _measured(self, name: str, measure: Callable[[], float]) -> float:
        if name not in self._known:
            with torch.no_grad():
                self._known[name] = measure()
        return self._known[name]
