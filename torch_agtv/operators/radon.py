"""The Radon transform."""

from typing import Any

from torch import Tensor, nn

from torch_agtv import checks, kernels
from torch_agtv.geometry import Geometry
from torch_agtv.operators.fbp import WINDOWS, FilteredBackprojection
from torch_agtv.operators.linear import LinearMap, check_values


class Projection(LinearMap):
    """Image to sinogram."""

    def __init__(self, geometry: Geometry, backend: str) -> None:
        super().__init__()
        self.geometry, self.backend = geometry, backend
        self.image_size, self.sinogram_size = geometry.image_size, geometry.sinogram_size

    def result_size(self, size: tuple[int, int], transpose: bool) -> tuple[int, int]:
        return self.image_size if transpose else self.sinogram_size

    def compute(self, batch: Tensor, transpose: bool) -> Tensor:
        name = "backproject" if transpose else "project"
        return kernels.kernel(name, self.backend, batch.device)(self.geometry, batch)


def as_sinogram(sinogram: Tensor, size: tuple[int, int]) -> Tensor:
    """Check a sinogram's type and shape."""
    sinogram = checks.real_tensor("sinogram", sinogram)
    meaning = f"the geometry has {size[0]} views of {size[1]} bins"
    checks.trailing_shape("sinogram", sinogram, size, meaning)
    return sinogram


def checked_sinogram(sinogram: Tensor, size: tuple[int, int]) -> Tensor:
    """Check a sinogram's type, shape and values."""
    sinogram = as_sinogram(sinogram, size)
    check_values("sinogram", sinogram)
    return sinogram


def as_image(name: str, image: Tensor, size: tuple[int, int]) -> Tensor:
    """Check an image's type and shape."""
    image = checks.real_tensor(name, image)
    checks.trailing_shape(name, image, size, f"images here are {size[0]} x {size[1]} pixels")
    return image


class Radon(nn.Module):
    """Line integrals by Joseph's method, with the exact transpose as their gradient.

    Args:
        geometry: A `ParallelBeam` or a `FanBeam`.
        backend: "auto" picks by the tensor's device; or "numba", "torch", "triton", "torch_radon".
    """

    def __init__(self, geometry: Geometry, backend: str = "auto") -> None:
        super().__init__()
        if not isinstance(geometry, Geometry):
            raise TypeError(
                f"geometry is a {type(geometry).__name__}; pass ParallelBeam(image_size, angles) "
                "or a FanBeam"
            )
        kernels.require(backend, geometry)
        self._projection = Projection(geometry, backend)
        self._inverses = {name: FilteredBackprojection(geometry, backend, name) for name in WINDOWS}

    @property
    def geometry(self) -> Geometry:
        return self._projection.geometry

    @property
    def backend(self) -> str:
        return self._projection.backend

    def forward(self, image: Tensor) -> Tensor:
        """(..., H, W) to (..., views, bins)."""
        image = as_image("image", image, self._projection.image_size)
        check_values("image", image)
        return self._projection(image)

    def adjoint(self, sinogram: Tensor) -> Tensor:
        """The transpose: (..., views, bins) to (..., H, W)."""
        return self._projection(
            checked_sinogram(sinogram, self._projection.sinogram_size), transpose=True
        )

    def fbp(self, sinogram: Tensor, filter: str = "ramp") -> Tensor:
        """Filtered backprojection, in the image's own units.

        `filter` is "ramp", "shepp-logan", "cosine", "hamming" or "hann".
        """
        checks.one_of("filter", filter, WINDOWS)
        return self._inverses[filter](checked_sinogram(sinogram, self._projection.sinogram_size))

    def extra_repr(self) -> str:
        return f"{self.geometry}, views={len(self.geometry.angles)}, backend={self.backend!r}"


def as_radon(value: Any) -> Radon:
    """A `Radon`, or the one behind an object of `torch_agtv.compat`."""
    radon = value.as_radon() if hasattr(value, "as_radon") else value
    if not isinstance(radon, Radon):
        raise TypeError(f"radon is a {type(value).__name__}; pass Radon(geometry)")
    return radon
