"""The Radon transform along any trajectory."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_agtv import checks, kernels
from torch_agtv.geometry import Size, VectorGeometry, faults
from torch_agtv.geometry.vector_arguments import as_vectors, check_shape, kind_of
from torch_agtv.kernels.cache import cached
from torch_agtv.kernels.constants import constant
from torch_agtv.operators.fbp import WINDOWS
from torch_agtv.operators.linear import MapModule, check_values, transformed
from torch_agtv.operators.maps import ByVectors
from torch_agtv.operators.probing import Probe
from torch_agtv.operators.protocol import BaseOperator
from torch_agtv.operators.shapes import as_image, checked_sinogram
from torch_agtv.torch_internals import on_host


class VectorRadon(MapModule, BaseOperator):
    """Line integrals by Joseph's method, where each view has its own source and detector.

    Shapes and units are those of `Radon`.

    Gradients reach the vectors through `forward` and `adjoint`. See `docs/how-to/trajectories.md`.

    Args:
        image_size: (D, H, W) or (H, W), or an int for every side.
        vectors: (..., views, 12): the source or the rays' direction, the detector's centre, the
            step to the next bin and the step to the next row, each as (x, y, z) from the volume's
            centre. A slice has (..., views, 6). Leading dimensions are the batch's last ones. A
            tensor is kept, not copied, so it may be a parameter or be computed from one.
        det_count: (rows, bins), or one number for both; for a slice, the bins.
        beam: "cone", which for a slice is a fan, or "parallel".
        pixel_size: A voxel's side, in the unit of the vectors.
        curved: The detector is a cylinder about the source, whose axis is the step to the next row.
            The step to the next bin is its tangent at the centre, and as long as a bin's arc.
        backend: "auto" picks by the tensor's device; or "numba", "torch" or "triton".

    Examples:
        >>> import torch
        >>> from torch_agtv import VectorRadon, trajectories
        >>> vectors = trajectories.helix(30, pitch=4, source_distance=40, det_distance=20)
        >>> radon = VectorRadon(16, vectors.requires_grad_(), det_count=(8, 32), beam="cone")
        >>> views = radon(torch.rand(16, 16, 16))
        >>> views.sum().backward()
        >>> views.shape, vectors.grad.shape
        (torch.Size([30, 8, 32]), torch.Size([30, 12]))
    """

    vectors: Tensor
    _is_part = False  # of a scan that was checked whole, so its own rays may all miss, say

    def __init__(
        self,
        image_size: Size,
        vectors: Any,
        *,
        det_count: Size,
        beam: str,
        pixel_size: float = 1.0,
        curved: bool = False,
        backend: str = "auto",
    ) -> None:
        vectors = as_vectors(vectors)
        kind = kind_of(image_size, vectors, det_count, beam, pixel_size, curved)
        kernels.require(backend, kind)
        super().__init__(kind, tuple(vectors.shape[:-1]), backend)
        self.vectors = vectors
        self._checked_vectors()

    @staticmethod
    def like(geometry: VectorGeometry, vectors: Tensor, backend: str = "auto") -> "VectorRadon":
        """With the sizes of that geometry, which has been checked, and vectors near its own."""
        radon, kind = VectorRadon.__new__(VectorRadon), geometry.at(np.zeros(0))
        check_shape(vectors, kind)
        MapModule.__init__(radon, kind, tuple(vectors.shape[:-1]), backend)
        radon.vectors, radon._is_part = vectors, True
        return radon

    def _build(self, kind: VectorGeometry, shape: tuple[int, ...], backend: str) -> Any:
        self.image_size, self.sinogram_size = kind.image_size, (shape[-1], *kind.detector)
        self.batch_shape, self.backend = shape[:-1], backend
        inverses = {name: ByVectors(kind, shape[-1], backend, name) for name in WINDOWS}
        return {"projection": ByVectors(kind, shape[-1], backend), **inverses}

    @property
    def geometry(self) -> Any:
        """The vectors' present values, with the sizes; a flat tuple if each sample has its own."""
        kind, values = self._arguments[0], on_host(self._fitting_vectors().cpu().double())
        return _geometries(kind, self.batch_shape, values.tobytes(), not self._is_part)

    def _fitting_vectors(self) -> Tensor:
        vectors, (kind, shape, _) = self.vectors, self._arguments
        if vectors.shape != (*shape, 6 * len(kind.detector)):
            check_shape(vectors, kind)
            raise ValueError(
                f"vectors now has shape {tuple(vectors.shape)}, but this operator was built for "
                f"{checks.by(shape)} views; build a new VectorRadon"
            )
        return vectors

    def _checked_vectors(self) -> Tensor:
        """They may have changed since the last call. A transform hides their values."""
        vectors = self._fitting_vectors()
        if not (transformed(vectors) or vectors.is_meta):
            _ = self.geometry
        return vectors

    def forward(self, image: Tensor) -> Tensor:
        """(..., H, W) to (..., views, bins), or (..., D, H, W) to (..., views, rows, bins)."""
        image = as_image("image", image, self.image_size, self.batch_shape)
        check_values("image", image)
        return self._maps["projection"].apply_at(self._checked_vectors(), image)

    def adjoint(self, sinogram: Tensor) -> Tensor:
        """The transpose."""
        sinogram = checked_sinogram(sinogram, self.sinogram_size, self.batch_shape)
        return self._maps["projection"].apply_at(self._checked_vectors(), sinogram, True)

    def fbp(self, sinogram: Tensor, filter: str = "ramp") -> Tensor:
        """As `Radon.fbp`, and approximate off a circle. It takes the vectors as constants."""
        checks.one_of("filter", filter, WINDOWS)
        sinogram = checked_sinogram(sinogram, self.sinogram_size, self.batch_shape)
        return self._maps[filter].apply_at(self._checked_vectors().detach(), sinogram)

    # Unless it is hooked or subclassed, all follows from the vectors with no call.

    def _is_stock(self) -> bool:
        return VectorRadon.is_stock(self)

    def probe(self, like: Tensor) -> Probe:
        if not self._is_stock():
            return super().probe(like)
        fingerprint = self.geometry, self.backend
        return Probe(self._arguments[0].pixel_size, fingerprint, learns=self.vectors.requires_grad)

    def with_vectors(self, vectors: Tensor) -> BaseOperator | None:
        return self.like(self._arguments[0], vectors, self.backend) if self._is_stock() else None

    def _padded(self, before: int, after: int) -> BaseOperator:
        if not self._is_stock() or len(self.image_size) == 2:
            return super()._padded(before, after)
        slices, rows = range(-before, self.image_size[0] + after), range(self.sinogram_size[1])
        return _Part(self, None, (slices, rows))

    def _of_views(self, views: list[int]) -> BaseOperator:
        return _Part(self, views, None) if self._is_stock() else super()._of_views(views)

    def _of_slices(self, start: int, stop: int) -> BaseOperator:
        if not self._is_stock():
            return super()._of_slices(start, stop)
        return _Part(self, None, (range(start, stop), self.rows_for(start, stop)))

    def extra_repr(self) -> str:
        kind, shape, backend = self._arguments
        return f"{kind}, views={checks.by(shape)}, backend={backend!r}"


class _Part(VectorRadon):
    """Some views of another, or other slices and rows. It follows that one's vectors."""

    _is_part = True

    def __init__(
        self, whole: VectorRadon, views: list[int] | None, extent: tuple[range, range] | None
    ) -> None:
        kind, shape, backend = whole._arguments
        shape = shape if views is None else (*shape[:-1], len(views))
        MapModule.__init__(self, kind if extent is None else kind.moved(*extent), shape, backend)
        self.whole, self.extent = whole, extent
        cpu = torch.device("cpu")
        self.views = None if views is None else constant(np.array(views), cpu, torch.int64)

    @property
    def vectors(self) -> Tensor:  # type: ignore[override]
        vectors = self.whole.vectors.cpu().double()
        if self.extent is not None:
            return self.whole._arguments[0].shifted(vectors, *self.extent)
        return vectors[..., self.views, :]

    @property
    def geometry(self) -> Any:
        _ = self.whole.geometry  # which checks it
        return super().geometry

    def _is_stock(self) -> bool:
        return _Part.is_stock(self)


@cached(16)
def _geometries(kind: VectorGeometry, shape: tuple[int, ...], table: bytes, check: bool) -> Any:
    found = tuple(map(kind.at, np.frombuffer(table).reshape(math.prod(shape), -1)))
    for index, each in zip(np.ndindex(shape), found if check else (), strict=False):
        faults.check(each, f" of sample {', '.join(map(str, index))}" if shape else "")
    return found if shape else found[0]
