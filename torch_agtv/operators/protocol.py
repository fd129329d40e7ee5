"""What every operator tells the solver, and what follows from its geometry unless it says more."""

import functools
import inspect
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor, nn

from torch_agtv import checks
from torch_agtv.geometry import AnyGeometry, Crossing, each_of
from torch_agtv.operators import probing
from torch_agtv.operators.sampling import (
    Sampling,
    batched,
    filters_whole_views,
    ramp_of,
    sampling_of,
)


class BaseOperator(nn.Module):
    """The operator protocol, which is all that `AGTVReconstructor` knows of a scan.

    Images are (..., *image_size), and data (..., *sinogram_size) in the image's unit times a
    length.

    A subclass gives `forward`, `adjoint` and `fbp`, and the `geometry` that it resembles. Without
    one, it sets `image_size` and `sinogram_size`, and may answer `sampling` and `preconditioner`
    itself. The operators that the other methods return go on calling this one, hooks included.

    Examples:
        >>> from torch_agtv import BaseOperator, ParallelBeam, Radon
        >>> radon = Radon(ParallelBeam(32, 20))
        >>> isinstance(radon, BaseOperator), radon.view_subset(range(5)).sinogram_size[0]
        (True, 5)
    """

    geometry: Any = None
    """A geometry, a tuple with one for each sample, or None."""
    backend: str = "auto"
    rows_first: bool = False
    """Whether a volume's sinogram is (rows, views, bins), as ASTRA's is."""

    def forward(self, image: Tensor) -> Tensor:
        """(..., *image_size) to (..., *sinogram_size)."""
        raise NotImplementedError(f"{type(self).__name__} must define forward")

    def adjoint(self, sinogram: Tensor) -> Tensor:
        """The exact transpose."""
        raise NotImplementedError(f"{type(self).__name__} must define adjoint")

    def fbp(self, sinogram: Tensor, filter: str = "ramp") -> Tensor:
        """An approximate inverse."""
        raise NotImplementedError(f"{type(self).__name__} must define fbp")

    @functools.cached_property
    def image_size(self) -> tuple[int, ...]:
        return self._geometries()[0].image_size

    @functools.cached_property
    def sinogram_size(self) -> tuple[int, ...]:
        return self._geometries()[0].sinogram_size

    @functools.cached_property
    def batch_shape(self) -> tuple[int, ...]:
        """What a batch's shape must end in: (samples,) if each has its own geometry."""
        return (len(self.geometry),) if isinstance(self.geometry, tuple) else ()

    def sampling(self, view_weights: ArrayLike | None = None) -> Sampling | None:
        """How the views cover the image; None if that is not known.

        `view_weights`, (..., views), say from 0 to 1 how far each view is there.
        """
        if self.geometry is None:
            return None
        samples, shape = self._per_sample(sampling_of, view_weights)
        return Sampling.stacked(samples, shape) if shape else samples[0]

    def preconditioner(self, view_weights: ArrayLike | None = None) -> np.ndarray | None:
        """A filter along the bins that is roughly the inverse of AAᵀ, up to any factor; or None.

        Its response is (..., views, frequencies), at those of a real FFT of an even length. For a
        volume it may be (..., views, row frequencies, frequencies), at those of a real 2-D FFT.
        """
        if self.geometry is None:
            return None
        whole_views = any(map(filters_whole_views, self._geometries()))
        samples, shape = self._per_sample(
            functools.partial(ramp_of, whole_views=whole_views), view_weights
        )
        return batched(samples, shape) if shape else samples[0]

    def axial_padding(self) -> tuple[int, int]:
        """How many slices, before the volume and after it, the rays that cross it also cross."""
        if self.geometry is None:
            return 0, 0
        before, after = zip(*(each.axial_padding() for each in self._geometries()), strict=True)
        return max(before), max(after)

    def with_padding(self, before: int, after: int) -> "BaseOperator":
        """The same rays through this many more slices, for an object that is longer."""
        before, after = checks.whole("before", before, 0), checks.whole("after", after, 0)
        if self.rows_first:
            return _derived().Swapped(self.with_views_first().with_padding(before, after))
        return self._padded(before, after) if before or after else self

    def with_views_first(self) -> "BaseOperator":
        """The same map, to (views, rows, bins): the order of any geometry and sampling."""
        return _derived().Swapped(self) if self.rows_first else self

    def view_subset(self, views: Iterable[int]) -> "BaseOperator":
        """The operator of these views, which are the sinogram's first axis unless `rows_first`."""
        if self.rows_first:
            return _derived().Swapped(self.with_views_first().view_subset(views))
        count, chosen = self.sinogram_size[0], [checks.whole("a view", v, 0) for v in views]
        if not chosen or max(chosen) >= count or len(set(chosen)) < len(chosen):
            raise ValueError(f"views must name some of the views 0 to {count - 1}, each once")
        return self._of_views(chosen)

    def rows_for(self, start: int, stop: int) -> range:
        """The detector's rows whose rays cross slices `start` to `stop - 1`."""
        if len(self.image_size) != 3 or not 0 <= start < stop <= self.image_size[0]:
            raise ValueError(
                f"slices {start}:{stop} are not in an image of {checks.by(self.image_size)}; "
                "name some of a volume's"
            )
        rows = [each.rows_for(start, stop) for each in self._geometries()]
        return range(min(each.start for each in rows), max(each.stop for each in rows))

    def crossing(self) -> Crossing:
        """Which rows of which views cross the volume; they tell whether it needs padding."""
        each = [geometry.crossing() for geometry in self._geometries()]
        return Crossing(*(np.any(masks, 0) for masks in zip(*each, strict=True)))

    def slab(self, start: int, stop: int) -> "BaseOperator":
        """The operator from these slices to the rows of `rows_for`."""
        if self.rows_first:
            return _derived().Swapped(self.with_views_first().slab(start, stop))
        rows = self.rows_for(start, stop)
        if not rows or any(each.rows_for(start, stop) != rows for each in self._geometries()):
            raise ValueError(
                f"no row sees slices {start}:{stop}, or the samples' rows differ; take slices "
                "that the detector sees, of one geometry at a time"
            )
        return self._of_slices(start, stop)

    def followed_by(
        self,
        view_map: probing.Map,
        adjoint: probing.Map | None = None,
        *,
        inverse: probing.Map | None = None,
    ) -> "BaseOperator":
        """This operator, and then a linear map of each view, such as a detector's blur.

        Args:
            view_map: From a batch of sinograms to one of the same shape. A module's parameters
                become the operator's.
            adjoint: Its transpose; by default autograd's.
            inverse: Roughly undoes it, for FBP; by default the transpose, scaled to keep levels.
        """
        return _derived().Composed(self, view_map, adjoint, inverse)

    def with_vectors(self, vectors: Tensor) -> "BaseOperator | None":
        """The same operator on other vectors, as `calibrate` needs it; None if it has none."""
        return None

    def probe(self, like: Tensor) -> probing.Probe:
        """What calls in the dtype and on the device of `like` show. It refuses a wrong adjoint."""
        return (
            self.with_views_first().probe(like) if self.rows_first else probing.probed(self, like)
        )

    # A subclass that has a quicker way to these three overrides them.

    def _padded(self, before: int, after: int) -> "BaseOperator":
        return _derived().Padded(self, before, after)

    def _of_views(self, views: list[int]) -> "BaseOperator":
        return _derived().ViewSubset(self, views)

    def _of_slices(self, start: int, stop: int) -> "BaseOperator":
        return _derived().Slab(self, start, stop)

    def _geometries(self) -> tuple[AnyGeometry, ...]:
        if self.geometry is None:
            raise ValueError(
                f"this {type(self).__name__} has no geometry; give it the one that it resembles"
            )
        return each_of(self.geometry)

    def _per_sample(
        self, describe: Callable[[AnyGeometry, Any], Any], view_weights: ArrayLike | None
    ) -> tuple[list[Any], tuple[int, ...]]:
        """`describe` of each sample, and the batch's shape."""
        geometries, views = self._geometries(), self.sinogram_size[0]
        if view_weights is None:
            return [describe(each, None) for each in geometries], self.batch_shape
        weights = np.array(
            view_weights.tolist() if isinstance(view_weights, Tensor) else view_weights, float
        )
        fits = weights.shape[-1:] == (views,) and ((weights >= 0) & (weights <= 1)).all()
        if not (fits and weights.any(-1).all()):
            raise ValueError(
                f"view_weights has shape {weights.shape}; give each of the {views} views a weight "
                "from 0 to 1, and some more than 0"
            )
        shape = np.broadcast_shapes(weights.shape[:-1], self.batch_shape)
        rows = np.broadcast_to(weights, (*shape, views)).reshape(-1, views)
        repeated = geometries * (math.prod(shape) // len(geometries))
        return list(map(describe, repeated, rows)), shape


def _derived() -> Any:
    from torch_agtv.operators import derived  # which subclasses this module's class

    return derived


def call_fbp(operator: Any, sinogram: Tensor, filter: str) -> Tensor:
    """With the `filter`, unless it is a user's `fbp` that takes none."""
    takes_one = filter != "ramp" and len(inspect.signature(operator.fbp).parameters) > 1
    return operator.fbp(sinogram, filter) if takes_one else operator.fbp(sinogram)


class Adapted(BaseOperator):
    """A user's module that has `adjoint`, `fbp` and `geometry`, with the rest of the protocol."""

    def __init__(self, module: Any) -> None:
        super().__init__()
        self.module, self.geometry = module, module.geometry
        self.backend = getattr(module, "backend", "auto")
        if isinstance(self.geometry, list):
            self.geometry = tuple(self.geometry)
        if self.geometry is None:
            self.image_size, self.sinogram_size = module.image_size, module.sinogram_size

    def forward(self, image: Tensor) -> Tensor:
        return self.module(image)

    def adjoint(self, sinogram: Tensor) -> Tensor:
        return self.module.adjoint(sinogram)

    def fbp(self, sinogram: Tensor, filter: str = "ramp") -> Tensor:
        return call_fbp(self.module, sinogram, filter)


def as_module(value: Any) -> Any:
    """A module that can serve as an operator, or the one behind an object of `compat`."""
    module = value.as_radon() if hasattr(value, "as_radon") else value
    methods = all(hasattr(module, name) for name in ("adjoint", "fbp", "geometry"))
    if not (isinstance(module, nn.Module) and methods):
        raise TypeError(
            f"radon is a {type(value).__name__}; pass Radon(geometry), Operator(forward, "
            "image_size=...), or a module with their adjoint, fbp and geometry"
        )
    return module


def as_operator(value: Any) -> BaseOperator:
    module = as_module(value)
    return module if isinstance(module, BaseOperator) else Adapted(module)


def view_axis(operator: BaseOperator, view_weights: ArrayLike | None) -> int:
    """That of the `preconditioner` for those weights, which follows the batch's dimensions."""
    return max(len(operator.batch_shape), np.ndim(view_weights) - 1)  # type: ignore[arg-type]
