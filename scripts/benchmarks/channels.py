"""What channels gain from being solved together.

python -m scripts.benchmarks.channels [PART ...] --data DATA
"""

import functools
import itertools
import multiprocessing
import re
import time
from pathlib import Path

import numpy as np
import psutil
import tifffile
import torch
from torch.nn import functional

from scripts.benchmarks.common import MODELS, climb, run_parts, table
from scripts.benchmarks.joint_tv import joint_tv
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


def psnr(images, truth):
    return metrics.psnr(images.flatten(0, 1), truth.flatten(0, 1))


def best_joint_tv(radon, sinograms, truth):
    """The best score of either penalty, at any weight."""
    guess = float((sinograms - radon(truth)).std()) * sinograms.shape[1] ** 0.5
    ratio = float(truth.max()) * 0.015 * sinograms.shape[1] / guess

    def score(across, weight):
        return psnr(joint_tv(radon, sinograms, weight, ratio, across=across), truth)

    starts = {0.0: len(truth) ** 0.5, 1.0: 0.7, 3.0: 0.35}
    return max(climb(functools.partial(score, a), v * guess)[1] for a, v in starts.items())


def gains(data, out):
    rows, pictures = [], {}
    for name, fine in objects(data):
        for interlaced in (False, True):
            radon, sinograms, truth = scanned(fine, interlaced)
            rows.append([name, "Interlaced" if interlaced else "The same"])
            images = [
                build(radon, channels=channels)(sinograms)
                for build in MODELS.values()
                for channels in (False, True)
            ]
            base = best_joint_tv(radon, sinograms, truth)
            rows[-1] += [f"{base:.2f}", *(f"{psnr(each, truth) - base:+.2f}" for each in images)]
        shown = zip(("", ", alone", ", together"), (truth, *images[:2]), strict=True)
        pictures |= {name + how: each[1] / truth[1].max() for how, each in shown}
    header = [
        "Object",
        "Views",
        "Best joint TV",
        "Alone",
        "Together",
        "Pretrained, alone",
        "Together",
    ]
    table("PSNR of the best joint TV, and dB over that", header, rows)
    plots.show_images(pictures, columns=3).savefig(out / "channels.png", dpi=80)


def features(data, out):
    places, rows = torch.arange(2 * SIDE) / 2, []
    reach = torch.hypot(places[:, None] - 40, places - 55)
    core = functional.avg_pool2d((reach < 3).float()[None], 2)[0] == 1
    for (name, fine), height in itertools.product(objects(data), (1, 3)):
        marked, level = fine.clone(), height * float(fine[fine > 0].median())
        marked[1] += level * (reach < 5)
        rows.append([name, height])
        for interlaced, channels in itertools.product((False, True), repeat=2):
            (radon, plain, _), (_, more, _) = (scanned(each, interlaced) for each in (fine, marked))
            model = AGTVReconstructor(radon, channels=channels)
            shares = (model(more) - model(plain))[:, core].mean(1) / level
            leaked = np.delete(shares.abs().numpy(), 1).max()
            rows[-1].append(f"{shares[1]:.0%}" + f" / {leaked:.0%}" * channels)
    header = ["Object", "Height", "The same, alone", "Together", "Interlaced, alone", "Together"]
    table("A disc in one channel: kept / leaked", header, rows)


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
