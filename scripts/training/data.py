"""The real data that training reads, and random geometries, noise and flaws."""

import math
from pathlib import Path

import numpy as np
import pydicom
import torch

from torch_agtv import FanBeam, ParallelBeam, simulate

HELD_OUT = ("A062055", "A072894")
"""Subjects that no constant and no weight has seen."""


def read_slices(data, held_out):
    """Attenuation relative to water, by file name, with metal clipped at 1500 HU."""
    slices = {}
    for path in sorted(Path(data, "clinical_ct").glob("*.dcm")):
        if path.name.startswith(HELD_OUT) == held_out:
            dicom = pydicom.dcmread(path)
            hounsfield = dicom.pixel_array * float(dicom.RescaleSlope) + float(
                dicom.RescaleIntercept
            )
            slices[path.stem] = torch.tensor(hounsfield.clip(-1000, 1500) / 1000 + 1).float()
    if not slices:
        raise SystemExit(
            f"no DICOM slices in {Path(data, 'clinical_ct')}; see docs/reference/data.md"
        )
    return slices


def log_uniform(rng, low, high):
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def random_geometry(rng, sizes, wedges=0.22, largest_wedge=170, fewest=0.1):
    """Limited arcs get smaller images, since they take several times the iterations.

    `wedges` is their share, and `fewest` the least number of views for each pixel of the side.
    """
    arc = 1.0
    if rng.random() < wedges:
        arc = rng.uniform(0.15, 0.5) if rng.random() < 0.18 else rng.uniform(0.5, 0.88)
    odds = np.array(
        [p * min(1, largest_wedge * arc**1.5 / n) ** (3 * (arc < 1)) for n, p in sizes.items()]
    )
    size = int(rng.choice(list(sizes), p=odds / odds.sum()))
    most = 0.75 if size > 128 or rng.random() < 0.6 else 3.0
    views = max(10, round(size * log_uniform(rng, fewest, most)))
    start = (
        rng.choice([0, -arc / 2], p=[0.3, 0.7]) * math.pi
        if rng.random() < 0.5
        else rng.uniform(0, math.pi)
    )
    angles = start + np.arange(views) * arc * math.pi / views
    if rng.random() < 0.88:
        return ParallelBeam(size, angles, det_offset=rng.uniform(-0.5, 0.5) * (rng.random() < 0.5))
    distance = size * rng.uniform(1.5, 5)
    angles = angles * (2 if arc == 1 else 1)
    return FanBeam(size, angles, source_distance=distance, det_distance=distance / 2)


def add_noise(rng, clean):
    level = log_uniform(rng, 0.004, 0.22 * min(1, 120 / clean.shape[1]))
    seed, kind = rng.integers(2**31), rng.random()
    if kind < 0.05:
        return clean
    if kind < 0.55 or clean.min() < -1e-3:
        return simulate.gaussian_noise(clean, level, seed=seed)
    if kind < 0.7:
        return simulate.poisson_noise(clean, level, seed=seed)
    depth = rng.uniform(1, 7) / clean.max()
    photons = float((depth * clean).exp().sum() / (level**2 * (depth * clean).square().sum()))
    return simulate.photon_noise(depth * clean, max(photons, 2000), seed=seed) / depth


def add_flaws(rng, clean, noisy):
    """What real scanners add: blurred noise, stripes, flicker and views that are a little off."""
    noise, (views, bins) = noisy - clean, clean.shape
    share = rng.uniform(0, 0.5)
    noise = noise + share * (noise.roll(1, 1) + noise.roll(-1, 1))
    gains, shifts, stripes = (
        torch.tensor(rng.normal(size=s)).float() for s in ((views, 1), (views, 1), bins)
    )
    moved = clean + log_uniform(rng, 0.05, 0.8) * shifts * torch.gradient(clean, dim=1)[0]
    stripes = stripes * noise.std() * rng.uniform(0, 0.3)
    return moved * (1 + log_uniform(rng, 0.002, 0.02) * gains) + noise + stripes
