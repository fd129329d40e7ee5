"""Random scans with a missing cone, for the columns of the rule that only those reach."""

import numpy as np
import torch
from torch.nn import functional

from scripts.training.data import add_noise, log_uniform
from scripts.training.scans import Scans
from scripts.training.volumes import phantom, specimen
from torch_agtv import VectorRadon, trajectories

COLUMNS = ["cone", "early_cone", "cone_noise", "narrow_cone"]
SIDES = {28: 0.4, 32: 0.35, 40: 0.25}
EMBEDDED, PLATES, CONE_BEAMS = 0.4, 0.4, 0.35  # shares of the scans


def _sample(rng, sources, size):
    """A plate or a lens on a grid twice as fine, perhaps as faint detail in a uniform matrix."""
    axes = [(torch.arange(2 * n) + 0.5 - n) / 2 for n in size]
    points = torch.stack(torch.meshgrid(*axes, indexing="ij"), -1)
    is_real = rng.random() < 0.5
    volume = specimen(rng, sources.volumes, points) if is_real else phantom(rng, points)
    if rng.random() < EMBEDDED:
        volume = volume + log_uniform(rng, 0.5, 6) * volume.mean()
    half_axes = np.array(size) / 2 * [rng.uniform(0.25, 0.75), *rng.uniform(0.8, 0.97, 2)]
    reach = points / torch.tensor(half_axes).float()
    if rng.random() < PLATES:
        volume = volume * (reach[..., 0].abs() < 0.8) * (reach[..., 1:].norm(dim=-1) < 1)
    else:
        volume = volume * (reach.norm(dim=-1) < 1)
    if volume.mean() < 1e-3:
        return _sample(rng, sources, size)
    return volume * (volume.sum() / volume.square().sum())


def random_cones(rng, sources):
    side = int(rng.choice(list(SIDES), p=list(SIDES.values())))
    size, detector = (int(side * rng.uniform(0.6, 1)), side, side), (side + 2, side + 4)
    beam, distances = "parallel", {}
    if rng.random() < CONE_BEAMS:
        beam, distances = "cone", {"source_distance": side * rng.uniform(2, 5)}
    views, tilt = round(side * log_uniform(rng, 0.5, 2.5)), np.radians(rng.uniform(4, 80))
    vectors, fine = (
        trajectories.laminography(views, tilt=tilt, **distances),
        _sample(rng, sources, size),
    )
    finer = vectors * torch.tensor([1.0] * 6 + [0.5] * 6)
    scanner = VectorRadon(
        fine.shape, finer, det_count=np.multiply(detector, 2), beam=beam, pixel_size=0.5
    )
    clean, truth = functional.avg_pool2d(scanner(fine), 2), functional.avg_pool3d(fine[None], 2)
    noisy = clean.lerp(add_noise(rng, clean.flatten(0, 1)).view_as(clean), 0.6)
    geometry = VectorRadon(size, vectors, det_count=detector, beam=beam).geometry
    return Scans(geometry, noisy[None], truth, torch.ones_like(truth), True)
