"""What channels gain from being solved together.

python -m scripts.benchmarks.channels [PART ...] --data DATA
"""

import time

import numpy as np
import tifffile
import torch
from torch.nn import functional

from scripts.benchmarks.common import run_parts, table
from torch_agtv import AGTVReconstructor, ParallelBeam, Radon, metrics, plots, simulate

SIDE = 96


def objects(data):
    """Discs of each, on a grid twice as fine."""
    mouse, lung, cells = (
        torch.tensor(np.float32(tifffile.imread(data / f"channels/{name}.tif")))
        for name in ("mouse", "lung", "cells")
    )
    places = torch.linspace(-1, 1, 2 * SIDE)
    for name, images in (
        ("A mouse in 8 energies", mouse),
        ("A lung in 10 phases", lung[:, :, 60, 6:113]),
        ("Cells in 3 stains", cells[:, 240:500, 430:690]),
    ):
        fine = functional.interpolate(images[None], 2 * SIDE, mode="bicubic", antialias=True)[0]
        yield name, fine.relu() / fine.max() * (torch.hypot(places[:, None], places) < 0.96)


def scanned(fine, interlaced):
    count = len(fine)
    views, turns = (96 // count, np.arange(count) * 0.618 % 1) if interlaced else (48, [0] * count)
    scans = [ParallelBeam(SIDE, (np.arange(views) + turn) * np.pi / views) for turn in turns]
    clean, truth = map(torch.stack, zip(*map(simulate.project_finely, scans, fine), strict=True))
    noisy = simulate.gaussian_noise(clean.flatten(0, 1), 0.01 if interlaced else 0.06, seed=0)
    return Radon(scans if interlaced else scans[0]), noisy.view_as(clean), truth


def gains(data, out):
    rows, pictures = [], {}
    for name, fine in objects(data):
        for interlaced in (False, True):
            radon, sinograms, truth = scanned(fine, interlaced)
            rows.append([name, "Interlaced" if interlaced else "The same"])
            seconds, images = [], []
            for build in (AGTVReconstructor, AGTVReconstructor.pretrained):
                for channels in (False, True):
                    start = time.perf_counter()
                    images.append(build(radon, channels=channels)(sinograms))
                    seconds.append(time.perf_counter() - start)
                    score = metrics.psnr(images[-1].flatten(0, 1), truth.flatten(0, 1))
                    rows[-1].append(f"{score:.2f}")
            rows[-1].append(f"{seconds[1] / seconds[0]:.2f}")
        shown = zip(("", ", alone", ", together"), (truth, *images[:2]), strict=True)
        pictures |= {name + how: each[1] / truth[1].max() for how, each in shown}
    header = ["Object", "Views", "Alone", "Together", "Pretrained, alone", "Together", "Time"]
    table("PSNR; and the default's time together, over that of a batch", header, rows)
    plots.show_images(pictures, columns=3).savefig(out / "channels.png", dpi=80)


def features(data, out):
    places, rows = torch.arange(2 * SIDE) / 2, []
    reach = torch.hypot(places[:, None] - 40, places - 55)
    core = functional.avg_pool2d((reach < 3).float()[None], 2)[0] == 1
    for name, fine in objects(data):
        marked, level = fine.clone(), float(fine[fine > 0].median())
        marked[1] += level * (reach < 5)
        rows.append([name])
        for interlaced in (False, True):
            (radon, plain, _), (_, more, _) = (scanned(each, interlaced) for each in (fine, marked))
            model = AGTVReconstructor(radon, channels=True)
            shares = (model(more) - model(plain))[:, core].mean(1) / level
            rows[-1].append(f"{shares[1]:.0%} / {np.delete(shares.abs().numpy(), 1).max():.0%}")
    table("A disc in one channel: kept / leaked", ["Object", "The same", "Interlaced"], rows)


if __name__ == "__main__":
    AGTVReconstructor(radon := Radon(ParallelBeam(SIDE, 48)))(radon(torch.rand(8, SIDE, SIDE)))
    run_parts(__doc__, gains, features)
