"""Analytic views of ellipsoids through a flawed scanner, with no code of the package."""

import numpy as np
import torch

from tests.cones import vector_rays

# The value, the half axes and the middle, as (x, y, z) in widths of the field.
BODY = [
    (1.0, (0.40, 0.31, 0.2), (0.01, 0, 0)),
    (-0.6, (0.1, 0.08, 0.08), (-0.16, -0.08, 0.04)),
    (1.0, (0.07, 0.07, 0.07), (0.18, 0.08, -0.05)),
    (0.7, (0.05, 0.1, 0.08), (0, 0.15, 0.02)),
    (-0.8, (0.04, 0.04, 0.05), (0.1, -0.17, 0)),
]


def vectors(degrees, source=None, bins=0.0, rows=0.0, roll=0.0, lift=0.0, yaw=0.0):
    """The axis lands `bins` and the origin `rows` further on; the source is `lift` higher."""
    t, (roll, yaw) = np.radians(degrees), np.radians([roll, yaw])
    out, across = (
        np.stack([a, b, 0 * t], 1)
        for a, b in np.array([[np.sin(t), np.cos(t)], [np.cos(t), -np.sin(t)]])
    )
    up, across = np.eye(3)[2] + 0 * out, np.cos(yaw) * across + np.sin(yaw) * out
    u, v = np.cos(roll) * across + np.sin(roll) * up, np.cos(roll) * up - np.sin(roll) * across
    centre = -np.reshape(bins, (-1, 1)) * u - np.reshape(rows, (-1, 1)) * v
    return np.hstack([-out if source is None else source * out + lift * up, centre, u, v])


def views_of(table, detector, shapes=BODY):
    """The detector stands on the axis, and its pixels are a voxel wide. `detector` may be bins."""
    (rows, bins), total = (1, detector) if np.ndim(detector) == 0 else detector, 0
    beam = "cone" if np.linalg.norm(table[0, :3]) > 2 else "parallel"
    finer = table * np.repeat([1, 1, 0.5, 0.5], 3)
    points, ways = vector_rays(finer, (2 * rows, 2 * bins), beam)
    for value, half_axes, middle in shapes:
        half_axes, middle = np.multiply(half_axes, bins), np.multiply(middle, bins)
        p, d = (points - middle) / half_axes, ways / half_axes
        dd, pd, pp = (d * d).sum(3), (p * d).sum(3), (p * p).sum(3)
        total = total + 2 * value * np.sqrt((pd**2 - dd * (pp - 1)).clip(min=0)) / dd
    views = torch.tensor(total.reshape(-1, rows, 2, bins, 2).mean((2, 4))).float()
    return views[:, 0] if np.ndim(detector) == 0 else views


def volume_of(size, shapes=BODY):
    depth, height, width = (1, *size)[-3:]
    axes = ((np.arange(3 * n) + 0.5) / 3 - n / 2 for n in (depth, height, width))
    places = np.stack(np.meshgrid(*axes, indexing="ij")[::-1], 3) / width
    total = sum(v * (np.square((places - at) / half).sum(3) < 1) for v, half, at in shapes)
    return torch.tensor(total.reshape(depth, 3, height, 3, width, 3).mean((1, 3, 5))).view(size)


def jitter(degrees, size, seed=0):
    """Shifts that hold no move of the object."""
    shifts, t = np.random.default_rng(seed).normal(0, size, len(degrees)), np.radians(degrees)
    return in_place(shifts, t)


def in_place(shifts, t):
    moves = np.stack([np.cos(t), np.sin(t)], 1)
    return shifts - moves @ np.linalg.lstsq(moves, shifts)[0]


def hardened(views):
    depth = 2.5 / views.max()
    return -((-2 * depth * views).exp() * 0.4 + (-0.7 * depth * views).exp() * 0.6).log() / depth


def stripes(views, size=0.02):
    shape = views.shape[1:]
    return size * views.max() * torch.randn(shape) * (torch.rand(shape) < 0.3)


def noisy(views, share=0.005):
    noise = torch.randn(views.shape, generator=torch.Generator().manual_seed(1))
    return views + share * views.max() * noise


def miss(image, truth):
    """The relative error at the best scale."""
    image = torch.as_tensor(image).double()
    return float(
        (image * (image * truth).sum() / image.square().sum() - truth).norm() / truth.norm()
    )
