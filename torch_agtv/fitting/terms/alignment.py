"""How the axis, the source and the detector stand to each other throughout a scan."""

from typing import Self

import torch
from torch import Tensor

from torch_agtv.fitting.terms.term import GeometryTerm, Scanned, View, has_rows, turned


def _is_cone(scan: Scanned) -> bool:
    return scan.geometry is not None and scan.geometry.beam == "cone"


class Center(GeometryTerm):
    """The centre of rotation: how many bins further on the axis lands.

    For a volume, its values are (1, 1, 1, 1).

    Examples:
        >>> from torch_agtv import ConeBeam, terms
        >>> cone = ConeBeam(16, 20, source_distance=50.0, det_distance=30.0, det_count=(12, 32))
        >>> term = terms.Center(cone.sinogram_size)
        >>> term.values.shape, term(cone.vectors()).shape
        (torch.Size([1, 1, 1, 1]), torch.Size([20, 12]))
    """

    name, in_pixels, stage = "center", True, 0

    def moved(self, view: View, values: Tensor) -> View:
        return view._replace(centre=view.centre - values[0] * view.by_bin)

    def summary(self) -> str:
        return f"{self.values.item():+.2f} bins"


class AxisTilt(GeometryTerm):
    """The detector's roll in degrees, positive if the axis's bin rises with the row.

    For a volume, its values are (1, 1, 1, 1).

    Examples:
        >>> from torch_agtv import ConeBeam, terms
        >>> cone = ConeBeam(16, 20, source_distance=50.0, det_distance=30.0, det_count=(12, 32))
        >>> term = terms.AxisTilt(cone.sinogram_size)
        >>> term.values.shape, term(cone.vectors()).shape
        (torch.Size([1, 1, 1, 1]), torch.Size([20, 12]))
    """

    name, stage = "axis_tilt", 0

    @classmethod
    def of(cls, scan: Scanned) -> Self | None:
        return super().of(scan) if has_rows(scan.sinogram.shape) else None

    def moved(self, view: View, values: Tensor) -> View:
        normal = view.by_bin.cross(view.by_row, -1)
        by_bin, by_row = (turned(each, normal, values[0]) for each in view[2:])
        return view._replace(by_bin=by_bin, by_row=by_row)

    def summary(self) -> str:
        return f"{self.values.item():+.3f} degrees"


class DetectorPose(GeometryTerm):
    """The degrees by which a cone's detector is turned about its columns, and about its rows.

    For a volume, its values are (2, 1, 1, 1).

    Examples:
        >>> from torch_agtv import ConeBeam, terms
        >>> cone = ConeBeam(16, 20, source_distance=50.0, det_distance=30.0, det_count=(12, 32))
        >>> term = terms.DetectorPose(cone.sinogram_size)
        >>> term.values.shape, term(cone.vectors()).shape
        (torch.Size([2, 1, 1, 1]), torch.Size([20, 12]))
    """

    name = "detector_pose"

    def shape(self) -> tuple[int, ...]:
        return self.for_scan(1 + has_rows(self.sinogram_size))

    @classmethod
    def of(cls, scan: Scanned) -> Self | None:
        return super().of(scan) if _is_cone(scan) else None

    def moved(self, view: View, values: Tensor) -> View:
        view = view._replace(by_bin=turned(view.by_bin, view.by_row, values[0]))
        if len(values) == 1:
            return view
        return view._replace(by_row=turned(view.by_row, view.by_bin, values[1]))

    def summary(self) -> str:
        angles = zip(self.values.flatten().tolist(), ("columns", "rows"), strict=False)
        return " and ".join(f"{angle:+.2f} degrees about its {line}" for angle, line in angles)


class OrbitRow(GeometryTerm):
    """How many rows further on a cone's orbit meets the detector.

    For a volume, its values are (1, 1, 1, 1).

    The source rises, and the detector sinks so far that the volume's centre keeps its row.

    Examples:
        >>> from torch_agtv import ConeBeam, terms
        >>> cone = ConeBeam(16, 20, source_distance=50.0, det_distance=30.0, det_count=(12, 32))
        >>> term = terms.OrbitRow(cone.sinogram_size)
        >>> term.values.shape, term(cone.vectors()).shape
        (torch.Size([1, 1, 1, 1]), torch.Size([20, 12]))
    """

    name, in_pixels = "orbit_row", True

    @classmethod
    def of(cls, scan: Scanned) -> Self | None:
        return super().of(scan) if _is_cone(scan) and has_rows(scan.sinogram.shape) else None

    def moved(self, view: View, values: Tensor) -> View:
        normal, rise = view.by_bin.cross(view.by_row, -1), values[0] * view.by_row
        near, far = (torch.linalg.vecdot(each, normal)[..., None] for each in view[:2])
        source = view.source + rise * near / (near - far)
        return view._replace(source=source, centre=view.centre + rise * far / (near - far))

    def summary(self) -> str:
        return f"{self.values.item():+.2f} rows"
