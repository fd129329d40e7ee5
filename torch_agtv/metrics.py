"""Scores and curves of (..., H, W) images; each sample gets its own."""

import torch
from torch import Tensor
from torch.nn import functional

from torch_agtv import checks

__all__ = [
    "fourier_ring_correlation",
    "fourier_shell_correlation",
    "intensity_profile",
    "psnr",
    "radial_power_spectrum",
    "relative_error",
    "ssim",
]


def _working(name: str, image: Tensor) -> Tensor:
    image = checks.real_tensor(name, image)
    return image.to(checks.working_dtype(image.dtype))


def _pair(image: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
    image, truth = _working("image", image), _working("truth", truth)
    size = (truth.shape[-2], truth.shape[-1])
    checks.trailing_shape("image", image, size, f"the other image is {size[0]} x {size[1]}")
    image, truth = torch.broadcast_tensors(image, truth.to(image))
    return image, truth


def _range(truth: Tensor, data_range: float | None) -> Tensor:
    if data_range is not None:
        return truth.new_full(truth.shape[:-2], checks.positive("data_range", data_range))
    spread = truth.amax((-2, -1)) - truth.amin((-2, -1))
    if (spread == 0).any():
        raise ValueError("truth is constant, so it has no range; pass data_range")
    return spread


def relative_error(image: Tensor, truth: Tensor) -> Tensor:
    """‖image - truth‖ / ‖truth‖.

    (..., H, W) to (...), as a ratio.

    Examples:
        >>> import torch
        >>> from torch_agtv import metrics
        >>> metrics.relative_error(torch.full((8, 8), 1.5), torch.ones(8, 8))
        tensor(0.5000)
    """
    image, truth = _pair(image, truth)
    if not truth.flatten(-2).any(-1).all():
        raise ValueError("truth is all zero, so no error is relative to it; use psnr")
    return torch.linalg.matrix_norm(image - truth) / torch.linalg.matrix_norm(truth)


def psnr(image: Tensor, truth: Tensor, data_range: float | None = None) -> Tensor:
    """The peak signal-to-noise ratio: (..., H, W) to (...), in dB.

    `data_range` is in the images' unit, and by default that of `truth`.

    Examples:
        >>> import torch
        >>> from torch_agtv import metrics
        >>> truth = torch.eye(8)
        >>> round(float(metrics.psnr(truth + 0.1, truth)), 1)
        20.0
    """
    image, truth = _pair(image, truth)
    return (
        10 * (_range(truth, data_range).square() / (image - truth).square().mean((-2, -1))).log10()
    )


def ssim(image: Tensor, truth: Tensor, data_range: float | None = None) -> Tensor:
    """Mean structural similarity over 7 x 7 windows, with sample covariances.

    (..., H, W) to (...), where 1 is a perfect match. `data_range` is as for `psnr`.

    Examples:
        >>> from torch_agtv import metrics, simulate
        >>> truth = simulate.torso(32)
        >>> round(float(metrics.ssim(truth, truth)), 3)
        1.0
    """
    image, truth = _pair(image, truth)
    if min(truth.shape[-2:]) < 7:
        raise ValueError(f"ssim needs images of at least 7 x 7, but got {tuple(truth.shape[-2:])}")
    scale = _range(truth, data_range)[..., None, None]
    x, y = ((each / scale).reshape(-1, 1, *truth.shape[-2:]) for each in (image, truth))
    mx, my, xx, yy, xy = (functional.avg_pool2d(v, 7, 1) for v in (x, y, x * x, y * y, x * y))
    spread, shared = (xx + yy - mx**2 - my**2) * 49 / 48, (xy - mx * my) * 49 / 48
    luminance = (2 * mx * my + 0.01**2) / (mx**2 + my**2 + 0.01**2)
    local = luminance * (2 * shared + 0.03**2) / (spread + 0.03**2)
    return local.mean((1, 2, 3)).view(truth.shape[:-2])


def intensity_profile(
    image: Tensor, start: tuple[float, float] | None = None, end: tuple[float, float] | None = None
) -> Tensor:
    """Values a pixel apart from `start` to `end`, each (row, column); by default the middle row.

    (..., H, W) to (..., points), in the image's unit.

    Examples:
        >>> import torch
        >>> from torch_agtv import metrics
        >>> metrics.intensity_profile(torch.arange(9.0).view(3, 3), (0, 1), (2, 1))
        tensor([1., 4., 7.])
    """
    image = _working("image", image)
    height, width = image.shape[-2:]
    ends = image.new_tensor([start or (height // 2, 0), end or (height // 2, width - 1)])
    last = image.new_tensor([height - 1, width - 1])
    if (ends < 0).any() or (ends > last).any():
        raise ValueError(f"the line {ends.tolist()} leaves the {height} x {width} image")
    count = round(float((ends[1] - ends[0]).norm())) + 1
    points = ends[0].lerp(ends[1], torch.linspace(0, 1, count).to(image).unsqueeze(1))
    grid = (2 * points / last.clamp(min=1) - 1).flip(1).view(1, 1, -1, 2)
    values = functional.grid_sample(image.reshape(1, -1, height, width), grid, align_corners=True)
    return values.view(*image.shape[:-2], count)


def _ring_means(values: Tensor, axes: int = 2) -> tuple[Tensor, Tensor]:
    size = values.shape[-axes:]
    side = min([each for each in size if each > 1] or [1]) if axes == 3 else min(size)
    squares = torch.meshgrid(
        *(torch.fft.fftfreq(n, device=values.device) ** 2 for n in size), indexing="ij"
    )
    ring = (sum(squares[1:], squares[0]).sqrt() * side).round().long().flatten()
    totals = values.new_zeros(*values.shape[:-axes], side + 1)
    totals, count = totals.index_add(-1, ring, values.flatten(-axes)), side // 2 + 1
    frequency = torch.arange(count, device=values.device, dtype=values.dtype) / side
    return frequency, totals[..., :count] / ring.bincount()[:count]


def radial_power_spectrum(image: Tensor) -> tuple[Tensor, Tensor]:
    """(cycles per pixel, mean power on that ring); white noise gives its variance.

    From (..., H, W), they are (rings,) and (..., rings). Power is in the image's unit, squared.

    Examples:
        >>> import torch
        >>> from torch_agtv import metrics
        >>> frequencies, power = metrics.radial_power_spectrum(2 * torch.randn(256, 256))
        >>> round(float(power[10:].mean()))
        4
    """
    return _ring_means(torch.fft.fft2(_working("image", image), norm="ortho").abs().square())


def fourier_ring_correlation(image: Tensor, other: Tensor) -> tuple[Tensor, Tensor]:
    """(cycles per pixel, correlation on that ring); zero where either image has no power.

    From two (..., H, W), they are (rings,) and (..., rings).

    Examples:
        >>> import torch
        >>> from torch_agtv import metrics
        >>> image = torch.randn(32, 32)
        >>> frequencies, correlation = metrics.fourier_ring_correlation(image, 2 * image)
        >>> float(frequencies[-1]), round(float(correlation[-1]), 3)
        (0.5, 1.0)
    """
    return _correlation(*_pair(image, other), 2)


def fourier_shell_correlation(volume: Tensor, other: Tensor) -> tuple[Tensor, Tensor]:
    """(cycles per voxel, correlation on that shell) of two (..., D, H, W) volumes.

    They are (shells,) and (..., shells).

    Examples:
        >>> import torch
        >>> from torch_agtv import metrics
        >>> volume = torch.randn(16, 16, 16)
        >>> frequencies, correlation = metrics.fourier_shell_correlation(volume, -volume)
        >>> round(float(correlation[-1]), 3)
        -1.0
    """
    return _correlation(*_pair(checks.real_tensor("volume", volume, 3), other), 3)


def _correlation(image: Tensor, other: Tensor, axes: int) -> tuple[Tensor, Tensor]:
    a, b = (
        torch.fft.fftn(each, dim=tuple(range(-axes, 0)), norm="ortho") for each in (image, other)
    )
    frequency, (cross, first, second) = _ring_means(
        torch.stack([(a * b.conj()).real, a.abs().square(), b.abs().square()]), axes
    )
    return frequency, cross / (first.sqrt() * second.sqrt()).clamp(min=1e-30)
