"""Random scans of CT slices and phantoms, over many sizes, geometries and noise levels."""

import math
from pathlib import Path

import numpy as np
import pydicom
import torch
from torch.nn import functional

from torch_agtv import FanBeam, ParallelBeam, simulate
from torch_agtv.simulate.phantoms import draw

HELD_OUT = ("A062055", "A072894")
"""Subjects that no constant and no weight has seen."""

SIZES = {32: 0.05, 48: 0.1, 64: 0.25, 96: 0.22, 128: 0.23, 176: 0.05, 256: 0.1}
LARGE_SIZES = {48: 0.05, 64: 0.1, 96: 0.1, 128: 0.25, 176: 0.1, 256: 0.4}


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
        raise SystemExit(f"no DICOM slices in {Path(data, 'clinical_ct')}; see docs/data.md")
    return slices


def log_uniform(rng, low, high):
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def random_geometry(rng, sizes):
    size = int(rng.choice(list(sizes), p=list(sizes.values())))
    views = max(10, round(size * log_uniform(rng, 0.1, 0.75 if size > 128 else 2.0)))
    arc = rng.uniform(0.45, 0.88) if rng.random() < 0.24 else 1.0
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


def anatomy(rng, slices, size):
    """A turned, mirrored and shifted slice: whole, or a round part at a finer scale."""
    image = slices[rng.integers(len(slices))][None, None]
    part = size < 200 and rng.random() < 0.55
    zoom = min(1.0, size / 256 * log_uniform(rng, 0.6, 1.3)) if part else rng.uniform(0.95, 1.15)
    side = min(512, round(2 * size / zoom))
    image = functional.interpolate(image, (side, side), mode="bilinear", antialias=True)
    turn = rng.uniform(0, 2 * math.pi) if rng.random() < 0.5 else rng.normal(0, 0.1)
    cos, sin, mirror = zoom * math.cos(turn), zoom * math.sin(turn), rng.choice([-1, 1])
    shift = rng.uniform(-1, 1, 2) * (max(0.75 - zoom, 0.1) if part else 0.05)
    matrix = torch.tensor([[[mirror * cos, -sin, shift[0]], [mirror * sin, cos, shift[1]]]]).float()
    grid = functional.affine_grid(matrix, [1, 1, 2 * size, 2 * size], align_corners=False)
    image = functional.grid_sample(image, grid, "bicubic", align_corners=False)[0, 0].relu()
    if part:
        outline = (1, *rng.uniform(0.7, 0.99, 2), 0, 0, rng.uniform(0, 180))
        image = image * draw([outline], 2 * size)
    return image ** log_uniform(rng, 0.8, 1.4) if rng.random() < 0.3 else image


def phantom(rng, size):
    """Ellipses; or a body with a shell and holes; sometimes blurred, as real objects are."""
    if rng.random() < 0.5:
        image = simulate.random_ellipses(size, rng.integers(4, 30), seed=rng.integers(10**6, 10**9))
    else:
        a, b = rng.uniform(0.3, 0.93) + rng.uniform(-0.1, 0.05, 2)
        tilt, shell = rng.uniform(0, 180), rng.choice([0, rng.uniform(0.5, 5)], p=[0.3, 0.7])
        inner = 1 - rng.uniform(0.02, 0.1)
        parts = [(1 + shell, a, b, 0, 0, tilt), (-shell, a * inner, b * inner, 0, 0, tilt)]
        for _ in range(rng.integers(2, 14)):
            axes, place = rng.uniform(0.04, 0.3, 2), rng.uniform(-0.5, 0.5, 2)
            value = rng.choice([-1, rng.uniform(-0.6, 1)])
            parts.append((value, *axes * min(a, b), *place * min(a, b), rng.uniform(0, 180)))
        image = draw(parts, size)
    for _ in range(rng.integers(1, 6) if rng.random() < 0.2 else 0):
        image = functional.avg_pool2d(image[None], 3, 1, 1)[0]
    return image


def add_noise(rng, clean):
    level = log_uniform(rng, 0.004, 0.22 * min(1, 120 / clean.shape[1]))
    seed, kind = rng.integers(2**31), rng.random()
    if kind < 0.05:
        return clean
    if kind < 0.55:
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


def random_scan(rng, slices, geometry, phantoms=1.0):
    """(sinogram, truth). Most are projected on a grid twice as fine; some phantoms are not.

    `phantoms` scales their share.
    """
    size = geometry.image_size[0]
    if rng.random() > phantoms * (0.3 if size > 128 else 0.45 if size > 64 else 0.7):
        fine = anatomy(rng, slices, size)
    else:
        fine = phantom(rng, size * (1 if rng.random() < 0.4 else 2))
    if fine.max() < 0.1:
        return random_scan(rng, slices, geometry, phantoms)
    clean, truth = simulate.project_finely(geometry, fine)
    noisy = add_noise(rng, clean)
    return add_flaws(rng, clean, noisy) if rng.random() < 0.15 else noisy, truth
