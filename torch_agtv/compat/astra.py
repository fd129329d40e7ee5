"""Operators for the ASTRA Toolbox's geometry dictionaries. ASTRA itself is not needed."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_agtv import checks
from torch_agtv.geometry import VectorGeometry
from torch_agtv.geometry.vectors import norm
from torch_agtv.kernels.constants import constant
from torch_agtv.operators.derived import Swapped
from torch_agtv.operators.protocol import BaseOperator
from torch_agtv.operators.vector_radon import VectorRadon

__all__ = ["radon"]

_TYPES = {  # the image's axes, and the beam
    "parallel": (2, "parallel"),
    "parallel_vec": (2, "parallel"),
    "fanflat": (2, "cone"),
    "fanflat_vec": (2, "cone"),
    "parallel3d": (3, "parallel"),
    "parallel3d_vec": (3, "parallel"),
    "cone": (3, "cone"),
    "cone_vec": (3, "cone"),
    "cyl_cone_vec": (3, "cone"),
}
_COUNTS = {"X": "GridColCount", "Y": "GridRowCount", "Z": "GridSliceCount"}
_EQUAL = 1e-6  # lengths that differ less were rounded to float32


def radon(
    vol_geom: Mapping[str, Any], proj_geom: Mapping[str, Any], *, backend: str = "auto"
) -> BaseOperator:
    """The projector of those geometries, which takes and gives tensors in ASTRA's own layout.

    Line integrals are in the unit of the geometries' lengths.

    A 2-D scan maps (..., rows, columns) to (..., views, bins), and a 3-D one maps (..., slices,
    rows, columns) to (..., detector rows, views, bins). `AGTVReconstructor` takes either.

    Args:
        vol_geom: As from `astra.create_vol_geom`. Its window may be off centre, and its voxels
            need not be cubes.
        proj_geom: As from `astra.create_proj_geom` or `astra.geom_2vec`.
        backend: As for `VectorRadon`.

    Examples:
        >>> import torch
        >>> from torch_agtv.compat import astra
        >>> vol_geom = {"GridRowCount": 32, "GridColCount": 32}
        >>> proj_geom = {"type": "parallel", "DetectorCount": 48, "DetectorWidth": 1.0}
        >>> proj_geom["ProjectionAngles"] = [0.0, 1.0, 2.0]
        >>> astra.radon(vol_geom, proj_geom)(torch.ones(32, 32)).shape
        torch.Size([3, 48])
    """
    for name, given, key in (
        ("vol_geom", vol_geom, "GridRowCount"),
        ("proj_geom", proj_geom, "type"),
    ):
        if not isinstance(given, Mapping) or key not in given:
            raise TypeError(f"{name} has no {key!r}; pass astra.radon(vol_geom, proj_geom)")
    checks.one_of("proj_geom's type", kind := proj_geom["type"], _TYPES)
    axes, beam = _TYPES[kind]
    if ("GridSliceCount" in vol_geom) != (axes == 3):
        raise ValueError(f"a {kind!r} scan needs a {axes}-D vol_geom; give both as many dimensions")
    counts, middle, sides = _grid(vol_geom, "XYZ"[:axes])
    parts = _vectors(proj_geom, axes, beam).reshape(-1, axes + 1, axes).copy()
    parts[:, 1 if beam == "parallel" else slice(2)] -= middle
    if axes == 2:  # its first row is at the top, where y is largest
        parts[..., 1] *= -1
    pixel_size, curved = float(sides.min()), kind == "cyl_cone_vec"
    stretch = np.where(sides / pixel_size > 1 + _EQUAL, sides / pixel_size, 1)
    if curved and (stretch > 1).any():
        raise ValueError("a cylindrical detector needs voxels that are cubes; change the window")
    keys = ("DetectorRowCount", "DetectorColCount") if axes == 3 else ("DetectorCount",)
    made = VectorRadon(
        counts[::-1],
        (parts / stretch).reshape(len(parts), -1),
        det_count=[_entry(proj_geom, key) for key in keys],
        beam=beam,
        pixel_size=pixel_size,
        curved=curved,
        backend=backend,
    )
    operator: BaseOperator = made
    if (stretch > 1).any():
        lengths = _true_lengths(made.geometry, stretch)
        operator = made.followed_by(gain := _Gain(lengths), gain, inverse=_Gain(1 / lengths))
    return Swapped(operator) if axes == 3 else operator


def _entry(dictionary: Mapping[str, Any], key: str) -> Any:
    if key not in dictionary:
        raise ValueError(
            f"the geometry has no {key!r}; make it with astra.create_proj_geom or create_vol_geom"
        )
    return dictionary[key]


def _grid(vol_geom: Mapping[str, Any], names: str) -> tuple[list[int], np.ndarray, np.ndarray]:
    """Along those axes: the voxels, the window's middle, and a voxel's sides."""
    counts = [checks.whole(_COUNTS[name], _entry(vol_geom, _COUNTS[name])) for name in names]
    window = vol_geom.get("option", vol_geom.get("options", {}))
    low, high = (
        np.array(
            [
                float(window.get(f"Window{end}{n}", sign * c / 2))
                for n, c in zip(names, counts, strict=True)
            ]
        )
        for end, sign in (("Min", -1), ("Max", 1))
    )
    if not (np.isfinite(high - low) & (high > low)).all():
        raise ValueError(
            f"vol_geom's window runs from {low} to {high}; each maximum must be larger"
        )
    return counts, (low + high) / 2, (high - low) / counts


def _vectors(proj_geom: Mapping[str, Any], axes: int, beam: str) -> np.ndarray:
    """In ASTRA's axes, as `astra.geom_2vec` gives them."""
    if not proj_geom["type"].endswith("_vec"):
        return _of_circle(proj_geom, axes, beam)
    vectors, curved = np.asarray(_entry(proj_geom, "Vectors"), float), "cyl" in proj_geom["type"]
    if vectors.ndim != 2 or vectors.shape[1] != (width := axes * (axes + 1) + curved):
        raise ValueError(
            f"Vectors has shape {vectors.shape}, but a {proj_geom['type']!r} scan has a row of "
            f"{width} numbers for each view"
        )
    if curved:
        middle, by_row = vectors[:, 3:6] - vectors[:, :3], vectors[:, 9:12]
        radii = norm(np.cross(middle, by_row)) / norm(by_row)
        if len(views := np.flatnonzero(np.abs(vectors[:, 12] - radii) > _EQUAL * radii)):
            raise ValueError(
                f"in view {views[0]}, the detector's radius is {vectors[views[0], 12]:g}, but the "
                f"source is {radii[views[0]]:g} away; resample it to a cylinder about the source"
            )
    return vectors[:, : axes * (axes + 1)]


def _of_circle(proj_geom: Mapping[str, Any], axes: int, beam: str) -> np.ndarray:
    angles = np.asarray(_entry(proj_geom, "ProjectionAngles"), float).ravel()
    sin, cos, zero = np.sin(angles), np.cos(angles), np.zeros_like(angles)
    source, detector, tall = 1.0, 0.0, 0.0
    if beam == "cone":
        source, detector = (_entry(proj_geom, f"DistanceOrigin{e}") for e in ("Source", "Detector"))
    wide = _entry(proj_geom, "DetectorSpacingX" if axes == 3 else "DetectorWidth")
    if axes == 3:
        tall = _entry(proj_geom, "DetectorSpacingY")
    out, across = np.stack([sin, -cos, zero], 1), np.stack([cos, sin, zero], 1)
    parts = source * out, -detector * out, wide * across, np.stack([zero, zero, zero + tall], 1)
    return np.stack(parts, 1)[:, : axes + 1, :axes]


def _true_lengths(geometry: VectorGeometry, stretch: np.ndarray) -> np.ndarray:
    """Of each ray, over its length among voxels that were squeezed into cubes."""
    ways = np.moveaxis(geometry.rays(np.arange(geometry.pixels[0]))[1], 0, -1)[..., : len(stretch)]
    return (norm(ways * stretch) / norm(ways)).reshape(geometry.sinogram_size)


class _Gain(nn.Module):
    factors: Tensor

    def __init__(self, factors: np.ndarray) -> None:
        super().__init__()
        values = constant(factors, torch.device("cpu"), torch.float64)
        self.register_buffer("factors", values, persistent=False)

    def forward(self, sinogram: Tensor) -> Tensor:
        return sinogram * self.factors.to(sinogram.dtype).to(sinogram.device)
