"""Checks the types and the shapes of what describes a scan by vectors."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_agtv import checks
from torch_agtv.geometry import faults
from torch_agtv.geometry.arguments import Size, as_pair, as_shape
from torch_agtv.geometry.vectors import VectorGeometry


def kind_of(
    image_size: Size,
    vectors: Tensor,
    det_count: Size,
    beam: str,
    pixel_size: float = 1.0,
    curved: bool = False,
) -> VectorGeometry:
    """The geometry of `VectorRadon`'s arguments, as yet without the vectors' values."""
    size = as_shape(image_size, None if np.ndim(image_size) else 2 + (vectors.shape[-1] != 6))
    checks.one_of("beam", beam, ("cone", "parallel"))
    if curved and beam == "parallel":
        raise ValueError("a curved detector is a cylinder about a source; pass beam='cone'")
    pixel_size = checks.positive("pixel_size", pixel_size)
    kind = VectorGeometry(size, _detector(det_count, size), beam, pixel_size, bool(curved))
    check_shape(vectors, kind)
    return kind


def as_vectors(vectors: Any) -> Tensor:
    if not isinstance(vectors, Tensor):
        try:
            with torch.inference_mode(False):
                vectors = torch.from_numpy(np.array(vectors, np.float64))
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


def check_shape(vectors: Tensor, kind: VectorGeometry) -> None:
    axes, shape = len(kind.image_size), tuple(vectors.shape)
    if shape[-1:] != (width := 6 * (axes - 1),):
        cure = "; pass vectors.mT" if shape[-2:-1] == (width,) else ""
        cure = "; pass vectors.flatten(-2)" if shape[-2:] == (axes + 1, axes) else cure
        raise ValueError(
            f"vectors has shape {shape}, but for an image of {checks.by(kind.image_size)} each "
            f"view needs {faults.width_of(axes)}{cure}"
        )
