"""References that share no code with the package, and small cases."""

import doctest
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import torch

from torch_agtv import (
    AGTVReconstructor,
    FanBeam,
    IterationOptions,
    ParallelBeam,
    ParallelBeam3D,
    Radon,
    simulate,
)

ROOT = Path(__file__).parent.parent
WITHOUT_A_PLAIN_TWIN = {"kaczmarz", "row_energies", "pack_graph", "packed_degrees", "packed_step"}
"""The CPU kernels that have tests of their own."""

# Value, half axes, centre (x right, y down) and turn, for an image that spans ±1.
ELLIPSES = [(1.0, 0.7, 0.55, 0.08, -0.1, 0.4), (0.6, 0.2, 0.3, -0.2, 0.05, -0.7)]


def distance(got, expected):
    got, expected = (torch.as_tensor(each).detach().cpu().double() for each in (got, expected))
    assert got.shape == expected.shape
    return float((got - expected).norm() / expected.norm())


def pixel_centres(geometry, fine=1):
    return np.meshgrid(
        *(
            (np.arange(n * fine) + 0.5 - n * fine / 2) / fine * geometry.pixel_size
            for n in geometry.image_size[::-1]
        )
    )


def ellipse_image(geometry, ellipses=ELLIPSES):
    (x, y), unit = pixel_centres(geometry, 4), min(geometry.image_size) * geometry.pixel_size / 2
    image = np.zeros_like(x)
    for value, a, b, x0, y0, turn in ellipses:
        z = (x / unit - x0 + 1j * (y / unit - y0)) * np.exp(-1j * turn)
        image += value * ((z.real / a) ** 2 + (z.imag / b) ** 2 <= 1)
    height, width = geometry.image_size
    return torch.tensor(image.reshape(height, 4, width, 4).mean((1, 3)))


def ellipse_sinogram(geometry, ellipses=ELLIPSES):
    """Chord lengths, from the conventions' formulas for each ray's two points."""
    t = np.array(geometry.angles)[:, None]
    axis, normal = np.exp(-1j * t), 1j * np.exp(-1j * t)
    middle = (geometry.det_count - 1) / 2 + geometry.det_offset
    point = (np.arange(geometry.det_count) - middle) * geometry.det_spacing * axis
    direction = normal
    if isinstance(geometry, FanBeam):
        point = point - geometry.det_distance * normal
        direction = geometry.source_distance * normal - point
    direction, unit = direction / abs(direction), min(geometry.image_size) * geometry.pixel_size / 2
    total = 0
    for value, a, b, x0, y0, turn in ellipses:
        p, d = (z * np.exp(-1j * turn) / unit for z in (point - unit * (x0 + 1j * y0), direction))
        p, d = (z.real / a + 1j * z.imag / b for z in (p, d))
        reach = (p * d.conj()).real ** 2 - abs(d) ** 2 * (abs(p) ** 2 - 1)
        total = total + value * 2 * np.sqrt(reach.clip(min=0)) / abs(d) ** 2
    return torch.tensor(total)


def blob(size, x=0.15, y=-0.2, width=0.2):
    rows, columns = torch.meshgrid(*(torch.linspace(-1, 1, size),) * 2, indexing="ij")
    return torch.exp(-((columns - x) ** 2 + (rows - y) ** 2 / 1.5) / (2 * width**2))


def astra_operator(geometry, kind):
    import astra

    arguments = [geometry.det_spacing, geometry.det_count, np.array(geometry.angles)]
    if isinstance(geometry, FanBeam):
        scan = astra.create_proj_geom(
            "fanflat", *arguments, geometry.source_distance, geometry.det_distance
        )
    else:
        scan = astra.create_proj_geom("parallel", *arguments)
    return astra.OpTomo(
        astra.create_projector(kind, scan, astra.create_vol_geom(*geometry.image_size))
    )


def dense(function, size):
    """The matrix of a linear map on images of `size`."""
    count = int(np.prod(size))
    return function(torch.eye(count, dtype=torch.float64).view(count, *size)).flatten(1).T


def small_case(size=24, views=12, noise=0.03, dtype=torch.float32, device="cpu"):
    """(radon, sinogram, truth)."""
    radon = Radon(ParallelBeam(size, views))
    sinogram = simulate.gaussian_noise(ellipse_sinogram(radon.geometry), noise)
    return radon, sinogram.to(device, dtype), ellipse_image(radon.geometry).to(device, dtype)


def small_volume(
    size=(6, 20, 20), angles=12, noise=0.03, dtype=torch.float32, device="cpu", **options
):
    """(radon, sinogram, truth) of leaning ellipses that swell and shrink; its rays are analytic."""
    geometry = ParallelBeam3D(size, angles, **options)
    heights = (np.arange(size[0]) - size[0] / 2) * 2 / size[2]
    parts = [
        [
            (
                value,
                a * (1 - 0.2 * np.sin(3 * z + i) ** 2),
                b,
                x + 0.15 * np.sin(i * 3 * z),
                y,
                turn + z,
            )
            for i, (value, a, b, x, y, turn) in enumerate(
                [*ELLIPSES, (-0.7, 0.15, 0.1, 0.3, -0.2, 0)]
            )
        ]
        for z in heights
    ]
    clean = torch.stack([ellipse_sinogram(geometry.plane, each) for each in parts])
    truth = torch.stack([ellipse_image(geometry.plane, each) for each in parts])
    sinogram = simulate.gaussian_noise(clean, noise).transpose(0, 1).contiguous()
    return Radon(geometry), sinogram.to(device, dtype), truth.to(device, dtype)


def brief(radon, *arguments, **options):
    """The default method on a short budget."""
    options.setdefault("iterations", IterationOptions(outer=2, inner=4))
    return AGTVReconstructor(radon, *arguments, **options)


def python(*arguments, cwd=ROOT, **environment):
    """The output of a new interpreter, which must succeed."""
    result = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=os.environ | environment,
        text=True,
        capture_output=True,
        timeout=600,
    )
    assert result.returncode == 0, result.stdout[-2000:] + result.stderr[-3000:]
    return result.stdout + result.stderr


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.S)


def run_examples(documented):
    """Those of its own docstring, of which there must be some."""
    examples = doctest.DocTestParser().get_doctest(documented.__doc__, {}, "example", None, 0)
    failed, tried = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(examples)
    assert tried and not failed
