"""Random objects to train on: CT, phantoms and textures, with or without very dense parts."""

import math

import numpy as np
import torch
from torch.nn import functional

from scripts.training.data import log_uniform
from scripts.training.volumes import phantom, specimen
from torch_agtv import simulate
from torch_agtv.simulate.phantoms import draw


def blurred(image, width):
    reach = math.ceil(3 * width)
    taps = (-(torch.arange(-reach, reach + 1) / width).square() / 2).softmax(0).view(1, 1, 1, -1)
    padded = functional.pad(image[None, None], [reach] * 4, mode="replicate")
    return functional.conv2d(functional.conv2d(padded, taps), taps.mT)[0, 0]


def field(rng, side, length, power=None):
    """Gaussian, of unit variance: smooth below `length`, or a power law; often stretched."""
    down, across = np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side)
    turn, stretch = rng.uniform(0, np.pi), log_uniform(rng, 1, 4) if rng.random() < 0.3 else 1
    along = (down * math.cos(turn) + across * math.sin(turn)) * stretch
    radius = 2 * np.pi * length * np.hypot(along, across * math.cos(turn) - down * math.sin(turn))
    gain = np.exp(-(radius**2) / 2) if power is None else (1 + radius**2) ** (-power / 2)
    values = np.fft.irfft2(np.fft.rfft2(rng.standard_normal((side, side))) * gain, (side, side))
    return torch.tensor((values - values.mean()) / (values.std() + 1e-9)).float()


def cut_out(rng, image):
    """A disc, an ellipse, a rough blob or a square of it."""
    side = len(image)
    x = (2 * torch.arange(side) + 1.0) / side - 1
    a, b = [rng.uniform(0.85, 0.99)] * 2 if rng.random() < 0.5 else rng.uniform(0.5, 0.99, 2)
    reach, kind = torch.hypot(x / a, x[:, None] / b), rng.random()
    if kind < 0.25:
        reach = reach * (1.1 + 0.1 * field(rng, side, side / 12))
    return image if kind > 0.9 else image * (reach < 1)


def chest(rng, sources, side):
    """A turned, mirrored and shifted slice: whole, or a round part at a finer scale."""
    image = sources.slices[rng.integers(len(sources.slices))][None, None]
    part = rng.random() < (0.7 if side < 400 else 0.2)
    zoom = min(1.0, side / 512 * log_uniform(rng, 0.6, 1.3)) if part else rng.uniform(0.95, 1.15)
    scaled = min(512, round(side / zoom))
    image = functional.interpolate(image, (scaled, scaled), mode="bilinear", antialias=True)
    turn = rng.uniform(0, 2 * math.pi) if rng.random() < 0.5 else rng.normal(0, 0.1)
    cos, sin, mirror = zoom * math.cos(turn), zoom * math.sin(turn), rng.choice([-1, 1])
    shift = rng.uniform(-1, 1, 2) * (max(0.75 - zoom, 0.1) if part else 0.05)
    matrix = torch.tensor([[[mirror * cos, -sin, shift[0]], [mirror * sin, cos, shift[1]]]]).float()
    grid = functional.affine_grid(matrix, [1, 1, side, side], align_corners=False)
    image = functional.grid_sample(image, grid, "bicubic", align_corners=False)[0, 0].relu()
    image = cut_out(rng, image) if part else image
    return image ** log_uniform(rng, 0.8, 1.4) if rng.random() < 0.3 else image


def _plane(side, depth):
    axes = [(torch.arange(n) + 0.5 - n / 2) / 2 for n in (depth, side, side)]
    return torch.stack(torch.meshgrid(*axes, indexing="ij"), -1)


def bone_or_limb(rng, sources, side):
    return cut_out(rng, specimen(rng, sources.volumes, _plane(side, 2)).mean(0))


def material(rng, sources, side):
    """A section of grains, foam, fibres or shells."""
    return cut_out(rng, phantom(rng, _plane(side, 2)).mean(0))


def dead_leaves(rng, sources, side):
    """Discs and boxes of all sizes that hide each other; flat, shaded or textured."""
    image, least = np.full((side, side), rng.random()), log_uniform(rng, 2, 10)
    phases, shading = rng.uniform(0, 1.5, rng.choice([2, 3, 5, 100])), rng.choice([0, 0.2])
    count = min(400, round(log_uniform(rng, 0.03, 0.4) * (side / least) ** 2))
    for radius in np.minimum(least / np.sqrt(rng.random(count)), side / 3):
        (row, column), turn = rng.uniform(0, side, 2), rng.uniform(0, np.pi)
        box = tuple(
            slice(max(0, int(c - 1.5 * radius)), int(c + 1.5 * radius)) for c in (row, column)
        )
        y, x = ((np.arange(side)[s] - c) / radius for s, c in zip(box, (row, column), strict=True))
        u = x * math.cos(turn) + y[:, None] * math.sin(turn)
        v = (y[:, None] * math.cos(turn) - x * math.sin(turn)) * log_uniform(rng, 1, 3)
        inside = np.hypot(u, v) if rng.random() < 0.7 else np.maximum(abs(u), abs(v))
        image[box] = np.where(inside < 1, rng.choice(phases) * (1 + shading * u), image[box])
    return cut_out(rng, _weathered(rng, torch.tensor(image).float(), 0.6))


def texture(rng, sources, side):
    """A random field, as it is or squeezed toward two phases."""
    smooth = rng.random() < 0.5
    length = log_uniform(rng, 1.5, 8) if smooth else log_uniform(rng, 3, 40)
    values = field(rng, side, length, None if smooth else rng.uniform(1.2, 2.5))
    image = ((values + rng.normal(0, 0.6)) * log_uniform(rng, 0.5, 8)).sigmoid()
    return cut_out(rng, _weathered(rng, image + rng.choice([0, rng.uniform(0, 1)]), 0.8))


def ellipses(rng, sources, side):
    """A few; or many that are signed and clipped, and may reach the border."""
    if rng.random() < 0.3:
        seed = rng.integers(10**6, 10**9)
        return _weathered(rng, simulate.random_ellipses(side, rng.integers(4, 30), seed=seed), 0.2)
    scale, spread, lowest = log_uniform(rng, 0.1, 0.3), rng.uniform(0.4, 0.9), rng.uniform(-1, -0.3)
    parts = [
        (
            rng.uniform(lowest, 1),
            *(0.01 + rng.exponential(scale, 2)),
            *rng.uniform(-spread, spread, 2),
            rng.uniform(0, 180),
        )
        for _ in range(rng.integers(15, 70))
    ]
    return _weathered(rng, draw(parts, side), 0.1)


def body(rng, sources, side):
    """An ellipse with holes and inserts, often in a shell."""
    a, b = rng.uniform(0.45, 0.93) + rng.uniform(-0.15, 0.05, 2)
    tilt, shell = rng.uniform(0, 180), rng.choice([0, rng.uniform(0.5, 6)], p=[0.3, 0.7])
    inner = 1 - rng.uniform(0.02, 0.1)
    parts = [(1 + shell, a, b, 0, 0, tilt), (-shell, a * inner, b * inner, 0, 0, tilt)]
    for _ in range(rng.integers(2, 14)):
        axes, place = rng.uniform(0.04, 0.35, 2), rng.uniform(-0.5, 0.5, 2)
        value = rng.choice([-1, rng.uniform(-0.6, 1)])
        parts.append((value, *axes * min(a, b), *place * min(a, b), rng.uniform(0, 180)))
    return _weathered(rng, draw(parts, side), 0.2)


def _weathered(rng, image, chance):
    """Textured and blurred, as real objects and their images are."""
    if rng.random() < chance:
        grain = field(rng, len(image), log_uniform(rng, 2, 20), rng.uniform(1, 2))
        image = image * (log_uniform(rng, 0.02, 0.25) * grain).exp()
    return blurred(image, log_uniform(rng, 0.6, 2.5)) if rng.random() < chance else image


KINDS = {
    chest: 0.24,
    bone_or_limb: 0.16,
    material: 0.14,
    dead_leaves: 0.1,
    texture: 0.1,
    ellipses: 0.16,
    body: 0.1,
}


def random_image(rng, sources, size, kind=None):
    """On a grid twice as fine, but for some phantoms, whose edges then fall between pixels."""
    kind = kind or rng.choice(list(KINDS), p=list(KINDS.values()))
    sharp = rng.random() < {body: 0.5, ellipses: 0.15}.get(kind, 0)
    image = kind(rng, sources, size * (1 if sharp else 2))
    if image.mean() < 0.02 * image.max() + 1e-3:
        return random_image(rng, sources, size, kind)
    return image * (image.sum() / image.square().sum())
