"""Analytic views of a cone, by the conventions' formulas and no kernel."""

import numpy as np
import torch


def rays(cone):
    """Sources and unit directions, (views, rows, bins, 3), as (x, y, z)."""
    (_, rows, bins), t = cone.sinogram_size, np.array(cone.angles)[:, None, None, None]
    u = (np.arange(bins)[:, None] - (bins - 1) / 2 - cone.det_offset) * cone.det_spacing
    v = (np.arange(rows)[:, None, None] - (rows - 1) / 2 - cone.row_offset) * cone.row_spacing
    x, y, z = np.eye(3)
    across, toward = np.cos(t) * x - np.sin(t) * y, np.sin(t) * x + np.cos(t) * y
    directions = u * across + v * z - (cone.source_distance + cone.det_distance) * toward
    return cone.source_distance * toward, directions / np.linalg.norm(directions, axis=3)[..., None]


def gaussian(cone, middle, width):
    z, y, x = np.meshgrid(
        *((np.arange(n) - (n - 1) / 2) * cone.pixel_size for n in cone.image_size), indexing="ij"
    )
    squares = sum((each - at) ** 2 for each, at in zip((x, y, z), middle, strict=True))
    return torch.tensor(np.exp(-squares / 2 / width**2)).float()


def gaussian_views(cone, middle, width):
    sources, directions = rays(cone)
    squares = np.square(np.cross(np.subtract(middle, sources), directions)).sum(3)
    return torch.tensor(np.exp(-squares / 2 / width**2) * width * (2 * np.pi) ** 0.5).float()


def cylinder_views(cone, radius, middle=(0.0, 0.0)):
    """Of value one, and endless along the axis."""
    sources, directions = (each[..., :2] for each in rays(cone))
    flat, to = np.linalg.norm(directions, axis=3), np.subtract(middle, sources)
    away = (to[..., 0] * directions[..., 1] - to[..., 1] * directions[..., 0]) / flat
    return torch.tensor(2 * np.sqrt((radius**2 - away**2).clip(min=0)) / flat).float()
