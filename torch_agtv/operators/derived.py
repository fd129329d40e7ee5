"""Operators that are made from another. They call it, so its hooks and overrides keep acting."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torch_agtv.geometry import Geometry, for_each
from torch_agtv.kernels.constants import constant
from torch_agtv.operators import maps, probing
from torch_agtv.operators.custom import Operator
from torch_agtv.operators.linear import is_stock
from torch_agtv.operators.probing import Map
from torch_agtv.operators.protocol import BaseOperator, call_fbp, view_axis
from torch_agtv.operators.sampling import Sampling, ratio
from torch_agtv.operators.shapes import as_image, as_sinogram

_KEPT_LEVEL = 0.1  # a map that passes less of a constant than this, beside noise, removes levels
_SILENT = 1e-6  # of the largest squared gain


class _Derived(BaseOperator):
    """Samples the image as its `inner` operator does."""

    def __init__(self, inner: BaseOperator, change: Callable[[Geometry], Geometry] | None) -> None:
        super().__init__()
        self.inner, self.backend, self.geometry = inner, inner.backend, inner.geometry
        sized: Any = inner
        if change is not None and inner.geometry is not None:
            self.geometry = for_each(inner.geometry, change)
            sized = self._geometries()[0]
        self.image_size, self.sinogram_size = sized.image_size, sized.sinogram_size
        self.batch_shape, self.rows_first = inner.batch_shape, inner.rows_first

    def sampling(self, view_weights: ArrayLike | None = None) -> Sampling | None:
        return self.inner.sampling(view_weights)

    def preconditioner(self, view_weights: ArrayLike | None = None) -> np.ndarray | None:
        return self.inner.preconditioner(view_weights)

    def _image(self, image: Tensor) -> Tensor:
        return as_image("image", image, self.image_size, self.batch_shape)

    def _sinogram(self, sinogram: Tensor) -> Tensor:
        return as_sinogram(sinogram, self.sinogram_size, self.batch_shape, self.rows_first)


class Composed(_Derived):
    """See `BaseOperator.followed_by`."""

    def __init__(
        self, inner: BaseOperator, view_map: Map, adjoint: Map | None, inverse: Map | None
    ) -> None:
        super().__init__(inner, None)
        self.view_map = Operator(view_map, adjoint, image_size=self.sinogram_size)
        self.inverse = inverse
        if self.view_map.sinogram_size != self.sinogram_size:
            raise ValueError(
                f"view_map turns shape {self.sinogram_size} into {self.view_map.sinogram_size}; "
                "it must keep it. For fewer views, use view_subset"
            )
        with torch.no_grad():
            noise, mapped = self.view_map.first_call()
            level = self.view_map(torch.ones_like(noise)).norm() / noise.numel() ** 0.5
        if inverse is None and level < _KEPT_LEVEL * mapped.norm() / noise.norm():
            raise ValueError(
                "view_map removes a view's level, as a derivative does, so its transpose cannot "
                "undo it for FBP; pass inverse="
            )

    def forward(self, image: Tensor) -> Tensor:
        return self.view_map(self.inner(image))

    def adjoint(self, sinogram: Tensor) -> Tensor:
        return self.inner.adjoint(self.view_map.adjoint(self._sinogram(sinogram)))

    def fbp(self, sinogram: Tensor, filter: str = "ramp") -> Tensor:
        undo = self._undone if self.inverse is None else self.inverse
        return call_fbp(self.inner, undo(self._sinogram(sinogram)), filter)

    def _undone(self, sinogram: Tensor) -> Tensor:
        """Exact for gains and shifts. A ray that the map silences keeps what was filled in."""
        squares = self.view_map.adjoint(self.view_map(sinogram.new_ones(self.sinogram_size))).abs()
        largest = squares.detach().amax()
        undone = self.view_map.adjoint(sinogram) + _SILENT * largest.sqrt() * sinogram
        return undone / (squares + _SILENT * largest)

    def axial_padding(self) -> tuple[int, int]:
        return self.inner.axial_padding()

    def with_vectors(self, vectors: Tensor) -> BaseOperator | None:
        inner = self.inner.with_vectors(vectors)
        return None if inner is None else self._after(inner)

    def _padded(self, before: int, after: int) -> BaseOperator:
        return self._after(self.inner.with_padding(before, after))

    def _after(self, inner: BaseOperator) -> BaseOperator:
        composed = Composed.__new__(Composed)  # the map has been checked
        _Derived.__init__(composed, inner, None)
        composed.view_map, composed.inverse = self.view_map, self.inverse
        return composed


class Swapped(_Derived):
    """A volume's operator, with the views and the rows of its sinogram exchanged."""

    def __init__(self, inner: BaseOperator) -> None:
        super().__init__(inner, None)
        first, second, bins = inner.sinogram_size
        self.sinogram_size, self.rows_first = (second, first, bins), not inner.rows_first

    def forward(self, image: Tensor) -> Tensor:
        return self.inner(image).transpose(-3, -2).contiguous()

    def adjoint(self, sinogram: Tensor) -> Tensor:
        return self.inner.adjoint(self._sinogram(sinogram).transpose(-3, -2))

    def fbp(self, sinogram: Tensor, filter: str = "ramp") -> Tensor:
        return call_fbp(self.inner, self._sinogram(sinogram).transpose(-3, -2), filter)

    def with_vectors(self, vectors: Tensor) -> BaseOperator | None:
        inner = self.inner.with_vectors(vectors)
        return None if inner is None else Swapped(inner)

    def with_views_first(self) -> BaseOperator:
        return (
            self.inner
            if self.rows_first and is_stock(self, Swapped)
            else super().with_views_first()
        )


class ViewSubset(_Derived):
    """Projects all views, and keeps some."""

    def __init__(self, inner: BaseOperator, views: list[int]) -> None:
        super().__init__(inner, lambda geometry: geometry.with_views(views))
        self.views, self.sinogram_size = views, (len(views), *inner.sinogram_size[1:])
        whole = inner.sampling(self._among_all(None))
        self._fbp_weights = None if whole is None else whole.fbp_weights

    def forward(self, image: Tensor) -> Tensor:
        sinogram = self.inner(image)
        return sinogram.index_select(-len(self.sinogram_size), self._indices(sinogram))

    def adjoint(self, sinogram: Tensor) -> Tensor:
        return self.inner.adjoint(self._with_zeros(sinogram))

    def fbp(self, sinogram: Tensor, filter: str = "ramp") -> Tensor:
        whole = self._with_zeros(sinogram)
        if self._fbp_weights is not None:
            weights = constant(self._fbp_weights, whole.device, whole.dtype)
            whole = whole * (weights.unsqueeze(-2) if len(self.sinogram_size) == 3 else weights)
        return call_fbp(self.inner, whole, filter)

    def sampling(self, view_weights: ArrayLike | None = None) -> Sampling | None:
        if (whole := self.inner.sampling(self._among_all(view_weights))) is None:
            return None
        ranks, weights = whole.view_ranks, None
        if view_weights is not None and self._fbp_weights is not None:
            weights = ratio(whole.fbp_weights, self._fbp_weights)[..., self.views, :]
        ranks = None if ranks is None else ranks[..., self.views].argsort().argsort()
        return whole._replace(view_ranks=ranks, fbp_weights=weights)

    def preconditioner(self, view_weights: ArrayLike | None = None) -> np.ndarray | None:
        whole = self.inner.preconditioner(self._among_all(view_weights))
        return None if whole is None else whole.take(self.views, view_axis(self, view_weights))

    def _padded(self, before: int, after: int) -> BaseOperator:
        return self.inner.with_padding(before, after).view_subset(self.views)

    def _among_all(self, view_weights: ArrayLike | None) -> np.ndarray:
        own = np.asarray(1.0 if view_weights is None else view_weights)
        weights = np.zeros((*own.shape[:-1], self.inner.sinogram_size[0]))
        weights[..., self.views] = own
        return weights

    def _indices(self, like: Tensor) -> Tensor:
        return constant(np.array(self.views), like.device, torch.int64)

    def _with_zeros(self, sinogram: Tensor) -> Tensor:
        sinogram, axis = self._sinogram(sinogram), -len(self.sinogram_size)
        whole = sinogram.new_zeros(*sinogram.shape[:axis], *self.inner.sinogram_size)
        return whole.index_add(axis, self._indices(sinogram), sinogram)


class Slab(_Derived):
    """Projects a volume that is empty but for some slices, and keeps their rows."""

    def __init__(self, inner: BaseOperator, start: int, stop: int) -> None:
        super().__init__(inner, lambda geometry: geometry.slab(start, stop))
        rows = inner.rows_for(start, stop)
        self._slices, self._rows = slice(start, stop), slice(rows.start, rows.stop)
        self._other_slices = 0, 0, 0, 0, start, inner.image_size[0] - stop
        self._other_rows = 0, 0, rows.start, inner.sinogram_size[1] - rows.stop

    def forward(self, image: Tensor) -> Tensor:
        volume = torch.nn.functional.pad(self._image(image), self._other_slices)
        return self.inner(volume)[..., self._rows, :]

    def adjoint(self, sinogram: Tensor) -> Tensor:
        whole = torch.nn.functional.pad(self._sinogram(sinogram), self._other_rows)
        return self.inner.adjoint(whole)[..., self._slices, :, :]

    def fbp(self, sinogram: Tensor, filter: str = "ramp") -> Tensor:
        """As FDK does, it repeats the first and the last row."""
        rows = torch.arange(self.inner.sinogram_size[1], device=sinogram.device) - self._rows.start
        whole = self._sinogram(sinogram).index_select(-2, rows.clamp(0, self.sinogram_size[1] - 1))
        return call_fbp(self.inner, whole, filter)[..., self._slices, :, :]


class Padded(_Derived):
    """The operator on its own slices, and its geometry's projector on the further ones.

    Those only take up what the rays meet outside the volume, so a rough model serves. If the
    operator does not resemble its geometry, no ray sees them.
    """

    def __init__(self, inner: BaseOperator, before: int, after: int) -> None:
        super().__init__(inner, lambda geometry: geometry.with_padding(before, after))
        depth = inner.image_size[0]
        self._depths, self._gains = (before, depth, after), dict[Any, Any]()
        self._outer = {
            place: for_each(inner.geometry, operator.methodcaller("slices", *slices))
            for place, slices in ((0, (-before, 0)), (2, (depth, depth + after)))
            if self._depths[place]
        }
        self._projections = {at: maps.projection(g, self.backend) for at, g in self._outer.items()}

    def forward(self, image: Tensor) -> Tensor:
        parts = self._image(image).split(self._depths, -3)
        outer = sum(project.apply(parts[at]) for at, project in self._projections.items())
        return self.inner(parts[1]) + self._gain(parts[1])[1] * outer

    def adjoint(self, sinogram: Tensor) -> Tensor:
        scaled = self._gain(sinogram := self._sinogram(sinogram))[1] * sinogram
        parts = {
            at: project.apply(scaled, transpose=True) for at, project in self._projections.items()
        }
        return _joined(parts | {1: self.inner.adjoint(sinogram)})

    def fbp(self, sinogram: Tensor, filter: str = "ramp") -> Tensor:
        gain = self._gain(sinogram := self._sinogram(sinogram))[0]
        scaled = sinogram * (gain and 1 / gain)
        parts = {
            at: maps.filtered_backprojection(geometry, self.backend, filter).apply(scaled)
            for at, geometry in self._outer.items()
        }
        return _joined(parts | {1: call_fbp(self.inner, sinogram, filter)})

    def _gain(self, like: Tensor) -> tuple[float, Tensor | float]:
        """Of the operator over its geometry: as a number, and for each ray."""
        if (key := (like.device, like.dtype)) not in self._gains:
            with torch.inference_mode(False), torch.no_grad():
                inner, passes = self.inner, self.inner.probe(like).passes
                resembles = probing.resembles(inner, inner.geometry, like)
                gain = probing.gain(inner, inner.geometry, like) if resembles else 0.0
                self._gains[key] = gain, gain if passes is None else gain * passes.to(like.dtype)
        return self._gains[key]


def _joined(parts: dict[int, Tensor]) -> Tensor:
    return torch.cat([parts[at] for at in sorted(parts)], -3)
