"""The Radon transform."""

import functools
import itertools
from typing import Any

import torch
from torch import Tensor

from torch_agtv import checks, kernels
from torch_agtv.geometry import ConeBeam, Geometry
from torch_agtv.kernels.plain.projection import by_slice
from torch_agtv.operators.fbp import WINDOWS
from torch_agtv.operators.fdk import filtered_backprojection, warn_if_short
from torch_agtv.operators.linear import LinearMap, MapModule, check_values


class Projection(LinearMap):
    """Image to sinogram."""

    def __init__(self, geometry: Geometry, backend: str) -> None:
        super().__init__(geometry, backend)
        self.geometry, self.plane, self.backend = geometry, geometry.plane, backend
        self.domain, self.range = geometry.image_size, geometry.sinogram_size

    def compute(self, batch: Tensor, transpose: bool) -> Tensor:
        name = "backproject" if transpose else "project"
        if isinstance(self.geometry, ConeBeam):
            return kernels.kernel(f"cone_{name}", self.backend, batch.device)(self.geometry, batch)
        if batch.ndim == 4 and (own := kernels.find(f"volume_{name}", self.backend, batch.device)):
            return own(self.plane, batch)
        kernel = kernels.kernel(name, self.backend, batch.device)
        return by_slice(functools.partial(kernel, self.plane), batch, transpose)


def as_sinogram(sinogram: Tensor, size: tuple[int, ...]) -> Tensor:
    """Check a sinogram's type and shape."""
    sinogram = checks.real_tensor("sinogram", sinogram, least=1)
    meaning = f"the geometry has {size[0]} views of {size[-1]} bins"
    meaning = meaning if len(size) == 2 else f"the operator gives {size}"
    given = tuple(sinogram.shape[-3:])
    if len(size) == 3 and given != size and sorted(given) == sorted(size):
        orders = itertools.permutations((-3, -2, -1))
        order = next(each for each in orders if tuple(given[axis] for axis in each) == size)
        cure = "transpose(-3, -2)" if order == (-2, -3, -1) else f"movedim({order}, (-3, -2, -1))"
        meaning += f", which is (views, rows, bins), so pass sinogram.{cure}"
    checks.trailing_shape("sinogram", sinogram, size, meaning)
    return sinogram


def checked_sinogram(sinogram: Tensor, size: tuple[int, ...]) -> Tensor:
    """Check a sinogram's type, shape and values."""
    sinogram = as_sinogram(sinogram, size)
    check_values("sinogram", sinogram)
    return sinogram


def as_image(name: str, image: Tensor, size: tuple[int, ...]) -> Tensor:
    """Check an image's type and shape."""
    image = checks.real_tensor(name, image)
    checks.trailing_shape(name, image, size, f"images here are {checks.by(size)} pixels")
    return image


class Radon(MapModule):
    """Line integrals by Joseph's method, with the exact transpose as their gradient.

    Args:
        geometry: A `ParallelBeam`, a `FanBeam`, a `ParallelBeam3D` or a `ConeBeam`.
        backend: "auto" picks by the tensor's device; or "numba", "torch", "triton", "torch_radon".
    """

    def __init__(self, geometry: Geometry, backend: str = "auto") -> None:
        if not isinstance(geometry, Geometry):
            raise TypeError(
                f"geometry is a {type(geometry).__name__}; pass ParallelBeam(image_size, angles) "
                "or a FanBeam"
            )
        kernels.require(backend, geometry)
        super().__init__(geometry, backend)

    def _build(self, *scan: Any) -> dict[str, LinearMap]:
        inverses = {name: filtered_backprojection(scan[0], scan[1], name) for name in WINDOWS}
        return {"projection": Projection(*scan), **inverses}

    @property
    def geometry(self) -> Geometry:
        return self._arguments[0]

    @property
    def backend(self) -> str:
        return self._arguments[1]

    def forward(self, image: Tensor) -> Tensor:
        """(..., H, W) to (..., views, bins), or (..., D, H, W) to (..., views, rows, bins)."""
        projection = self._maps["projection"]
        image = as_image("image", image, projection.domain)
        check_values("image", image)
        return projection(image)

    def adjoint(self, sinogram: Tensor) -> Tensor:
        """The transpose."""
        projection = self._maps["projection"]
        return projection(checked_sinogram(sinogram, projection.range), transpose=True)

    def fbp(self, sinogram: Tensor, filter: str = "ramp") -> Tensor:
        """Filtered backprojection, in the image's own units; for a cone, FDK.

        `filter` is "ramp", "shepp-logan", "cosine", "hamming" or "hann".
        """
        checks.one_of("filter", filter, WINDOWS)
        if isinstance(self.geometry, ConeBeam) and not torch.compiler.is_compiling():
            warn_if_short(self.geometry)
        return self._maps[filter](checked_sinogram(sinogram, self._maps[filter].domain))

    def extra_repr(self) -> str:
        return f"{self.geometry}, views={len(self.geometry.angles)}, backend={self.backend!r}"


def as_radon(value: Any) -> Radon:
    """A `Radon`, or the one behind an object of `torch_agtv.compat`."""
    radon = value.as_radon() if hasattr(value, "as_radon") else value
    if not isinstance(radon, Radon):
        raise TypeError(f"radon is a {type(value).__name__}; pass Radon(geometry)")
    return radon
