"""The caller's operator as the solver sees it, with the pixel as the unit of length."""

import functools
import math
from typing import Any

import numpy as np
from torch import Tensor

from torch_agtv.kernels.constants import constant
from torch_agtv.operators import probing
from torch_agtv.operators.fbp import convolve
from torch_agtv.operators.protocol import BaseOperator, call_fbp
from torch_agtv.operators.sampling import Sampling
from torch_agtv.solver.presence import Presence


@functools.lru_cache(maxsize=16)
def _measurements(*fingerprint: Any) -> dict[str, Any]:
    """Saves measuring again what an earlier call did."""
    return {}


class System:
    """Calls the operator, and measures it. Data have as many axes as the image.

    Attributes:
        is_scan: Whether the operator knows its sampling. If not, a middling scan's stands in.
        presence: How far each ray counts; None if there are no weights and no mask.
    """

    def __init__(self, operator: BaseOperator, data: Tensor, weights: Tensor | None = None) -> None:
        self.operator, self.image_size, self.data_size = (
            operator,
            operator.image_size,
            data.shape[1:],
        )
        self.backend = "auto" if operator.backend == "torch_radon" else operator.backend
        """The back end of everything but the projector."""
        self.probe = operator.probe(data)
        self.pixel_size, self._like = self.probe.pixel_size, data.new_empty(0)
        self._count, self._batch = len(data), (-1, *operator.batch_shape)
        sampling = operator.sampling()
        self.is_scan = sampling is not None
        self.presence = Presence.of(data, weights, self.probe.passes, self.is_scan)
        self._view_weights = self._weights_of_views(len(data))
        if self._view_weights is not None:
            sampling = operator.sampling(self._view_weights)
        self.sampling = (sampling or Sampling()).flattened()
        self._response = operator.preconditioner(self._view_weights)
        self.is_preconditioned = self._response is not None

    def _weights_of_views(self, count: int) -> np.ndarray | None:
        """As the operator takes them: one row if it serves all samples, and else one for each."""
        found = np.ones((1, self.data_size[0]))
        if self.presence is not None and self.is_scan:
            found = np.array(self.presence.views.flatten(1).tolist())
        if (found == found[0]).all() and self.operator.batch_shape in ((), (count,)):
            return None if (found == 1).all() else found[0]
        return np.broadcast_to(found, (count, found.shape[1])).reshape(*self._batch, found.shape[1])

    @property
    def view_presence(self) -> Tensor | None:
        """That which the preconditioner follows; None if all views are whole."""
        follows = self.presence is not None and self._view_weights is not None
        return self.presence.views.detach() if follows and self.is_preconditioned else None  # type: ignore[union-attr]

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

    @functools.cached_property
    def _fbp_weights(self) -> Tensor | None:
        weights = self.sampling.fbp_weights
        return None if weights is None else self._by_view(weights)

    def _by_view(self, values: np.ndarray) -> Tensor:
        """(..., views, any) to a tensor that broadcasts over the samples and the rows."""
        shape = -1, values.shape[-2], *[1] * (len(self.data_size) - 2), values.shape[-1]
        return constant(values.reshape(shape), self._like.device, self._like.dtype)

    @functools.cached_property
    def preconditioner(self) -> Tensor:
        """The response of a filter R, for which the norm of AᵀRA is at most one."""
        if (response := self._response) is None:
            return self._like.new_full((1,), 1 / self.squared_norms.max())
        if "response" not in (known := self._known(response.shape, hash(response.tobytes()))):
            ramp = self._by_view(response)

            def normal(images: Tensor) -> Tensor:
                return self.backproject(self.filtered(self.project(images), ramp))

            norms = probing.largest_eigenvalues(normal, self._ones(len(ramp)))
            known["response"] = self._by_view(
                response / np.reshape(norms, (*response.shape[:-2], 1, 1))
            )
        return known["response"]

    def filtered(self, data: Tensor, response: Tensor) -> Tensor:
        if response.shape[-1] == 1:
            return data * response
        return convolve(data, response, 2 * response.shape[-1] - 2).narrow(-1, 0, data.shape[-1])

    @functools.cached_property
    def squared_norms(self) -> np.ndarray:
        """A bound on ‖A‖²: one for all samples, or one for each."""
        if "norms" not in (known := self._known()):
            ones = self._ones(math.prod(self.operator.batch_shape))
            known["norms"] = probing.squared_norms(
                lambda x: self.backproject(self.project(x)), ones
            )
        norms = known["norms"]
        return np.resize(norms, self._count) if self.operator.batch_shape else norms[0]

    def _ones(self, count: int) -> Tensor:
        return self._like.new_ones(count, *self.image_size)

    def _known(self, *more: Any) -> dict[str, Any]:
        return _measurements(self.probe.fingerprint, self._like.device, self._like.dtype, *more)

    def _scaled(self, values: Tensor, power: int) -> Tensor:
        return values if self.pixel_size == 1 else values * self.pixel_size**power
