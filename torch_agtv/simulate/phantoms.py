"""Phantoms made of ellipses, as float32 images that span 0 to 1."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from torch_agtv import checks
from torch_agtv.geometry import Size, as_shape

# Added value, the two half axes, the centre (x right, y up; the image spans ±1), and degrees.
_SHEPP_LOGAN = (
    (1.0, 0.69, 0.92, 0.0, 0.0, 0),
    (-0.8, 0.6624, 0.874, 0.0, -0.0184, 0),
    (-0.2, 0.11, 0.31, 0.22, 0.0, -18),
    (-0.2, 0.16, 0.41, -0.22, 0.0, 18),
    (0.1, 0.21, 0.25, 0.0, 0.35, 0),
    (0.1, 0.046, 0.046, 0.0, 0.1, 0),
    (0.1, 0.046, 0.046, 0.0, -0.1, 0),
    (0.1, 0.046, 0.023, -0.08, -0.605, 0),
    (0.1, 0.023, 0.023, 0.0, -0.606, 0),
    (0.1, 0.023, 0.046, 0.06, -0.605, 0),
)
_TORSO = (
    (0.4, 0.92, 0.66, 0.0, 0.0, 0),  # fat
    (0.1, 0.85, 0.59, 0.0, 0.0, 0),  # muscle
    (-0.4, 0.24, 0.38, -0.44, 0.0, -12),  # lungs
    (-0.4, 0.2, 0.36, 0.47, -0.02, 12),
    (0.12, 0.17, 0.21, 0.03, 0.17, 25),  # heart
    (0.2, 0.055, 0.055, 0.09, -0.16, 0),  # aorta
    (0.5, 0.1, 0.09, 0.0, -0.36, 0),  # vertebra
    (-0.3, 0.055, 0.045, 0.0, -0.36, 0),
    (0.5, 0.025, 0.055, 0.0, -0.515, 0),
    (0.45, 0.09, 0.03, 0.0, 0.51, 0),  # sternum
    (0.35, 0.04, 0.04, -0.47, 0.12, 0),  # nodules
    (0.3, 0.025, 0.025, 0.5, -0.15, 0),
    *(
        (0.45, 0.055, 0.022, 0.78 * math.cos(turn), 0.52 * math.sin(turn), math.degrees(turn) + 90)
        for turn in np.radians([0, 28, 58, 122, 152, 180, 208, 238, 302, 332])
    ),  # ribs
)


def draw(ellipses: Iterable[Sequence[float]], size: Size) -> Tensor:
    """Sample a sum of ellipses at the pixels' centres."""
    height, width = as_shape(size, 2)
    x, y = ((2 * np.arange(side) + 1) / side - 1 for side in (width, height))
    image = np.zeros((height, width))
    for value, a, b, x0, y0, degrees in ellipses:
        cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
        dx, dy = x - x0, -y[:, None] - y0
        image += value * (((dx * cos + dy * sin) / a) ** 2 + ((dy * cos - dx * sin) / b) ** 2 <= 1)
    return torch.from_numpy(image.clip(min=0)).float()


def shepp_logan(size: Size) -> Tensor:
    """The modified Shepp-Logan head.

    It is (H, W), or square for an int, with values from 0 to 1.

    Examples:
        >>> from torch_agtv import simulate
        >>> image = simulate.shepp_logan(64)
        >>> image.shape, float(image.max())
        (torch.Size([64, 64]), 1.0)
    """
    return draw(_SHEPP_LOGAN, size)


def torso(size: Size) -> Tensor:
    """A chest with lungs, heart, spine, ribs and two nodules.

    It is (H, W), or square for an int, with values from 0 to 1.

    Examples:
        >>> from torch_agtv import simulate
        >>> simulate.torso((48, 64)).shape
        torch.Size([48, 64])
    """
    return draw(_TORSO, size)


def random_ellipses(size: Size, count: int = 12, *, seed: int = 0) -> Tensor:
    """Overlapping ellipses, most of which add and some of which subtract.

    It is (H, W), or square for an int, with values from 0 to 1.

    Examples:
        >>> import torch
        >>> from torch_agtv import simulate
        >>> torch.stack([simulate.random_ellipses(32, seed=each) for each in range(4)]).shape
        torch.Size([4, 32, 32])
    """
    rng = np.random.default_rng(seed)
    ellipses = []
    for i in range(checks.whole("count", count)):
        a, b = rng.uniform(0.04, 0.45, 2)
        place = (0.95 - max(a, b)) * math.sqrt(rng.random()) * np.exp(2j * np.pi * rng.random())
        value = rng.uniform(0.1, 1) * (-0.5 if i % 4 == 3 else 1)
        ellipses.append((value, a, b, place.real, place.imag, rng.uniform(0, 180)))
    image = draw(ellipses, size)
    return image / image.max().clamp(min=1e-6)
