"""A scan in which each view has its own source or direction, and its own detector."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torch_agtv.geometry.circular import Crossing, FanStack, Geometry
from torch_agtv.geometry.lines import ray_lines
from torch_agtv.torch_internals import unobserved

_LEVEL = math.sin(math.radians(25))  # a detector that leans more looks at a plate, not along a rod
_SAMPLED_BINS = 17  # of a row, to find how high and low it reaches


class Landing(NamedTuple):
    """Where a point lands, counted from the detector's centre.

    With (a, b, c) = matrix @ (x, y, z, 1), it is in bin a / c and row b / c. On a cylinder it is in
    bin atan2(a * step, c) / step, and in row b / hypot(a * step, c) - lift.
    """

    matrix: np.ndarray  # (views, 3, 4); c is 1 on the detector, and everywhere for parallel rays
    step: np.ndarray  # (views,): a bin's angle on a cylinder, and 0 on a flat detector
    lift: np.ndarray

    def of(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The bin, the row and the depth of (count, 3) or (views, count, 3), as (views, count)."""
        homogeneous = np.concatenate([points, np.ones_like(points[..., :1])], -1)
        a, b, c = np.moveaxis(homogeneous @ self.matrix.swapaxes(1, 2), -1, 0)
        step, depth = self.step[:, None], np.maximum(c, 1e-9)
        if not step.any():
            return a / depth, b / depth, c
        return np.arctan2(a * step, c) / step, b / np.hypot(a * step, c) - self.lift[:, None], c


@dataclasses.dataclass(frozen=True)
class VectorGeometry:
    """The values that a `VectorRadon` has at one time. Its arrays are in voxels.

    A slice counts as a volume of one slice, which one row scans.
    """

    image_size: tuple[int, ...]
    detector: tuple[int, ...]  # (rows, bins), or (bins,)
    beam: str
    pixel_size: float
    curved: bool
    table: bytes = dataclasses.field(default=b"", repr=False)  # the vectors, in float64
    thickness: float = dataclasses.field(default=1.0, repr=False)  # of a slice, for the priors

    def at(self, vectors: np.ndarray, **changes: Any) -> Self:
        """The same kind of scan, with these vectors."""
        return dataclasses.replace(self, table=vectors.astype(np.float64).tobytes(), **changes)

    def __getstate__(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    def array(self) -> np.ndarray:
        return np.frombuffer(self.table).reshape(-1, 6 * len(self.detector))

    def vectors(self) -> Tensor:
        """(views, 12) or (views, 6), in float64."""
        return torch.tensor(self.array(), device="cpu")

    @property
    def sinogram_size(self) -> tuple[int, ...]:
        return len(self.array()), *self.detector

    @property
    def volume(self) -> tuple[int, ...]:
        """(slices, height, width)."""
        return (1, *self.image_size)[-3:]

    @property
    def pixels(self) -> tuple[int, ...]:
        """(rows, bins)."""
        return (1, *self.detector)[-2:]

    @functools.cached_property
    def parts(self) -> np.ndarray:
        """(4, views, 3): the sources or directions, the centres, and the steps by bin and row."""
        axes, parts = len(self.image_size), np.zeros((self.sinogram_size[0], 4, 3))
        parts[:, 3, 2] = 1
        parts[:, : axes + 1, :axes] = self.array().reshape(-1, axes + 1, axes) / self.pixel_size
        return parts.swapaxes(0, 1)

    @property
    def middle_rays(self) -> np.ndarray:
        """(views, 3): the direction of the ray to the detector's centre."""
        return self.parts[1] - self.parts[0] if self.beam == "cone" else self.parts[0]

    def lines(self, views: slice = slice(None)) -> np.ndarray:
        """See `ray_lines`."""
        with unobserved():
            vectors = torch.from_numpy(self.array()[views] / self.pixel_size)
            return ray_lines(vectors, self.detector[-1], self.beam, self.curved).numpy()

    def rays(
        self, rows: np.ndarray, bins: Any = slice(None), views: slice = slice(None)
    ) -> tuple[np.ndarray, np.ndarray]:
        """Points and directions, each (3, views, rows, bins). The `rows` may be fractions."""
        lines = self.lines(views).swapaxes(0, 1)[:, :, None]
        heights = (rows - (self.pixels[0] - 1) / 2)[:, None]
        both = lines[..., :-1][..., bins] + heights * lines[..., -1:]
        return both[:3], both[3:]

    @functools.cached_property
    def landing(self) -> Landing:
        (first, centre, by_bin, by_row), middle = self.parts, self.middle_rays
        step = lift = np.zeros(len(first))
        if self.curved:
            lift = dot(middle, by_row) / dot(by_row, by_row)
            middle = middle - lift[:, None] * by_row
            step = norm(by_bin) / norm(middle)
        inverse = np.linalg.inv(np.stack([by_bin, by_row, middle], 2))
        origin = first if self.beam == "cone" else centre
        matrix = np.concatenate([inverse, -inverse @ origin[..., None]], 2)
        if self.beam == "parallel":
            matrix[:, 2] = 0, 0, 0, 1
        return Landing(matrix, step, lift)

    def corners(self) -> np.ndarray:
        """(8, 3): those of the volume."""
        return np.array(list(itertools.product((-0.5, 0.5), repeat=3))) * self.volume[::-1]

    def with_views(self, views: Iterable[int]) -> Self:
        return self.at(self.array()[list(views)])

    def moved(self, slices: range, rows: range) -> Self:
        """The scan of these slices by these rows; both may reach beyond the present ends."""
        sizes = {"image_size": (len(slices), *self.image_size[1:])}
        sizes["detector"] = len(rows), self.detector[1]
        return self.at(self.shifted(self.array(), slices, rows), **sizes)

    def shifted(self, vectors: Any, slices: range, rows: range) -> Any:
        """The vectors of `moved`, from an array or a tensor."""
        rise = (slices.start + slices.stop - self.image_size[0]) / 2 * self.pixel_size
        changed = vectors + 0
        changed[..., 3:6] += (rows.start + rows.stop - self.detector[0]) / 2 * vectors[..., 9:]
        changed[..., 5] -= rise
        changed[..., 2] -= rise if self.beam == "cone" else 0
        return changed

    def padded(self, before: int, after: int) -> Self:
        """With more bins at the ends of a volume's flat detector."""
        vectors, (rows, bins) = self.array().copy(), self.detector
        vectors[:, 3:6] += (after - before) / 2 * vectors[:, 6:9]
        return self.at(vectors, detector=(rows, bins + before + after))

    def binned(self, factor: int) -> Self:
        """With voxels and pixels that are so many times as wide, from the first row and bin."""
        vectors = self.array().reshape(-1, len(self.detector) + 2, len(self.image_size)).copy()
        vectors[:, 1] -= (np.array(self.detector[::-1]) % factor / 2) @ vectors[:, 2:]
        vectors[:, 2:] *= factor
        return self.at(
            vectors,
            image_size=tuple(-(-side // factor) for side in self.image_size),
            detector=tuple(side // factor for side in self.detector),
            pixel_size=self.pixel_size * factor,
        )

    def slices(self, start: int, stop: int) -> Self:
        return self.moved(range(start, stop), range(self.detector[0]))

    def slab(self, start: int, stop: int) -> Self:
        return self.moved(range(start, stop), self.rows_for(start, stop))

    def with_padding(self, before: int, after: int) -> Self:
        return self.slices(-before, self.image_size[0] + after)

    @functools.cached_property
    def reach(self) -> np.ndarray:
        """(2, views, rows): the lowest and highest slice of a row's rays, at the volume's width."""
        bins = np.linspace(0, self.detector[-1] - 1, _SAMPLED_BINS).round().astype(int)
        blocks = [slice(first, first + 256) for first in range(0, self.sinogram_size[0], 256)]
        return np.concatenate([self._reach(bins, views) for views in blocks], 1)

    def _reach(self, bins: np.ndarray, views: slice) -> np.ndarray:
        (x, y, z), (dx, dy, dz) = self.rays(np.arange(self.pixels[0]), bins, views)
        flat = np.maximum(np.hypot(dx, dy), 1e-9)
        nearest = z - dz * (x * dx + y * dy) / flat**2 + (self.volume[0] - 1) / 2
        # The whole diameter, since a row's sampled rays need not pass through the axis.
        climb = np.abs(dz) / flat * max(self.volume[1:]) / 2
        away = np.abs(x * dy - y * dx) / flat
        counts = away <= np.maximum(max(self.volume[1:]) / 2, away.min(2, keepdims=True))
        low = np.where(counts, nearest - climb, np.inf).min(2)
        return np.stack([low, np.where(counts, nearest + climb, -np.inf).max(2)])

    def crosses(self, start: int, stop: int) -> np.ndarray:
        """(views, rows): whether the row's rays cross these slices."""
        return (self.reach[1] > start - 1 + 1e-6) & (self.reach[0] < stop - 1e-6)

    def crossing(self) -> Crossing:
        """A helix's views each have their own outermost row: all within a row of it count."""
        rows, (low, high) = self.crosses(0, self.image_size[0]), self.reach
        beyond = np.where(rows, np.stack([-low, high - (self.image_size[0] - 1)]), -np.inf)
        step = np.median(np.ptp(low + high, axis=1)) / 2 / max(self.pixels[0] - 1, 1)
        furthest = beyond.max((1, 2), keepdims=True)
        return Crossing(rows, (beyond >= furthest - 0.99 * step) & (beyond > 0))

    def rows_for(self, start: int, stop: int) -> range:
        rows = np.flatnonzero(self.crosses(start, stop).any(0))
        return range(rows[0], rows[-1] + 1) if len(rows) else range(0)

    @functools.cached_property
    def stands(self) -> bool:
        """Whether the detector's columns run roughly along the first axis, as they do for a rod."""
        by_row = self.parts[3]
        return bool(np.quantile(norm(by_row[:, :2]) / norm(by_row), 0.9) < _LEVEL)

    def axial_padding(self) -> tuple[int, int]:
        if len(self.image_size) == 2 or not self.stands:
            return 0, 0
        low, high = self.reach[:, self.crosses(0, self.image_size[0])]
        beyond = -low.min(initial=0), high.max(initial=0) - (self.image_size[0] - 1)
        before, after = (max(0, math.ceil(each - 1e-6)) for each in beyond)
        return before, after


def by_vectors(geometry: Geometry | VectorGeometry) -> VectorGeometry | None:
    """The same scan; None for a stack of fans, whose slices each have their own source."""
    if isinstance(geometry, VectorGeometry | FanStack):
        return None if isinstance(geometry, FanStack) else geometry
    sizes = geometry.image_size, geometry.sinogram_size[1:]
    kind = VectorGeometry(*sizes, geometry.beam, geometry.pixel_size, False)
    return kind.at(geometry.vectors().numpy(), thickness=geometry.thickness)


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a * b).sum(-1)


def norm(a: np.ndarray) -> np.ndarray:
    return np.sqrt(dot(a, a))


def unit(a: np.ndarray) -> np.ndarray:
    return a / np.maximum(norm(a), 1e-300)[..., None]
