"""Random volumes: bone and limbs from CT, and grains, foams, fibres and shells."""

import math
from pathlib import Path

import numpy as np
import tifffile
import torch
from torch.nn import functional

from scripts.training.data import log_uniform

LIMB_SPACING = 3.27 / 0.98


def read_volumes(data):
    """(volume, slice spacing in pixels) of those that are marked for training."""
    paths = [Path(data, "volumes/trabecular.tif"), *sorted(Path(data, "volumes").glob("limb_*"))]
    if not paths[0].exists():
        raise SystemExit(f"{paths[0]} is missing; see docs/reference/data.md")
    volumes = [torch.tensor(tifffile.imread(path).astype(np.float32)).relu() for path in paths]
    return [(each, LIMB_SPACING if i else 1.0) for i, each in enumerate(volumes)]


def _random(rng, *shape):
    return torch.tensor(rng.standard_normal(shape, np.float32))


def _turn(rng):
    return torch.linalg.qr(_random(rng, 3, 3))[0]


def _field(rng, points, length):
    """A smooth random field of about unit variance, which changes over this length."""
    waves = _random(rng, 3, 12) / length * _random(rng, 12).mul(0.4).exp()
    return (points @ waves + 9 * _random(rng, 12)).sin_().sum(-1) / math.sqrt(6)


def _cells(rng, points, length, axes=3):
    """Distances to the two nearest of some scattered seeds, and a number for the nearest."""
    table = torch.tensor(rng.random((4096, axes), np.float32))
    place = (points @ _turn(rng)[:, :axes] / length + 1000).flatten(0, -2)
    corner = (place - 0.5).floor()
    place, hashed = place - corner, torch.tensor([1, 67, 1031])[:axes]
    base, first, second = (corner.long() * hashed).sum(1), *torch.full((2, len(place)), 9.0)
    name = base
    for step in torch.cartesian_prod(*[torch.arange(2)] * axes):
        seed = (base + (step * hashed).sum()) % 4096
        square = (place - (step + 0.15) - 0.7 * table.index_select(0, seed)).square_().sum(1)
        second, name = second.minimum(first.maximum(square)), name.where(first < square, seed)
        first = first.minimum(square)
    numbers = torch.tensor(rng.random(4096, np.float32))[name]
    return (each.view(points.shape[:-1]) for each in (first.sqrt(), second.sqrt(), numbers))


def grains(rng, points):
    """Angular or round, of a few phases, in a matrix or in air."""
    volume = torch.full(points.shape[:-1], rng.choice([0, rng.uniform(0.2, 1)], p=[0.3, 0.7]))
    length, phases = (
        log_uniform(rng, 6, 30),
        torch.tensor(rng.uniform(0, 1.5, 4), dtype=torch.float32),
    )
    for _ in range(rng.integers(1, 3)):
        first, second, number = _cells(rng, points, length)
        inside = (
            second - first > rng.uniform(0.03, 0.3) if rng.random() < 0.5 else first < 0.5 * number
        )
        volume, length = phases[(number * 997).long() % 4].where(inside, volume), length / 2
    return volume


def foam(rng, points):
    """Closed cells, or the two sides of a random surface."""
    if rng.random() < 0.5:
        return (_field(rng, points, log_uniform(rng, 1.5, 7)) > rng.uniform(-1, 0.7)) + rng.uniform(
            0, 0.4
        )
    first, second, _ = _cells(rng, points, log_uniform(rng, 8, 30))
    return ((second - first < rng.uniform(0.08, 0.3)) | (first > rng.uniform(0.5, 0.9))).float()


def fibres(rng, points):
    """A bundle or two in any direction, solid or hollow."""
    volume = torch.full(points.shape[:-1], rng.uniform(0, 1))
    for _ in range(rng.integers(1, 3)):
        first, _, number = _cells(rng, points, log_uniform(rng, 6, 24), axes=2)
        reach = first / (0.25 + 0.25 * number)
        volume = volume.masked_fill(reach < 1, rng.uniform(0.1, 1.5))
        volume = volume.masked_fill(reach < rng.choice([0, 0.65]), rng.uniform(0, 1))
    return volume


def shells(rng, points):
    """Ellipsoids, some of them hollow."""
    volume, size = torch.zeros(points.shape[:-1]), points.shape[1] / 2
    for i in range(rng.integers(3, 14)):
        axes = size * log_uniform(rng, 0.05, 0.3 if i else 0.5) * _random(rng, 3).mul(0.3).exp()
        middle = _random(rng, 3) * torch.tensor([0.08, 0.18, 0.18]) * size
        reach = ((points - middle) @ (_turn(rng) / axes)).norm(dim=-1)
        inner = 1 - log_uniform(rng, 1, 5) / axes.mean() if rng.random() < 0.5 else 0
        volume += rng.uniform(-0.4, 1) * ((reach < 1) & (reach >= inner))
    return volume.relu()


def _blurred(volume, width):
    taps = (-(torch.arange(-4, 5) / width).square() / 2).softmax(0)
    for axis in range(3):
        places = (torch.arange(volume.shape[axis])[:, None] + torch.arange(-4, 5)).clamp(
            0, volume.shape[axis] - 1
        )
        matrix = torch.zeros(len(places), len(places)).scatter_add_(
            1, places, taps.expand(places.shape)
        )
        volume = (volume.movedim(axis, -1) @ matrix.T).movedim(-1, axis)
    return volume


def phantom(rng, points):
    """Bent, textured and blurred by chance, as real objects and their images are."""
    bent = points
    if rng.random() < 0.6:
        length = log_uniform(rng, 5, 25)
        bent = points + _field(rng, points, length)[..., None] * _random(rng, 3) * length / 8
    volume = rng.choice([grains, foam, fibres, shells])(rng, bent).float()
    if rng.random() < 0.7:
        texture = _blurred(_random(rng, *volume.shape), log_uniform(rng, 0.8, 3))
        texture = texture / texture.std() + _field(rng, points, log_uniform(rng, 3, 20))
        volume = volume * (log_uniform(rng, 0.01, 0.15) * texture).exp()
    return _blurred(volume, log_uniform(rng, 0.6, 2.2)) if rng.random() < 0.8 else volume


def specimen(rng, volumes, points):
    """Part of a real volume at a random scale, often turned out of its slices' plane."""
    volume, spacing = volumes[0 if rng.random() < 0.4 else rng.integers(1, len(volumes))]
    sides = torch.tensor(volume.shape) * torch.tensor([spacing, 1, 1])
    whole = float(sides[1:].max()) / (points.shape[1] / 2)
    zoom = log_uniform(rng, 1, 4) if spacing == 1 else whole * rng.uniform(0.7, 1.3)
    middle = _random(rng, 3).clamp(-2, 2) * torch.tensor([0.2, 0.05, 0.05]) * sides
    turned = points @ _turn(rng) if spacing == 1 or rng.random() < 0.25 else points
    grid = ((turned * zoom + middle) / (sides / 2)).flip(-1)
    part = functional.grid_sample(volume[None, None], grid[None], "bilinear", "reflection", False)[
        0, 0
    ]
    if spacing > 1 and rng.random() < 0.4:  # a soft-tissue window
        part = (part - rng.uniform(300, 800)).clamp(0, rng.uniform(600, 1500))
    return part / part.mean().clamp(min=10)


def random_volume(rng, volumes, size, depth):
    """(volume on a grid twice as fine, the slices' spacing in pixels)."""
    spacing = rng.choice([1, log_uniform(rng, 0.3, 1), log_uniform(rng, 1, 8)], p=[0.66, 0.1, 0.24])
    axes = [(torch.arange(2 * n) + 0.5 - n) / 2 for n in (depth, size, size)]
    points = torch.stack(torch.meshgrid(axes[0] * spacing, *axes[1:], indexing="ij"), -1)
    volume = specimen(rng, volumes, points) if rng.random() < 0.4 else phantom(rng, points)
    if rng.random() < 0.08:  # slices in no order
        volume = torch.cat(
            [
                pair.rot90(int(rng.integers(4)), (1, 2)).roll(int(rng.integers(size)), 1)
                for pair in volume.split(2)
            ]
        )
    outline = (points[..., 1:] / torch.tensor(rng.uniform(0.7, 1, 2)).float()).norm(dim=-1)
    if rng.random() < 0.4:
        outline = outline * (1 + 0.08 * _field(rng, points, size / 6))
    volume = volume * (outline < size / 2)
    return (volume, spacing) if volume.mean() > 0.01 else random_volume(rng, volumes, size, depth)
