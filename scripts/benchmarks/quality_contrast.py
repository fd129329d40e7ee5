"""The quality benchmark's hard cases: faint objects beside dense parts, and busy phantoms."""

import numpy as np
import torch
from torch.nn import functional

from scripts.benchmarks.common import MODELS, best_tv, table
from torch_agtv import ParallelBeam, Radon, metrics, plots, simulate
from torch_agtv.simulate.phantoms import draw

SIDE = 160
HOLES = ((-25, -20, 9), (-5, 30, 6), (28, -22, 5), (-32, 16, 4), (4, -38, 3))
BEADS = ((10, 12, 2.5), (-18, 5, 2), (30, 20, 2.5), (-8, -24, 2), (14, 40, 2), (-42, -8, 2.5))


def _discs(*discs):
    place = (torch.arange(2 * SIDE) + 0.5 - SIDE) / 2
    return torch.stack([torch.hypot(place - x, place[:, None] - y) < r for x, y, r in discs]).any(0)


def dense(data, out):
    body, pin = _discs((0, 0, 55)) & ~_discs(*HOLES), _discs((15, 10, 10))
    shell, rows, pictures = _discs((0, 0, 59)) & ~_discs((0, 0, 56)), [], {}
    for name, parts, density, angles in (
        ("pin", pin, 10, 20),
        ("pin", pin, 40, 20),
        ("pin", pin, 200, 40),
        ("beads", _discs(*BEADS), 50, np.radians(range(-60, 61, 3))),
        ("shell", shell, 20, 40),
    ):
        radon = Radon(ParallelBeam(SIDE, angles))
        clean, truth = simulate.project_finely(radon.geometry, body.float().where(~parts, density))
        sinogram = simulate.gaussian_noise(clean, 0.01)
        near = functional.max_pool2d(functional.max_pool2d(parts[None].float(), 2), 5, 1, 2)[0]

        def score(image, truth=truth, faint=1 - near):
            return -float(metrics.relative_error(image * faint, truth * faint))

        images = {"best TV": best_tv(radon, sinogram, score, iterations=1000)[0]}
        images |= {model: build(radon)(sinogram) for model, build in MODELS.items()}
        rows.append([name, density, len(clean), *(f"{-score(x):.3f}" for x in images.values())])
        pictures |= {f"{name} x {density}: {method}": x for method, x in images.items()}
    header = ["Part", "Density", "Views", "best TV", *MODELS]
    table("Relative error away from the dense parts", header, rows)
    plots.show_images(pictures, columns=3, limits=(0, 1.6)).savefig(out / "dense.png", dpi=60)


def busy_ellipses(seed):
    rng = np.random.default_rng(seed)
    values, turns = rng.uniform(-0.4, 1, 50), rng.uniform(0, 180, 50)
    axes, places = rng.exponential(0.2, (2, 50)), rng.uniform(-0.9, 0.9, (2, 50))
    image = draw(list(zip(values, *axes, *places, turns, strict=True)), 384).relu()
    return image / image.max()


def ellipses(data, out):
    radon, rows = Radon(ParallelBeam(128, 30)), []
    kinds = {
        "few": lambda seed: simulate.random_ellipses(384, seed=seed),
        "50, signed": busy_ellipses,
    }
    for name, make in kinds.items():
        fine = torch.stack([make(seed) for seed in range(8)])
        clean, truths = simulate.project_finely(radon.geometry, fine)
        sinograms = simulate.gaussian_noise(clean, 0.025)

        def score(images, truths=truths):
            return metrics.psnr(images, truths).mean()

        base = best_tv(radon, sinograms, score)[1]
        gains = (score(build(radon)(sinograms)) - base for build in MODELS.values())
        rows.append([name, f"{base:.2f}", *(f"{gain:+.2f}" for gain in gains)])
    table("Eight phantoms: dB over TV at its best single weight", ["Ellipses", "TV", *MODELS], rows)
