"""What channels gain from being solved together.

python -m scripts.benchmarks.channels [PART ...] --data DATA
"""

import multiprocessing
import re
import time
from pathlib import Path

import numpy as np
import psutil
import tifffile
import torch
from torch.nn import functional

from scripts.benchmarks.common import run_parts, table
from torch_agtv import (
    AGTVReconstructor,
    ParallelBeam,
    ParallelBeam3D,
    Radon,
    metrics,
    plots,
    simulate,
)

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
            images = []
            for build in (AGTVReconstructor, AGTVReconstructor.pretrained):
                for channels in (False, True):
                    images.append(build(radon, channels=channels)(sinograms))
                    score = metrics.psnr(images[-1].flatten(0, 1), truth.flatten(0, 1))
                    rows[-1].append(f"{score:.2f}")
        shown = zip(("", ", alone", ", together"), (truth, *images[:2]), strict=True)
        pictures |= {name + how: each[1] / truth[1].max() for how, each in shown}
    header = ["Object", "Views", "Alone", "Together", "Pretrained, alone", "Together"]
    table("PSNR", header, rows)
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


def _cost(size, views, how):
    """Seconds, and the peak's rise in MB, of a process that does nothing else."""
    fall = torch.linspace(1, 0.4, 8).view(-1, *[1] * len(size))
    body = simulate.torso(size[-1]).expand(size)
    radon = Radon((ParallelBeam if len(size) == 2 else ParallelBeam3D)(size, views))
    sinograms = simulate.gaussian_noise(radon(body ** (1 / fall) * fall), 0.05, seed=0)
    small = Radon(type(radon.geometry)([min(side, 32) for side in size], views))
    model = AGTVReconstructor(radon, channels=how == "together")
    model.on(small)(small(torch.rand(8, *small.image_size)))  # loads the kernels
    before, seconds = psutil.Process().memory_info().rss, []
    for _ in range(2):
        start = time.perf_counter()
        torch.stack([model(each) for each in sinograms]) if how == "in turn" else model(sinograms)
        seconds.append(time.perf_counter() - start)
    peak = int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024
    return min(seconds), (peak - before) / 1e6


def cost(data, out):
    rows, ways = [], ("together", "as a batch", "in turn")
    for size, views in (((256, 256), 90), ((12, 128, 128), 60)):
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            found = [pool.apply(_cost, (size, views, how)) for how in ways]
        rows.append([size, *(f"{seconds:.2f} s, {peak:.0f} MB" for seconds, peak in found)])
    table("Eight channels that share their views", ["Size", *ways], rows)


if __name__ == "__main__":
    run_parts(__doc__, gains, features, cost)
