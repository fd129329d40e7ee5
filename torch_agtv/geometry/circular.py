"""Scans that turn about the image's centre, or about a volume's first axis."""

import copy
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from torch_agtv import checks
from torch_agtv.geometry.arguments import Angles, Size, as_angles, as_pair, as_shape

Kind = TypeVar("Kind", bound="Geometry")


class Crossing(NamedTuple):
    """The rows whose rays cross a volume."""

    rows: np.ndarray  # (views, rows)
    outermost: np.ndarray  # (2, views, rows): those that reach furthest before it, and after it


@dataclass(frozen=True, init=False)
class Geometry:
    """What all scans share."""

    image_size: tuple[int, ...]
    angles: tuple[float, ...] = field(repr=False)
    det_count: int
    det_spacing: float
    det_offset: float
    pixel_size: float

    period: ClassVar[float]
    """The turn after which the views repeat."""
    beam: ClassVar[str] = "parallel"
    """What `VectorRadon` calls its rays."""

    def __init__(
        self,
        image_size: Size,
        angles: Angles,
        *,
        det_count: int | None = None,
        det_spacing: float | None = None,
        det_offset: float = 0.0,
        pixel_size: float = 1.0,
    ) -> None:
        pixel_size = checks.positive("pixel_size", pixel_size)
        if det_spacing is None:
            det_spacing = pixel_size * self.magnification
        self._set(
            image_size=as_shape(image_size, 2),
            angles=as_angles(angles, self.period),
            det_spacing=checks.positive("det_spacing", det_spacing),
            det_offset=checks.finite("det_offset", det_offset),
            pixel_size=pixel_size,
        )
        reach = self.shadow()
        if det_count is None:
            det_count = math.ceil(2 * (reach + abs(self.det_offset)) - 1e-9)
        self._set(det_count=checks.whole("det_count", det_count))
        if abs(self.det_offset) >= self.det_count / 2 + reach:
            raise ValueError(
                f"det_offset {self.det_offset:g} puts the whole image beside the detector of "
                f"{self.det_count} bins; give the axis's distance from the middle, in bins"
            )

    def _set(self, **values: Any) -> None:
        self.__dict__.update(values)

    def _with(self, **values: Any) -> Self:
        changed = copy.copy(self)
        changed._set(**values)
        return changed

    @property
    def magnification(self) -> float:
        """How much larger the axis's surroundings appear on the detector."""
        return 1.0

    @property
    def plane(self) -> "Geometry":
        """The scan of one slice."""
        return self

    @property
    def thickness(self) -> float:
        """From one slice to the next, in pixels."""
        return 1.0

    @property
    def rows_per_slice(self) -> float:
        """How many of the detector's rows a slice covers at the axis."""
        return 1.0

    @property
    def sinogram_size(self) -> tuple[int, ...]:
        """(views, bins), or for a volume (views, rows, bins)."""
        return len(self.angles), *self.image_size[:-2], self.det_count

    @property
    def center(self) -> float:
        """The bin that the axis projects to."""
        return (self.det_count - 1) / 2 + self.det_offset

    @property
    def radius(self) -> float:
        """Half a slice's diagonal."""
        return math.hypot(*self.image_size[-2:]) * self.pixel_size / 2

    def shadow(self) -> float:
        """How many bins from `center` the image can reach."""
        return self.radius / self.det_spacing

    def bin_positions(self) -> np.ndarray:
        """Each bin's signed distance from the axis's projection, along the detector."""
        return (np.arange(self.det_count) - self.center) * self.det_spacing

    def rays(self) -> tuple[np.ndarray, np.ndarray]:
        """(angle, offset), each (views, bins): a ray is x cos(angle) - y sin(angle) = offset."""
        angle, offset = np.broadcast_arrays(np.array(self.angles)[:, None], self.bin_positions())
        return angle, offset

    def vectors(self) -> Tensor:
        """Each view's vectors for `VectorRadon`, in float64: (views, 6), or 12 for a volume."""
        parts = np.stack(self._vectors(*turned(np.array(self.angles))), 1)
        axes = len(self.image_size)
        return torch.tensor(parts[:, : axes + 1, :axes].reshape(len(parts), -1), device="cpu")

    def _vectors(self, out: np.ndarray, across: np.ndarray, up: np.ndarray) -> list[np.ndarray]:
        """A row is one slice, so its step is a voxel's side even where slices are thick."""
        by_bin = self.det_spacing * across
        return [-out, -self.det_offset * by_bin, by_bin, self.pixel_size * up]

    def in_pixels(self) -> Self:
        """The same scan with the pixel as the unit of length."""
        return self._with(det_spacing=self.det_spacing / self.pixel_size, pixel_size=1.0)

    def with_views(self, views: Iterable[int]) -> Self:
        """The same scan with only these views."""
        return self._with(angles=tuple(self.angles[view] for view in views))

    def refined(self, factor: int) -> Self:
        """The same scan with each pixel and each bin cut into `factor` along every side."""
        return self._with(
            image_size=tuple(side * factor for side in self.image_size),
            pixel_size=self.pixel_size / factor,
            det_count=self.det_count * factor,
            det_spacing=self.det_spacing / factor,
            det_offset=self.det_offset * factor,
        )

    def padded(self, before: int, after: int) -> Self:
        """The same scan with more bins at the detector's ends."""
        count, shift = self.det_count + before + after, (before - after) / 2
        return self._with(det_count=count, det_offset=self.det_offset + shift)

    def rows_for(self, start: int, stop: int) -> range:
        """The detector's rows whose rays cross these slices of a volume."""
        return range(start, stop)

    def crossing(self) -> Crossing:
        some, size = self.rows_for(0, self.image_size[0]), self.sinogram_size[:2]
        rows = np.broadcast_to(np.arange(size[1]), size)
        return Crossing(np.isin(rows, some), np.stack([rows == some.start, rows == some.stop - 1]))

    def slab(self, start: int, stop: int) -> Self:
        """The same scan of these slices of a volume, by the rows of `rows_for`."""
        return self._with(image_size=(stop - start, *self.image_size[1:]))

    def axial_padding(self) -> tuple[int, int]:
        """How many slices, before the volume and after it, the rays that cross it also cross."""
        return 0, 0

    def with_padding(self, before: int, after: int) -> Self:
        """The same rays, through this many more slices."""
        raise ValueError("only a cone's rays leave their slices; pad by `axial_padding()` at most")


def turned(angles: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Unit vectors, (views, 3): toward the source, along the bins, and along the axis."""
    sin, cos, zero = np.sin(angles), np.cos(angles), np.zeros_like(angles)
    out, across = np.stack([sin, cos, zero], 1), np.stack([cos, -sin, zero], 1)
    return out, across, np.stack([zero, zero, zero + 1], 1)


def with_angles(geometry: Geometry, angles: np.ndarray) -> Geometry:
    return geometry._with(angles=tuple(angles.tolist()))


def realigned(geometry: Geometry, turns: np.ndarray, bins: float, rows: float) -> Geometry:
    """With `turns` added to its angles, and its axis and a cone's orbit further on the detector."""
    geometry = with_angles(geometry, geometry.angles + turns)
    if isinstance(geometry, ConeBeam):
        elevation = geometry.elevation - rows * geometry.row_spacing / geometry.magnification
        geometry = geometry._with(row_offset=geometry.row_offset + rows, elevation=elevation)
    return geometry._with(det_offset=geometry.det_offset + bins)


class ParallelBeam(Geometry):
    """Parallel rays through a slice: (..., H, W) to (..., views, bins).

    Args:
        image_size: An int or (H, W).
        angles: Radians, or a count to spread evenly over a half turn.
        det_count: Bins; by default enough to cover the image's diagonal.
        det_spacing: The width of a bin; by default one pixel.
        det_offset: The axis projects to bin `(det_count - 1) / 2 + det_offset`.
        pixel_size: The width of a pixel, in the unit of all lengths.

    Examples:
        >>> from torch_agtv import ParallelBeam
        >>> geometry = ParallelBeam(64, 90, det_count=80, pixel_size=0.5)
        >>> geometry.image_size, geometry.sinogram_size
        ((64, 64), (90, 80))
    """

    period = math.pi


@dataclass(frozen=True, init=False)
class FanBeam(Geometry):
    """Rays from a point source to a flat detector.

    A slice, (..., H, W), has the views (..., views, bins). All lengths are in the unit of
    `pixel_size`.

    It takes the options of `ParallelBeam`. A count of angles spreads over a full turn, and
    `det_spacing` is measured on the detector: by default a bin is one pixel wide at the axis.

    Args:
        source_distance: From the source to the axis.
        det_distance: From the axis to the detector.

    Examples:
        >>> from torch_agtv import FanBeam
        >>> geometry = FanBeam(64, 90, source_distance=200.0, det_distance=100.0)
        >>> geometry.magnification, geometry.det_spacing
        (1.5, 1.5)
    """

    source_distance: float
    det_distance: float

    period, beam = 2 * math.pi, "cone"

    def __init__(
        self,
        image_size: Size,
        angles: Angles,
        *,
        source_distance: float,
        det_distance: float,
        det_count: int | None = None,
        det_spacing: float | None = None,
        det_offset: float = 0.0,
        pixel_size: float = 1.0,
    ) -> None:
        self._set(
            source_distance=checks.positive("source_distance", source_distance),
            det_distance=checks.positive("det_distance", det_distance, or_zero=True),
        )
        super().__init__(
            image_size,
            angles,
            det_count=det_count,
            det_spacing=det_spacing,
            det_offset=det_offset,
            pixel_size=pixel_size,
        )

    @property
    def span(self) -> float:
        """From the source to the detector."""
        return self.source_distance + self.det_distance

    @property
    def magnification(self) -> float:
        return self.span / self.source_distance

    def shadow(self) -> float:
        if self.source_distance <= self.radius:
            raise ValueError(
                f"source_distance {self.source_distance:g} puts the source inside the image, whose "
                f"corners are {self.radius:g} from the axis; move it further out, or check that "
                f"pixel_size ({self.pixel_size:g}) is in the same unit"
            )
        tangent = self.radius / math.sqrt(self.source_distance**2 - self.radius**2)
        return self.span * tangent / self.det_spacing

    def rays(self) -> tuple[np.ndarray, np.ndarray]:
        angle, position = super().rays()
        fan = np.arctan2(position, self.span)
        return angle - fan, self.source_distance * np.sin(fan)

    def _vectors(self, out: np.ndarray, across: np.ndarray, up: np.ndarray) -> list[np.ndarray]:
        _, centre, by_bin, by_row = super()._vectors(out, across, up)
        return [self.source_distance * out, centre - self.det_distance * out, by_bin, by_row]

    def in_pixels(self) -> Self:
        source, detector = self.source_distance, self.det_distance
        scaled = super().in_pixels()
        return scaled._with(
            source_distance=source / self.pixel_size, det_distance=detector / self.pixel_size
        )


@dataclass(frozen=True, init=False)
class Stack(Geometry):
    """A volume whose slices are each scanned alone, by one row of the detector."""

    slice_spacing: float

    flat: ClassVar[type[Geometry]]

    def __init__(
        self,
        image_size: Size,
        angles: Angles,
        *,
        slice_spacing: float | None = None,
        **options: Any,
    ) -> None:
        size = as_shape(image_size, 3)
        plane = self.flat(size[1:], angles, **options)
        spacing = plane.pixel_size if slice_spacing is None else slice_spacing
        self._set(**vars(plane) | {"image_size": size})
        self._set(slice_spacing=checks.positive("slice_spacing", spacing))

    @property
    def plane(self) -> Geometry:
        return unchecked(self.flat, vars(self), image_size=self.image_size[1:])

    @property
    def thickness(self) -> float:
        return self.slice_spacing / self.pixel_size

    def in_pixels(self) -> Self:
        return super().in_pixels()._with(slice_spacing=self.thickness)

    def refined(self, factor: int) -> Self:
        return super().refined(factor)._with(slice_spacing=self.slice_spacing / factor)


class ParallelBeam3D(Stack):
    """Parallel rays through a volume that turns about its first axis; a detector row a slice.

    A volume, (..., D, H, W), has the views (..., views, D, bins). Angles are radians, and all
    lengths are in the unit of `pixel_size`.

    It takes the options of `ParallelBeam`, and `det_count` is the number of bins in a row.

    Args:
        image_size: (D, H, W), or an int for a cube.
        slice_spacing: From one slice to the next; by default `pixel_size`. The solver joins thick
            slices less.

    Examples:
        >>> from torch_agtv import ParallelBeam3D
        >>> ParallelBeam3D((8, 64, 64), 90, det_count=80).sinogram_size
        (90, 8, 80)
    """

    period, flat = math.pi, ParallelBeam


@dataclass(frozen=True, init=False)
class FanStack(Stack, FanBeam):
    """A separate fan for each slice."""

    period, flat = 2 * math.pi, FanBeam

    def __init__(self, image_size: Size, angles: Angles, **options: Any) -> None:
        Stack.__init__(self, image_size, angles, **options)

    def vectors(self) -> Tensor:
        raise ValueError("each slice has its own source; take geometry.plane.vectors()")


@dataclass(frozen=True, init=False)
class ConeBeam(FanBeam):
    """Rays from a point source, which circles the volume's first axis, to a flat detector.

    A volume, (..., D, H, W), has the views (..., views, rows, bins). Angles are radians, offsets
    count pixels of the detector, and all lengths are in the unit of `pixel_size`.

    Its middle plane is a `FanBeam`, whose attributes describe the bins. The row index rises with
    the slice index.

    Args:
        image_size: (D, H, W), or an int for a cube.
        det_count: (rows, bins), or one number for both; by default they cover the volume.
        det_spacing: Likewise; by default a pixel is one voxel wide at the axis.
        det_offset: (rows, bins), or that of the bins. The orbit's plane meets the detector at row
            `(rows - 1) / 2 + det_offset[0]`.

    Examples:
        >>> from torch_agtv import ConeBeam
        >>> cone = ConeBeam(32, 60, source_distance=90.0, det_distance=60.0, det_count=(40, 48))
        >>> cone.image_size, cone.sinogram_size
        ((32, 32, 32), (60, 40, 48))
    """

    row_count: int
    row_spacing: float
    row_offset: float
    elevation: float  # of the volume's middle above the orbit's plane
    pitch: float = field(repr=False)  # how far the source rises in a turn; for `compat` alone

    def __init__(
        self,
        image_size: Size,
        angles: Angles,
        *,
        source_distance: float,
        det_distance: float,
        det_count: int | Sequence[int] | None = None,
        det_spacing: float | Sequence[float] | None = None,
        det_offset: float | Sequence[float] = 0.0,
        pixel_size: float = 1.0,
    ) -> None:
        size = as_shape(image_size, 3)
        rows, bins = as_pair("det_count", det_count, det_count)
        tall, wide = as_pair("det_spacing", det_spacing, det_spacing)
        lift, aside = as_pair("det_offset", det_offset, 0.0)
        super().__init__(
            size[1:],
            angles,
            source_distance=source_distance,
            det_distance=det_distance,
            det_count=bins,
            det_spacing=wide,
            det_offset=aside,
            pixel_size=pixel_size,
        )
        self._set(image_size=size, elevation=0.0, pitch=0.0)
        self._set(
            row_spacing=checks.positive("det_spacing", self.det_spacing if tall is None else tall)
        )
        self._set(row_offset=checks.finite("det_offset", lift))
        reach = self.landings(self.radius)[1]
        rows = math.ceil(2 * (reach + abs(self.row_offset))) if rows is None else rows
        self._set(row_count=checks.whole("det_count", rows))
        if abs(self.row_offset) >= self.row_count / 2 + reach:
            raise ValueError(
                f"det_offset {self.row_offset:g} puts the whole volume beside the detector's "
                f"{self.row_count} rows; give the orbit's distance from the middle, in rows"
            )
        seen = self.det_spacing / self.magnification / self.pixel_size
        if not 1 / 100 < seen < 100:
            raise ValueError(
                f"a bin of {self.det_spacing:g}, magnified {self.magnification:g} times, is "
                f"{seen:.3g} voxels of {self.pixel_size:g} wide at the axis; give det_spacing, "
                "pixel_size and both distances in one unit"
            )

    @property
    def plane(self) -> Geometry:
        return unchecked(FanBeam, vars(self), image_size=self.image_size[1:])

    @property
    def sinogram_size(self) -> tuple[int, ...]:
        return len(self.angles), self.row_count, self.det_count

    @property
    def center_row(self) -> float:
        """The row that the orbit's plane meets."""
        return (self.row_count - 1) / 2 + self.row_offset

    @property
    def rows_per_slice(self) -> float:
        return self.pixel_size * self.magnification / self.row_spacing

    @property
    def _cylinder(self) -> float:
        """The radius within which an object is taken to lie."""
        return max(self.image_size[1:]) * self.pixel_size / 2

    def row_positions(self) -> np.ndarray:
        return (np.arange(self.row_count) - self.center_row) * self.row_spacing

    def _vectors(self, out: np.ndarray, across: np.ndarray, up: np.ndarray) -> list[np.ndarray]:
        source, centre, by_bin, _ = super()._vectors(out, across, up)
        turns = np.array(self.angles)[:, None] / (2 * math.pi)
        lift, by_row = (self.pitch * turns - self.elevation) * up, self.row_spacing * up
        return [source + lift, centre + lift - self.row_offset * by_row, by_bin, by_row]

    def landings(self, radius: float) -> tuple[float, float]:
        """The lowest and the highest row, from `center_row`, of the volume within that radius."""
        ends = self.elevation + np.array([-0.5, 0.5]) * self.image_size[0] * self.pixel_size
        rows = np.outer(ends, self.span / (self.source_distance + np.array([-radius, radius])))
        return float(rows.min()) / self.row_spacing, float(rows.max()) / self.row_spacing

    def slices(self, start: int, stop: int) -> Self:
        """The same scan of these slices, which may lie beyond the volume's ends."""
        rise = (start + stop - self.image_size[0]) / 2 * self.pixel_size
        size = (stop - start, *self.image_size[1:])
        return self._with(image_size=size, elevation=self.elevation + rise)

    def rows_for(self, start: int, stop: int) -> range:
        landings = self.slices(start, stop).landings(self._cylinder)
        low, high = (self.center_row + each for each in landings)
        return range(max(0, math.floor(low)), min(self.row_count, math.ceil(high) + 1))

    def slab(self, start: int, stop: int) -> Self:
        rows = self.rows_for(start, stop)
        return self.slices(start, stop).rows_from(rows.start - self.center_row, len(rows))

    def axial_padding(self) -> tuple[int, int]:
        if not (rows := self.rows_for(0, self.image_size[0])):
            return 0, 0
        distances = self.source_distance + np.array([-self._cylinder, self._cylinder])
        heights = np.outer(self.row_positions()[[rows[0], rows[-1]]], distances / self.span)
        heights, last = (heights - self.elevation) / self.pixel_size, (self.image_size[0] - 1) / 2
        before, after = (max(0, math.ceil(far - last)) for far in (-heights.min(), heights.max()))
        return before, after

    def with_padding(self, before: int, after: int) -> Self:
        return self.slices(-before, self.image_size[0] + after)

    def rows_from(self, first: float, count: int) -> Self:
        """The same scan by `count` rows, the first of them this many from the orbit's."""
        return self._with(row_count=count, row_offset=-first - (count - 1) / 2)

    def lifted(self, elevation: float, pitch: float = 0.0) -> Self:
        return self._with(elevation=elevation, pitch=pitch)

    def in_pixels(self) -> Self:
        names = ("row_spacing", "elevation", "pitch")
        return super().in_pixels()._with(**{n: vars(self)[n] / self.pixel_size for n in names})

    def refined(self, factor: int) -> Self:
        rows = {"row_count": self.row_count * factor, "row_offset": self.row_offset * factor}
        return super().refined(factor)._with(row_spacing=self.row_spacing / factor, **rows)


def stacked(plane: Geometry, depth: int) -> Geometry:
    """`depth` slices, a pixel apart, that are each scanned as `plane` is."""
    kind = FanStack if isinstance(plane, FanBeam) else ParallelBeam3D
    return unchecked(
        kind, vars(plane), image_size=(depth, *plane.image_size), slice_spacing=plane.pixel_size
    )


def unchecked(kind: type[Kind], values: dict[str, Any], **changes: Any) -> Kind:
    """A geometry of that kind, from those of the values that are its fields."""
    geometry, values = object.__new__(kind), values | changes
    vars(geometry).update({each.name: values[each.name] for each in fields(kind)})
    return geometry
