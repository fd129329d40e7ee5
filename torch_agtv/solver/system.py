"""The caller's operator as the solver sees it, with the pixel as the unit of length."""

import copy
import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_agtv.kernels.constants import constant
from torch_agtv.kernels.workspace import LARGE
from torch_agtv.operators import probing
from torch_agtv.operators.fbp import convolve, convolve_views
from torch_agtv.operators.protocol import BaseOperator, call_fbp, view_axis
from torch_agtv.operators.sampling import Sampling
from torch_agtv.solver.presence import Presence
from torch_agtv.torch_internals import on_host

_NO_LENGTH = 1e-3  # of a ray within a pixel
_QUICK_BOUND = 1.1, 6  # the margin, and Lanczos's steps; the other six moved it by up to 7%


@functools.lru_cache(maxsize=16)
def _measurements(*fingerprint: Any) -> dict[str, Any]:
    """Saves measuring again what an earlier call did."""
    return {}


class System:
    """Calls the operator, and measures it. Data have as many axes as the image.

    Attributes:
        backend: That of everything but the projector.
        is_scan: Whether the operator knows its sampling. If not, a middling scan's stands in.
        presence: How far each ray counts; None if there are no weights and no mask.
        view_presence: That which the preconditioner follows; None if all views are whole.
        crowding: For each pixel, a bound on how much more the rays weigh it than `preconditioner`
            allows for.
    """

    crowding: Tensor | float = 1.0

    def __init__(
        self,
        operator: BaseOperator,
        data: Tensor,
        weights: Tensor | None = None,
        lean: bool = False,
    ) -> None:
        """If `lean`, the norm of a large volume's projector is bounded with less work."""
        self.operator, self.image_size = operator, operator.image_size
        self.backend = "auto" if operator.backend == "torch_radon" else operator.backend
        self.probe, self.data_size = operator.probe(data), tuple(data.shape[1:])
        self.pixel_size, self._like = self.probe.pixel_size, data.new_empty(0)
        is_large = data.ndim == 4 and math.prod(self.image_size) >= LARGE
        self._bounding = _QUICK_BOUND if lean and is_large and not self.probe.is_opaque else ()
        self._count, self._batch = len(data), (-1, *operator.batch_shape)
        whole = operator.sampling()
        self.is_scan = whole is not None
        self.presence = Presence.of(data, weights, self.probe.passes, self.is_scan)
        views = self._weights_of_views(len(data))
        sampling = whole if views is None else operator.sampling(views)
        self.sampling = (sampling or Sampling()).flattened()
        self._response = operator.preconditioner(views)
        self.is_preconditioned = self._response is not None
        axes = 0 if self._response is None else self._response.ndim
        self._filter_axes = max(axes - view_axis(operator, views) - 1, 1)
        follows = self.is_preconditioned and views is not None
        self.view_presence = self.presence.views.detach() if self.presence and follows else None
        factors = self.sampling.fbp_weights
        self._fbp_weights = None if factors is None else self._by_view(factors)

    def _weights_of_views(self, count: int) -> np.ndarray | None:
        """As the operator takes them: one row if it serves all samples, and else one for each."""
        found = np.ones((1, self.data_size[0]))
        if self.presence is not None and self.is_scan:
            found = on_host(self.presence.views.flatten(1)).astype(float)
        if (found == found[0]).all() and self.operator.batch_shape in ((), (count,)):
            return None if (found == 1).all() else found[0]
        return np.broadcast_to(found, (count, found.shape[1])).reshape(*self._batch, found.shape[1])

    def project(self, image: Tensor) -> Tensor:
        sinogram = self.operator(image.reshape(*self._batch, *self.image_size))
        return self._scaled(sinogram, -1).reshape(-1, *self.data_size)

    def backproject(self, data: Tensor) -> Tensor:
        image = self.operator.adjoint(data.reshape(*self._batch, *self.operator.sinogram_size))
        return self._scaled(image, -1).reshape(-1, *self.image_size)

    def fbp(self, data: Tensor, filter: str = "ramp") -> Tensor:
        """From each view as far as it is present."""
        data = data if self._fbp_weights is None else data * self._fbp_weights
        sinogram = data.reshape(*self._batch, *self.operator.sinogram_size)
        image = call_fbp(self.operator, sinogram, filter)
        return self._scaled(image, 1).reshape(-1, *self.image_size)

    def mean_over_rays(self, values: Tensor) -> Tensor:
        """For each pixel, over the rays that cross it; one where none does."""
        sums, lengths = (self.backproject(each) for each in (values, torch.ones_like(values)))
        return (sums.abs() + _NO_LENGTH) / (lengths.abs() + _NO_LENGTH)

    def _by_view(self, values: np.ndarray, axes: int = 1) -> Tensor:
        """(..., views, *axes) to a tensor that broadcasts over the samples and the rows."""
        views, *own = values.shape[-axes - 1 :]
        shape = -1, views, *[1] * (len(self.data_size) - 1 - axes), *own
        return constant(values.reshape(shape), self._like.device, self._like.dtype)

    def preconditioner(self) -> Tensor:
        """The response of a filter R, for which the norm of AᵀRA is at most one."""
        if (response := self._response) is None:
            return self._like.new_full((1,), 1 / self.squared_norms().max())
        return self._one_slice()._normalised(response)

    def _one_slice(self) -> "System":
        """That which stands for all of a large stack, whose rows see their own slices alone."""
        whole, depth = self.operator, self.image_size[0]
        if not self._bounding or self._filter_axes > 1 or self.data_size[1] != depth:
            return self
        if any(whole.rows_for(z, z + 1) != range(z, z + 1) for z in (0, depth // 2, depth - 1)):
            return self
        thin, one = whole.slab(0, 1), copy.copy(self)
        one.operator, one.image_size, one.data_size = thin, thin.image_size, thin.sinogram_size
        one.probe, one._bounding = thin.probe(self._like), ()
        return one

    def _normalised(self, response: np.ndarray) -> Tensor:
        if "response" not in (
            known := self._known(response.shape, hash(response.tobytes()), self._bounding)
        ):
            ramp = self._by_view(response, axes := self._filter_axes)
            normal = functools.partial(self._normal, response=ramp)
            norms = probing.largest_eigenvalues(normal, self._ones(len(ramp)), *self._bounding)
            each = np.reshape(norms, (*response.shape[: -axes - 1], *[1] * (axes + 1)))
            known["response"] = self._by_view(response / each, axes)
        return known["response"]

    def filtered(self, data: Tensor, response: Tensor) -> Tensor:
        if response.shape[-1] == 1:
            return data * response
        if self._filter_axes == 2:
            return convolve_views(data, response)
        return convolve(data, response, 2 * response.shape[-1] - 2).narrow(-1, 0, data.shape[-1])

    def squared_norms(self) -> np.ndarray:
        """A bound on ‖A‖²: one for all samples, or one for each."""
        if "norms" not in (known := self._known()):
            ones = self._ones(math.prod(self.operator.batch_shape))
            known["norms"] = probing.squared_norms(self._normal, ones)
        norms = known["norms"]
        return np.resize(norms, self._count) if self.operator.batch_shape else norms[0]

    def _normal(self, images: Tensor, response: Tensor | None = None) -> Tensor:
        data = self.project(images)
        return self.backproject(data if response is None else self.filtered(data, response))

    def _ones(self, count: int) -> Tensor:
        return self._like.new_ones(count, *self.image_size)

    def _known(self, *more: Any) -> dict[str, Any]:
        return _measurements(self.probe.fingerprint, self._like.device, self._like.dtype, *more)

    def _scaled(self, values: Tensor, power: int) -> Tensor:
        return values if self.pixel_size == 1 else values * self.pixel_size**power
