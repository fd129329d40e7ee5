"""The scans that the corrector learns from: every kind, and larger than the constants' can be."""

from functools import partial

import numpy as np
import skimage.data
import torch
from torch.nn import functional

from scripts.training import images
from scripts.training.channels import random_channels
from scripts.training.cones import random_cones
from scripts.training.data import log_uniform, random_geometry
from scripts.training.scans import Scans, scan_of, volume_geometry
from scripts.training.volumes import random_volume

SIZES = {
    32: 0.02,
    48: 0.04,
    64: 0.12,
    96: 0.2,
    128: 0.34,
    176: 0.12,
    256: 0.14,
    400: 0.015,
    640: 0.005,
}
VOLUME_SIZES = {40: 0.15, 56: 0.3, 72: 0.35, 96: 0.2}
DENSE, SIGNED, MAGNIFIED, CLOUDS = 0.07, 0.04, 0.05, 0.25  # shares of their kind
FLAWED = 0.1
BATCH_PIXELS = 20_000
PHOTOGRAPHS = [
    *("astronaut", "brick", "camera", "cell", "chelsea", "coffee", "coins", "grass", "gravel"),
    *("immunohistochemistry", "retina", "rocket"),
]


def photograph(rng, sources, side):
    """A part of one of scikit-image's free pictures, in some mixture of its colours."""
    picture = torch.tensor(getattr(skimage.data, rng.choice(PHOTOGRAPHS))()).float() / 255
    if picture.ndim == 3:
        picture = picture @ torch.tensor(rng.dirichlet([1, 1, 1])).float()
    length = round(log_uniform(rng, min(side * 0.7, *picture.shape), min(picture.shape)))
    top, left = (rng.integers(each - length + 1) for each in picture.shape)
    part = picture[None, None, top : top + length, left : left + length]
    part = functional.interpolate(part, (side, side), mode="bicubic", antialias=True)[0, 0]
    part = part.max() - part if rng.random() < 0.3 else part
    return images.cut_out(rng, (part - rng.uniform(0, 0.8) * part.mean()).relu())


IMAGES = {
    images.chest: 0.29,
    images.bone_or_limb: 0.12,
    images.material: 0.12,
    images.dead_leaves: 0.06,
    images.texture: 0.07,
    images.ellipses: 0.17,
    images.body: 0.06,
    photograph: 0.11,
}


def _image(rng, sources, size, kinds, magnified):
    kind = rng.choice(list(kinds), p=list(kinds.values()))
    if size < 96 or rng.random() > magnified * size / 128:
        return images.random_image(rng, sources, size, kind)
    small = images.random_image(rng, sources, round(size / rng.uniform(2, 5)), kind)
    return functional.interpolate(small[None, None], 2 * size, mode="bicubic")[0, 0].relu()


def _cloud(rng, shape):
    """A random field of unit variance, whose spectrum is flat, then falls by a power, then ends."""
    axes = [
        torch.fft.fftfreq(shape[0] + 8),
        torch.fft.fftfreq(shape[1]),
        torch.fft.rfftfreq(shape[2]),
    ]
    stretch = np.linalg.qr(rng.normal(size=(3, 3)))[0] * np.exp(rng.normal(0, 0.4, 3))
    waves = torch.stack(torch.meshgrid(*axes, indexing="ij"), -1) * 2 * np.pi
    squares = (waves @ torch.tensor(stretch).float()).square().sum(-1)
    gain = (1 + squares * log_uniform(rng, 2, 20) ** 2) ** -rng.uniform(0.6, 1.5)
    gain = gain * (-squares * log_uniform(rng, 0.5, 2.5) ** 2 / 2).exp()
    white = torch.tensor(rng.standard_normal((shape[0] + 8, *shape[1:]), np.float32))
    field = torch.fft.irfftn(torch.fft.rfftn(white) * gain, white.shape)[: shape[0]]
    return (field - field.mean()) / field.std()


def _clouded(rng, volume):
    """With pores and inclusions of all sizes, or with a texture in its matter."""
    for _ in range(rng.integers(1, 3)):
        edges = (_cloud(rng, volume.shape) - rng.uniform(0, 2)) * log_uniform(rng, 1, 10)
        volume = volume * (1 + rng.choice([-1, rng.uniform(-1, 1.5)]) * edges.sigmoid())
    return volume * (log_uniform(rng, 0.02, 0.25) * _cloud(rng, volume.shape)).exp()


def volumes(rng, sources):
    plane = random_geometry(rng, VOLUME_SIZES, wedges=0.28)
    size, depth = plane.image_size[0], int(rng.integers(6, 11))
    fine, spacing = random_volume(rng, sources.volumes, size, depth)
    if rng.random() < CLOUDS:
        fine = _clouded(rng, fine.lerp((fine > 0) * fine.max(), rng.choice([0, 0.7, 1.0])))
    geometry = volume_geometry(rng, plane, depth, spacing)
    fine = fine * (fine.sum() / fine.square().sum())
    scan = scan_of(rng, geometry, fine, rng.random() < DENSE / 2, FLAWED)
    return Scans(geometry, *(each[None] for each in scan), True)


def slices(
    rng,
    sources,
    sizes=None,
    kinds=IMAGES,
    dense=DENSE,
    magnified=MAGNIFIED,
    wedges=0.28,
    fewest=0.06,
):
    dense, signed = rng.random(2) < (dense, SIGNED)
    geometry = random_geometry(rng, sizes or SIZES, wedges, largest_wedge=450, fewest=fewest)
    size = geometry.image_size[0]
    count = np.clip(BATCH_PIXELS // size**2, 1, 4)
    objects = [_image(rng, sources, size, kinds, magnified) for _ in range(count)]
    if signed:
        objects = [each - images.blurred(each, len(each) / 12) for each in objects]
    scans = [scan_of(rng, geometry, fine, dense, FLAWED) for fine in objects]
    return Scans(geometry, *map(torch.stack, zip(*scans, strict=True)), not signed)


KINDS = {slices: 0.65, volumes: 0.28, random_cones: 0.02, random_channels: 0.05}

_MIDDLING, _LARGE = {96: 0.3, 128: 0.45, 176: 0.25}, {256: 0.7, 400: 0.24, 640: 0.06}
_DRAWN = {images.ellipses: 0.75, images.body: 0.25}
_ANY = IMAGES | {images.chest: 0.09, images.body: 0.26}
SCARCE = {
    partial(slices, sizes=_MIDDLING, kinds=_DRAWN, dense=0, magnified=0, wedges=0.1): 0.32,
    partial(slices, sizes={128: 0.3, 176: 0.3, 256: 0.4}, kinds={images.chest: 1}, dense=0): 0.24,
    partial(slices, sizes=_MIDDLING, kinds=_ANY, dense=1, wedges=0.15, fewest=0.1): 0.16,
    partial(slices, sizes=_LARGE, dense=0, magnified=1, wedges=0.05, fewest=0.03): 0.07,
    slices: 0.08,
    volumes: 0.08,
    random_channels: 0.05,
}
"""The second round's: more of what `KINDS` has too little of, for a network to beat the default."""
