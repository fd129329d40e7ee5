"""The Radon transform along any trajectory."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_agtv import checks, kernels
from torch_agtv.geometry import Size, VectorGeometry, as_shape, faults
from torch_agtv.geometry.arguments import as_pair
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

    Gradients reach the vectors through `forward` and `adjoint`. `docs/trajectories.md` has more.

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
    """

    vectors: Tensor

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
        vectors = _as_vectors(vectors)
        size = as_shape(image_size, None if np.ndim(image_size) else 2 + (vectors.shape[-1] != 6))
        checks.one_of("beam", beam, ("cone", "parallel"))
        if curved and beam == "parallel":
            raise ValueError("a curved detector is a cylinder about a source; pass beam='cone'")
        pixel_size, detector = checks.positive("pixel_size", pixel_size), _detector(det_count, size)
        kind = VectorGeometry(size, detector, beam, pixel_size, bool(curved))
        _check_shape(vectors, kind)
        kernels.require(backend, kind)
        super().__init__(kind, tuple(vectors.shape[:-1]), backend)
        self.vectors = vectors
        self._checked_vectors()

    def _build(self, kind: VectorGeometry, shape: tuple[int, ...], backend: str) -> Any:
        self.image_size, self.sinogram_size = kind.image_size, (shape[-1], *kind.detector)
        self.batch_shape, self.backend = shape[:-1], backend
        inverses = {name: ByVectors(kind, shape[-1], backend, name) for name in WINDOWS}
        return {"projection": ByVectors(kind, shape[-1], backend), **inverses}

    @property
    def geometry(self) -> Any:
        """The vectors' present values, with the sizes; a flat tuple if each sample has its own."""
        kind, values = self._arguments[0], on_host(self._fitting_vectors().cpu().double())
        return _geometries(kind, self.batch_shape, values.tobytes())

    def _fitting_vectors(self) -> Tensor:
        vectors, (kind, shape, _) = self.vectors, self._arguments
        if vectors.shape != (*shape, 6 * len(kind.detector)):
            _check_shape(vectors, kind)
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
        """Only the whole must be a sound scan: all rays of a part may miss, say."""
        _ = self.whole.geometry
        kind, values = self._arguments[0], on_host(self.vectors)
        return _geometries(kind, self.batch_shape, values.tobytes(), False)

    def _is_stock(self) -> bool:
        return _Part.is_stock(self)


@cached(16)
def _geometries(
    kind: VectorGeometry, shape: tuple[int, ...], table: bytes, check: bool = True
) -> Any:
    found = tuple(map(kind.at, np.frombuffer(table).reshape(math.prod(shape), -1)))
    for index, each in zip(np.ndindex(shape), found if check else (), strict=False):
        faults.check(each, f" of sample {', '.join(map(str, index))}" if shape else "")
    return found if shape else found[0]


def _as_vectors(vectors: Any) -> Tensor:
    if not isinstance(vectors, Tensor):
        try:
            vectors = constant(np.asarray(vectors, np.float64), torch.device("cpu"), torch.float64)
        except (TypeError, ValueError, RuntimeError):
            raise TypeError(
                f"vectors is a {type(vectors).__name__}; pass a tensor or an array with a row of "
                "numbers for each view, such as geometry.vectors()"
            ) from None
    if vectors.is_complex() or vectors.dtype == torch.bool:
        raise TypeError(f"vectors has the dtype {vectors.dtype}; give real numbers")
    if vectors.ndim < 2 or not vectors.numel():
        raise ValueError(
            f"vectors has shape {tuple(vectors.shape)}; give a row for each view, and at least one"
        )
    return vectors if vectors.is_floating_point() else vectors.double()


def _detector(det_count: Any, size: tuple[int, ...]) -> tuple[int, ...]:
    if len(size) == 3:
        return tuple(
            checks.whole("det_count", n) for n in as_pair("det_count", det_count, det_count)
        )
    if np.size(det_count) != 1:
        raise ValueError(f"det_count is {det_count!r}, but a slice has one row; give its bins")
    return (checks.whole("det_count", np.ravel(det_count)[0] if np.ndim(det_count) else det_count),)


def _check_shape(vectors: Tensor, kind: VectorGeometry) -> None:
    axes, shape = len(kind.image_size), tuple(vectors.shape)
    if shape[-1:] != (width := 6 * (axes - 1),):
        cure = "; pass vectors.mT" if shape[-2:-1] == (width,) else ""
        cure = "; pass vectors.flatten(-2)" if shape[-2:] == (axes + 1, axes) else cure
        raise ValueError(
            f"vectors has shape {shape}, but for an image of {checks.by(kind.image_size)} each "
            f"view needs {faults.width_of(axes)}{cure}"
        )
