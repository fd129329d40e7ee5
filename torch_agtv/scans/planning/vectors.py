"""Gives a scan the vectors of a file, with the beam and the angles that follow from them."""

import dataclasses
from pathlib import Path

import numpy as np

from torch_agtv.geometry import VectorGeometry, faults
from torch_agtv.geometry.orbit import orbit_of
from torch_agtv.geometry.vectors import norm
from torch_agtv.scans.reading.vector_files import load_vectors
from torch_agtv.scans.scan import Scan
from torch_agtv.scans.settings import Settings


def with_vectors(scan: Scan, settings: Settings) -> tuple[Scan, Settings]:
    assert settings.vectors is not None
    vectors, (_, rows, bins) = load_vectors(path := Path(settings.vectors), scan), scan.stack.shape
    axes = 2 + (vectors.shape[1] == 12)
    beam = {"fan": "cone"}.get(settings.beam or "", settings.beam) or _beam(vectors, axes, bins)
    if rows > 1 and (settings.beam == "fan" or (axes == 2 and beam == "cone")):
        raise ValueError(
            f"a fan has one row, but the scan has {rows}; pass --beam cone, and give each view "
            f"{faults.width_of(3)}"
        )
    geometry = VectorGeometry((bins,) * axes, (rows, bins)[3 - axes :], beam, 1.0, False).at(
        vectors
    )
    try:
        faults.check_rays(geometry)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    orbit, parts = orbit_of(geometry), geometry.parts.swapaxes(0, 1).copy()
    if axes == 2:  # rows are as tall as bins are wide
        parts[:, 3, 2] = np.median(norm(parts[:, 2]))
    scan = dataclasses.replace(
        scan,
        vectors=parts.reshape(-1, 12),
        angles=np.array(orbit.plane.angles),
        angles_from=f"the nearest circle to {path.name}",
    )
    return scan, dataclasses.replace(settings, beam=beam)


def _beam(vectors: np.ndarray, axes: int, bins: int) -> str:
    """A direction has length one, and a source lies outside the field."""
    first, centre, by_bin = (vectors[:, axes * i : axes * (i + 1)] for i in range(3))
    with np.errstate(all="ignore"):
        is_unit = np.nanmedian(np.abs(norm(first) - 1)) < 1e-3
        is_outside = np.nanmedian(norm(centre - first) / norm(by_bin)) > bins / 2
    if is_unit == is_outside:
        raise ValueError(
            "the vectors could begin with a source or with a direction; pass --beam cone or "
            "--beam parallel"
        )
    return "parallel" if is_unit else "cone"
