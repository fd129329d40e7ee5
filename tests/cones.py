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


def vector_rays(vectors, detector, beam, curved=False):
    """Points and unit directions, (views, rows, bins, 3), of a volume's vectors."""
    first, centre, by_bin, by_row = np.asarray(vectors).reshape(-1, 4, 1, 1, 3).swapaxes(0, 1)
    row, column = (np.indices(detector) - (np.reshape(detector, (2, 1, 1)) - 1) / 2)[..., None]
    points = centre + column * by_bin + row * by_row
    if curved:  # with the source level with the detector's centre
        radius, arc = (np.linalg.norm(v, axis=3)[..., None] for v in (centre - first, by_bin))
        fan = column * arc / radius
        points = first + np.cos(fan) * (centre - first) + np.sin(fan) * radius / arc * by_bin
        points = points + row * by_row
    ways = points - first if beam == "cone" else first + 0 * points
    return points, ways / np.linalg.norm(ways, axis=3)[..., None]


def blob_views(rays, blobs):
    """Of Gaussians of height one, each (middle, width)."""
    points, ways = rays
    squares = ((np.square(np.cross(middle - points, ways)).sum(3), w) for middle, w in blobs)
    return torch.tensor(sum(np.exp(-s / 2 / w**2) * w * (2 * np.pi) ** 0.5 for s, w in squares))


def blob_volume(size, blobs, pixel_size=1.0, height=0.0):
    """`height` is that of the volume's centre."""
    z, y, x = np.meshgrid(*((np.arange(n) - (n - 1) / 2) * pixel_size for n in size), indexing="ij")
    places = np.stack([x, y, z + height], 3)
    return torch.tensor(sum(np.exp(-np.square(places - at).sum(3) / 2 / w**2) for at, w in blobs))


def rolled(vectors, degrees):
    """With each detector turned in its own plane."""
    turn, (first, by_bin, by_row) = np.radians(degrees), vectors.split([6, 3, 3], -1)
    steps = (
        np.cos(turn) * by_bin + np.sin(turn) * by_row,
        np.cos(turn) * by_row - np.sin(turn) * by_bin,
    )
    return torch.cat([first, *steps], -1)


def shaken(vectors, places=0.3, steps=0.03, seed=0):
    """With noise on the sources and the centres, and on the steps."""
    sizes = np.full(vectors.shape[-1], steps)
    sizes[: 6 if len(sizes) == 12 else 4] = places
    return vectors + torch.tensor(np.random.default_rng(seed).normal(size=vectors.shape) * sizes)
