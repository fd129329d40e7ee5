"""The quality benchmark's volumes: simulated scans of real ones, and a measured tilt series."""

from functools import partial

import numpy as np
import tifffile
import torch
from torch.nn import functional

from scripts.benchmarks.common import MODELS, best_tv, table
from scripts.benchmarks.measured_scans import NEEDLE_BACKGROUND, aligned_needle
from torch_agtv import ParallelBeam3D, Radon, metrics, plots, simulate
from torch_agtv.scans import Settings, open_scan, reconstruct

NAMES = ("abdomen", "cement", "nerve", "shell")
SHAPE = (12, 128, 128)
SETUPS = {"sparse": (30, 0.02), "noisy": (90, 0.08), "wedge": (np.radians(range(-60, 61, 3)), 0.05)}


def volume_case(data, name, setup):
    """(radon, sinogram, truth) for the middle slices of a volume, cut to a cylinder."""
    volume = torch.tensor(tifffile.imread(data / f"volumes/{name}.tif").astype(np.float32))
    spare = [wanted - side for wanted, side in zip(SHAPE, volume.shape, strict=True)]
    slab = functional.pad(volume, [each for n in spare[::-1] for each in (n // 2, n - n // 2)])
    fine = functional.interpolate(slab[None, None], scale_factor=2, mode="trilinear")[0, 0].relu()
    across = torch.linspace(-1, 1, fine.shape[-1])
    fine = fine * (torch.hypot(across, across[:, None]) < 0.97)
    angles, noise = SETUPS[setup]
    radon = Radon(ParallelBeam3D(SHAPE, angles, det_count=SHAPE[-1]))
    clean, truth = simulate.project_finely(radon.geometry, fine / fine[fine > 0].mean())
    return radon, simulate.gaussian_noise(clean.flatten(0, 1), noise).view_as(clean), truth


def volume_psnr(volume, truth):
    return float(metrics.psnr(volume.flatten(0, 1), truth.flatten(0, 1)))


def volumes(data, out):
    gains, pictures = {}, {}
    for name in NAMES:
        for setup in SETUPS:
            radon, sinogram, truth = volume_case(data, name, setup)
            flat, rows = Radon(radon.geometry.plane), sinogram.transpose(0, 1)
            score = partial(volume_psnr, truth=truth)
            tv, base = best_tv(radon, sinogram, score, iterations=150)
            flat_base = best_tv(flat, rows, score, iterations=150)[1]
            shown = {"truth": truth, "best 3-D TV": tv}
            for model, build in MODELS.items():
                shown[model], alone = build(radon)(sinogram), score(build(flat)(rows))
                for method, gain in (
                    (f"{model}, over 3-D TV", score(shown[model]) - base),
                    (f"{model} slice by slice, over 3-D TV", alone - base),
                    (f"{model} slice by slice, over 2-D TV", alone - flat_base),
                ):
                    gains.setdefault(method, {}).setdefault(setup, []).append(gain)
            if setup == "sparse" and name in ("cement", "shell"):
                for method, volume in shown.items():
                    title = method if volume is truth else f"{method}, {score(volume):.1f} dB"
                    both = [volume[SHAPE[0] // 2], volume[:, SHAPE[1] // 2]]
                    pictures[f"{name}: {title}"] = torch.cat(both) / truth.quantile(0.999)
    rows = []
    for method, by_setup in gains.items():
        values = np.array(list(by_setup.values()))
        rows.append(
            [method, *(f"{v:+.2f}" for v in (*values.mean(1), values.mean(), values.min()))]
        )
    table("dB over the best TV, on four volumes", ["Method", *SETUPS, "mean", "worst"], rows)
    plots.show_images(pictures, columns=4, limits=(0, 1)).savefig(out / "volumes.png", dpi=80)


def needle(data, out):
    series = aligned_needle(data) - NEEDLE_BACKGROUND
    degrees, seen, rows = np.arange(-76, 77, 2), np.arange(77) % 4 == 0, []
    fit, predict = (
        Radon(ParallelBeam3D((24, 256, 256), np.radians(degrees[m]), det_count=256, det_offset=0.5))
        for m in (seen, ~seen)
    )
    for first in (100, 148):
        given, unseen = (torch.tensor(series[m, first : first + 24]) for m in (seen, ~seen))

        def score(volume, unseen=unseen):
            return -float((predict(torch.as_tensor(volume)) - unseen).norm() / unseen.norm())

        scan, scores = open_scan(given.numpy(), angles=degrees[seen]), []
        for settings in ({"dims": 2}, {}, {"model": "pretrained"}, {"strength": "auto"}):
            scores.append(score(reconstruct(scan, None, Settings(center=128, **settings)).array))
        scores.insert(0, best_tv(fit, given, score, iterations=150)[1])
        rows.append([f"{first} to {first + 23}", *(f"{-each:.5f}" for each in scores)])
    header = ["Rows", "best 3-D TV", "--dims 2", *MODELS, "--strength auto"]
    table("The needle: relative error on the tilts left out", header, rows)
