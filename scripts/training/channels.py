"""Objects with several channels: materials with energy curves, motion, stains and elements."""

import numpy as np
import torch
from torch.nn import functional

from scripts.training.data import add_noise, log_uniform
from scripts.training.images import field, random_image
from scripts.training.scans import Scans
from torch_agtv import ParallelBeam, simulate
from torch_agtv.geometry import stacked

SIZES = {48: 0.45, 64: 0.45, 96: 0.1}
VOLUMES, DEPTH = 0.25, 6  # their share, and their slices
SPOT_WEIGHT = 4  # in the loss, so that an event neither fades nor leaks
START = {
    "gamma": {"empty": 0.6},
    "lam": {"empty": 1.5},
    "own": {"one": 2.0, "empty": -3.0, "mixedness": -1.0},
    "lent": {"share": 2.0},
    "smoothing": {"one": -2.0, "empty": 4.0},
}
"""Weak components are smoothed more, and follow the strong ones' graph."""


def _spot(rng, side):
    places = torch.arange(side) / side - 0.5
    y, x = rng.uniform(-0.25, 0.25, 2)
    return (torch.hypot(places[:, None] - y, places - x) < rng.uniform(0.025, 0.08)).float()


def _deformed(images, flows):
    """(N, C, H, W) by (N, H, W, 2), in units of the side."""
    grid = functional.affine_grid(torch.eye(2, 3)[None], images[:1].shape, align_corners=False)
    return functional.grid_sample(images, grid + 2 * flows, "bicubic", align_corners=False).relu()


def _slices(rng, fine, size):
    """(channels, DEPTH, H, W): all channels change alike from slice to slice."""
    side, heights = fine.shape[-1], torch.arange(DEPTH).view(-1, 1, 1, 1) - DEPTH / 2
    flow = torch.stack([field(rng, side, side / rng.uniform(4, 16)) for _ in "xy"], 2)
    flows = heights * flow * log_uniform(rng, 0.1, 0.8) / size
    return _deformed(fine.expand(DEPTH, -1, -1, -1), flows).transpose(0, 1)


def energies(rng, sources, size, count):
    """Materials that differ in density or in place; the denser fall faster, and some have edges."""
    image, energy = random_image(rng, sources, size), torch.linspace(1, rng.uniform(1.3, 3), count)
    level, side = float(image[image > 0.05].quantile(rng.uniform(0.4, 0.95))), len(image)
    dense = ((image / level - 1) * log_uniform(rng, 3, 30)).sigmoid()
    agent = (4 * field(rng, side, log_uniform(rng, 2, 20)) - 5).sigmoid() * (rng.random() < 0.5)
    maps = [image * (1 - dense), image * dense, image * agent * rng.uniform(0, 1)]
    maps += [_spot(rng, side) * rng.uniform(0.3, 2) for _ in range(rng.integers(0, 4))]
    curves = [energy ** -rng.uniform(0, 0.7), energy ** -rng.uniform(0.5, 2.5)]
    for _ in maps[2:]:
        jump = 1 + rng.uniform(0, 3) * (torch.arange(count) >= rng.integers(count))
        curves.append(energy ** -rng.uniform(1, 3) * jump)
    return torch.einsum("mc,myx->cyx", torch.stack(curves), torch.stack(maps))


def frames(rng, sources, size, count):
    """A smooth deformation, of all or a part, that swings or drifts."""
    side = len(image := random_image(rng, sources, size))
    times = torch.linspace(0, 1, count)
    phases = [(times * rng.choice([2, 6.3]) + rng.uniform(0, 6.3)).sin() for _ in range(2)]
    flows = [[field(rng, side, side / rng.uniform(4, 12)) for _ in "xy"] for _ in phases]
    flows = torch.stack([torch.stack(each, 2) for each in flows]) * torch.tensor([1, 0.4]).view(
        2, 1, 1, 1
    )
    if rng.random() < 0.6:
        flows *= (3 * field(rng, side, side / 6)).sigmoid()[..., None]
    flows = torch.einsum("mc,myxd->cyxd", torch.stack(phases), flows) * log_uniform(rng, 0.15, 3)
    moved = _deformed(image.expand(count, 1, -1, -1), flows / size)[:, 0]
    if rng.random() < 0.3:  # a part that slides through the rest
        part, way = _spot(rng, side) * image.max() * rng.uniform(0.2, 0.8), rng.normal(0, 5, 2)
        moved += torch.stack([part.roll([int(v * t) for v in way], (0, 1)) for t in phases[0]])
    return moved


def stains(rng, sources, size, count):
    """Unlike images, which may share an outline and bleed into each other."""
    images = [random_image(rng, sources, size)[None, None] for _ in range(count + 1)]
    outline, *own = (functional.interpolate(each, 2 * size)[0, 0] for each in images)
    if rng.random() < 0.4:
        return torch.stack(own)
    own = torch.stack([each.lerp(torch.ones(()), rng.uniform(0, 0.7)) for each in own])
    powers = torch.tensor([log_uniform(rng, 0.4, 3) for _ in own]).view(-1, 1, 1)
    return own * (outline / outline.max()) ** powers


def elements(rng, sources, size, count):
    """Grains of a few compounds, each with some of the elements; the last channel sees them all."""
    side = len(image := random_image(rng, sources, size))
    grains = [field(rng, side, side / log_uniform(rng, 6, 25)) for _ in range(rng.integers(2, 7))]
    shares = (torch.stack(grains) * log_uniform(rng, 3, 30)).softmax(0) * image
    amounts = torch.tensor(rng.random((len(grains), count)) ** 3 + 0.02).float()
    amounts[:, -1] = amounts[:, :-1] @ torch.tensor(rng.uniform(0.2, 2, count - 1)).float()
    return torch.einsum("mc,myx->cyx", amounts, shares)


KINDS = {energies: 0.33, frames: 0.3, stains: 0.12, elements: 0.25}


def _angles(rng, size, count):
    """(channels, views), and whether they are interlaced."""
    is_interlaced, arc = rng.random() < 0.4, np.pi
    arc *= rng.uniform(0.6, 0.85) if rng.random() < 0.15 else 1
    share = log_uniform(rng, 0.6, 2) / count if is_interlaced else log_uniform(rng, 0.15, 1)
    views, turns = max(6, round(size * share)), rng.permutation(count) / count * is_interlaced
    return (np.arange(views) + turns[:, None]) * arc / views, is_interlaced


def _counted(rng, clean):
    """The last channel may be a clean guide."""
    gains = torch.ones(len(clean), *[1] * (clean.ndim - 1))
    gains[-1] = log_uniform(rng, 10, 3000) if rng.random() < 0.5 else 1
    gains *= log_uniform(rng, 0.3, 30) / float(clean[:-1].mean())
    return (torch.tensor(rng.poisson((clean.relu() * gains).numpy())) / gains).float()


def random_channels(rng, sources, kind=None):
    kind, is_volume = (
        kind or rng.choice(list(KINDS), p=list(KINDS.values())),
        rng.random() < VOLUMES,
    )
    size = 40 if is_volume else int(rng.choice(list(SIZES), p=list(SIZES.values())))
    count = round(log_uniform(rng, *((2, 5) if kind is stains else (3, 6 if is_volume else 12))))
    fine, weights = kind(rng, sources, size, count), torch.ones(size, size)
    if rng.random() < 0.5:  # an event, or a line, in one channel alone
        spot = _spot(rng, fine.shape[-1])
        fine[rng.integers(count)] += spot * fine.max() * rng.uniform(0.2, 0.8)
        weights += SPOT_WEIGHT * functional.adaptive_avg_pool2d(spot[None], size)[0]
    angles, is_interlaced = _angles(rng, size, count)
    scans = [ParallelBeam(size, each) for each in angles]
    clean, truths = [], []
    for scan, slices in zip(
        scans, _slices(rng, fine, size) if is_volume else fine[:, None], strict=True
    ):
        rows, truth = zip(*(simulate.project_finely(scan, each) for each in slices), strict=True)
        clean.append(torch.stack(rows, 1).squeeze(1))
        truths.append(torch.stack(truth).squeeze(0))
    clean, truths = torch.stack(clean), torch.stack(truths)
    noisy = add_noise(rng, clean.flatten(0, -2)).view_as(clean)
    noisy = _counted(rng, clean) if kind is elements else clean.lerp(noisy, 1 - is_interlaced / 2)
    term = "poisson" if kind is elements and rng.random() < 0.6 else "l2"
    scans = [stacked(each, DEPTH) for each in scans] if is_volume else scans
    geometry = scans if is_interlaced else scans[0]
    return Scans(geometry, noisy, truths, weights.expand_as(truths), True, term)
