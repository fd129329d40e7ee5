"""Filtered backprojection as a linear map."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torch_agtv import kernels
from torch_agtv.geometry import FanBeam, Geometry
from torch_agtv.kernels.cache import cached
from torch_agtv.kernels.constants import constant, constants
from torch_agtv.kernels.plain.projection import by_slice
from torch_agtv.kernels.workspace import in_pieces
from torch_agtv.operators.coverage import ray_shares
from torch_agtv.operators.linear import LinearMap

WINDOWS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "ramp": np.ones_like,
    "shepp-logan": np.sinc,
    "cosine": lambda frequency: np.cos(np.pi * frequency),
    "hamming": lambda frequency: 0.54 + 0.46 * np.cos(2 * np.pi * frequency),
    "hann": lambda frequency: 0.5 + 0.5 * np.cos(2 * np.pi * frequency),
}
LEAST_2D_LENGTH = 72
"""Along the bins, of a filter of whole views: see `convolve` for why it is above 64."""
_WIDEST_FAN = 0.9  # of a half turn, at which a cylinder's filter has a pole


def fft_length(least: int) -> int:
    """An even length of at least `least` that has only small factors."""
    return min(odd * 2 ** max(1, math.ceil(math.log2(least / odd))) for odd in (1, 3, 5, 9, 15))


def ramp_response(length: int, step: float = 0.0) -> np.ndarray:
    """|f| from the band-limited impulse response, which gets the mean right; sampling does not.

    `step` is a bin's angle on a cylindrical detector.
    """
    lag = np.minimum(np.arange(length), length - np.arange(length))
    impulse = np.where(lag % 2, -1 / (np.pi * np.maximum(lag, 1)) ** 2, 0)
    impulse[0] = 1 / 4
    impulse /= np.sinc(np.minimum(lag * step / np.pi, _WIDEST_FAN)) ** 2
    return np.fft.rfft(impulse).real


def windowed_ramp(window: str, cutoff: float, length: int) -> np.ndarray:
    frequency = np.fft.rfftfreq(length) / cutoff
    return ramp_response(length) * WINDOWS[window](frequency) * (frequency <= 0.5)


def with_tails(geometry: Geometry) -> tuple[Geometry, int, int]:
    """With the bins that the image's corners need, how many come first, and the filter's length."""
    reach = min(geometry.shadow(), 4 * geometry.det_count)
    before = max(0, math.ceil(reach - geometry.center))
    after = max(0, math.ceil(geometry.center + reach + 1 - geometry.det_count))
    length = fft_length(2 * (geometry.det_count + max(before, after)))
    return geometry.padded(before, after), before, length


def convolve(rows: Tensor, response: Tensor, length: int) -> Tensor:
    """Filter the last dimension, zero-padded to `length`."""
    if length <= 64 and rows.is_cpu:  # MKL's short real transforms round by the thread count
        response = torch.cat([response, response[..., 1:-1].flip(-1).conj()], -1)
        spectrum = torch.fft.fft(torch.complex(rows, torch.zeros_like(rows)), length)
        return torch.fft.ifft(spectrum * response).real.contiguous()
    return torch.fft.irfft(torch.fft.rfft(rows, length) * response, length)


def convolve_views(views: Tensor, response: Tensor) -> Tensor:
    """Filter the last two dimensions by a response of (row frequencies or 1, frequencies)."""
    (rows, bins), size = views.shape[-2:], (response.shape[-2], 2 * response.shape[-1] - 2)
    if size[0] == 1:
        return convolve(views, response, size[1]).narrow(-1, 0, bins)
    filtered = torch.fft.irfft2(torch.fft.rfft2(views, size) * response, size)
    return filtered.narrow(-2, 0, rows).narrow(-1, 0, bins)


def windowed(rows: Tensor, window: str) -> Tensor:
    """Smooth the last dimension as that window of FBP does."""
    if window == "ramp":
        return rows
    length = fft_length(rows.shape[-1] + 8)
    response = constant(WINDOWS[window](np.fft.rfftfreq(length)), rows.device, rows.dtype)
    return convolve(rows, response, length).narrow(-1, 0, rows.shape[-1])


@cached(16)
def _tables(
    geometry: Geometry,
    window: str,
    cutoff: float,
    length: int,
    device: torch.device,
    dtype: torch.dtype,
) -> list[Tensor]:
    weights = ray_shares(geometry) * geometry.magnification / geometry.det_spacing
    if isinstance(geometry, FanBeam):
        weights = weights * geometry.span / np.hypot(geometry.span, geometry.bin_positions())
    response = windowed_ramp(window, cutoff, length)
    return constants(device, dtype, weights, response)


class FilteredBackprojection(LinearMap):
    """Sinogram to image; `cutoff` crops the filter to that share of the Nyquist frequency.

    A filtered view has tails beyond the detector. They are kept, since the image's corners need
    them to come out as zero.
    """

    def __init__(self, geometry: Geometry, backend: str, window: str, cutoff: float = 1.0) -> None:
        super().__init__(geometry, backend, window, cutoff)
        self.domain, self.range = geometry.sinogram_size, geometry.image_size
        self.geometry = geometry = geometry.plane
        self.backend, self.window, self.cutoff = backend, window, cutoff
        self.wide, self.before, self.length = with_tails(geometry)

    def compute(self, batch: Tensor, transpose: bool) -> Tensor:
        return by_slice(lambda slices: self._slices(slices, transpose), batch, not transpose)

    def _slices(self, batch: Tensor, transpose: bool) -> Tensor:
        weights, response = _tables(
            self.geometry, self.window, self.cutoff, self.length, batch.device, batch.dtype
        )
        backprojector = kernels.kernel(
            "voxel_project" if transpose else "voxel_backproject", self.backend, batch.device
        )
        if transpose:
            filtered = convolve(backprojector(self.wide, batch, 2), response, self.length)
            return filtered.narrow(2, self.before, self.geometry.det_count) * weights

        def of_views(views: Tensor, weights: Tensor) -> Tensor:
            padded = torch.nn.functional.pad(views * weights, (self.before, 0))
            return convolve(padded, response, self.length).narrow(2, 0, self.wide.det_count)

        filtered = in_pieces(of_views, 1, batch, weights, growth=len(batch))
        return backprojector(self.wide, filtered, 2)
