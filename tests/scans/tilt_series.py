"""Tilt series of Gaussian blobs, drawn from IMOD's projection model and no code of the package."""

import numpy as np

TILTS = np.arange(-60, 61, 4.0)


def particles(count, half_sizes, seed=0):
    """(x, y, z) from the middle."""
    return np.random.default_rng(seed).uniform(-1, 1, (count, 3)) * half_sizes


def helix(turns=2.0, radius=14, length=40):
    """Right-handed about y."""
    t = np.linspace(-np.pi * turns, np.pi * turns, 120)
    return np.stack([radius * np.sin(t), length * t / np.ptp(t), radius * np.cos(t)], 1)


def hand_of(volume):
    """Positive for a right-handed helix about y in a (z, y, x) volume."""
    z, x = (np.arange(side) - (side - 1) / 2 for side in volume.shape[::2])
    strong = (volume - volume.max() / 3).clip(min=0)
    places = np.einsum("zyx,z->y", strong, z) + 1j * np.einsum("zyx,x->y", strong, x)
    return (places[1:] * places[:-1].conj()).imag.sum() / np.square(np.abs(places)).sum()


def xf_rows(axis, shifts):
    """With the axis `axis` degrees anticlockwise from +y; `shifts` are the rows' DX and DY."""
    cos, sin = np.cos(np.radians(axis)), np.sin(np.radians(axis))
    return np.c_[np.tile([cos, sin, -sin, cos], (len(shifts), 1)), shifts]


def views_of(points, size, rows=None, tilts=TILTS, width=2.0):
    """Line integrals of blobs of height one, which the .xf `rows` would align."""
    y, x = (np.arange(side) - (side - 1) / 2 for side in size)
    found = []
    for i, tilt in enumerate(np.radians(tilts)):
        at = np.stack([points[:, 0] * np.cos(tilt) + points[:, 2] * np.sin(tilt), points[:, 1]])
        if rows is not None:
            at = np.linalg.solve(rows[i, :4].reshape(2, 2), at - rows[i, 4:, None])
        down, across = (
            np.exp(-((v - p[:, None]) ** 2) / 2 / width**2)
            for v, p in zip((y, x), at[::-1], strict=True)
        )
        found.append(down.T @ across * width * (2 * np.pi) ** 0.5)
    return np.float32(found)


def volume_of(points, shape, width=2.0):
    """(z, y, x)."""
    parts = [
        np.exp(-((np.arange(side) - (side - 1) / 2 - at[:, None]) ** 2) / 2 / width**2)
        for side, at in zip(shape, points.T[::-1], strict=True)
    ]
    return np.einsum("pz,py,px->zyx", *parts, optimize=True)


def bright_field(integrals, ratio, seed=0):
    """`ratio` is the signal's variance over the noise's."""
    noise = np.random.default_rng(seed).normal(size=integrals.shape)
    return np.float32(100 - 5 * (noise + integrals / integrals.std() * ratio**0.5))


def jitter(seed=0, spread=3.0, count=None):
    return np.random.default_rng(seed).normal(0, spread, (count or len(TILTS), 2))


def likeness(first, second):
    return np.corrcoef(np.ravel(first), np.ravel(second))[0, 1]
