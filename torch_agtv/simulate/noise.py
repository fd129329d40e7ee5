"""Noise for (..., views, bins) sinograms. A seed fixes it; the global random state is not used."""

import numpy as np
import torch
from torch import Tensor

from torch_agtv import checks


def _clean(sinogram: Tensor) -> np.ndarray:
    checks.all_finite("sinogram", checks.real_tensor("sinogram", sinogram))
    return sinogram.detach().cpu().double().numpy()


def _like(values: np.ndarray, sinogram: Tensor) -> Tensor:
    return torch.from_numpy(values).to(checks.real_tensor("sinogram", sinogram))


def _total(values: np.ndarray) -> np.ndarray:
    return values.sum((-2, -1), keepdims=True) + 1e-300


def gaussian_noise(sinogram: Tensor, level: float, *, seed: int = 0) -> Tensor:
    """Add white noise with ‖noise‖ = `level` ‖sinogram‖, for each sample.

    The sinogram is (..., views, bins), and keeps its shape and its unit.

    Examples:
        >>> import torch
        >>> from torch_agtv import metrics, simulate
        >>> clean = torch.ones(20, 32)
        >>> round(float(metrics.relative_error(simulate.gaussian_noise(clean, 0.05), clean)), 3)
        0.05
    """
    clean, level = _clean(sinogram), checks.positive("level", level, or_zero=True)
    noise = np.random.default_rng(seed).standard_normal(clean.shape)
    return _like(clean + level * noise * np.sqrt(_total(clean**2) / _total(noise**2)), sinogram)


def poisson_noise(sinogram: Tensor, level: float, *, seed: int = 0) -> Tensor:
    """Draw counts in proportion to the sinogram, as many as make ‖noise‖ ≈ `level` ‖sinogram‖.

    The sinogram is (..., views, bins), and keeps its shape and its unit.

    Examples:
        >>> import torch
        >>> from torch_agtv import metrics, simulate
        >>> clean = torch.ones(200, 32)
        >>> round(float(metrics.relative_error(simulate.poisson_noise(clean, 0.1), clean)), 2)
        0.1
    """
    clean, level = _clean(sinogram), checks.positive("level", level, or_zero=True)
    if clean.min(initial=0) < -1e-5 * clean.max(initial=0):
        raise ValueError("Poisson noise needs a non-negative sinogram; use gaussian_noise")
    if level == 0:
        return _like(clean.copy(), sinogram)
    clean = clean.clip(min=0)
    rate = _total(clean) / (level**2 * _total(clean**2))
    return _like(np.random.default_rng(seed).poisson(rate * clean) / rate, sinogram)


def photon_noise(sinogram: Tensor, photons: float, *, seed: int = 0) -> Tensor:
    """Send `photons` along each ray, count those that arrive, and take the logarithm again.

    The sinogram is (..., views, bins) of attenuation integrals, which have no unit.

    Examples:
        >>> import torch
        >>> from torch_agtv import simulate
        >>> round(float(simulate.photon_noise(torch.zeros(200, 32), 10_000).std()), 3)
        0.01
    """
    expected = checks.positive("photons", photons) * np.exp(-_clean(sinogram))
    counts = np.random.default_rng(seed).poisson(expected)
    return _like(-np.log(np.maximum(counts, 1) / photons), sinogram)
