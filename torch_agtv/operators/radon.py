"""The Radon transform."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_agtv import checks, kernels
from torch_agtv.geometry import AnyGeometry, Geometries, as_geometries, each_of, for_each
from torch_agtv.geometry.vectors import by_vectors
from torch_agtv.operators import maps
from torch_agtv.operators.fbp import WINDOWS
from torch_agtv.operators.fdk import warn_if_short
from torch_agtv.operators.linear import LinearMap, MapModule, check_values
from torch_agtv.operators.probing import Probe
from torch_agtv.operators.protocol import BaseOperator
from torch_agtv.operators.shapes import as_image, checked_sinogram
from torch_agtv.operators.vector_radon import VectorRadon

Projection = maps.Projection  # where pickles of format 1 look for it


class Radon(MapModule, BaseOperator):
    """Line integrals by Joseph's method, with the exact transpose as their gradient.

    It takes images, (..., H, W) or (..., D, H, W), to sinograms, (..., views, bins) or (..., views,
    rows, bins). These are in the image's unit times that of the geometry's lengths.

    Args:
        geometry: A `ParallelBeam`, a `FanBeam`, a `ParallelBeam3D` or a `ConeBeam`; or a list with
            one for each entry of the last batch dimension, all of one kind and the same sizes.
        backend: "auto" picks by the tensor's device; or "numba", "torch", "triton", "torch_radon".

    Examples:
        >>> import torch
        >>> from torch_agtv import ParallelBeam, Radon
        >>> radon = Radon(ParallelBeam(32, 20, det_count=48, pixel_size=0.5))
        >>> sinogram = radon(torch.ones(4, 32, 32))
        >>> sinogram.shape, float(sinogram[0, 0, 24])  # 32 pixels of width 0.5
        (torch.Size([4, 20, 48]), 16.0)
        >>> radon.fbp(sinogram).shape
        torch.Size([4, 32, 32])
    """

    def __init__(
        self, geometry: AnyGeometry | Sequence[AnyGeometry], backend: str = "auto"
    ) -> None:
        checked = as_geometries(geometry)
        for each in each_of(checked):
            kernels.require(backend, each)
        super().__init__(checked, backend)

    def _build(self, geometry: Geometries, backend: str) -> dict[str, LinearMap]:
        self._samples = (len(geometry),) if isinstance(geometry, tuple) else ()
        inverses = {name: maps.filtered_backprojection(geometry, backend, name) for name in WINDOWS}
        return {"projection": maps.projection(geometry, backend), **inverses}

    @property
    def geometry(self) -> Any:
        """The geometry, or the tuple of the samples' geometries."""
        return self._arguments[0]

    @property
    def backend(self) -> str:  # type: ignore[override]
        return self._arguments[1]

    def forward(self, image: Tensor) -> Tensor:
        """(..., H, W) to (..., views, bins), or (..., D, H, W) to (..., views, rows, bins)."""
        projection = self._maps["projection"]
        image = as_image("image", image, projection.domain, self._samples)
        check_values("image", image)
        return projection.apply(image)

    def adjoint(self, sinogram: Tensor) -> Tensor:
        """The transpose."""
        projection = self._maps["projection"]
        return projection.apply(checked_sinogram(sinogram, projection.range, self._samples), True)

    def fbp(self, sinogram: Tensor, filter: str = "ramp") -> Tensor:
        """Filtered backprojection, in the image's own units; for a cone, FDK.

        `filter` is "ramp", "shepp-logan", "cosine", "hamming" or "hann".
        """
        checks.one_of("filter", filter, WINDOWS)
        if not torch.compiler.is_compiling():
            for geometry in each_of(self.geometry):
                warn_if_short(geometry)
        inverse = self._maps[filter]
        return inverse.apply(checked_sinogram(sinogram, inverse.domain, self._samples))

    # Unless it is hooked or subclassed, all follows from the geometry with no call.

    def probe(self, like: Tensor) -> Probe:
        if not Radon.is_stock(self) or self.backend == "torch_radon":
            return super().probe(like)
        return Probe(each_of(self.geometry)[0].pixel_size, (self.geometry, self.backend))

    def with_vectors(self, vectors: Tensor) -> BaseOperator | None:
        kind = by_vectors(each_of(self.geometry)[0]) if Radon.is_stock(self) else None
        backend = "auto" if self.backend == "torch_radon" else self.backend
        return None if kind is None else VectorRadon.like(kind, vectors, backend)

    def _padded(self, before: int, after: int) -> BaseOperator:
        own = self._changed(lambda geometry: geometry.with_padding(before, after))
        return own or super()._padded(before, after)

    def _of_views(self, views: list[int]) -> BaseOperator:
        own = self._changed(lambda geometry: geometry.with_views(views))
        return own or super()._of_views(views)

    def _of_slices(self, start: int, stop: int) -> BaseOperator:
        own = self._changed(lambda geometry: geometry.slab(start, stop))
        return own or super()._of_slices(start, stop)

    def _changed(self, change: Callable[[Any], Any]) -> "Radon | None":
        is_stock = Radon.is_stock(self)
        return Radon(for_each(self.geometry, change), self.backend) if is_stock else None

    def extra_repr(self) -> str:
        first, *others = each_of(self.geometry)
        more = f" and {len(others)} more" if self._samples else ""
        return f"{first}{more}, views={first.sinogram_size[0]}, backend={self.backend!r}"


def as_radon(value: Any) -> Radon:
    """A `Radon` of one geometry, or the one behind an object of `torch_agtv.compat`.

    Of a `VectorRadon`, it has the vectors' present values.
    """
    radon = value.as_radon() if hasattr(value, "as_radon") else value
    if isinstance(radon, VectorRadon):
        radon = Radon(radon.geometry, radon.backend)
    if not isinstance(radon, Radon):
        raise TypeError(f"radon is a {type(value).__name__}; pass Radon(geometry)")
    if radon.batch_shape:
        raise ValueError("the baselines take one geometry for all samples; build one for each")
    return radon
