"""How the vectors enter the autograd rule.

Their values travel in the recipe, behind a header that describes the map. Their gradients travel by
`ray_lines`, through the map from an image to its rays' six slopes.
"""

from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor


def header(recipe: Tensor) -> Tensor:
    """Whether the slopes are wanted, the length of a plain recipe, and that recipe."""
    with torch.inference_mode(False):
        return torch.from_numpy(np.array([0, len(recipe), *recipe.numpy()], np.float64))


def with_vectors(header: Tensor, vectors: Tensor) -> Tensor:
    return torch.cat([header, vectors.detach().cpu().double().flatten()])


def for_slopes(recipe: Tensor) -> Tensor:
    return torch.cat([torch.ones_like(recipe[:1]), recipe[1:]])


def unpacked(recipe: bytes) -> tuple[bytes, np.ndarray, bool]:
    """The plain recipe, the vectors, and whether the slopes are wanted."""
    values = np.frombuffer(recipe)
    plain, vectors = np.split(values[2:], [int(values[1])])
    return plain.astype(np.uint8).tobytes(), vectors, bool(values[0])


def size_of(sinogram_size: Sequence[int]) -> tuple[int, ...]:
    return 6 * sinogram_size[0], *sinogram_size[1:]


def _heights(rows: int, like: Tensor) -> Tensor:
    return torch.arange(rows, device=like.device, dtype=like.dtype) - (rows - 1) / 2


def _by_row(values: Tensor, axes: int) -> Tensor:
    return values if axes == 3 else values.unsqueeze(-2)


def to_lines(slopes: Tensor, seed: Tensor, axes: int) -> Tensor:
    """The gradient of the lines, (..., views, 6, bins + 1), for a seed on the sinogram."""
    seed, found = _by_row(seed, axes), []
    heights = _heights(seed.shape[-2], seed)
    for slope in _by_row(slopes, axes).chunk(6, -3):  # one by one, to spare the memory
        each = slope * seed
        found.append(torch.cat([each.sum(-2), (each.sum(-1) * heights).sum(-1, True)], -1))
    return torch.stack(found, -2)


def to_rays(tangent: Tensor, sinogram_size: Sequence[int]) -> Tensor:
    """The transpose: a change of the lines, as (..., 6, *sinogram_size)."""
    tangent, is_flat = tangent.transpose(-3, -2).unsqueeze(-2), len(sinogram_size) == 2
    by_bin, by_row = tangent.split([sinogram_size[-1], 1], -1)
    if is_flat:
        return by_bin.squeeze(-2)
    return by_bin + by_row * _heights(sinogram_size[1], tangent).unsqueeze(1)


class Final(torch.autograd.Function):
    """Zeros that refuse to be differentiated: the interpolant's curvature is all in its kinks."""

    generate_vmap_rule = True

    @staticmethod
    def forward(lines: Tensor) -> Tensor:
        return torch.zeros_like(lines)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        """Nothing needs keeping."""

    @staticmethod
    def backward(ctx: Any, *_: Any) -> NoReturn:
        raise RuntimeError(
            "a projection has no second derivative for its vectors; detach their gradient, or use "
            "a Gauss-Newton step, which needs only first derivatives"
        )

    jvp = backward
