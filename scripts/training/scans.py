"""Batches of random scans, each a function of its random generator alone."""

from typing import NamedTuple

import numpy as np
import torch
from torch.nn import functional

from scripts.training.data import add_flaws, add_noise, log_uniform, random_geometry, read_slices
from scripts.training.images import blurred, random_image
from scripts.training.volumes import random_volume, read_volumes
from torch_agtv import FanBeam, ParallelBeam3D, simulate
from torch_agtv.geometry import FanStack

SIZES = {32: 0.02, 48: 0.06, 64: 0.24, 96: 0.27, 128: 0.29, 176: 0.05, 256: 0.07}
DENSE_SIZES = {64: 0.4, 96: 0.35, 128: 0.25}
VOLUME_SIZES = {48: 0.3, 64: 0.5, 96: 0.2}
VOLUMES, DENSE, SIGNED, FLAWED = 0.2, 0.12, 0.04, 0.18  # shares of the batches
BATCH_PIXELS = 16_000


class Sources:
    def __init__(self, data):
        self.slices = list(read_slices(data, held_out=False).values())
        self.volumes = read_volumes(data)


class Scans(NamedTuple):
    geometry: object
    sinograms: torch.Tensor
    truths: torch.Tensor
    background: torch.Tensor  # one away from the dense parts
    nonnegative: bool
    data_term: str = "l2"


def dense_parts(rng, shape):
    """A pin or two, beads, or a shell; in a volume, pins run through every slice."""
    side, kind = shape[-1], rng.choice(["pin", "beads", "shell"], p=[0.55, 0.25, 0.2])
    axes = torch.meshgrid(*(torch.arange(n) - n / 2 for n in shape), indexing="ij")
    if kind == "shell":
        reach = torch.hypot(axes[-1], axes[-2] * rng.uniform(1, 1.3)) / side - rng.uniform(
            0.3, 0.45
        )
        return (reach.abs() < rng.uniform(0.006, 0.02)) * log_uniform(rng, 5, 60)
    parts = torch.zeros(shape, dtype=torch.bool)
    for _ in range(rng.integers(1, 3) if kind == "pin" else rng.integers(3, 15)):
        radius = side * (
            log_uniform(rng, 0.025, 0.1) if kind == "pin" else rng.uniform(0.01, 0.025)
        )
        pairs = list(zip(axes, shape, strict=True))[-2 if kind == "pin" else 0 :]
        parts |= sum((axis - n * rng.uniform(-0.25, 0.25)) ** 2 for axis, n in pairs) < radius**2
    return parts * log_uniform(rng, 5, 1000 if rng.random() < 0.3 else 250)


def scan_of(rng, geometry, fine, dense, flawed=FLAWED):
    """The noisy sinogram, the truth, and a mask that is one away from the dense parts."""
    parts = dense_parts(rng, fine.shape) if dense else torch.zeros_like(fine)
    clean, truth = simulate.project_finely(geometry, fine.where(parts == 0, parts))
    noisy = add_noise(rng, clean.flatten(0, -2)).view_as(clean)
    if dense:  # or the noise would hide all the rest
        noisy = clean.lerp(noisy, 0.3)
    elif rng.random() < flawed * (1.3 if fine.ndim == 3 else 1):
        seed = rng.integers(2**31)  # a view flickers and moves as a whole
        pairs = (each.view(len(each), -1, each.shape[-1]).unbind(1) for each in (clean, noisy))
        rows = [add_flaws(np.random.default_rng(seed), *row) for row in zip(*pairs, strict=True)]
        noisy = torch.stack(rows, 1).view_as(clean)
    pool = functional.max_pool2d if fine.ndim == 2 else functional.max_pool3d
    near = (
        pool(pool(parts[None], fine.shape[-1] // truth.shape[-1]), 5, 1, 2)[0]
        if dense
        else 0 * truth
    )
    return noisy, truth, (near == 0).float()


def volume_geometry(rng, plane, depth, spacing):
    """Half of the geometries know their slices' spacing."""
    shape = (depth, *plane.image_size)
    options = {
        "det_offset": plane.det_offset,
        "slice_spacing": spacing if rng.random() < 0.5 else 1,
    }
    if isinstance(plane, FanBeam):
        fan = {"source_distance": plane.source_distance, "det_distance": plane.det_distance}
        return FanStack(shape, plane.angles, **options, **fan)
    return ParallelBeam3D(shape, plane.angles, det_count=shape[-1] + 2, **options)


def _volume(rng, sources):
    plane = random_geometry(rng, VOLUME_SIZES)
    size = plane.image_size[0]
    depth = int(rng.integers(5, 8 if size > 64 else 11))
    fine, spacing = random_volume(rng, sources.volumes, size, depth)
    return volume_geometry(rng, plane, depth, spacing), fine * (fine.sum() / fine.square().sum())


def limited(geometry):
    return float(np.ptp(np.asarray(geometry.angles))) < 0.89 * np.pi


def random_scans(rng, sources):
    volume, dense, signed = rng.random(3) < (VOLUMES, DENSE, SIGNED)
    if volume:
        dense = dense and rng.random() < 0.4
        geometry, *objects = _volume(rng, sources)
    else:
        geometry = random_geometry(rng, DENSE_SIZES if dense else SIZES)
        size = geometry.image_size[0]
        count = 1 if dense or limited(geometry) else min(max(round(BATCH_PIXELS / size**2), 1), 4)
        objects = [random_image(rng, sources, size) for _ in range(count)]
    if signed := bool(signed and not volume):
        objects = [each - blurred(each, len(each) / 12) for each in objects]
    scans = [scan_of(rng, geometry, fine, dense) for fine in objects]
    return Scans(geometry, *map(torch.stack, zip(*scans, strict=True)), not signed)
