"""Operations on whole views, (..., rows, bins)."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torch_agtv.graph.patches import mirrored
from torch_agtv.operators.fbp import fft_length

_MARGIN = 12  # pixels, within which the filters here have died away


def blurred(values: Tensor, widths: Sequence[float]) -> Tensor:
    """By Gaussians of these standard deviations along the last axes."""
    for axis, width in enumerate(widths, -len(widths)):
        if width > 0 and values.numel():
            places = torch.arange(values.shape[axis]).to(values)
            kernel = ((places[:, None] - places) / width).square_().mul_(-0.5)
            kernel = kernel.clamp_(min=-20).exp_().sub_(math.exp(-20)).relu_()  # no denormals
            kernel /= kernel.sum(1, keepdim=True)
            if axis == -1:
                values = values @ kernel.T
            else:
                flat = values.reshape(-1, len(kernel), values.shape[axis + 1 :].numel())
                values = (kernel @ flat).view(values.shape)
    return values


def high_passed(images: Tensor, seen: Tensor, width: float) -> Tensor:
    """Less their local means over the pixels that are `seen`, and zero elsewhere."""
    means = blurred(images * seen, (width, width)) / (blurred(seen, (width, width)) + 1e-6)
    return (images - means) * seen


def binned(images: Tensor, factor: int) -> Tensor:
    rows = min(factor, images.shape[-2])
    flat = images.reshape(-1, 1, *images.shape[-2:])
    small = functional.avg_pool2d(flat, (rows, factor))
    return small.view(*images.shape[:-2], *small.shape[-2:])


def frequencies(size: Sequence[int]) -> tuple[Tensor, Tensor]:
    """Those along the rows and along the bins that `filtered` wants a response for."""
    rows, bins = (fft_length(side + 2 * _MARGIN) for side in size)
    return torch.fft.fftfreq(rows)[:, None], torch.fft.rfftfreq(bins)


def filtered(images: Tensor, response: Tensor, margin: int = 0) -> Tensor:
    """The result keeps `margin` pixels of the mirror images beyond each border."""
    rows, bins = images.shape[-2:]
    size = [fft_length(side + 2 * _MARGIN) for side in (rows, bins)]
    spectrum = torch.fft.rfft2(mirrored(images, _MARGIN), size) * response
    first = _MARGIN - margin
    return torch.fft.irfft2(spectrum, size)[
        ..., first : _MARGIN + rows + margin, first : _MARGIN + bins + margin
    ]


def rotation(degrees: float) -> np.ndarray:
    """The matrix on (bin, row) that sets upright an axis this far anticlockwise from the rows'."""
    cos, sin = np.round([f(math.radians(degrees)) for f in (math.cos, math.sin)], 15)
    return np.array([[cos, sin], [-sin, cos]])


def axis_of(transforms: np.ndarray) -> float:
    """The mean direction of the stored views' axes, in degrees."""
    return math.degrees(math.atan2(transforms[:, 0, 1].sum(), transforms[:, 0, 0].sum()))


def upright_size(size: tuple[int, ...], axis: float) -> tuple[int, ...]:
    """Views that are turned by nearer a quarter than a half turn swap their sides."""
    return size[::-1] if abs(math.sin(math.radians(axis))) > 0.5**0.5 else size


def _sources(
    transforms: np.ndarray, stored: Sequence[int], size: Sequence[int], rows: slice = slice(None)
) -> Tensor:
    """Where each pixel of the aligned views lies in the stored ones: (views, rows, bins, 2)."""
    back = np.linalg.inv(transforms[:, :, :2])
    origin = (np.array(stored[::-1]) - 1) / 2 - (back @ transforms[:, :, 2:])[..., 0]
    y, x = (np.arange(side) - (side - 1) / 2 for side in size)
    along = torch.from_numpy(back[:, None, :, 0] * x[:, None] + origin[:, None]).float()
    down = torch.from_numpy(back[:, None, :, 1] * y[rows, None]).float()
    return along[:, None] + down[:, :, None]


def inside(
    transforms: np.ndarray, stored: Sequence[int], size: Sequence[int], rows: slice = slice(None)
) -> Tensor:
    """One where a pixel of `moved` comes from within the stored view, and zero elsewhere."""
    x, y = _sources(transforms, stored, size, rows).unbind(-1)
    return ((x > -0.5) & (x < stored[1] - 0.5) & (y > -0.5) & (y < stored[0] - 0.5)).float()


def moved(
    images: Tensor, transforms: np.ndarray, size: Sequence[int], smooth: bool = False
) -> Tensor:
    """Views under IMOD's transforms, (views, 2, 3)."""
    return sampled(images, _sources(transforms, images.shape[1:], size), smooth)


def sampled(images: Tensor, places: Tensor, smooth: bool = False) -> Tensor:
    """Views at `places`, (views, rows, bins, 2), which are each a bin and a row, by cubic splines.

    Splines keep the noise nearly white, which parameter selection relies on. Images that are
    `smooth` already are spared the cost. Pixels from outside repeat the border's.
    """
    if not smooth:
        rows, bins = (2 + torch.cos(2 * math.pi * each) for each in frequencies(images.shape[1:]))
        places = places.clamp(min=-0.5).minimum(torch.tensor(images.shape[:0:-1]) - 0.5) + 3
        images = filtered(images, 9 / (rows * bins), 3)
    scale = 2 / (torch.tensor(images.shape[:0:-1]) - 1).clamp(min=1)

    def at(places: Tensor) -> Tensor:
        grid = places * scale - 1
        return functional.grid_sample(images[:, None], grid, "bilinear", "border", True)[:, 0]

    if smooth:
        return at(places)
    # A cubic B-spline's four weights along an axis are those of two linear interpolations.
    whole, part = places.floor(), places.frac()
    second, fourth = (3 * part**3 - 6 * part**2 + 4) / 6, part**3 / 6
    near = (1 - part) ** 3 / 6 + second
    pairs = (near, whole - 1 + second / near), (1 - near, whole + 1 + fourth / (1 - near))
    terms = [
        u[..., 0] * v[..., 1] * at(torch.stack([x[..., 0], y[..., 1]], -1))
        for u, x in pairs
        for v, y in pairs
    ]
    return sum(terms[1:], terms[0])
